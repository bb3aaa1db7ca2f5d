//! Starting a host's threads, and waiting for them to end.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use serde::{Deserialize, Serialize};
use spchain_proto::{Genesis, Invalid, NodeId, NodeKey, Scheme};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

use super::assemble::Parts;
use super::{Bundle, HostHandle, Options, RunError, limits, watchdog};
use crate::durable;
use crate::host::Cast;
use crate::net::{self, NetError};
use crate::store::StoreError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It was asked to.
    Stopped,
    /// Restarting a node did not help. Whoever started the process should start it again.
    Escalated,
}

impl Exit {
    /// The process's exit status. 70 is `EX_SOFTWARE`.
    pub fn code(self) -> u8 {
        match self {
            Self::Stopped => 0,
            Self::Escalated => 70,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Genesis(Invalid),
    #[error("the genesis has stand-in signatures, which anybody can forge outside the simulator")]
    StandInSignatures,
    #[error("the bundle cannot be used: {0}")]
    Bundle(String),
    #[error("a decision in the store does not verify: {0}")]
    StoredDecision(Invalid),
    #[error("cannot listen on {protocol} address {address}: {cause}")]
    Bind { protocol: &'static str, address: SocketAddr, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("cannot start the host's threads: {0}")]
    Threads(#[from] io::Error),
}

/// The file [`Self::FILE`] in a host's folder. That it exists also tells the next start that the
/// host may have voted, should its store be gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Started {
    pub pid: u32,
    pub listen: SocketAddr,
    pub api: SocketAddr,
}

impl Started {
    pub const FILE: &str = "started.json";

    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        durable::write(path, &serde_json::to_vec(self)?)
    }
}

/// Says, on the actor thread, which of a host's nodes are not honest.
pub type Casting = Box<dyn FnOnce(&[(NodeId, NodeKey)]) -> Troupe + Send>;

pub struct Troupe {
    pub casts: BTreeMap<NodeId, Cast>,
    pub count_acts: Box<dyn Fn() -> u64>,
}

fn new_runtime() -> io::Result<Runtime> {
    // Two at least, so that a slow HTTP answer does not hold up votes.
    let workers = thread::available_parallelism().map_or(2, |cores| (cores.get() / 2).clamp(2, 4));
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .thread_name("io")
        .enable_all()
        .build()
}

/// A host within this process. Dropping it stops it. Neither start nor drop it in an async task.
pub struct RunningHost {
    handle: HostHandle,
    started: Started,
    api: Option<(TcpListener, String)>,
    server: Option<tokio::task::JoinHandle<()>>,
    actors: Option<JoinHandle<Exit>>,
    runtime: Runtime,
}

impl RunningHost {
    /// With `signals`, SIGTERM and SIGINT stop it.
    pub fn launch(
        (bundle, genesis, folder): (Bundle, Genesis, &Path),
        options: Options,
        casting: Casting,
        signals: bool,
    ) -> Result<Self, RunError> {
        let (runtime, stop) =
            (new_runtime().map_err(StartError::Threads)?, Arc::new(Notify::new()));
        // Before the store is opened, so that an early signal ends the host cleanly too.
        for kind in
            [SignalKind::terminate(), SignalKind::interrupt()].into_iter().filter(|_| signals)
        {
            let signals = runtime.block_on(async { signal(kind) });
            let (mut signals, stop) = (signals.map_err(StartError::Threads)?, stop.clone());
            runtime.spawn(async move { signals.recv().await.map(|()| stop.notify_one()) });
        }
        genesis.check().map_err(StartError::Genesis)?;
        if genesis.scheme != Scheme::Real {
            return Err(StartError::StandInSignatures.into());
        }
        bundle.check().map_err(StartError::Bundle)?;
        let taken = |protocol, address| move |cause| StartError::Bind { protocol, address, cause };
        let socket = net::bind_udp(bundle.listen).map_err(taken("UDP", bundle.listen))?;
        let listener = net::bind_tcp(bundle.api).map_err(taken("TCP", bundle.api))?;
        let (listen, api) = (socket.local_addr(), listener.local_addr());
        let (listen, api) =
            (listen.map_err(StartError::Threads)?, api.map_err(StartError::Threads)?);
        let started = Started { pid: std::process::id(), listen, api };

        let token = bundle.token.clone();
        let (folder, io) = (folder.to_owned(), runtime.handle().clone());
        let (genesis, pulse) = (genesis.into(), Arc::<watchdog::Pulse>::default());
        let (watched, patience) =
            (pulse.clone(), options.step_seconds.unwrap_or(limits::STEP_SECONDS));
        let parts =
            Parts { bundle, genesis, folder, socket, started, io, stop, options, casting, pulse };
        let (report, outcome) = std::sync::mpsc::channel();
        let actors = watchdog::spawn(watched, patience, move || {
            actix_rt::System::new().block_on(async {
                match parts.assemble() {
                    Ok((engine, wires, handle)) => {
                        let _ = report.send(Ok(handle));
                        engine.run(wires).await
                    }
                    Err(error) => {
                        let _ = report.send(Err(error));
                        Exit::Stopped
                    }
                }
            })
        });
        let actors = actors.map_err(StartError::Threads)?;
        let handle = outcome
            .recv()
            .map_err(|_| StartError::Threads(io::Error::other("the actor thread panicked")))??;
        let (api, actors) = (Some((listener, token)), Some(actors));
        Ok(Self { handle, started, api, server: None, actors, runtime })
    }

    pub fn handle(&self) -> &HostHandle {
        &self.handle
    }

    pub fn started(&self) -> Started {
        self.started
    }

    /// Hands the API's listener and the admin token to a server. Only the first call has an effect.
    pub fn serve<F: Future<Output: Send> + Send + 'static>(
        &mut self,
        serve: impl FnOnce(TcpListener, HostHandle, String) -> F,
    ) {
        let Some((listener, token)) = self.api.take() else { return };
        let _entered = self.runtime.enter();
        let server = serve(listener, self.handle.clone(), token);
        self.server = Some(self.runtime.spawn(async { drop(server.await) }));
    }

    /// Waits for a call of the handle, from a thread that has no runtime.
    pub fn block_on<T>(&self, call: impl Future<Output = T>) -> T {
        self.runtime.block_on(call)
    }

    /// Blocks until the host has ended. Only the first call can tell how.
    pub fn wait(&mut self) -> Exit {
        let exit = self.actors.take().and_then(|actors| actors.join().ok());
        if let Some(server) = self.server.take() {
            let _ = self.block_on(async { tokio::time::timeout(limits::STOP_WAIT, server).await });
        }
        exit.unwrap_or(Exit::Escalated)
    }
}

impl Drop for RunningHost {
    fn drop(&mut self) {
        self.handle.stop();
        self.wait();
    }
}
