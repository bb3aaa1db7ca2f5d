//! The operator's routes, behind the bearer token.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use spchain_proto::HostId;

use super::error::{ErrorCode, Result};
use super::extract::{self, JsonBody};
use super::health::Identity;
use super::{Api, FaultView, limits};
use crate::fault::Action;
use crate::fault::Strike;

const DIGEST_PREFIX: &str = "blake3:";

/// What a bundle may hold in place of the token: it checks the token, and opens no host.
pub fn token_digest(token: &str) -> String {
    format!("{DIGEST_PREFIX}{}", blake3::hash(token.as_bytes()))
}

/// From a token or its digest.
pub(super) fn expected_hash(token: &str) -> blake3::Hash {
    let digest = token.strip_prefix(DIGEST_PREFIX).and_then(|hex| hex.parse().ok());
    digest.unwrap_or_else(|| blake3::hash(token.as_bytes()))
}

/// The error is why the request is not the operator's.
pub(super) fn check_token(api: &Api, headers: &HeaderMap) -> std::result::Result<(), &'static str> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let bearer = value.and_then(|value| value.split_once(' '));
    match bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        // BLAKE3 hashes compare in constant time, and hide the token's length too.
        Some((_, token)) if blake3::hash(token.trim().as_bytes()) == api.token => Ok(()),
        Some(_) => Err("the token is wrong"),
        None => Err("this route needs the cluster's token, as `Authorization: Bearer TOKEN`"),
    }
}

pub(super) async fn require_token(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let Err(cause) = check_token(&api, request.headers()) else {
        return Ok(next.run(request).await);
    };
    let _ = extract::consume(request.into_body(), limits::BODY_BYTES, |_| {}).await;
    Err(ErrorCode::Unauthorized.because(cause))
}

/// Inject a fault into this host
#[utoipa::path(
    post, path = "/v1/admin/faults",
    request_body = Strike,
    responses(
        (status = 200, description = "The nodes hit, of the whole cluster.", body = FaultView),
        (status = 422), (status = 429), (status = 503),
    ),
)]
pub(super) async fn fault(
    State(api): State<Api>,
    JsonBody(fault): JsonBody<Strike>,
) -> Result<Json<FaultView>> {
    // A launcher has waited for its scenario's time already, and always names the nodes.
    if !fault.fault.at.is_zero() && fault.nodes.is_none() {
        return Err(ErrorCode::Refused.because("a host starts a fault at once, so `at` must be 0s"));
    }
    if fault.fault.repeats() {
        return Err(ErrorCode::Refused.because("only a scenario's faults repeat"));
    }
    if fault.others.is_some() && !matches!(fault.fault.action, Action::Partition { .. }) {
        return Err(ErrorCode::Refused.because("`others` is only for a partition"));
    }
    let nodes = api.host.strike(fault).await?.map_err(|cause| ErrorCode::Refused.because(cause))?;
    Ok(Json(FaultView { nodes }))
}

/// Set the addresses at which this host dials others
#[utoipa::path(
    post, path = "/v1/admin/peers",
    request_body(content = BTreeMap<String, String>, description = "From host id to name:port."),
    responses(
        (
            status = 200,
            description = "They replace the member table's until the host restarts.",
            body = Identity,
        ),
        (status = 429), (status = 503),
    ),
)]
pub(super) async fn peers(
    State(api): State<Api>,
    JsonBody(addresses): JsonBody<BTreeMap<HostId, String>>,
) -> Result<Json<Identity>> {
    api.host.set_peers(addresses).await?;
    Ok(Identity::of(&api))
}

/// Stop this host cleanly
#[utoipa::path(post, path = "/v1/admin/stop", responses(
    (status = 202, description = "It is stopping.", body = Identity),
))]
pub(super) async fn stop(State(api): State<Api>) -> (StatusCode, Json<Identity>) {
    api.host.stop();
    (StatusCode::ACCEPTED, Identity::of(&api))
}
