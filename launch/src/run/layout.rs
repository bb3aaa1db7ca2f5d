//! The names in a live run's folder.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use spchain_proto::HostId;

use crate::config::Settings;
use crate::folder::{self, Access};

pub(crate) const RUN: &str = "run.json";
pub(crate) const GENESIS: &str = "genesis.json";
pub(crate) const TOKEN: &str = "token";
pub(crate) const LABELS: &str = "labels.csv";
pub(crate) const SCENARIO: &str = "scenario.toml";
pub(crate) const HOSTS: &str = "hosts";
pub(crate) const SUMMARY: &str = "summary.json";
/// What a run leaves at its end.
pub(crate) const RESULTS: [&str; 3] = [SUMMARY, "report.html", "series.csv"];

// In a host's folder.
pub(crate) const BUNDLE: &str = "bundle.json";
pub(crate) const STORE: &str = "store";
pub(crate) const STDERR: &str = "stderr.txt";

pub(crate) fn host_folder(dir: &Path, host: HostId) -> PathBuf {
    dir.join(HOSTS).join(host.to_string())
}

/// The hosts that have a bundle, in order.
pub(crate) fn host_ids(dir: &Path) -> Vec<HostId> {
    let entries = fs::read_dir(dir.join(HOSTS)).into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(HostId));
    let mut ids: Vec<_> = ids.filter(|id| host_folder(dir, *id).join(BUNDLE).exists()).collect();
    ids.sort();
    ids
}

/// `run.json`. It is a secret, because every key follows from the seed.
#[derive(Serialize, Deserialize)]
pub(crate) struct RunFile {
    version: u16,
    pub(crate) seed: u64,
    /// The base URL of the control port, while the launcher runs.
    pub(crate) control: Option<String>,
    /// What a resumed run keeps.
    pub(crate) settings: Settings,
}

impl RunFile {
    const VERSION: u16 = 1;

    pub(super) fn new(seed: u64, settings: Settings) -> Self {
        Self { version: Self::VERSION, seed, control: None, settings }
    }

    pub(crate) fn read(dir: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u16,
        }

        let path = dir.join(RUN);
        let Versioned { version } = folder::read_json(&path)?;
        let (name, known) = (path.display(), Self::VERSION);
        ensure!(version == known, "{name} has format {version}, and this program reads {known}");
        folder::read_json(&path)
    }

    pub(super) fn write(&self, dir: &Path) -> Result<()> {
        folder::write_json(&dir.join(RUN), self, Access::Secret)
    }
}
