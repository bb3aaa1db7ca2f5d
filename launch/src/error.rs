//! The library's errors.

use std::time::Duration;

use spchain_proto::{HostId, Invalid};
use spchain_runtime::live::RunError;
use spchain_runtime::scenario::FaultError;

use crate::Event;
use crate::client::ClientError;

/// Why a call of a [`Cluster`](crate::Cluster) or a [`LightClient`](crate::LightClient) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key is unknown or its value cannot be used.
    #[error("{0}")]
    Setting(String),
    /// The cluster's folder or a store in it cannot be written or read.
    #[error("{0}")]
    Folder(String),
    /// A host cannot start, or start again.
    #[error("host {host} cannot start: {cause}")]
    Start {
        /// The first one that was seen to fail.
        host: HostId,
        /// What it reported.
        cause: Box<RunError>,
    },
    /// The fault makes no sense, or has no target in this cluster.
    #[error(transparent)]
    Fault(#[from] FaultError),
    /// A transfer or a fault cannot be carried out.
    #[error("{0}")]
    Refused(String),
    /// An event did not come in time. The cluster runs on.
    #[error("gave up after {waited:?} waiting for {event}")]
    Timeout {
        /// What was waited for.
        event: Event,
        /// The limit that was given.
        waited: Duration,
    },
    /// No host gave an answer. One may do so later.
    #[error("{0}")]
    Unavailable(String),
    /// The data does not follow from the genesis.
    #[error("the data is not believed: {0}")]
    Invalid(#[from] Invalid),
}

impl From<ClientError> for Error {
    fn from(error: ClientError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl Error {
    /// For `map_err`: puts an error of the command line's code, with its causes, into a variant.
    pub(crate) fn of<E: Into<anyhow::Error>>(variant: fn(String) -> Self) -> impl Fn(E) -> Self {
        move |error| variant(format!("{:#}", error.into()))
    }
}
