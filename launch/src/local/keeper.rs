//! One host within this process, started again whenever it ends by itself.

use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_proto::HostId;
use spchain_runtime::live::{HostHandle, HostStatus, LiveHost, RunError, StartError};
use spchain_runtime::locking::lock;

use crate::Error;

const RESTART_PAUSE: Duration = Duration::from_millis(100);
/// The threads of the last start may hold its port or its store for a moment.
const STARTS_TRIED: u32 = 50;

/// Stops its host when dropped, and waits for that.
pub(super) struct Keeper {
    pub(super) id: HostId,
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    running: Option<HostHandle>,
    /// The last status of each earlier start, since a host counts from zero at each.
    ended: Vec<Arc<HostStatus>>,
    /// Why it stays down.
    failure: Option<RunError>,
    is_stopping: bool,
}

impl Keeper {
    pub(super) fn start(
        id: HostId,
        start: impl Fn() -> Result<LiveHost, RunError> + Send + 'static,
    ) -> Result<Self, Error> {
        let failed = |cause: RunError| Error::Start { host: id, cause: cause.into() };
        let first = start().map_err(failed)?;
        let running = Some(first.handle().clone());
        let state = Arc::new(Mutex::new(State { running, ..State::default() }));
        let shared = state.clone();
        let thread = thread::Builder::new().name(format!("host-{id}"));
        let thread = thread.spawn(move || keep(first, &start, &shared));
        let thread = thread.map_err(|cause| failed(StartError::Threads(cause).into()))?;
        Ok(Self { id, state, thread: Some(thread) })
    }

    /// `None` between two starts.
    pub(super) fn handle(&self) -> Option<HostHandle> {
        lock(&self.state).running.clone()
    }

    pub(super) fn is_ready(&self) -> bool {
        self.handle().is_some_and(|host| host.status().ready)
    }

    /// The newest status of each start so far.
    pub(super) fn starts(&self) -> Vec<Arc<HostStatus>> {
        let state = lock(&self.state);
        state.ended.iter().cloned().chain(state.running.as_ref().map(HostHandle::status)).collect()
    }

    /// Reports once that the host could not be started again.
    pub(super) fn check(&self) -> Result<(), Error> {
        let failure = lock(&self.state).failure.take();
        failure.map_or(Ok(()), |cause| Err(Error::Start { host: self.id, cause: cause.into() }))
    }

    pub(super) fn ask_to_stop(&self) {
        let mut state = lock(&self.state);
        state.is_stopping = true;
        state.running.iter().for_each(HostHandle::stop);
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.ask_to_stop();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

type Start<'a> = &'a dyn Fn() -> Result<LiveHost, RunError>;

fn keep(first: LiveHost, start: Start, state: &Mutex<State>) {
    let mut next = Some(first);
    while let Some(host) = next {
        host.wait();
        {
            let state = &mut *lock(state);
            state.ended.extend(state.running.take().map(|host| host.status()));
        }
        next = restart(start, state);
    }
}

fn restart(start: Start, state: &Mutex<State>) -> Option<LiveHost> {
    let mut failure = None;
    for _ in 0..STARTS_TRIED {
        if lock(state).is_stopping {
            return None;
        }
        thread::sleep(RESTART_PAUSE);
        match start() {
            Ok(host) => {
                let mut state = lock(state);
                state.running = Some(host.handle().clone());
                if state.is_stopping {
                    host.handle().stop();
                }
                return Some(host);
            }
            Err(error) => failure = Some(error),
        }
    }
    lock(state).failure = failure;
    None
}
