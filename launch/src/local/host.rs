//! Hosts as threads of this process.

use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use spchain_proto::HostId;
use spchain_runtime::live::{HostHandle, HostStatus, LiveHost, RunError, StartError};
use spchain_runtime::locking::lock;

use crate::Error;
use crate::keeper::{Hosts, Kept, Launcher};

/// The threads of the last start may hold its port or its store for some seconds.
const STARTS_TRIED: u32 = 6;

/// What is known of one host, over all its starts.
#[derive(Clone)]
pub(super) struct Host {
    pub(super) id: HostId,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    running: Option<HostHandle>,
    /// The last status of each earlier start, since a host counts from zero at each.
    ended: Vec<Arc<HostStatus>>,
    /// The starts that have failed in a row.
    failed: u32,
    /// Why it stays down.
    failure: Option<RunError>,
}

impl Host {
    pub(super) fn new(id: HostId) -> Self {
        Self { id, state: Arc::default() }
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

    /// Reports once that the host could not be started.
    pub(super) fn check(&self) -> Result<(), Error> {
        let failure = lock(&self.state).failure.take();
        failure.map_or(Ok(()), |cause| Err(Error::Start { host: self.id, cause: cause.into() }))
    }

    fn run(&self, host: LiveHost) {
        lock(&self.state).running = Some(host.handle().clone());
        host.wait();
        let state = &mut *lock(&self.state);
        state.ended.extend(state.running.take().map(|host| host.status()));
        state.failed = 0;
    }

    fn fail(&self, cause: RunError) {
        let mut state = lock(&self.state);
        state.failed += 1;
        if state.ended.is_empty() || state.failed == STARTS_TRIED {
            state.failure = Some(cause);
        }
    }
}

pub(super) struct Threads(
    pub(super) Arc<dyn Fn(HostId) -> Result<LiveHost, RunError> + Send + Sync>,
);

impl Launcher for Threads {
    type Host = (Host, Option<JoinHandle<()>>);

    fn start(&mut self, Kept { host: (host, thread), .. }: &mut Kept<Self::Host>) -> bool {
        let (start, own) = (self.0.clone(), host.clone());
        let run = move || start(own.id).map_or_else(|cause| own.fail(cause), |it| own.run(it));
        let spawned = thread::Builder::new().name(format!("host-{}", host.id)).spawn(run);
        *thread = spawned.map_err(|cause| host.fail(StartError::Threads(cause).into())).ok();
        thread.is_some()
    }

    fn reap(&mut self, kept: &mut Kept<Self::Host>) -> bool {
        kept.host.1.take_if(|thread| thread.is_finished()).map(JoinHandle::join).is_some()
    }

    fn stop(&mut self, hosts: &Hosts<Self::Host>) {
        hosts.values().filter_map(|kept| kept.host.0.handle()).for_each(|host| host.stop());
    }
}
