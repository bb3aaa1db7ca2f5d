//! `cluster export`: the chain of a stopped or a simulated run, as JSON lines or CSV.

mod recorded;
mod rows;
mod stored;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
pub(crate) use recorded::{Recorder, events};
use rows::Credits;
pub(crate) use rows::evidence_line;
use serde_json::Value;
use spchain_proto::ShardId;
pub(crate) use stored::block_at;

use crate::audit::Stores;
use crate::folder::{self, RunFolder};
use crate::output::{csv_cell, say};

#[derive(clap::Args)]
pub(crate) struct ExportArgs {
    /// A stopped or a simulated run, or a folder with genesis.json and the stores of its hosts
    dir: PathBuf,
    what: Subject,
    /// Print CSV with a header, in place of JSON lines
    #[arg(long)]
    csv: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Subject {
    /// Every account after its shard's last final block
    Accounts,
    /// Every final block that is kept, with its certificate
    Blocks,
    /// Every epoch's randomness and members
    Epochs,
    /// Every transfer of those blocks, with where it was debited and credited
    Transfers,
}

pub(crate) fn run(args: &ExportArgs) -> Result<()> {
    RunFolder::from(&args.dir).refuse_running()?;
    let (mut out, mut has_header) = (BufWriter::new(io::stdout().lock()), false);
    export(&args.dir, args.what, &mut |row| match row.as_object().filter(|_| args.csv) {
        None => Ok(writeln!(out, "{row}")?),
        Some(cells) => {
            let mut lines = csv::Writer::from_writer(Vec::new());
            if !std::mem::replace(&mut has_header, true) {
                lines.write_record(cells.keys())?;
            }
            lines.write_record(cells.values().map(csv_cell))?;
            Ok(out.write_all(&lines.into_inner()?)?)
        }
    })?;
    Ok(out.flush()?)
}

type Emit<'a> = &'a mut dyn FnMut(Value) -> Result<()>;

/// The chain of a run that has ended.
pub(crate) enum Ended {
    Stored(Stores),
    Simulated(PathBuf),
}

impl Ended {
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        if folder::is_simulated(dir) {
            return Ok(Self::Simulated(dir.into()));
        }
        let stores = Stores::open(dir)?;
        stores.damage().for_each(|damage| say(format_args!("warning: {damage}")));
        Ok(Self::Stored(stores))
    }

    /// A transfer's row has only what its own block tells.
    pub(crate) fn rows(&self, labels: &rows::Labels, what: Subject, emit: Emit) -> Result<()> {
        match self {
            Self::Stored(stores) => stored::rows(stores, labels, what, emit),
            Self::Simulated(dir) => recorded::rows(&recorded::path(dir, what), emit),
        }
    }
}

pub(crate) fn export(dir: &Path, what: Subject, emit: Emit) -> Result<()> {
    let (chain, labels) = (Ended::open(dir)?, RunFolder::from(dir).named_labels()?);
    match what {
        Subject::Transfers => transfers(&|what, emit| chain.rows(&labels, what, emit), emit)?,
        _ => chain.rows(&labels, what, emit)?,
    }
    let Ended::Stored(stores) = &chain else { return Ok(()) };
    let loss = match what {
        Subject::Accounts => None,
        Subject::Epochs => stores.lost_decisions().next(),
        _ => ShardId::all(stores.genesis.shard_count()).find_map(|shard| stores.loss(shard)),
    };
    loss.map_or(Ok(()), |loss| bail!("the export has a hole: {loss}"))
}

fn transfers(rows: &dyn Fn(Subject, Emit) -> Result<()>, emit: Emit) -> Result<()> {
    let (mut credits, mut all, mut given) = (Credits::default(), 0, 0);
    rows(Subject::Blocks, &mut |block| {
        all += block["transfers"].as_u64().unwrap_or(0);
        credits.add(&block);
        Ok(())
    })?;
    rows(Subject::Transfers, &mut |debit| {
        given += 1;
        emit(credits.complete(debit))
    })?;
    if given < all {
        say(format_args!(
            "warning: the run recorded the first {given} of its {all} transfers; see export_transfers"
        ));
    }
    Ok(())
}
