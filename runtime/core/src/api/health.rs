//! Health, readiness and status. Only the concerns wait for the actor thread; the rest answer under
//! any load.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use spchain_proto::HostId;
use utoipa::ToSchema;

use super::Api;
use super::error::{ErrorCode, Result};
use crate::live::health::{Kind, Problem};
use crate::live::{Concerns, HostStatus};

#[derive(Serialize, ToSchema)]
pub(super) struct Identity {
    host: HostId,
}

impl Identity {
    pub fn of(api: &Api) -> Json<Self> {
        Json(Self { host: api.host.id() })
    }
}

/// Whether the actors' thread is moving
#[utoipa::path(get, path = "/healthz", operation_id = "health", responses(
    (status = 200, description = "It does.", body = Identity),
    (status = 503),
))]
pub(super) async fn alive(State(api): State<Api>) -> Result<Json<Identity>> {
    match api.host.health().problems.iter().find(|problem| problem.kind == Kind::Stuck) {
        Some(stuck) => Err(ErrorCode::Unavailable.because(&stuck.message)),
        None => Ok(Identity::of(&api)),
    }
}

/// Whether the host can do its part
#[utoipa::path(get, path = "/readyz", operation_id = "readiness", responses(
    (status = 200, description = "It can.", body = Identity),
    (status = 503),
))]
pub(super) async fn ready(State(api): State<Api>) -> Result<Json<Identity>> {
    let health = api.host.health();
    let Some((first, others)) = health.problems.split_first() else {
        return Ok(Identity::of(&api));
    };
    Err(ErrorCode::Unavailable.because(match others.len() {
        0 => first.message.clone(),
        more => format!("{}; /v1/status has {more} more", first.message),
    }))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    #[serde(flatten)]
    #[schema(inline)]
    status: HostStatus,
    /// Why it is not ready, the gravest first.
    problems: Vec<Problem>,
    /// They lost their record of votes, and do not vote yet.
    abstaining_nodes: usize,
}

/// This host's shards, nodes, actors and peers
#[utoipa::path(get, path = "/v1/status", responses(
    (status = 200, description = "A recent snapshot.", body = Status),
))]
pub(super) async fn status(State(api): State<Api>) -> Json<Status> {
    let (status, health) = (Arc::unwrap_or_clone(api.host.status()), api.host.health());
    Json(Status {
        status: HostStatus { ready: health.problems.is_empty(), ..status },
        problems: health.problems.clone(),
        abstaining_nodes: health.abstaining,
    })
}

/// What only an operator can mend
#[utoipa::path(get, path = "/v1/concerns", responses(
    (status = 200, description = "Each list is empty while all is well.", body = Concerns),
    (status = 429), (status = 503),
))]
pub(super) async fn concerns(State(api): State<Api>) -> Result<Json<Concerns>> {
    Ok(Json(api.host.concerns().await?))
}
