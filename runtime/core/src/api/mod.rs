//! The HTTP API of a host. Each handler has its route and its part of the OpenAPI document.
//!
//! Nothing here blocks the actor thread: signatures are checked and the store is read on other
//! threads, and every wait and queue has its bound in [`limits`].

mod admin;
mod balance;
mod dump;
mod error;
mod extract;
mod extras;
mod files;
mod health;
mod limits;
mod metrics;
mod nonces;
mod openapi;
mod origins;
mod proof;
mod reads;
mod routes;
mod server;
mod shares;
mod state;
mod stream;
mod submit;
mod tables;
#[cfg(test)]
mod tests;
mod views;

use std::io;
use std::net::TcpListener;

pub use admin::token_digest;
pub use error::{ErrorBody, ErrorCode};
#[doc(hidden)]
pub use extras::refusing_extras;
#[doc(hidden)]
pub use files::FileLimit;
pub use limits::MAX_TRANSFERS;
pub use origins::Origin;
use state::Api;
pub use views::{
    AccountView, Answer, BalanceProof, BlockEvent, BlockView, ChainFacts, DecisionsView, FaultView,
    HeaderProof, StreamEvent, TableView, TransferProof, TransferState, TransferView,
};

use crate::live::HostHandle;

pub const JSON: &str = "application/json";
pub const POSTCARD: &str = "application/x-postcard";

/// A request that names another chain in this header is refused.
pub const CHAIN_HEADER: &str = "spchain-chain";

/// Serves any routes for ever, with bounds on connections like a host's.
#[doc(hidden)]
pub async fn serve_routes(listener: tokio::net::TcpListener, router: axum::Router) {
    let bounds = server::Bounds::new(FileLimit::of_this_process().page_connections());
    server::run(listener, router, bounds, std::future::pending()).await;
}

/// Serves until the host has stopped. `token` opens the operator's routes. It needs a tokio runtime
/// other than the actors'.
pub async fn serve(listener: TcpListener, host: HostHandle, token: String) {
    serve_with_origins(listener, host, token, Vec::new()).await;
}

/// Like [`serve`], and lets scripts of these origins read its answers.
pub async fn serve_with_origins(
    listener: TcpListener,
    host: HostHandle,
    token: String,
    origins: Vec<Origin>,
) {
    let registered = || -> io::Result<_> {
        listener.set_nonblocking(true)?;
        tokio::net::TcpListener::from_std(listener)
    };
    match registered() {
        Ok(listener) => {
            let connections =
                FileLimit::of_this_process().host_connections(host.genesis().shard_count());
            let mut router = routes::router(Api::new(host.clone(), token.trim(), connections));
            if !origins.is_empty() {
                router = router.layer(origins::layer(&origins));
            }
            server::run(listener, router, server::Bounds::new(connections), host.stopped()).await;
        }
        Err(error) => {
            tracing::error!(event = "api_failed", %error);
            host.stop();
        }
    }
}
