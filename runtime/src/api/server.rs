//! Connections. `axum::serve` bounds neither their number nor their time, so hyper is driven here.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep, timeout};

use super::limits;

/// Accepting fails when the process is out of file descriptors, which takes a while to change.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub connections: usize,
    pub head_time: Duration,
    pub write_time: Duration,
}

impl Default for Bounds {
    fn default() -> Self {
        let (head_time, write_time) = (limits::HEAD_TIME, limits::WRITE_TIME);
        Self { connections: limits::CONNECTIONS, head_time, write_time }
    }
}

/// Serves until `stop` is ready, then lets the answers in progress leave.
pub(super) async fn run(
    listener: TcpListener,
    router: Router,
    bounds: Bounds,
    stop: impl Future<Output = ()>,
) {
    let (closing, mut stop) = (watch::Sender::new(()), pin!(stop));
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < bounds.connections => {
                match accepted {
                    Ok((socket, _)) => {
                        connections.spawn(converse(socket, router.clone(), bounds, closing.subscribe()));
                    }
                    Err(error) => {
                        tracing::warn!(event = "api_accept_failed", %error);
                        sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
        }
    }
    drop((listener, closing));
    let closed = async { while connections.join_next().await.is_some() {} };
    let _ = timeout(limits::CLOSING_TIME, closed).await;
}

/// A connection's errors are its client's: it went away, was too slow, or did not speak HTTP.
async fn converse(
    socket: TcpStream,
    router: Router,
    bounds: Bounds,
    mut closing: watch::Receiver<()>,
) {
    let _ = socket.set_nodelay(true);
    let socket = Impatient { socket, patience: bounds.write_time, stalled: None };
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(bounds.head_time)
            .max_buf_size(limits::HEAD_BYTES)
            .serve_connection(TokioIo::new(socket), TowerToHyperService::new(router))
    );
    tokio::select! {
        _ = &mut connection => return,
        _ = closing.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

/// A socket whose writes fail once the other side has taken nothing for too long.
struct Impatient {
    socket: TcpStream,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for Impatient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for Impatient {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.socket).poll_write(context, bytes) {
            self.stalled = None;
            return Poll::Ready(written);
        }
        let patience = self.patience;
        ready!(
            self.stalled.get_or_insert_with(|| Box::pin(sleep(patience))).as_mut().poll(context)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
