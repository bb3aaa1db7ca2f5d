//! Running a body on a state. A leader does it to make a header, a member to check one.

use std::sync::{Arc, OnceLock};

use super::accounts::{Accounts, Key};
use super::owed::Owed;
use super::snapshot;
use crate::batch::{receipts_by_destination, receipts_root, subtree};

use crate::error::require;
use crate::guards::guards;
use crate::header::Appendix;
use crate::section::{self, Section};
use crate::{
    Account, ActiveSet, Address, Batch, Block, Body, Certificate, CertifiedHeader, Committee,
    Decision, EpochEnd, Extras, FORMAT_VERSION, Final, Handover, Hash, Header, Invalid, Kind,
    Metadata, NodeId, Params, Receipt, Round, ShardId, Signature, Signers, Slot, State, Statement,
    Tables, Verifier, cuckoo, legacy,
};

/// A valid block, and what follows if it becomes final.
#[derive(Debug)]
pub struct Executed {
    block: Arc<Block>,
    state: Arc<State>,
    pub(crate) receipts: Vec<Vec<Receipt>>,
    pub(crate) subtree_roots: Arc<[Hash]>,
    pub(crate) changed: Arc<[(Address, Account)]>,
    pub(crate) decision: Option<Decision>,
    pub(crate) made_final: OnceLock<Arc<Final>>,
    /// Whether all who make it final are given the first one's certificate.
    pub(crate) shares_certificate: bool,
}

impl Executed {
    pub fn block(&self) -> &Arc<Block> {
        &self.block
    }

    pub fn state(&self) -> &Arc<State> {
        &self.state
    }
}

/// The ledger's rules. `tables` must reach the parent's [`Metadata::known_epoch`].
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub verifier: &'a Verifier,
    pub tables: &'a Tables,
}

impl Rules<'_> {
    /// Makes the block that `leader` proposes in `slot`.
    pub fn seal(
        &self,
        parent: &State,
        proposer: (Slot, NodeId, Signature),
        body: Body,
    ) -> Result<Arc<Executed>, Invalid> {
        self.seal_with(parent, proposer, body, Vec::new())
    }

    #[doc(hidden)]
    pub fn seal_with(
        &self,
        parent: &State,
        proposer: Proposer,
        body: Body,
        sections: Vec<Section>,
    ) -> Result<Arc<Executed>, Invalid> {
        self.count(&body);
        // A leader packs what its host has verified, so these checks are answered from the memo.
        let apply = || self.apply(parent, proposer, (&body, body.hash()), &sections);
        let outcome = self.verifier.uncounted(apply)?;
        let block = Arc::new(Block::sealed(outcome.header.clone(), body, sections));
        Ok(self.keep(block, outcome))
    }

    /// Checks everything about a block on top of `parent` but the votes for it.
    pub fn execute(&self, parent: &State, block: &Arc<Block>) -> Result<Arc<Executed>, Invalid> {
        let header = block.header();
        require(header.parent == parent.hash(), Invalid::Header("another parent"))?;
        require(block.body_matches_header(), Invalid::Header("another body"))?;
        self.count(block.body());
        if let Some(executed) = self.verifier.executed(block.hash()) {
            let extras = &block.body().extras;
            let proofs = 1 + extras.batches.len() + extras.headers.len() + extras.reports.len();
            self.verifier.count(|work| work.bls_verifications += proofs as u64);
            return Ok(executed);
        }
        let committee = self.committee(parent)?;
        let round = round_of(parent, header.slot);
        let elected = round.map(|round| parent.leader(self.params(), &committee, round));
        require(elected == Some(header.leader), Invalid::Header("not its slot's leader"))?;
        let proposer = (header.slot, header.leader, header.seed);
        let body = (block.body(), header.body_hash);
        let outcome = match header.version {
            FORMAT_VERSION => self.apply(parent, proposer, body, block.sections())?,
            _ => legacy::apply(self, parent, proposer, body)?,
        };
        require(outcome.header == *header, Invalid::Header("it does not follow from the body"))?;
        self.verifier.seed(&committee, header)?;
        Ok(self.keep(block.clone(), outcome))
    }

    pub(crate) fn params(&self) -> &Params {
        self.verifier.params()
    }

    fn committee(&self, parent: &State) -> Result<Arc<Committee>, Invalid> {
        self.tables.committee(parent.metadata().epoch, parent.shard())
    }

    fn count(&self, body: &Body) {
        let updates = body.transfers.len() + receipt_count(&body.extras);
        self.verifier.count(|work| work.account_updates += updates as u64);
    }

    pub(crate) fn keep(&self, block: Arc<Block>, outcome: Outcome) -> Arc<Executed> {
        let executed = Arc::new(Executed {
            block,
            state: Arc::new(State::new(
                outcome.header,
                outcome.metadata,
                outcome.accounts,
                outcome.owed,
            )),
            receipts: outcome.receipts,
            subtree_roots: outcome.subtree_roots,
            changed: outcome.changed.into(),
            decision: outcome.decision,
            made_final: OnceLock::new(),
            shares_certificate: self.verifier.shares_certificates(),
        });
        self.verifier.remember_executed(&executed);
        executed
    }

    fn apply(
        &self,
        parent: &State,
        proposer @ (slot, ..): Proposer,
        (body, body_hash): (&Body, Hash),
        sections: &[Section],
    ) -> Result<Outcome, Invalid> {
        section::check(sections)?;
        self.check_limits(body)?;
        parent.trusts_extras(&body.extras)?;
        let metadata = self.take_in_extras(parent, &body.extras)?;
        let in_step = body.extras.headers.iter().all(|one| metadata.is_in_step(&one.header));
        let ahead = Invalid::Body("a header is an epoch ahead of the recorded ones");
        require(in_step || !guards().vouchers_are_in_step, ahead)?;
        let mut outcome =
            self.run(parent, metadata, (FORMAT_VERSION, proposer), (body, body_hash))?;
        let round = round_of(parent, slot).ok_or(Invalid::Header("it is of an earlier slot"))?;
        let active_set = self.active_set(parent, &outcome.metadata, &body.extras)?;
        let active_set = Some(active_set).filter(|_| !self.verifier.settings().uniform_leaders);
        let next = self.tables.committee(outcome.metadata.epoch, parent.shard())?;
        let (next_leader, candidates) = parent.election().of_child(
            (self.params(), [&*self.committee(parent)?, &next]),
            (&outcome.header, round),
            active_set,
        );
        outcome.header.append(&Appendix {
            accounts_root: outcome.accounts.root_hash(),
            outbox_root: outcome.owed.outbox(|_, _| true).root(),
            next_leader,
            candidates,
            sections: section::hashes(sections),
        });
        Ok(self.close(parent, outcome))
    }

    /// Decides, moves the money and ends the epoch, as far as the body calls for each.
    pub(crate) fn run(
        &self,
        parent: &State,
        mut metadata: Metadata,
        (version, (slot, leader, seed)): (u16, Proposer),
        (body, body_hash): (&Body, Hash),
    ) -> Result<Outcome, Invalid> {
        let (shard, height) = (parent.shard(), parent.height().next());
        let decision = self.decide(parent, &mut metadata, version)?;
        let changed = self.move_money(parent, body)?;
        let receipts = receipts_by_destination(&body.transfers, self.verifier.shards());
        for (destination, link) in ShardId::all(self.verifier.shards()).zip(&mut metadata.links) {
            if destination != shard && !receipts[destination.index()].is_empty() {
                require(link.has_room(), Invalid::TooLarge("the outbox"))?;
                link.sent += 1;
            }
        }
        let subtree_roots: Arc<[Hash]> = receipts.iter().map(|list| subtree(list).root()).collect();
        let accounts = parent.accounts.with(&changed);

        let header = Header {
            chain: self.verifier.chain(),
            parent: parent.hash(),
            receipts_root: receipts_root(&subtree_roots),
            body_hash,
            version,
            shard,
            epoch: metadata.epoch,
            height,
            slot,
            leader,
            seed,
            epoch_start: metadata.epoch_start,
            sent: metadata.links.iter().map(|link| link.sent).collect(),
            sent_before_epoch: metadata.links.iter().map(|link| link.sent_before_epoch).collect(),
            credited: metadata.links.iter().map(|link| link.credited).collect(),
            recorded: metadata.beacon.as_ref().map_or(Vec::new(), |beacon| beacon.recorded.clone()),
            state_root: None,
            decision: decision.as_ref().map(Decision::hash),
            epoch_end: self.end_epoch(parent, &mut metadata, body.extras.split_reports().0)?,
        };
        let mut owed = parent.owed.clone();
        owed.forget_what_was_taken(&metadata);
        Ok(Outcome { header, metadata, owed, accounts, receipts, subtree_roots, changed, decision })
    }

    /// For a header that lacks only its state root.
    pub(crate) fn close(&self, parent: &State, mut outcome: Outcome) -> Outcome {
        let Outcome { header, metadata, owed, accounts, .. } = &mut outcome;
        // A handover begins and ends with a checkpoint; movers start from the first.
        let handover_changed = parent.metadata().handover != metadata.handover;
        if handover_changed || header.height.0.is_multiple_of(self.params().checkpoint_blocks) {
            owed.add_block(parent.head(), header, snapshot::OWN_HEADER);
            header.state_root = Some(snapshot::state_root(header, metadata, accounts, owed));
        }
        owed.add_block(parent.head(), header, header.hash());
        outcome
    }

    /// `metadata` is the child's.
    pub(crate) fn active_set(
        &self,
        parent: &State,
        metadata: &Metadata,
        extras: &Extras,
    ) -> Result<ActiveSet, Invalid> {
        let votes = extras.split_reports().1;
        let committee = self.committee(parent)?;
        if let Some(votes) = votes {
            let due = ActiveSet::may_record(parent.head(), &votes.statement);
            require(due, Invalid::Body("it may not record these votes"))?;
            self.verifier.aggregate(&committee, votes)?;
        }
        let active_set = ActiveSet::of(parent.head()).next(votes.map(|votes| &votes.signers));
        Ok(match metadata.epoch == committee.epoch {
            true => active_set,
            false => active_set
                .handed_over(&committee, &*self.tables.committee(metadata.epoch, committee.shard)?),
        })
    }

    pub(crate) fn check_limits(&self, Body { transfers, extras }: &Body) -> Result<(), Invalid> {
        let limits = [
            ("the number of transfers", transfers.len(), self.params().block_transfers as usize),
            ("the number of receipts", receipt_count(extras), self.params().block_receipts()),
            ("the number of batches", extras.batches.len(), Params::BLOCK_BATCHES),
            ("the number of headers", extras.headers.len(), Params::BLOCK_HEADERS),
            ("the number of requests", extras.requests.len(), Params::BLOCK_REQUESTS),
        ];
        limits
            .iter()
            .try_for_each(|(what, found, most)| require(found <= most, Invalid::TooLarge(what)))
    }

    /// Headers and batches of the next epoch count from the block after its table was taken in.
    /// The beacon records them too, but not those that only pin a batch.
    pub(crate) fn take_in_extras(
        &self,
        parent: &State,
        extras: &Extras,
    ) -> Result<Metadata, Invalid> {
        let mut metadata = parent.metadata().clone();
        let needed = |batch: &Arc<Batch>| parent.voucher(batch, &extras.headers).ok().flatten();
        let pin = |one: &CertifiedHeader| (one.header.shard, one.header.pin());
        let pins: Vec<_> = extras.batches.iter().filter_map(needed).map(|one| pin(one)).collect();
        let mut recorded = metadata.beacon.as_ref().map(|beacon| beacon.recorded.clone());
        let mut taken = Vec::new();
        for certified in &extras.headers {
            self.verifier.header(self.tables, certified)?;
            let header = &certified.header;
            if let Some(last) = recorded.as_mut().map(|all| &mut all[header.shard.index()]) {
                if header.height != last.next() && pins.contains(&pin(certified)) {
                    continue;
                }
                *last = header.height;
            }
            metadata.take_in(parent.shard(), header)?;
            taken.push(header);
        }
        for batch in &extras.batches {
            self.verifier.batch(self.tables, batch)?;
            metadata.credit(parent.shard(), batch)?;
        }
        if let Some(certified) = &extras.decision {
            let due = metadata.beacon.is_none()
                && metadata.handover.is_none()
                && certified.decision.epoch == metadata.epoch.next();
            require(due, Invalid::Body("its decision is not due"))?;
            let table = self.tables.check(self.verifier, certified)?;
            metadata.handover = Some(self.handover(parent, table.hash()));
        }
        self.record(parent, &mut metadata, &taken, extras)?;
        Ok(metadata)
    }

    fn handover(&self, parent: &State, table: Hash) -> Handover {
        Handover { table, height: parent.height().next().plus(self.params().handover_blocks) }
    }

    fn record(
        &self,
        parent: &State,
        metadata: &mut Metadata,
        headers: &[&Header],
        extras: &Extras,
    ) -> Result<(), Invalid> {
        let known_epoch = metadata.known_epoch();
        let Some(beacon) = &mut metadata.beacon else {
            return require(
                extras.requests.is_empty(),
                Invalid::Body("only the beacon takes requests"),
            );
        };
        let own = Some(parent.head()).filter(|head| head.height.0 > 0);
        for header in own.into_iter().chain(headers.iter().copied()) {
            beacon.record(self.params(), header)?;
        }
        metadata.recorded = parent.height();
        for request in &extras.requests {
            let table = self.tables.get(known_epoch)?;
            request.check(self.verifier, self.tables, (known_epoch, &table), &beacon.requests)?;
            beacon.requests.push(request.clone());
        }
        Ok(())
    }

    fn decide(
        &self,
        parent: &State,
        metadata: &mut Metadata,
        version: u16,
    ) -> Result<Option<Decision>, Invalid> {
        let (chain, epoch) = (self.verifier.chain(), metadata.epoch);
        let most = match version {
            FORMAT_VERSION => cuckoo::join_bound(self.verifier.shards()),
            _ => usize::MAX,
        };
        let Some(decision) =
            metadata.beacon.as_mut().and_then(|beacon| beacon.decide(chain, epoch, most))
        else {
            return Ok(None);
        };
        let table = self.verifier.table_after(&*self.tables.get(epoch)?, &decision, version);
        metadata.handover = Some(self.handover(parent, table.hash()));
        Ok(Some(decision))
    }

    /// Credits the batches, then applies the transfers in order. Returns the changed accounts.
    fn move_money(&self, parent: &State, body: &Body) -> Result<Vec<(Address, Account)>, Invalid> {
        let shards = self.verifier.shards();
        let receipts = || body.extras.batches.iter().flat_map(|batch| &batch.receipts);
        let transfers: Vec<_> =
            self.verifier.transfers_uncounted(&body.transfers).collect::<Result<_, _>>()?;
        let recipients = transfers.iter().map(|transfer| transfer.recipient);
        let mut touched: Vec<_> = (receipts().map(|receipt| receipt.recipient))
            .chain(transfers.iter().map(|transfer| transfer.sender()))
            .chain(recipients.filter(|recipient| recipient.shard(shards) == parent.shard()))
            .collect();
        touched.sort_unstable_by_key(|address| Key::of(&address.0));
        touched.dedup();
        let mut changes = Changes(parent.accounts.get_all(&touched));
        for receipt in receipts() {
            changes.credit(receipt.recipient, receipt.amount)?;
        }
        for transfer in transfers {
            let home = transfer.sender().shard(shards);
            require(home == parent.shard(), Invalid::ForeignSender(home))?;
            let sender = changes.account(transfer.sender());
            let (expected, found) = (sender.nonce, transfer.nonce);
            require(expected == found, Invalid::Nonce { expected, found })?;
            sender.balance = sender.balance.checked_sub(transfer.amount).ok_or(Invalid::Funds)?;
            sender.nonce += 1;
            if transfer.recipient.shard(shards) == home {
                changes.credit(transfer.recipient, transfer.amount)?;
            }
        }
        Ok(changes.0)
    }

    /// A block with delay reports is the state block. The new Δ is the highest of them.
    fn end_epoch(
        &self,
        parent: &State,
        metadata: &mut Metadata,
        reports: &[Arc<Certificate>],
    ) -> Result<Option<EpochEnd>, Invalid> {
        if reports.is_empty() {
            return Ok(None);
        }
        let height = parent.height().next();
        let handover = metadata.handover.filter(|_| metadata.may_end_epoch(height));
        let table = handover.ok_or(Invalid::Body("the epoch cannot end yet"))?.table;
        let committee = self.committee(parent)?;
        let (mut reporters, mut highest_ms) = (Signers::default(), 0);
        for report in reports {
            let Kind::Delay(delay_ms) = report.statement.kind else {
                return Err(Invalid::Body("a report states no delay"));
            };
            let plain =
                report.statement == Statement::delay(parent.shard(), metadata.epoch, delay_ms);
            require(plain, Invalid::Body("a report is of another epoch"))?;
            require(report.signers.fits(committee.size()), Invalid::Outsider)?;
            let distinct = report.signers.places().all(|place| reporters.insert(place));
            require(distinct, Invalid::Body("a member reports twice"))?;
            self.verifier.aggregate(&committee, report)?;
            highest_ms = highest_ms.max(delay_ms);
        }
        let (signers, quorum) = (reporters.count(), committee.quorum());
        require(signers >= quorum, Invalid::NoQuorum { signers, quorum })?;

        metadata.epoch = metadata.epoch.next();
        metadata.epoch_start = height.next();
        metadata.delta_ms = self.params().bound_delta(highest_ms);
        metadata.handover = None;
        metadata.links.iter_mut().for_each(|link| link.sent_before_epoch = link.sent);
        Ok(Some(EpochEnd { table, delta_ms: metadata.delta_ms }))
    }
}

fn receipt_count(extras: &Extras) -> usize {
    extras.batches.iter().map(|batch| batch.receipts.len()).sum()
}

fn round_of(parent: &State, slot: Slot) -> Option<Round> {
    u32::try_from(slot.0.checked_sub(parent.slot(Round(0)).0)?).ok().map(Round)
}

/// A block's slot, its leader and its seed.
pub(crate) type Proposer = (Slot, NodeId, Signature);

pub(crate) struct Outcome {
    pub header: Header,
    pub metadata: Metadata,
    pub owed: Owed,
    accounts: Accounts,
    receipts: Vec<Vec<Receipt>>,
    subtree_roots: Arc<[Hash]>,
    changed: Vec<(Address, Account)>,
    decision: Option<Decision>,
}

/// The accounts that a block touches, in order of address.
struct Changes(Vec<(Address, Account)>);

impl Changes {
    fn account(&mut self, address: Address) -> &mut Account {
        let key = Key::of(&address.0);
        let place = self.0.partition_point(|(other, _)| Key::of(&other.0) < key);
        &mut self.0[place].1
    }

    fn credit(&mut self, address: Address, amount: u128) -> Result<(), Invalid> {
        let account = self.account(address);
        account.balance = account.balance.checked_add(amount).ok_or(Invalid::Overflow)?;
        Ok(())
    }
}
