//! The web pages whose scripts may call a host.

use std::fmt;
use std::str::FromStr;

use axum::http::{HeaderName, HeaderValue, Method, Uri, header};
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::CHAIN_HEADER;
use super::routes::PROBLEM_HEADER;
use crate::units::{UnitError, serde_as_text};

/// As a browser names it: `https://example.org` or `http://localhost:5173`.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin(String);

impl FromStr for Origin {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let origin = |uri: Uri| {
            let (scheme, authority) = (uri.scheme_str()?, uri.authority()?);
            let usual_port =
                [("http", 80), ("https", 443)].into_iter().find(|one| one.0 == scheme)?.1;
            let is_bare = uri.path_and_query().is_none_or(|rest| rest == "/");
            let name = if authority.port_u16() == Some(usual_port) {
                authority.host()
            } else {
                authority.as_str()
            };
            (is_bare && !authority.as_str().contains(['@', '*']))
                .then(|| Self(format!("{scheme}://{name}")))
        };
        let advice = "write a scheme and a host with no path, as in http://localhost:5173";
        let found = text.trim().to_lowercase().parse().ok().and_then(origin);
        found.ok_or_else(|| UnitError::new(text, "web origin", advice))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

serde_as_text!(Origin, "an origin such as \"http://localhost:5173\"");

/// The header that carries the operator's token is not allowed.
pub(super) fn layer(origins: &[Origin]) -> CorsLayer {
    CorsLayer::new()
        .allow_origin(AllowOrigin::list(
            origins.iter().flat_map(|one| HeaderValue::from_str(&one.0)),
        ))
        .allow_methods([Method::GET, Method::POST])
        .allow_headers([header::CONTENT_TYPE, HeaderName::from_static(CHAIN_HEADER)])
        .expose_headers([header::RETRY_AFTER, HeaderName::from_static(PROBLEM_HEADER)])
}
