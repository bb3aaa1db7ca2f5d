//! Health, readiness and status. Only the concerns wait for the actor thread; the rest answer under
//! any load.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use spchain_proto::HostId;

use super::Api;
use super::error::{ErrorCode, Result};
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

pub(super) async fn alive(State(api): State<Api>) -> Json<Identity> {
    Identity::of(&api)
}

pub(super) async fn ready(State(api): State<Api>) -> Result<Json<Identity>> {
    let status = api.host.status();
    if status.ready {
        return Ok(Identity::of(&api));
    }
    let absent = status.peers.iter().find(|peer| !peer.connected);
    Err(ErrorCode::Unavailable.because(match (&status.store.failure, absent) {
        (Some(failure), _) => format!("the disk takes no writes: {failure}"),
        (_, Some(peer)) => {
            format!("waiting for host {} at {}: {}", peer.id, peer.address, peer.state)
        }
        (None, None) => "the host is starting".to_owned(),
    }))
}

pub(super) async fn status(State(api): State<Api>) -> Json<Arc<HostStatus>> {
    Json(api.host.status())
}

pub(super) async fn concerns(State(api): State<Api>) -> Result<Json<Concerns>> {
    Ok(Json(api.host.concerns().await?))
}
