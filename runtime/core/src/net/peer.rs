//! One admitted peer: its queues, its one connection, and why it has none.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use quinn::Connection;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::inbox::Allowance;
use super::outbox::Outbox;
use super::roll_call::RollCall;
use super::status::{CLOSE_DUPLICATE, PeerState, PeerStatus, Refusal, RefusalKind};
use super::{Lane, Peer, Shared, connect, limits, lock};

pub(super) struct PeerLink {
    pub(super) id: u32,
    pub(super) key: [u8; 32],
    pub(super) allowances: [Allowance; 3],
    /// Wakes the dialler: the connection was lost, or the address changed.
    pub(super) changed: Notify,
    outboxes: [Arc<Outbox>; 3],
    slot: Mutex<Slot>,
}

struct Slot {
    address: String,
    current: Option<Current>,
    /// Shown while there is no connection.
    trouble: PeerState,
    /// `None` once the peer has been removed.
    dialler: Option<AbortHandle>,
}

struct Current {
    connection: Connection,
    incarnation: u64,
    since: Instant,
    roll_call: Arc<RollCall>,
}

/// Makes `wanted` the set of peers. Of two entries with one id, the later counts.
pub(super) fn replace_all(shared: &Arc<Shared>, wanted: Vec<Peer>) {
    let wanted: BTreeMap<_, _> =
        wanted.into_iter().filter(|p| p.id != shared.id).map(|p| (p.id, p)).collect();
    let mut peers = shared.peers.write().unwrap_or_else(PoisonError::into_inner);
    peers.retain(|id, link| {
        let stays = wanted.get(id).is_some_and(|peer| peer.key == link.key);
        if !stays {
            link.retire();
        }
        stays
    });
    for (id, peer) in wanted {
        match peers.get(&id) {
            Some(link) => link.move_to(peer.address),
            None => drop(peers.insert(id, PeerLink::start(shared, peer))),
        }
    }
}

impl PeerLink {
    fn start(shared: &Arc<Shared>, Peer { id, key, address }: Peer) -> Arc<Self> {
        let link = Arc::new(PeerLink {
            id,
            key,
            allowances: Lane::ALL.map(|_| Allowance::new()),
            changed: Notify::new(),
            outboxes: Lane::ALL.map(|lane| Arc::new(Outbox::new(lane, shared.tally.clone()))),
            slot: Mutex::new(Slot {
                address,
                current: None,
                trouble: PeerState::Connecting,
                dialler: None,
            }),
        });
        let mut slot = lock(&link.slot);
        slot.dialler = Some(
            shared
                .runtime
                .spawn(connect::dial_forever(shared.clone(), link.clone()))
                .abort_handle(),
        );
        drop(slot);
        link
    }

    fn move_to(&self, address: String) {
        let mut slot = lock(&self.slot);
        if slot.address != address {
            slot.address = address;
            self.changed.notify_one();
        }
    }

    pub(super) fn stop_dialling(&self) {
        lock(&self.slot).dialler.iter().for_each(AbortHandle::abort);
    }

    fn retire(&self) {
        let mut slot = lock(&self.slot);
        if let Some(dialler) = slot.dialler.take() {
            dialler.abort();
        }
        if let Some(current) = slot.current.take() {
            self.removed().close(&current.connection);
        }
    }

    fn removed(&self) -> Refusal {
        Refusal::new(RefusalKind::Stranger, format!("host {} is no longer admitted", self.id))
    }

    pub(super) fn outbox(&self, lane: Lane) -> &Arc<Outbox> {
        &self.outboxes[lane as usize]
    }

    pub(super) fn address(&self) -> String {
        lock(&self.slot).address.clone()
    }

    pub(super) fn is_connected(&self) -> bool {
        lock(&self.slot).current.is_some()
    }

    /// Whether another process than the one behind `connection` is in use as this peer, and runs.
    /// Two processes cannot have one address, so a restart in place does not wait for this.
    pub(super) async fn runs_elsewhere(&self, connection: &Connection, incarnation: u64) -> bool {
        let is_other = |current: &&Current| {
            current.incarnation != incarnation
                && current.connection.remote_address() != connection.remote_address()
        };
        let other =
            lock(&self.slot).current.as_ref().filter(is_other).map(|it| it.roll_call.clone());
        match other {
            Some(roll_call) => roll_call.is_answered().await,
            None => false,
        }
    }

    /// Makes `connection` the one in use, or closes it and returns `None`.
    ///
    /// The host that `chooses` keeps a young connection to the same process, since the two dials merely crossed. In
    /// every other case the peer has restarted or given the old connection up, and the new one wins.
    pub(super) fn adopt(
        &self,
        connection: &Connection,
        incarnation: u64,
        chooses: bool,
    ) -> Option<Arc<RollCall>> {
        let mut slot = lock(&self.slot);
        if slot.dialler.is_none() {
            self.removed().close(connection);
            return None;
        }
        let crossed = slot.current.as_ref().is_some_and(|current| {
            current.incarnation == incarnation
                && current.since.elapsed() < limits::IDLE_TIMEOUT
                && current.connection.close_reason().is_none()
        });
        if chooses && crossed {
            connection.close(CLOSE_DUPLICATE.into(), b"already connected");
            return None;
        }
        let roll_call = Arc::<RollCall>::default();
        let new = Current {
            connection: connection.clone(),
            incarnation,
            since: Instant::now(),
            roll_call: roll_call.clone(),
        };
        if let Some(old) = slot.current.replace(new) {
            old.connection.close(CLOSE_DUPLICATE.into(), b"replaced by a newer connection");
        }
        self.outboxes.iter().for_each(|outbox| outbox.set_connected(true));
        Some(roll_call)
    }

    /// Notes that `connection` has ended. Returns false if it was no longer the one in use.
    pub(super) fn release(&self, connection: &Connection, why: PeerState) -> bool {
        let mut slot = lock(&self.slot);
        if slot
            .current
            .take_if(|current| current.connection.stable_id() == connection.stable_id())
            .is_none()
        {
            return false;
        }
        slot.trouble = why;
        self.outboxes.iter().for_each(|outbox| outbox.set_connected(false));
        self.changed.notify_one();
        true
    }

    pub(super) fn set_trouble(&self, trouble: PeerState) {
        lock(&self.slot).trouble = trouble;
    }

    pub(super) fn status(&self) -> PeerStatus {
        let slot = lock(&self.slot);
        let connection = slot.current.as_ref().map(|current| &current.connection);
        self.outboxes.iter().for_each(|outbox| outbox.expire());
        PeerStatus {
            id: self.id,
            address: slot.address.clone(),
            state: connection.map_or_else(
                || slot.trouble.clone(),
                |c| PeerState::Connected { remote: c.remote_address() },
            ),
            round_trip_micros: connection.map(|connection| connection.rtt().as_micros() as u64),
            queued_bytes: self.outboxes.each_ref().map(|outbox| outbox.bytes()),
            dropped_frames: self.outboxes.each_ref().map(|outbox| outbox.dropped.get()),
        }
    }
}
