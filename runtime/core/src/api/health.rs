//! Health, readiness and status. Only the concerns wait for the actor thread; the rest answer under
//! any load.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use spchain_proto::{HostId, ShardId};

use super::Api;
use super::error::{ErrorCode, Result};
use crate::live::health::{Kind, Problem};
use crate::live::{Concerns, HostStatus};

#[derive(Serialize)]
pub(super) struct Identity {
    host: HostId,
}

impl Identity {
    pub fn of(api: &Api) -> Json<Self> {
        Json(Self { host: api.host.id() })
    }
}

pub(super) async fn alive(State(api): State<Api>) -> Result<Json<Identity>> {
    match api.host.health().problems.iter().find(|problem| problem.kind == Kind::Stuck) {
        Some(stuck) => Err(ErrorCode::Unavailable.because(&stuck.message)),
        None => Ok(Identity::of(&api)),
    }
}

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

#[derive(Serialize)]
pub(super) struct Status {
    #[serde(flatten)]
    status: HostStatus,
    problems: Vec<Problem>,
    abstaining_nodes: usize,
}

pub(super) async fn status(State(api): State<Api>) -> Json<Status> {
    let (status, health) = (Arc::unwrap_or_clone(api.host.status()), api.host.health());
    Json(Status {
        status: HostStatus { ready: health.problems.is_empty(), ..status },
        problems: health.problems.clone(),
        abstaining_nodes: health.abstaining,
    })
}

/// An answer that later blocks may have outdated, with how old it is.
#[derive(Serialize)]
pub(super) struct Dated<T> {
    #[serde(flatten)]
    answer: T,
    /// Since this host last applied a block of the shard. `None` if it has not since its start.
    age_ms: Option<u64>,
    stale: Option<String>,
}

impl<T> Dated<T> {
    pub fn new(api: &Api, shard: ShardId, answer: T) -> Json<Self> {
        let health = api.host.health();
        let age_ms = health.applied_at.get(&shard).map(|at| at.elapsed().as_millis() as u64);
        Json(Self { answer, age_ms, stale: health.doubt(shard).map(|one| one.message.clone()) })
    }
}

pub(super) async fn concerns(State(api): State<Api>) -> Result<Json<Concerns>> {
    Ok(Json(api.host.concerns().await?))
}
