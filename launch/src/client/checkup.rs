//! What a host adds to its answers about its own health. One of an earlier version adds nothing.

use serde::{Deserialize, Serialize};
use spchain_proto::ShardId;
use spchain_runtime::api::AccountView;
use spchain_runtime::live::HostStatus;

#[derive(Serialize, Deserialize)]
pub(crate) struct Checkup {
    #[serde(flatten)]
    pub status: HostStatus,
    /// The gravest first.
    #[serde(default)]
    pub problems: Vec<Problem>,
    #[serde(default)]
    pub abstaining_nodes: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Problem {
    pub kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<ShardId>,
    pub message: String,
}

impl Checkup {
    /// Why it is not ready.
    pub fn complaint(&self) -> Option<&str> {
        let first = self.problems.first().map(|problem| problem.message.as_str());
        (!self.status.ready).then(|| first.unwrap_or("it is starting, or its disk fails"))
    }

    /// Why it takes no transfers. A shard without a quorum is a matter for the verdict instead.
    pub fn obstacle(&self) -> Option<&str> {
        self.complaint().filter(|_| self.problems.first().is_none_or(|first| first.shard.is_none()))
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Dated {
    #[serde(flatten)]
    pub account: AccountView,
    #[serde(default)]
    pub age_ms: Option<u64>,
    #[serde(default)]
    pub stale: Option<String>,
}
