//! How other threads reach a running host.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_actors::{Admission, Host};
use spchain_proto::{Final, Genesis, HostId, Invalid, NodeId, Request, Transfer};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, broadcast, mpsc, oneshot, watch};

use super::engine::Engine;
use super::health::{Health, Kind, Problem};
use super::watchdog::Pulse;
use super::{Concerns, HostFault, HostStatus, limits};
use crate::fault::Strike;
use crate::store::StoreReader;

pub(super) type Command = Box<dyn FnOnce(&mut Engine) + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("the host is busy; try again later")]
    Busy,
    #[error("the host is stopping")]
    Stopped,
}

#[derive(Clone)]
pub struct HostHandle(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub id: HostId,
    pub genesis: Arc<Genesis>,
    pub store: StoreReader,
    pub commands: mpsc::Sender<Command>,
    pub finals: broadcast::Sender<Arc<Final>>,
    /// Its sender is the engine's, so it closes when the engine is gone.
    pub status: watch::Receiver<(Arc<HostStatus>, Arc<Health>)>,
    pub pulse: Arc<Pulse>,
    pub stop: Arc<Notify>,
}

impl HostHandle {
    pub fn id(&self) -> HostId {
        self.0.id
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        &self.0.genesis
    }

    pub fn store(&self) -> &StoreReader {
        &self.0.store
    }

    /// Taken five times a second. It never waits for the actor thread.
    pub fn status(&self) -> Arc<HostStatus> {
        self.0.status.borrow().0.clone()
    }

    /// Like the status, and with the word of the watchdog.
    pub(crate) fn health(&self) -> Arc<Health> {
        let (mut health, seconds) =
            (self.0.status.borrow().1.clone(), self.0.pulse.still_seconds());
        if seconds >= limits::STUCK_SECONDS {
            let message = format!("the actors' thread has not moved for {seconds} s");
            let stuck = Problem { kind: Kind::Stuck, shard: None, message };
            Arc::make_mut(&mut health).problems.insert(0, stuck);
        }
        health
    }

    pub(crate) async fn concerns(&self) -> Result<Concerns, Unavailable> {
        self.call(|engine| engine.concerns()).await
    }

    /// Blocks that became final here, once they are durable. A snapshot skips heights.
    pub fn finals(&self) -> broadcast::Receiver<Arc<Final>> {
        self.0.finals.subscribe()
    }

    /// Runs `question` on the actor thread, between two steps. It must be quick.
    pub async fn with_host<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Host) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.call(|engine| question(&engine.core.host)).await
    }

    /// One answer per transfer. Call [`Transfer::verify_ahead`] first, to spare the actor thread.
    pub async fn submit(&self, transfers: Vec<Transfer>) -> Result<Vec<Admission>, Unavailable> {
        self.call(move |engine| engine.submit(&transfers)).await
    }

    /// Like [`Self::submit`], for a client that must leave the second half of a pool to others.
    pub(crate) async fn submit_sparingly(
        &self,
        transfers: Vec<Transfer>,
    ) -> Result<Vec<Admission>, Unavailable> {
        self.call(move |engine| engine.submit_sparingly(&transfers)).await
    }

    /// For each transfer, whether [`Self::submit`] would turn it away now. It checks no signature.
    pub async fn is_busy_for(&self, transfers: Vec<Transfer>) -> Result<Vec<bool>, Unavailable> {
        self.call(move |engine| {
            let is_overloaded = engine.is_overloaded();
            transfers.iter().map(|one| is_overloaded || engine.core.host.is_busy_for(one)).collect()
        })
        .await
    }

    /// Sends a join or a leave on its way. Repeat it until a member table shows the result.
    pub async fn request(&self, request: Request) -> Result<Result<(), Invalid>, Unavailable> {
        self.call(|engine| engine.request(request)).await?
    }

    /// Starts a fault, and heals it when its time is over. Returns all nodes of its target.
    pub async fn fault(
        &self,
        fault: HostFault,
    ) -> Result<Result<Vec<NodeId>, String>, Unavailable> {
        self.strike(fault.into()).await
    }

    pub(crate) async fn strike(
        &self,
        fault: Strike,
    ) -> Result<Result<Vec<NodeId>, String>, Unavailable> {
        self.call(|engine| engine.inject(fault)).await
    }

    /// Dials these hosts at these addresses from now on.
    pub async fn set_peers(&self, addresses: BTreeMap<HostId, String>) -> Result<(), Unavailable> {
        self.call(|engine| engine.readdress(addresses)).await
    }

    /// Asks the host to flush its store and end.
    pub fn stop(&self) {
        self.0.stop.notify_one();
    }

    pub async fn stopped(&self) {
        let mut status = self.0.status.clone();
        while status.changed().await.is_ok() {}
    }

    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let (reply, answer) = oneshot::channel();
        let command: Command = Box::new(|engine| _ = reply.send(work(engine)));
        self.0.commands.try_send(command).map_err(|error| match error {
            TrySendError::Full(_) => Unavailable::Busy,
            TrySendError::Closed(_) => Unavailable::Stopped,
        })?;
        answer.await.map_err(|_| Unavailable::Stopped)
    }
}
