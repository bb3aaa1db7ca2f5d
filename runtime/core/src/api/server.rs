//! Connections. `axum::serve` bounds neither their number nor their time, so hyper is driven here.

use std::collections::HashMap;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustix::io::Errno;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Sleep, sleep, timeout};

use super::limits;
use super::shares::Caller;

/// Accepting fails when the process is out of file descriptors, which takes a while to change.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub connections: usize,
    pub head_time: Duration,
    pub write_time: Duration,
}

impl Bounds {
    pub fn new(connections: usize) -> Self {
        let (head_time, write_time) = (limits::HEAD_TIME, limits::WRITE_TIME);
        Self { connections, head_time, write_time }
    }
}

/// When a connection was last of use. One whose answer is unfinished counts as of use for a while yet.
struct Activity(Mutex<Instant>);

impl Activity {
    fn until(&self) -> MutexGuard<'_, Instant> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn extend(&self, by: Duration) {
        let mut until = self.until();
        *until = (Instant::now() + by).max(*until);
    }
}

struct Connection {
    caller: Caller,
    activity: Arc<Activity>,
    task: AbortHandle,
}

/// Closes the idlest connection of the caller that has the most.
fn make_room(open: &mut Vec<Connection>) {
    let mut counts = HashMap::<_, usize>::new();
    open.iter().for_each(|one| *counts.entry(one.caller).or_default() += 1);
    let rank = |one: &Connection| (usize::MAX - counts[&one.caller], *one.activity.until());
    if let Some(place) = (0..open.len()).min_by_key(|place| rank(&open[*place])) {
        open.swap_remove(place).task.abort();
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
    let (mut connections, mut open) = (JoinSet::new(), Vec::<Connection>::new());
    loop {
        tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => {}
            // One that has lost its place holds its socket until its task has ended.
            accepted = listener.accept(), if connections.len() <= bounds.connections => {
                match accepted {
                    Ok((socket, from)) => {
                        open.retain(|one| !one.task.is_finished());
                        if open.len() >= bounds.connections {
                            make_room(&mut open);
                        }
                        let caller = Caller::at(from.ip());
                        let activity = Arc::new(Activity(Instant::now().into()));
                        let client = (socket, caller, activity.clone());
                        let talk = converse(client, router.clone(), bounds, closing.subscribe());
                        open.push(Connection { caller, activity, task: connections.spawn(talk) });
                    }
                    Err(error) => {
                        tracing::warn!(event = "api_accept_failed", %error);
                        // The files may have gone to something else in this process.
                        if Errno::from_io_error(&error) == Some(Errno::MFILE) {
                            make_room(&mut open);
                        }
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
    (socket, caller, activity): (TcpStream, Caller, Arc<Activity>),
    router: Router,
    bounds: Bounds,
    mut closing: watch::Receiver<()>,
) {
    let _ = socket.set_nodelay(true);
    let socket = Impatient {
        socket,
        patience: bounds.write_time,
        stalled: None,
        activity: activity.clone(),
    };
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(caller);
        activity.extend(Duration::ZERO);
        router.call(request)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(bounds.head_time)
            .max_buf_size(limits::HEAD_BYTES)
            .serve_connection(TokioIo::new(socket), service)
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
    activity: Arc<Activity>,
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
            // So ends each piece of a stream, which may then be silent for a while.
            let is_streaming = bytes.ends_with(b"\r\n") && !bytes.ends_with(b"\r\n\r\n");
            self.activity.extend(limits::IDLE_TIME * 2 * is_streaming.into());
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
