//! What waits for a block on the way to a new epoch: joins, leaves and delay reports.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_proto::{Epoch, NodeId, Request, VoteSignature};

const MAX_REQUESTS: usize = 512;

#[derive(Default)]
pub(crate) struct EpochInbox {
    requests: BTreeMap<NodeId, Arc<Request>>,
    /// Each member's first of one epoch, in milliseconds. Their signatures are not checked yet.
    reports: BTreeMap<NodeId, (u32, VoteSignature)>,
    reports_epoch: Epoch,
}

impl EpochInbox {
    pub fn add_request(&mut self, request: Arc<Request>) {
        if self.requests.len() < MAX_REQUESTS {
            self.requests.entry(request.node()).or_insert(request);
        }
    }

    pub fn requests(&self) -> impl Iterator<Item = &Arc<Request>> {
        self.requests.values()
    }

    pub fn retain_requests(&mut self, keep: impl Fn(&Request) -> bool) {
        self.requests.retain(|_, request| keep(request));
    }

    /// For the ledger's epoch.
    pub fn add_report(&mut self, epoch: Epoch, member: NodeId, report: (u32, VoteSignature)) {
        if std::mem::replace(&mut self.reports_epoch, epoch) != epoch {
            self.reports.clear();
        }
        self.reports.entry(member).or_insert(report);
    }

    pub fn reports(&self, epoch: Epoch) -> impl Iterator<Item = (&NodeId, &(u32, VoteSignature))> {
        self.reports.iter().filter(move |_| self.reports_epoch == epoch)
    }
}
