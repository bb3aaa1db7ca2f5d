//! Every error is JSON with its cause.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use spchain_proto::HostId;
use utoipa::ToSchema;

use crate::live::Unavailable;

/// The body of every answer whose status is not a success.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Error)]
pub struct ErrorBody {
    pub code: ErrorCode,
    pub message: String,
    /// With the code `not_held`: the hosts that run a member of the shard.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ErrorCode {
    Malformed,
    Unauthorized,
    NotFound,
    MethodNotAllowed,
    Timeout,
    /// A join's proof of work is for an epoch that is over.
    StaleWork,
    Pruned,
    TooLarge,
    UnsupportedMediaType,
    NotHeld,
    /// Well-formed, and against the chain's rules.
    Refused,
    Busy,
    Unavailable,
}

impl ErrorCode {
    pub(super) fn asks_to_retry(self) -> bool {
        matches!(self, Self::Busy | Self::Unavailable)
    }

    pub(super) fn status(self) -> StatusCode {
        match self {
            Self::Malformed => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::StaleWork => StatusCode::CONFLICT,
            Self::Pruned => StatusCode::GONE,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::UnsupportedMediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::NotHeld => StatusCode::MISDIRECTED_REQUEST,
            Self::Refused => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Busy => StatusCode::TOO_MANY_REQUESTS,
            Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub(super) fn because(self, cause: impl ToString) -> ErrorBody {
        let mut message = cause.to_string();
        // A decoder's message may quote its input, which may be megabytes.
        if let Some((cut, _)) = message.char_indices().nth(MESSAGE_CHARACTERS) {
            message.replace_range(cut.., "…");
        }
        ErrorBody { code: self, message, hosts: Vec::new() }
    }
}

const MESSAGE_CHARACTERS: usize = 1000;
pub(super) const RETRY_AFTER_SECONDS: HeaderValue = HeaderValue::from_static("1");

pub(super) type Result<T> = std::result::Result<T, ErrorBody>;

impl IntoResponse for ErrorBody {
    fn into_response(self) -> Response {
        let extra = match self.code {
            code if code.asks_to_retry() => Some([(header::RETRY_AFTER, RETRY_AFTER_SECONDS)]),
            ErrorCode::Unauthorized => {
                Some([(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))])
            }
            _ => None,
        };
        (self.code.status(), extra, Json(self)).into_response()
    }
}

impl From<Unavailable> for ErrorBody {
    fn from(cause: Unavailable) -> Self {
        match cause {
            Unavailable::Busy => ErrorCode::Busy.because(cause),
            Unavailable::Stopped => ErrorCode::Unavailable.because(cause),
        }
    }
}
