//! Why a call to a host failed.

use spchain_runtime::api::{ErrorBody, ErrorCode};

use crate::input::escape_controls;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientError {
    /// The request may have been carried out all the same.
    #[error("{url} does not answer: {cause}")]
    Unreachable { url: String, cause: String },
    #[error("{url} answers {status}: {}", escape_controls(&error.message))]
    Refused { url: String, status: u16, error: ErrorBody },
    #[error("{url} does not answer as a host of this version does: {}", escape_controls(cause))]
    Garbled { url: String, cause: String },
}

impl ClientError {
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Refused { error, .. } => Some(error.code),
            Self::Unreachable { .. } | Self::Garbled { .. } => None,
        }
    }

    /// Whether another host, or this one later, may answer otherwise.
    pub fn may_pass(&self) -> bool {
        use ErrorCode::{Busy, NotFound, NotHeld, Pruned, Timeout, Unavailable};
        matches!(
            self.code(),
            None | Some(Busy | NotFound | NotHeld | Pruned | Timeout | Unavailable)
        )
    }
}
