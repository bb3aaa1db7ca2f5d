//! Rows from a stopped cluster's stores. It checks no signature of a block; that is the audit's job.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use spchain_proto::{Block, Certificate, Height, Ledger, ShardId, Table, Tables, Verifier, wire};

use super::rows::{self, Labels};
use super::{Emit, Subject};
use crate::audit::{Balances, Stores};
use crate::output::say;

pub(super) fn rows(stores: &Stores, labels: &Labels, what: Subject, emit: Emit) -> Result<()> {
    let verifier = Verifier::new(stores.genesis.clone());
    let places = ShardId::all(verifier.shards())
        .flat_map(|shard| stores.heights(shard).map(move |height| (shard, height)));
    let mut blocks = places.map(|(shard, height)| block_at(stores, shard, height));
    match what {
        Subject::Accounts => accounts(stores, &verifier, labels, emit),
        Subject::Blocks => {
            let tables = tables(stores, &verifier)?;
            blocks.try_for_each(|stored| {
                let (block, certificate) = stored?;
                let table = tables.get(block.header().epoch.0 as usize);
                emit(rows::block(&block, &certificate, table.map(|table| &**table))?)
            })
        }
        Subject::Epochs => {
            let decisions = stores.decisions();
            tables(stores, &verifier)?.iter().try_for_each(|table| {
                emit(rows::epoch(table, decisions.get(&table.epoch).map(|one| &one.decision)))
            })
        }
        Subject::Transfers => {
            blocks.try_for_each(|stored| rows::debits(&stored?.0, labels).try_for_each(&mut *emit))
        }
    }
}

pub(crate) fn block_at(
    stores: &Stores,
    shard: ShardId,
    height: Height,
) -> Result<(Block, Arc<Certificate>)> {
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

fn accounts(stores: &Stores, verifier: &Verifier, labels: &Labels, emit: Emit) -> Result<()> {
    for shard in ShardId::all(verifier.shards()) {
        let (genesis, stored) =
            (verifier.genesis_ledger(shard), latest_ledger(stores, verifier, shard)?);
        let (mut balances, last) = (Balances::of(stored.state()), stores.heights(shard).last());
        if let Some(loss) = stores.loss(shard).filter(|_| !stores.has_balances(shard)) {
            bail!(loss);
        }
        // After a kill, the stored ledgers lag behind the blocks.
        for height in stored.state().height().next().0..=last.unwrap_or_default().0 {
            let (block, _) = block_at(stores, shard, Height(height))?;
            balances.apply(&block, verifier.shards(), |what| say(format_args!("warning: {what}")));
        }
        for account in balances.sorted() {
            emit(rows::account(account, genesis.state(), labels))?;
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
