//! What an operator says for one start of a host. None of it is in the bundle.

use std::sync::Arc;

use spchain_actors::Host;
use spchain_proto::{CertifiedDecision, Epoch};

use super::StartError;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// See [`Host::vouch`].
    pub vouch: bool,
    /// The beacon's decisions, oldest first, as a host that the operator trusts has them.
    pub trusted: Vec<Arc<CertifiedDecision>>,
    /// Its delays and bandwidths count in place of the bundle's.
    #[doc(hidden)]
    pub topology: crate::topology::Topology,
    /// The bytes of accounts that it keeps in memory; sled holds the rest. The default is 256 MB.
    pub ledger_memory_bytes: Option<u64>,
    /// In place of [`super::limits::STEP_SECONDS`].
    pub(crate) step_seconds: Option<u32>,
    /// In place of [`super::limits::FIRST_START_WAIT`].
    pub(crate) first_wait: Option<std::time::Duration>,
}

/// Why a host cannot run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    #[error(transparent)]
    Start(#[from] StartError),
    #[error("the trusted decisions cannot be used: {0}")]
    Trust(String),
}

impl RunError {
    /// For the callers that give no options, and so trust nothing but their bundle.
    #[doc(hidden)]
    pub fn into_start_error(self) -> StartError {
        match self {
            Self::Start(error) => error,
            Self::Trust(reason) => StartError::Bundle(reason),
        }
    }
}

impl Options {
    /// Call it before the actors start.
    pub(super) fn apply(&self, host: &Host) -> Result<(), RunError> {
        let before = host.tables().latest().epoch;
        self.trusted.iter().try_for_each(|one| trust(host, one)).map_err(RunError::Trust)?;
        if !self.trusted.is_empty() {
            let epoch = host.tables().latest().epoch.0;
            tracing::info!(event = "decisions_trusted", epoch, adopted = epoch - before.0);
        }
        if self.vouch {
            tracing::warn!(event = "host_vouched_for");
            host.vouch();
        }
        Ok(())
    }
}

fn trust(host: &Host, certified: &Arc<CertifiedDecision>) -> Result<(), String> {
    let (epoch, latest) = (certified.decision.epoch, host.tables().latest().epoch);
    let before = Epoch(epoch.0.checked_sub(1).ok_or("there is no decision on epoch 0")?);
    if before > latest {
        return Err(format!(
            "that on epoch {} is missing before that on epoch {epoch}",
            latest.next()
        ));
    }
    if host
        .tables()
        .decisions_after(before)
        .first()
        .is_some_and(|own| own.decision != certified.decision)
    {
        return Err(format!(
            "that on epoch {epoch} contradicts the one that this host holds, so one of the two \
             hosts is not on the cluster's chain; if it is this one, start it on an empty data folder"
        ));
    }
    let adopted = host.adopt(certified);
    adopted.map(drop).map_err(|reason| {
        format!("that on epoch {epoch} is invalid, or from another cluster: {reason}")
    })
}
