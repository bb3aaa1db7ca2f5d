//! The launcher's own port on loopback, for faults and the dashboard, and its signals.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::post;
use axum::{Json, Router};
use spchain_proto::NodeId;
use spchain_runtime::api;
use spchain_runtime::scenario::Injection;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::drive::Injector;

/// Takes a fault as JSON. It answers with the nodes that were hit, or with the reason as text.
pub(crate) const FAULT_ROUTE: &str = "/v1/admin/fault";
const BODY_BYTES: usize = 4_096;
/// What a shell reports for a process that an interrupt ended.
const INTERRUPTED: i32 = 130;

pub(crate) struct Control {
    runtime: Runtime,
    interrupts: Arc<AtomicU32>,
}

#[derive(Clone)]
struct Gate {
    /// Hashes compare in constant time.
    token: blake3::Hash,
    injector: Arc<Injector>,
}

impl Control {
    /// From here on, signals are counted. Only the third ends the process, and its hosts with it.
    pub(crate) fn start() -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let interrupts = Arc::new(AtomicU32::new(0));
        for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
            let mut signals = runtime.block_on(async { signal(kind) })?;
            let interrupts = interrupts.clone();
            runtime.spawn(async move {
                while signals.recv().await.is_some() {
                    if interrupts.fetch_add(1, Ordering::Relaxed) >= 2 {
                        std::process::exit(INTERRUPTED);
                    }
                }
            });
        }
        Ok(Self { runtime, interrupts })
    }

    pub(crate) fn interrupts(&self) -> u32 {
        self.interrupts.load(Ordering::Relaxed)
    }

    /// Gives the base URL. `pages` need no token.
    pub(crate) fn serve(
        &self,
        address: SocketAddr,
        token: &str,
        injector: Arc<Injector>,
        pages: Router,
    ) -> Result<String> {
        let gate = Gate { token: blake3::hash(token.as_bytes()), injector };
        let route = post(inject).layer(DefaultBodyLimit::max(BODY_BYTES)).with_state(gate);
        let listener = self.runtime.block_on(TcpListener::bind(address));
        let listener =
            listener.with_context(|| format!("cannot serve the dashboard on {address}"))?;
        let mut local = listener.local_addr()?;
        if local.ip().is_unspecified() {
            local.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let url = format!("http://{local}");
        let faults = api::refusing_extras(Router::new().route(FAULT_ROUTE, route), &[]);
        self.runtime.spawn(api::serve_routes(listener, pages.merge(faults)));
        Ok(url)
    }
}

async fn inject(
    State(gate): State<Gate>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Vec<NodeId>>, (StatusCode, String)> {
    let shown = headers.get(header::AUTHORIZATION).map(|value| value.as_bytes());
    if shown.and_then(|value| value.strip_prefix(b"Bearer ")).map(blake3::hash) != Some(gate.token)
    {
        return Err((StatusCode::UNAUTHORIZED, "this needs the run's token".to_owned()));
    }
    let fault: Injection = serde_json::from_slice(&body)
        .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    if !fault.at.is_zero() {
        let cause = "the launcher starts a fault at once, so `at` must be 0s";
        return Err((StatusCode::UNPROCESSABLE_ENTITY, cause.to_owned()));
    }
    if fault.repeats() {
        let cause = "only a scenario's faults repeat";
        return Err((StatusCode::UNPROCESSABLE_ENTITY, cause.to_owned()));
    }
    match tokio::task::spawn_blocking(move || gate.injector.inject(fault)).await {
        Ok(Ok(nodes)) => Ok(Json(nodes)),
        Ok(Err(error)) => Err((StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}"))),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    }
}
