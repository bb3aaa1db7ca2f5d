//! The rows of an export, the same for a live and a simulated run.

use std::collections::HashMap;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use spchain_proto::{Account, Address, Block, Certificate, Decision, Evidence, State, Table, wire};

pub(super) type Labels = HashMap<Address, String>;

pub(super) fn account(
    (address, account): (Address, Account),
    genesis: &State,
    labels: &Labels,
) -> Value {
    json!({
        "address": address,
        "label": labels.get(&address),
        "shard": genesis.shard(),
        "genesis": genesis.account(&address).balance.to_string(),
        "balance": account.balance.to_string(),
        "nonce": account.nonce,
    })
}

/// `table` is that of the block's epoch.
pub(super) fn block(
    block: &Block,
    certificate: &Certificate,
    table: Option<&Table>,
) -> Result<Value> {
    let (header, body) = (block.header(), block.body());
    let committee = table.and_then(|table| table.committee(header.shard));
    let committee =
        committee.with_context(|| format!("no host holds the table of epoch {}", header.epoch))?;
    let batches = &body.extras.batches;
    let sources = batches.iter().map(|batch| (batch.source_shard(), batch.source.header.height));
    Ok(json!({
        "shard": header.shard,
        "height": header.height,
        "slot": header.slot,
        "epoch": header.epoch,
        "hash": block.hash(),
        "parent": header.parent,
        "leader": header.leader,
        "seed": header.seed,
        "signers": committee.signers(&certificate.signers),
        "round": certificate.round(),
        "chain": header.chain,
        "header": hex::encode(wire::encode(header)),
        "message": certificate.statement.message(header.chain),
        "signature": certificate.signature,
        "transfers": body.transfers.len(),
        "receipts": batches.iter().map(|batch| batch.receipts.len()).sum::<usize>(),
        "epoch_start": header.epoch_start,
        "ends_epoch": header.epoch_end.is_some(),
        "batches": Vec::from_iter(sources),
    }))
}

pub(super) fn epoch(table: &Table, decision: Option<&Decision>) -> Value {
    let keys = table.members().map(|member| (member.id.to_string(), json!(member.key)));
    json!({
        "epoch": table.epoch,
        "randomness": table.randomness,
        "members": table.committees().iter().map(|committee| committee.ids()).collect::<Vec<_>>(),
        "public_keys": keys.collect::<serde_json::Map<_, _>>(),
        "table": table.hash(),
        "joins": decision.iter().flat_map(|one| &one.joins).map(|join| join.node).collect::<Vec<_>>(),
        "leaves": decision.iter().flat_map(|one| &one.leaves).collect::<Vec<_>>(),
    })
}

/// As a host logs it.
pub(crate) fn evidence_line(evidence: &Evidence) -> Value {
    let at = evidence.at();
    json!({
        "event": "double_signing",
        "culprit": evidence.culprit(),
        "shard": at.shard,
        "epoch": at.epoch,
        "height": at.height,
        "round": at.round,
    })
}

/// A block's transfers, as far as it tells their story.
pub(super) fn debits<'a>(block: &'a Block, labels: &'a Labels) -> impl Iterator<Item = Value> + 'a {
    let header = block.header();
    block.body().transfers.iter().map(move |transfer| {
        json!({
            "id": transfer.id(),
            "sender": transfer.sender(),
            "sender_label": labels.get(&transfer.sender()),
            "recipient": transfer.recipient,
            "recipient_label": labels.get(&transfer.recipient),
            "amount": transfer.amount.to_string(),
            "nonce": transfer.nonce,
            "source": header.shard,
            "destination": transfer.recipient.shard(header.sent.len() as u32),
            "debit_height": header.height,
        })
    })
}

/// What the rows of all blocks say of each block's transfers.
#[derive(Default)]
pub(super) struct Credits {
    /// By source, its height, and destination: the crediting block's height and time.
    known: HashMap<[u64; 3], [Value; 2]>,
}

impl Credits {
    pub(super) fn add(&mut self, block: &Value) {
        let own = json!([block["shard"], block["height"]]);
        for source in block["batches"].as_array().into_iter().flatten().chain([&own]) {
            let credit = [block["height"].clone(), block["final_ms"].clone()];
            self.known.insert(key([&source[0], &source[1], &block["shard"]]), credit);
        }
    }

    pub(super) fn complete(&self, mut debit: Value) -> Value {
        let [[_, debited], [height, credited]] = ["source", "destination"].map(|shard| {
            let key = key([&debit["source"], &debit["debit_height"], &debit[shard]]);
            self.known.get(&key).cloned().unwrap_or_default()
        });
        for (name, value) in
            [("credit_height", height), ("debited_ms", debited), ("credited_ms", credited)]
        {
            debit[name] = value;
        }
        debit
    }
}

fn key(numbers: [&Value; 3]) -> [u64; 3] {
    numbers.map(|number| number.as_u64().unwrap_or(u64::MAX))
}
