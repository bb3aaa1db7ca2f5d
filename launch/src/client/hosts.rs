//! `hosts.json`, by which commands and scripts find a running cluster.

use std::path::Path;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use spchain_proto::{HostId, NodeId};

use crate::folder;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct HostsFile {
    pub hosts: Vec<HostEntry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HostEntry {
    pub id: HostId,
    /// Absent while the host is down, and for a host on another machine.
    #[serde(default)]
    pub pid: Option<u32>,
    /// A base URL.
    pub api: String,
    pub nodes: Vec<NodeId>,
}

impl HostsFile {
    pub const NAME: &str = "hosts.json";

    pub fn read(dir: &Path) -> Result<Self> {
        let (name, path) = (dir.display(), dir.join(Self::NAME));
        ensure!(dir.is_dir(), "{name}: no such folder");
        ensure!(path.exists(), "{name} is not a live run's folder: it has no {}", Self::NAME);
        let file: Self = folder::read_json(&path)?;
        ensure!(!file.hosts.is_empty(), "{} lists no host", path.display());
        Ok(file)
    }
}
