//! `cluster export`: what a stopped cluster's stores hold, as JSON lines. It checks no signature
//! of a block; that is the audit's job.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use spchain_proto::{
    Address, Block, Certificate, Height, Ledger, ShardId, Table, Tables, Verifier, wire,
};

use crate::audit::{Balances, Stores};
use crate::folder::RunFolder;
use crate::output::say;

#[derive(clap::Args)]
pub(crate) struct ExportArgs {
    /// A stopped run, or a folder with genesis.json and the stores of its hosts
    dir: PathBuf,
    what: Subject,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Subject {
    /// Every account after its shard's last final block
    Accounts,
    /// Every final block that is kept, with its certificate
    Blocks,
    /// Every epoch's randomness and members
    Epochs,
}

pub(crate) fn run(args: &ExportArgs) -> Result<()> {
    RunFolder::from(&args.dir).refuse_running()?;
    let mut out = BufWriter::new(io::stdout().lock());
    export(&args.dir, args.what, &mut |line| Ok(writeln!(out, "{line}")?))?;
    Ok(out.flush()?)
}

type Emit<'a> = &'a mut dyn FnMut(Value) -> Result<()>;

pub(crate) fn export(dir: &Path, what: Subject, emit: Emit) -> Result<()> {
    let stores = Stores::open(dir)?;
    stores.damage().for_each(|damage| say(format_args!("warning: {damage}")));
    let verifier = Verifier::new(stores.genesis.clone());
    match what {
        Subject::Accounts => accounts(&stores, &verifier, &RunFolder::from(dir).labels()?, emit),
        Subject::Blocks => blocks(&stores, &verifier, emit),
        Subject::Epochs => epochs(&stores, &verifier, emit),
    }
}

fn block_at(stores: &Stores, shard: ShardId, height: Height) -> Result<(Block, Arc<Certificate>)> {
    let place = || format!("shard {shard}, height {height}");
    let copy = stores
        .copies(shard, height)
        .next()
        .with_context(|| format!("no host holds {}", place()))?;
    let (_, copy) = copy?;
    Ok((wire::decode(&copy.encoded).with_context(place)?, copy.certificate))
}

/// The latest state that any host stored, as its ledger or as a snapshot.
fn latest_ledger(stores: &Stores, verifier: &Verifier, shard: ShardId) -> Result<Arc<Ledger>> {
    let height = stores.state_heights(shard).pop_last().unwrap_or_default();
    for archive in &stores.archives {
        if let Some(ledger) = archive.ledger(shard).filter(|one| one.state().height() == height) {
            return Ok(ledger.clone());
        } else if let Some(snapshot) = archive.snapshot(shard, height)? {
            return Ok(Arc::new(snapshot.ledger()));
        }
    }
    Ok(verifier.genesis_ledger(shard))
}

fn accounts(
    stores: &Stores,
    verifier: &Verifier,
    labels: &HashMap<Address, String>,
    emit: Emit,
) -> Result<()> {
    for shard in ShardId::all(verifier.shards()) {
        let (genesis, stored) =
            (verifier.genesis_ledger(shard), latest_ledger(stores, verifier, shard)?);
        let (mut balances, last) = (Balances::of(stored.state()), stores.heights(shard).last());
        // After a kill, the stored ledgers lag behind the blocks.
        for height in stored.state().height().next().0..=last.unwrap_or_default().0 {
            let (block, _) = block_at(stores, shard, Height(height))?;
            balances.apply(&block, verifier.shards(), |what| say(format_args!("warning: {what}")));
        }
        for (address, account) in balances.sorted() {
            emit(json!({
                "address": address,
                "label": labels.get(&address),
                "shard": shard,
                "genesis": genesis.state().account(&address).balance.to_string(),
                "balance": account.balance.to_string(),
                "nonce": account.nonce,
            }))?;
        }
    }
    Ok(())
}

/// By epoch.
fn tables(stores: &Stores, verifier: &Verifier) -> Result<Vec<Arc<Table>>> {
    let mut tables = Tables::new(verifier);
    let mut all = vec![tables.latest().clone()];
    for (epoch, decision) in stores.decisions() {
        if tables
            .adopt(verifier, decision)
            .with_context(|| format!("the decision on epoch {epoch}"))?
        {
            all.push(tables.latest().clone());
        }
    }
    Ok(all)
}

fn blocks(stores: &Stores, verifier: &Verifier, emit: Emit) -> Result<()> {
    let tables = tables(stores, verifier)?;
    for shard in ShardId::all(verifier.shards()) {
        for height in stores.heights(shard) {
            let (block, certificate) = block_at(stores, shard, height)?;
            let (header, body) = (block.header(), block.body());
            let committee =
                tables.get(header.epoch.0 as usize).and_then(|table| table.committee(shard));
            let committee = committee
                .with_context(|| format!("no host holds the table of epoch {}", header.epoch))?;
            emit(json!({
                "shard": shard,
                "height": height,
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
                "message": certificate.statement.message(verifier.chain()),
                "signature": certificate.signature,
                "transfers": body.transfers.len(),
                "receipts": body.extras.batches.iter().map(|batch| batch.receipts.len()).sum::<usize>(),
                "epoch_start": header.epoch_start,
                "ends_epoch": header.epoch_end.is_some(),
            }))?;
        }
    }
    Ok(())
}

fn epochs(stores: &Stores, verifier: &Verifier, emit: Emit) -> Result<()> {
    let decisions = stores.decisions();
    for table in tables(stores, verifier)? {
        let (committees, decision) =
            (table.committees(), decisions.get(&table.epoch).map(|one| &one.decision));
        let keys = table.members().map(|member| (member.id.to_string(), json!(member.key)));
        emit(json!({
            "epoch": table.epoch,
            "randomness": table.randomness,
            "members": committees.iter().map(|committee| committee.ids()).collect::<Vec<_>>(),
            "public_keys": keys.collect::<serde_json::Map<_, _>>(),
            "table": table.hash(),
            "joins": decision.iter().flat_map(|one| &one.joins).map(|join| join.node).collect::<Vec<_>>(),
            "leaves": decision.iter().flat_map(|one| &one.leaves).collect::<Vec<_>>(),
        }))?;
    }
    Ok(())
}
