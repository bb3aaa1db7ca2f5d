//! `run.json`: what a run began with.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use spchain_proto::{Hash, PublicKey};

use super::{
    Damage, GENESIS, HOST_LIST, HOSTS, HostEntry, LABELS, RESULTS, RUN, RUN_SPARE, RunFolder,
    TOKEN, read_versioned,
};
use crate::settings::Settings;

/// It is a secret, because every key follows from the seed.
#[derive(Serialize, Deserialize)]
pub(crate) struct RunFile {
    version: u16,
    pub(crate) seed: u64,
    /// The base URL of the control port, while the launcher runs.
    pub(crate) control: Option<String>,
    /// What a resumed run keeps.
    pub(crate) settings: Settings,
    /// The first two releases wrote neither this nor the next.
    pub(crate) chain: Option<Hash>,
    /// Of the trace's transfers, in their order.
    pub(crate) trace_digest: Option<Hash>,
    /// Of a closed cluster. It does not follow from the seed, and its secret may be kept elsewhere.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) operator: Option<PublicKey>,
}

impl RunFile {
    const VERSION: u16 = 1;

    pub(crate) fn new(
        seed: u64,
        settings: Settings,
        chain: Hash,
        trace_digest: Option<Hash>,
        operator: Option<PublicKey>,
    ) -> Self {
        let (version, chain) = (Self::VERSION, Some(chain));
        Self { version, seed, control: None, settings, chain, trace_digest, operator }
    }
}

impl RunFolder {
    /// From the spare copy, if `run.json` is damaged or gone.
    pub(crate) fn run_file(&self) -> Result<RunFile> {
        let read = |name| read_versioned(&self.join(name), RunFile::VERSION);
        read(RUN).or_else(|error| match error.is::<Damage>() || !self.has(RUN) {
            true => read(RUN_SPARE).map_err(|_| error),
            false => Err(error),
        })
    }

    /// Twice, since every other file follows from this one.
    pub(crate) fn write_run(&self, run: &RunFile) -> Result<()> {
        [RUN, RUN_SPARE].into_iter().try_for_each(|name| self.write_json(name, run))
    }

    /// What an earlier run began with. A folder that holds a run's files and no such record is
    /// somebody else's.
    pub(crate) fn earlier_run(&self) -> Result<Option<RunFile>> {
        if self.has(RUN) || self.has(RUN_SPARE) {
            return self.run_file().map(Some);
        }
        let mut ours = [GENESIS, TOKEN, LABELS, HOSTS, HOST_LIST].into_iter().chain(RESULTS);
        let Some(name) = ours.find(|name| self.has(name)) else { return Ok(None) };
        bail!(
            "{} holds {name} but no {RUN}, so it is not a live run that can be resumed; give \
             another --dir",
            self.display()
        )
    }

    /// For a folder that was just claimed. In a copy of a running cluster's, these lead to that
    /// cluster. Any other folder is left as it is.
    pub(crate) fn forget_processes(&self, run: &mut RunFile) -> Result<()> {
        let mut hosts = self.hosts().unwrap_or_default();
        if !hosts.iter().any(HostEntry::is_alive) {
            return Ok(());
        }
        hosts.iter_mut().for_each(|host| host.pid = None);
        self.write_hosts(hosts)?;
        run.control = None;
        self.write_run(run)
    }
}
