//! Fetches the stores of running hosts, into a folder that `cluster audit` and `export` can read.

use std::fs;
use std::io::BufReader;
use std::path::Path;

use anyhow::{Context, Result, bail};
use spchain_proto::Genesis;
use spchain_runtime::store;

use super::Operator;
use super::preflight::{self, Finding};
use crate::client::NoProgress;
use crate::drive::progress::say;
use crate::folder::{FETCHED, GENESIS, HostEntry, LABELS, RunFolder, STORE};

impl Operator {
    /// Fetches into a new folder under `runs/`, and gives that folder.
    pub(crate) fn fetch_stores(&self) -> Result<RunFolder> {
        let genesis = self.genesis(None)?;
        let folder = self.dir.claim_new()?;
        say(format_args!("fetching the hosts' stores into {}", folder.display()));
        let notes = self.fetch_stores_into(&folder, &genesis)?;
        notes.iter().for_each(|note| say(format_args!("warning: {note}")));
        Ok(folder.path().into())
    }

    /// Gives a sentence for each host whose store is left out. It fails only if all are.
    pub(super) fn fetch_stores_into(
        &self,
        dir: &RunFolder,
        genesis: &Genesis,
    ) -> Result<Vec<String>> {
        dir.write_json(GENESIS, genesis)?;
        dir.write(FETCHED, "")?;
        if self.dir.has(LABELS) {
            fs::copy(self.dir.join(LABELS), dir.join(LABELS))
                .with_context(|| format!("cannot copy {LABELS} to {}", dir.display()))?;
        }
        let fetch = |host: &HostEntry| {
            let home = dir.home(host.id);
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
        Ok(store::unpack(dump, &home.join(STORE), self.record.chain)?)
    }
}
