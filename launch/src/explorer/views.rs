//! The answer to each kind of search. Amounts are decimal strings, and a block is `[shard, height]`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};
use spchain_actors::Role;
use spchain_proto::{
    Address, Epoch, Hash, Height, NodeId, Receipt, ReceiptProof, Scheme, ShardId, wire,
};
use spchain_runtime::testnet::{Seeds, test_account};

use super::Explorer;
use super::events::{Story, Subject};
use super::index::Reached;
use super::source::{Debit, Place, Sheet};
use crate::accounts::AccountName;

pub(super) const PAGE: usize = 25;
/// The latest so many blocks of a shard, and epochs of a node.
const LATEST: usize = 8;
/// Of a height that took more rounds, the last are shown.
const ROUNDS: u32 = 100;

impl Explorer {
    pub(super) fn overview(&mut self) -> Result<Value> {
        let epoch = self.source.latest_epoch()?;
        let shard = |shard| {
            let latest = self.index.entries(shard).rev().take(LATEST);
            Vec::from_iter(
                latest.map(|entry| json!({"block": entry.place, "transfers": entry.transfers})),
            )
        };
        let shards = Vec::from_iter(ShardId::all(self.source.shards()).map(shard));
        let forks = self.source.forks().iter().map(|fork| (fork.shard, fork.height));
        Ok(json!({
            "kind": "overview",
            "epoch": epoch,
            "shards": shards,
            "forks": Vec::from_iter(forks),
            "failure": self.failure,
        }))
    }

    fn shard_of(&self, address: Address) -> ShardId {
        address.shard(self.source.shards())
    }

    fn party(&self, address: Address) -> Value {
        json!({"address": address, "label": self.labels.get(&address), "shard": self.shard_of(address)})
    }

    /// Where `destination` credits what a block with these batch numbers debits.
    fn credit(&self, (source, height): Place, sent: &[u64], destination: ShardId) -> Reached {
        match sent.get(destination.index()) {
            Some(batch) if destination != source => {
                self.index.creditor((source, destination), *batch)
            }
            _ => Reached::At(height),
        }
    }

    fn step(&self, shard: ShardId, reached: Reached) -> Value {
        match reached {
            Reached::At(height) => {
                json!({"block": (shard, height), "at_ms": self.events.final_at((shard, height))})
            }
            Reached::By(height) => json!({"block": (shard, height), "or_earlier": true}),
            Reached::NotYet => Value::Null,
        }
    }

    fn row(&self, Sheet { header, .. }: &Sheet, debit: &Debit) -> Value {
        let destination = self.shard_of(debit.recipient);
        json!({
            "id": debit.id,
            "sender": self.party(debit.sender),
            "recipient": self.party(debit.recipient),
            "amount": debit.amount.to_string(),
            "nonce": debit.nonce,
            "debited": self.step(header.shard, Reached::At(header.height)),
            "credited": self.step(destination, self.credit((header.shard, header.height), &header.sent, destination)),
        })
    }

    pub(super) fn transfer(&mut self, id: Hash) -> Result<Option<Value>> {
        let accepted =
            self.events.accepted(id).map(|(at_ms, node)| json!({"at_ms": at_ms, "node": node}));
        for place in self.index.may_debit(id) {
            let Some(sheet) = self.source.block(place)? else { continue };
            let Some(debit) = sheet.debits.iter().find(|debit| debit.id == id) else { continue };
            let (mut view, destination) = (self.row(&sheet, debit), self.shard_of(debit.recipient));
            let receipts = sheet.debits.iter().map(|one| Receipt {
                transfer: one.id,
                recipient: one.recipient,
                amount: one.amount,
            });
            let inclusion = ReceiptProof::among(receipts, self.source.shards(), id)
                .filter(|_| sheet.debits.len() == sheet.transfers);
            let credit = match self.credit(place, &sheet.header.sent, destination) {
                Reached::At(height) | Reached::By(height) if destination != place.0 => {
                    self.source.block((destination, height))?
                }
                _ => None,
            };
            if destination != place.0 {
                let receipts = inclusion.as_ref().map(|proof| proof.count);
                view["batched"] = json!({"number": sheet.header.sent.get(destination.index()), "receipts": receipts});
            }
            view["proof"] = json!(inclusion.map(|inclusion| json!({
                "leads_to_root": inclusion.root() == Some(sheet.header.receipts_root),
                "inclusion": inclusion,
                "debit": certified(&sheet),
                "credit": credit.as_deref().map(certified),
            })));
            (view["kind"], view["accepted"]) = ("transfer".into(), json!(accepted));
            return Ok(Some(view));
        }
        let is_known = accepted.is_some() || self.source.is_pending(id);
        Ok(is_known.then(|| json!({"kind": "transfer", "id": id, "accepted": accepted})))
    }

    /// An address of the trace means its stand-in. One that nothing mentions is an empty account.
    fn address(&mut self, text: &str) -> Option<Address> {
        let plain = text.to_lowercase().parse::<Address>().ok();
        let label = plain.map_or(text.to_owned(), |address| format!("0x{address}"));
        let labelled =
            self.labels.iter().find(|(_, known)| **known == label).map(|(address, _)| *address);
        let named = |text: &str| {
            text.parse::<AccountName>().ok()?.address(&self.dir, self.source.shards()).ok()
        };
        let found =
            labelled.or(plain).or_else(|| named(text)).or_else(|| named(&format!("trace:{text}")));
        found.or_else(|| self.simulated_test_account(text))
    }

    /// A simulation's keys are of either scheme, and only those that it used have funds.
    fn simulated_test_account(&mut self, text: &str) -> Option<Address> {
        let AccountName::Test(index) = text.parse().ok()? else { return None };
        let (seeds, shards) = (Seeds::from_number(self.seed?), self.source.shards());
        let addresses = [Scheme::StandIn, Scheme::Real]
            .map(|scheme| test_account(seeds, scheme, shards, index).address());
        addresses
            .into_iter()
            .find(|address| self.source.account(*address).is_ok_and(|one| one.balance > 0))
    }

    /// Newest first, by the height at which the account's own shard took each transfer in.
    pub(super) fn account(&mut self, text: &str, page: usize) -> Result<Option<Value>> {
        let Some(address) = self.address(text) else {
            return text.parse().map_or(Ok(None), |node| self.node(NodeId(node)));
        };
        let (account, home) = (self.source.account(address)?, self.shard_of(address));
        let mut blocks = Vec::from_iter(self.index.all().filter_map(|entry| {
            let count = Some(entry.mentions(address)).filter(|count| *count > 0)?;
            // A block credits its batches before it applies its own transfers.
            Some((
                self.credit(entry.place, &entry.sent, home),
                entry.place.0 == home,
                entry.place,
                count,
            ))
        }));
        blocks.sort_unstable_by_key(|block| Reverse(*block));
        let total: usize = blocks.iter().map(|(.., count)| count).sum();
        let (mut passed, mut room, mut rows) = (page.saturating_mul(PAGE), PAGE, Vec::new());
        for (.., place, count) in blocks {
            let wanted = count.saturating_sub(passed).min(room);
            match (wanted > 0).then(|| self.source.block(place)).transpose()? {
                Some(Some(sheet)) => {
                    let own = sheet
                        .debits
                        .iter()
                        .rev()
                        .filter(|one| [one.sender, one.recipient].contains(&address));
                    rows.extend(own.skip(passed).take(wanted).map(|debit| self.row(&sheet, debit)));
                }
                Some(None) => self.index.forget_through(place),
                None => {}
            }
            (passed, room) = (passed.saturating_sub(count), room - wanted);
        }
        Ok(Some(json!({
            "kind": "account",
            "account": self.party(address),
            "balance": account.balance.to_string(),
            "nonce": account.nonce,
            "transfers": paged(rows, page, total),
        })))
    }

    pub(super) fn block(&mut self, place: Place, page: usize) -> Result<Option<Value>> {
        let ((shard, height), shards) = (place, self.source.shards());
        let Some(sheet) = self.source.block(place)? else { return Ok(None) };
        let header = &sheet.header;
        let members = self
            .source
            .assignment(header.epoch)?
            .and_then(|all| Some(all.members.get(shard.index())?.len()));
        let (credited_before, sent_before) = match height.0 {
            1 => Some((vec![0; shards as usize], vec![0; shards as usize])),
            _ => self
                .source
                .block((shard, Height(height.0.saturating_sub(1))))?
                .map(|parent| (parent.header.credited.clone(), parent.header.sent.clone())),
        }
        .unzip();
        let counts =
            ShardId::all(shards).zip(credited_before.iter().flatten().zip(&header.credited));
        let numbers = counts.flat_map(|(source, (before, now))| {
            (before + 1..=*now).map(move |number| (source, number))
        });
        let credits = numbers.map(|(source, number)| {
            json!({"shard": source, "number": number, "other": self.step(source, self.index.sender((source, shard), number))})
        });
        let mut receipts = BTreeMap::<_, usize>::new();
        sheet
            .debits
            .iter()
            .for_each(|one| *receipts.entry(self.shard_of(one.recipient)).or_default() += 1);
        for (other, (before, now)) in
            ShardId::all(shards).zip(sent_before.iter().flatten().zip(&header.sent))
        {
            if now > before {
                receipts.entry(other).or_default();
            }
        }
        let sends = receipts.into_iter().filter(|(other, _)| *other != shard).map(|(other, receipts)| {
            let receipts = (sheet.debits.len() == sheet.transfers).then_some(receipts);
            let credit = self.step(other, self.credit(place, &header.sent, other));
            json!({"shard": other, "number": header.sent.get(other.index()), "receipts": receipts, "other": credit})
        });
        let skipped = (sheet.round.0.saturating_sub(ROUNDS)..sheet.round.0).map(|round| {
            let (leader, at_ms) = self.events.skip(place, round).unzip();
            json!({"round": round, "leader": leader, "at_ms": at_ms})
        });
        let rows = sheet
            .debits
            .iter()
            .skip(page.saturating_mul(PAGE))
            .take(PAGE)
            .map(|debit| self.row(&sheet, debit));
        Ok(Some(json!({
            "kind": "block",
            "block": place,
            "hash": header.hash(),
            "is_forked": self.fork_at(place).is_some(),
            "epoch": header.epoch,
            "ends_epoch": header.epoch_end.is_some(),
            "slot": header.slot,
            "leader": header.leader,
            "round": sheet.round,
            "at_ms": self.events.final_at(place),
            "skipped": Vec::from_iter(skipped),
            "signers": sheet.signers,
            "members": members,
            "credits": credited_before.is_some().then(|| Vec::from_iter(credits)),
            "sends": Vec::from_iter(sends),
            "debits": sheet.transfers,
            "transfers": paged(rows.collect(), page, sheet.debits.len()),
            "has_next": self.index.entries(shard).next_back().is_some_and(|last| last.place > place),
        })))
    }

    pub(super) fn epoch(&mut self, epoch: Epoch) -> Result<Option<Value>> {
        let Some(now) = self.source.assignment(epoch)? else { return Ok(None) };
        let before = epoch
            .0
            .checked_sub(1)
            .map(|before| self.source.assignment(Epoch(before)))
            .transpose()?
            .flatten();
        let mut homes = BTreeMap::<_, [Option<usize>; 2]>::new();
        for (side, assignment) in [before.as_ref().unwrap_or(&now), &now].into_iter().enumerate() {
            for (shard, members) in assignment.members.iter().enumerate() {
                members.iter().for_each(|node| homes.entry(*node).or_default()[side] = Some(shard));
            }
        }
        let moves = homes.into_iter().filter(|(_, [from, to])| from != to);
        let has_next = epoch < self.source.latest_epoch()?;
        let shards = (0..).map(ShardId).zip(&now.members).map(|(shard, members)| {
            let own = || {
                self.index
                    .entries(shard)
                    .filter(|entry| entry.epoch == epoch)
                    .map(|entry| entry.place)
            };
            json!({"members": members, "first": own().next(), "last": own().next_back()})
        });
        Ok(Some(json!({
            "kind": "epoch",
            "epoch": epoch,
            "randomness": now.randomness,
            "moves": Vec::from_iter(moves.map(|(node, [from, to])| json!({"node": node, "from": from, "to": to}))),
            "shards": Vec::from_iter(shards),
            "has_next": has_next,
        })))
    }

    pub(super) fn node(&mut self, node: NodeId) -> Result<Option<Value>> {
        let mut memberships = Vec::new();
        for epoch in (0..=self.source.latest_epoch()?.0).rev().take(LATEST).map(Epoch) {
            let shard =
                self.source.assignment(epoch)?.and_then(|assignment| assignment.shard_of(node));
            memberships.push(json!({"epoch": epoch, "shard": shard}));
        }
        let hosts = self.dir.hosts().unwrap_or_default();
        let host = hosts.iter().find(|host| host.nodes.contains(&node)).map(|host| host.id);
        let mut led = Vec::from_iter(
            self.index
                .all()
                .filter(|entry| entry.leader == node)
                .map(|entry| (entry.epoch, entry.place)),
        );
        if host.is_none() && led.is_empty() && memberships.iter().all(|one| one["shard"].is_null())
        {
            return Ok(None);
        }
        let status = self.source.status(node).unwrap_or_default();
        let (own, of_host) =
            (Some(Subject::Node(node.0.into())), host.map(|host| Subject::Host(host.0.into())));
        let mut lines =
            Vec::from_iter(own.into_iter().chain(of_host).flat_map(|one| self.events.lines(one)));
        let [own, of_host] = [own, of_host].map(|subject| self.events.story(subject?));
        // The logs go back past the host's last start, and the host needs no logs.
        let restarts = |story: Option<&Story>, name: &str, reported: &Value| {
            story
                .and_then(|story| story.restarts.get(name).copied())
                .max(reported.as_u64())
                .unwrap_or(0)
        };
        let actors = Role::ALL.iter().enumerate().map(|(place, role)| {
            json!({"name": role.name(), "restarts": restarts(own, role.name(), &status["actor_restarts"][place])})
        });
        lines.sort_by_key(|line| Reverse(line["at_ms"].as_u64()));
        led.sort_unstable_by_key(|one| Reverse(*one));
        Ok(Some(json!({
            "kind": "node",
            "node": node,
            "host": host,
            "host_restarts": restarts(of_host, "", &Value::Null),
            "state": status["state"],
            "byzantine": self.source.behaviour(node).or(status["byzantine"].as_str()),
            "restarts": restarts(own, "", &status["restarts"]),
            "actors": Vec::from_iter(actors),
            "events": lines,
            "evidence": own.map_or(&[][..], |story| &story.evidence),
            "has_logs": self.dir.has("logs") || self.source.mode() != "live",
            "seats": memberships,
            "led": led.len(),
            "led_last": Vec::from_iter(led.iter().take(LATEST).map(|(_, place)| place)),
        })))
    }
}

fn paged(rows: Vec<Value>, page: usize, total: usize) -> Value {
    json!({"rows": rows, "page": page, "pages": total.div_ceil(PAGE), "total": total})
}

/// With the keys of `cluster export DIR blocks`.
fn certified(Sheet { header, round, signers, message, signature, .. }: &Sheet) -> Value {
    json!({
        "hash": header.hash(),
        "header": hex::encode(wire::encode(header)),
        "round": round,
        "signers": signers,
        "message": message,
        "signature": signature,
    })
}
