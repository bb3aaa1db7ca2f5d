//! A simulation has no stores, so it writes the rows of an export as it runs.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::{Value, json};
use spchain_actors::Event;
use spchain_proto::{Epoch, Final, Height, Ledger, NodeId, Round, ShardId, Tables, Verifier};
use spchain_runtime::sim::Simulation;

use super::rows::{self, Labels};
use super::{Emit, Subject};
use crate::audit::Balances;
use crate::folder::{self, CHAIN, RunFolder};

const EVENTS: &str = "events.jsonl.zst";
/// Of skipped rounds, evidence and what supervisors did.
const MOST_EVENTS: u64 = 500_000;

pub(super) fn path(dir: &Path, what: Subject) -> PathBuf {
    dir.join(CHAIN).join(format!("{what:?}.jsonl.zst").to_lowercase())
}

/// What a live run would have logged, as far as the explorer shows it, with `at_ms` for the time.
pub(crate) fn events(dir: &Path, emit: Emit) -> Result<()> {
    let path = dir.join(CHAIN).join(EVENTS);
    if path.exists() { rows(&path, emit) } else { Ok(()) }
}

pub(super) fn rows(path: &Path, emit: Emit) -> Result<()> {
    folder::check(path)?;
    let damaged = || format!("{} is missing or cut short; did the simulation end?", path.display());
    let text = File::open(path).and_then(zstd::Decoder::new).with_context(damaged)?;
    for line in BufReader::new(text).lines() {
        let row: Value =
            serde_json::from_str(&line.with_context(damaged)?).with_context(damaged)?;
        ensure!(row.is_object(), damaged());
        emit(row)?;
    }
    Ok(())
}

pub(crate) struct Recorder(Rc<RefCell<Record>>, Vec<PathBuf>);

struct Record {
    /// By subject, and last that of the events.
    files: Vec<BufWriter<zstd::Encoder<'static, File>>>,
    verifier: Verifier,
    tables: Tables,
    labels: Labels,
    ledgers: BTreeMap<ShardId, Arc<Ledger>>,
    transfers_left: u64,
    pooled_left: u64,
    events_left: u64,
    /// By shard: the last skipped round that was written. Every host reports each.
    skipped: BTreeMap<ShardId, (Height, Round)>,
    culprits: BTreeSet<(NodeId, Epoch)>,
    outcome: Result<()>,
}

impl Recorder {
    pub(crate) fn watch(
        simulation: &mut Simulation,
        dir: &RunFolder,
        transfers: u64,
    ) -> Result<Self> {
        let create = |path: &PathBuf| {
            fs::create_dir_all(dir.join(CHAIN))?;
            zstd::Encoder::new(File::create(path)?, 1).map(BufWriter::new)
        };
        let paths = Subject::value_variants().iter().map(|what| path(dir, *what));
        let paths = Vec::from_iter(paths.chain([dir.join(CHAIN).join(EVENTS)]));
        let files = paths.iter().map(create).collect::<Result<_, _>>();
        let verifier = Verifier::new(simulation.genesis().clone());
        let mut record = Record {
            files: files.with_context(|| format!("cannot write in {}", dir.display()))?,
            tables: Tables::new(&verifier),
            labels: dir.named_labels()?,
            ledgers: ShardId::all(verifier.shards())
                .map(|shard| (shard, verifier.genesis_ledger(shard)))
                .collect(),
            verifier,
            transfers_left: transfers,
            pooled_left: transfers,
            events_left: MOST_EVENTS,
            skipped: BTreeMap::new(),
            culprits: BTreeSet::new(),
            outcome: Ok(()),
        };
        write(&mut record.files, Subject::Epochs, rows::epoch(record.tables.latest(), None))?;
        for (node, behaviour) in simulation.byzantine() {
            let line = json!({"event": "node_corrupted", "node": node, "behaviour": behaviour});
            record.note(Duration::ZERO, line)?;
        }
        let record = Rc::new(RefCell::new(record));
        let [for_actors, for_supervisors] = [record.clone(), record.clone()];
        simulation.watch(move |now, station, event| {
            let record = &mut *for_actors.borrow_mut();
            if record.outcome.is_ok() {
                record.outcome = record.see(now, station.0, event);
            }
        });
        simulation.watch_supervisors(move |now, event, node, role| {
            let record = &mut *for_supervisors.borrow_mut();
            if record.outcome.is_ok() {
                let line =
                    json!({"event": event, "node": node, "actor": role.map(|role| role.name())});
                record.outcome = record.note_bounded(now, line);
            }
        });
        Ok(Self(record, paths))
    }

    pub(crate) fn finish(self) -> Result<()> {
        let Record { files, verifier, labels, ledgers, outcome, .. } = &mut *self.0.borrow_mut();
        std::mem::replace(outcome, Ok(()))
            .context("cannot record the chain for `cluster export`")?;
        for (shard, ledger) in ledgers {
            let genesis = verifier.genesis_ledger(*shard);
            for account in Balances::of(ledger.state()).sorted() {
                write(files, Subject::Accounts, rows::account(account, genesis.state(), labels))?;
            }
        }
        for file in files.drain(..) {
            file.into_inner().map_err(|error| error.into_error())?.finish()?;
        }
        self.1.iter().try_for_each(|path| folder::add_digest(path))
    }
}

impl Record {
    fn see(&mut self, now: Duration, node: u32, event: &Event) -> Result<()> {
        match event {
            Event::Final(done) => self.enter(now, done),
            Event::Pooled { transfers, .. } if self.pooled_left > 0 => {
                self.pooled_left = self.pooled_left.saturating_sub(transfers.len() as u64);
                let ids = Vec::from_iter(transfers.iter().map(|one| one.id()));
                self.note(now, json!({"event": "transfers_pooled", "node": node, "transfers": ids}))
            }
            Event::Skipped { at, leader, .. }
                if self.skipped.get(&at.shard) < Some(&(at.height, at.round)) =>
            {
                self.skipped.insert(at.shard, (at.height, at.round));
                self.note_bounded(now, json!({
                    "event": "round_skipped", "shard": at.shard, "height": at.height, "round": at.round,
                    "leader": leader,
                }))
            }
            Event::Evidence(evidence)
                if self.culprits.insert((evidence.culprit(), evidence.at().epoch)) =>
            {
                self.note_bounded(now, super::evidence_line(evidence))
            }
            _ => Ok(()),
        }
    }

    fn note_bounded(&mut self, now: Duration, line: Value) -> Result<()> {
        let Some(left) = self.events_left.checked_sub(1) else { return Ok(()) };
        self.events_left = left;
        self.note(now, line)
    }

    fn note(&mut self, now: Duration, mut line: Value) -> Result<()> {
        line["at_ms"] = (now.as_millis() as u64).into();
        Ok(writeln!(self.files[Subject::value_variants().len()], "{line}")?)
    }

    /// The first node to have a block final gives its time.
    fn enter(&mut self, now: Duration, done: &Final) -> Result<()> {
        let header = done.block.header();
        if header.height <= self.ledgers[&header.shard].state().height() {
            return Ok(());
        }
        self.ledgers.insert(header.shard, done.ledger.clone());
        if let Some(certified) = &done.decision
            && self.tables.adopt(&self.verifier, certified)?
        {
            let row = rows::epoch(self.tables.latest(), Some(&certified.decision));
            write(&mut self.files, Subject::Epochs, row)?;
        }
        let table = self.tables.get(header.epoch).ok();
        let mut row = rows::block(&done.block, &done.head.certificate, table.as_deref())?;
        row["final_ms"] = (now.as_millis() as u64).into();
        write(&mut self.files, Subject::Blocks, row)?;
        for row in rows::debits(&done.block, &self.labels).take(self.transfers_left as usize) {
            self.transfers_left -= 1;
            write(&mut self.files, Subject::Transfers, row)?;
        }
        Ok(())
    }
}

fn write(files: &mut [impl Write], what: Subject, row: Value) -> Result<()> {
    Ok(writeln!(files[what as usize], "{row}")?)
}
