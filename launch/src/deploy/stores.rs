//! Fetches the stores of running hosts, into a folder that `cluster audit` and `export` can read.

use std::fs;
use std::io::BufReader;
use std::path::Path;

use anyhow::{Result, bail};
use spchain_proto::Genesis;
use spchain_runtime::store::{self, StoreError};

use super::preflight::{self, Finding};
use crate::awake;
use crate::client::NoProgress;
use crate::folder::operator::Operator;
use crate::folder::{self, FETCHED, GENESIS, HostEntry, LABELS, RunFolder, STORE};
use crate::output::say;

impl Operator {
    /// Fetches into a new folder under `runs/`, and gives that folder.
    pub(crate) fn fetch_stores(&self) -> Result<RunFolder> {
        let genesis = self.genesis(None)?;
        // The operator's folder may be read-only, as a mounted Secret is.
        let folder =
            self.dir.claim_new().or_else(|error| RunFolder::claim(None).map_err(|_| error))?;
        say(format_args!("fetching the hosts' stores into {}", folder.display()));
        let notes = self.fetch_stores_into(&folder, &genesis)?;
        notes.iter().for_each(|note| say(format_args!("warning: {note}")));
        Ok(folder.path().into())
    }

    /// Gives a sentence for each host whose store is left out. It fails if all are, or if this
    /// machine cannot keep one.
    pub(super) fn fetch_stores_into(
        &self,
        dir: &RunFolder,
        genesis: &Genesis,
    ) -> Result<Vec<String>> {
        dir.write_json(GENESIS, genesis)?;
        dir.write(FETCHED, "")?;
        if self.dir.has(LABELS) {
            folder::check(&self.dir.join(LABELS))?;
            folder::copy(&self.dir.join(LABELS), &dir.join(LABELS))?;
            folder::add_digest(&dir.join(LABELS))?;
        }
        let fetch = |host: &HostEntry| {
            let home = dir.home(host.id);
            loop {
                let stalled = awake::stalled();
                let outcome = self.fetch_store(host, &home);
                if outcome.is_ok() {
                    return outcome;
                }
                let _ = fs::remove_dir_all(&home);
                // A connection's time-outs run on while the machine stands still.
                if awake::stalled() == stalled {
                    return outcome;
                }
            }
        };
        let mut notes = Vec::new();
        for (host, outcome) in self.ask_all(fetch) {
            match outcome {
                // This machine's disk, and no fault of the host.
                Err(error) if matches!(error.downcast_ref(), Some(StoreError::Disk { .. })) => {
                    return Err(error);
                }
                Err(error) => {
                    notes.push(format!("The audit lacks the store of host {}: {error:#}.", host.id))
                }
                Ok(()) => {}
            }
        }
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
