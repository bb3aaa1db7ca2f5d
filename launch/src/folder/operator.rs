//! The operator's folder: all that another machine needs to drive a deployed cluster.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use spchain_proto::{Hash, NodeId};
use spchain_runtime::testnet::Seeds;

use super::{HostEntry, RUN, RunFolder, read_versioned};
use crate::settings::Settings;

/// Its name within a deployment's folder.
pub(crate) const FOLDER: &str = "operator";
pub(crate) const RECORD: &str = "deployment.json";

#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) version: u16,
    pub(crate) chain: Hash,
    #[serde(with = "hex")]
    pub(crate) accounts_secret: [u8; 32],
    pub(crate) byzantine: BTreeSet<NodeId>,
    /// What the genesis was made with, and the defaults of a load. A trace has its file name only.
    pub(crate) settings: Settings,
    /// Of the trace's transfers, in their order. The first two releases wrote none.
    pub(crate) trace_digest: Option<Hash>,
}

impl Record {
    pub(crate) const VERSION: u16 = 1;
}

pub(crate) struct Operator {
    pub(crate) dir: RunFolder,
    pub(crate) record: Record,
    pub(crate) hosts: Vec<HostEntry>,
    pub(crate) token: String,
}

impl Operator {
    pub(crate) fn is_at(dir: &Path) -> bool {
        dir.join(RECORD).exists() && !dir.join(RUN).exists()
    }

    pub(crate) fn chain_at(dir: &Path) -> Result<Option<Hash>> {
        let read = || read_versioned::<Record>(&dir.join(RECORD), Record::VERSION);
        Ok(Self::is_at(dir).then(read).transpose()?.map(|record| record.chain))
    }

    pub(crate) fn find(dir: &Path) -> Result<Option<Self>> {
        Self::is_at(dir).then(|| Self::open(dir)).transpose()
    }

    pub(crate) fn open(dir: &Path) -> Result<Self> {
        let inner = dir.join(FOLDER);
        ensure!(
            Self::is_at(dir) || !Self::is_at(&inner),
            "{} is a whole deployment; give {}",
            dir.display(),
            inner.display()
        );
        ensure!(
            Self::is_at(dir),
            "{} has no {RECORD}; give the `{FOLDER}` folder that `cluster deploy` wrote",
            dir.display()
        );
        let dir = RunFolder::from(dir);
        let record = read_versioned(&dir.join(RECORD), Record::VERSION)?;
        Ok(Self { record, token: dir.token()?, hosts: dir.hosts()?, dir })
    }

    /// For the keys of the workload's accounts and the test accounts.
    pub(crate) fn seeds(&self) -> Seeds {
        Seeds::from_secret(self.record.accounts_secret)
    }
}
