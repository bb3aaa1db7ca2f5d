//! The host's store as one stream, for an audit on another machine.

use std::io::{self, BufWriter, Write};

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use tokio::sync::mpsc;

use super::error::{ErrorCode, Result};
use super::{Api, limits};

const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_AHEAD: usize = 4;

/// Blocks while the client is behind, and fails once it is gone.
struct Chunks(mpsc::Sender<io::Result<Bytes>>);

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        let sent = self.0.blocking_send(Ok(Bytes::copy_from_slice(chunk)));
        sent.map(|()| chunk.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Copy what an audit needs of this host's store
///
/// A dump that fails midway breaks the connection, so it cannot pass for a whole one.
#[utoipa::path(get, path = "/v1/admin/store", responses(
    (
        status = 200,
        description = "A dump, in a format that only `cluster audit` and `cluster load` read.",
        content(("application/octet-stream")),
    ),
    (status = 429),
))]
pub(super) async fn store(State(api): State<Api>) -> Result<Response> {
    let permit = api.dumps.clone().try_acquire_owned().map_err(|_| {
        ErrorCode::Busy.because(format!("the host sends its store {} times already", limits::DUMPS))
    })?;
    let (store, (sender, mut chunks)) = (api.host.store().clone(), mpsc::channel(CHUNKS_AHEAD));
    tokio::task::spawn_blocking(move || {
        let _permit = permit;
        if let Err(error) =
            store.dump(BufWriter::with_capacity(CHUNK_BYTES, Chunks(sender.clone())))
        {
            tracing::warn!(event = "dump_failed", %error);
            let _ = sender.blocking_send(Err(io::Error::other(error.to_string())));
        }
    });
    let body = Body::from_stream(futures_util::stream::poll_fn(move |task| chunks.poll_recv(task)));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body).into_response())
}
