//! A simulation has no stores, so it writes the rows of an export as it runs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::Value;
use spchain_actors::Event;
use spchain_proto::{Final, Ledger, ShardId, Tables, Verifier};
use spchain_runtime::sim::Simulation;

use super::rows::{self, Labels};
use super::{Emit, Subject};
use crate::audit::Balances;
use crate::folder::RunFolder;

pub(super) const FOLDER: &str = "chain";

fn path(dir: &Path, what: Subject) -> PathBuf {
    dir.join(FOLDER).join(format!("{what:?}.jsonl.zst").to_lowercase())
}

pub(super) fn rows(dir: &Path, what: Subject, emit: Emit) -> Result<()> {
    let path = path(dir, what);
    let damaged = || format!("{} is missing or cut short; did the simulation end?", path.display());
    let text = File::open(&path).and_then(zstd::Decoder::new).with_context(damaged)?;
    for line in BufReader::new(text).lines() {
        let row: Value =
            serde_json::from_str(&line.with_context(damaged)?).with_context(damaged)?;
        ensure!(row.is_object(), damaged());
        emit(row)?;
    }
    Ok(())
}

pub(crate) struct Recorder(Rc<RefCell<Record>>);

struct Record {
    /// By subject.
    files: Vec<BufWriter<zstd::Encoder<'static, File>>>,
    verifier: Verifier,
    tables: Tables,
    labels: Labels,
    ledgers: BTreeMap<ShardId, Arc<Ledger>>,
    transfers_left: u64,
    outcome: Result<()>,
}

impl Recorder {
    pub(crate) fn watch(
        simulation: &mut Simulation,
        dir: &RunFolder,
        transfers: u64,
    ) -> Result<Self> {
        let create = |what: &Subject| {
            fs::create_dir_all(dir.join(FOLDER))?;
            zstd::Encoder::new(File::create(path(dir, *what))?, 1).map(BufWriter::new)
        };
        let files = Subject::value_variants().iter().map(create).collect::<Result<_, _>>();
        let verifier = Verifier::new(simulation.genesis().clone());
        let mut record = Record {
            files: files.with_context(|| format!("cannot write in {}", dir.display()))?,
            tables: Tables::new(&verifier),
            labels: dir.labels()?,
            ledgers: ShardId::all(verifier.shards())
                .map(|shard| (shard, verifier.genesis_ledger(shard)))
                .collect(),
            verifier,
            transfers_left: transfers,
            outcome: Ok(()),
        };
        write(&mut record.files, Subject::Epochs, rows::epoch(record.tables.latest(), None))?;
        let record = Rc::new(RefCell::new(record));
        let shared = record.clone();
        simulation.watch(move |now, _, event| {
            if let (Event::Final(done), record) = (event, &mut *shared.borrow_mut())
                && record.outcome.is_ok()
            {
                record.outcome = record.enter(now, done);
            }
        });
        Ok(Self(record))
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
        Ok(())
    }
}

impl Record {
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
