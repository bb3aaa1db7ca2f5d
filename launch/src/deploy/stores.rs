//! Fetches the stores of running hosts, into a folder that `cluster audit` and `export` can read.

use std::fs;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use spchain_proto::Genesis;
use spchain_runtime::store;

use super::Operator;
use super::preflight::{self, Finding};
use crate::audit;
use crate::client::{HostEntry, NoProgress};
use crate::drive::progress::say;
use crate::folder::{self, Access, RunFolder};
use crate::run::layout;

impl Operator {
    /// Fetches into a new folder under `runs/`, and gives that folder.
    pub(crate) fn fetch_stores(&self) -> Result<PathBuf> {
        let genesis = self.genesis(None)?;
        let folder = RunFolder::claim_new_in(&self.dir)?;
        say(format_args!("fetching the hosts' stores into {}", folder.path().display()));
        let notes = self.fetch_stores_into(folder.path(), &genesis)?;
        notes.iter().for_each(|note| say(format_args!("warning: {note}")));
        Ok(folder.path().to_owned())
    }

    /// Gives a sentence for each host whose store is left out. It fails only if all are.
    pub(super) fn fetch_stores_into(&self, dir: &Path, genesis: &Genesis) -> Result<Vec<String>> {
        folder::write_json(&dir.join(layout::GENESIS), genesis, Access::Shared)?;
        folder::write(&dir.join(audit::FETCHED), b"", Access::Shared)?;
        if self.dir.join(layout::LABELS).exists() {
            fs::copy(self.dir.join(layout::LABELS), dir.join(layout::LABELS))
                .with_context(|| format!("cannot copy {} to {}", layout::LABELS, dir.display()))?;
        }
        let fetch = |host: &HostEntry| {
            let home = layout::host_folder(dir, host.id);
            self.fetch_store(host, &home).inspect_err(|_| drop(fs::remove_dir_all(&home)))
        };
        let left_out = |(host, outcome): (&HostEntry, Result<()>)| {
            Some(format!("The audit lacks the store of host {}: {:#}.", host.id, outcome.err()?))
        };
        let notes: Vec<_> = self.ask_all(fetch).into_iter().filter_map(left_out).collect();
        if notes.len() == self.hosts.len() {
            bail!(NoProgress(format!("no host gave its store. {}", notes[0])));
        }
        Ok(notes)
    }

    fn fetch_store(&self, host: &HostEntry, home: &Path) -> Result<()> {
        match preflight::identify(self, host) {
            Finding::Ours(_) => {}
            Finding::Foreign(sentence) => bail!(sentence),
            Finding::Silent(error) => bail!(error),
        }
        let dump = BufReader::new(self.client(host).store()?);
        Ok(store::unpack(dump, &home.join(layout::STORE), self.record.chain)?)
    }
}
