//! The transport between hosts: one QUIC connection per pair, on pinned Ed25519 keys, with three lanes.
//!
//! It moves opaque frames and promises little: a frame arrives whole and at most once, from the host that it names,
//! and in the order of its lane unless the link is shaped with a delay range. A frame is lost when its queue is full
//! or its connection breaks, so the protocol above must send again what it needs.

mod cards;
mod connect;
mod frame;
mod handshake;
mod hello;
mod inbox;
mod lanes;
pub mod limits;
mod link;
mod outbox;
mod peer;
mod roll_call;
mod shaping;
mod sockets;
mod status;
#[cfg(test)]
mod tests;
mod tls;
mod turns;

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

pub(crate) use cards::{Card, Registry};
#[doc(hidden)]
pub use frame::{FrameDecoder, FrameTooLarge};
#[doc(hidden)]
pub use hello::Hello;
pub use inbox::{Inbound, LaneReceiver};
pub use shaping::Shaping;
pub(crate) use sockets::{bind_tcp, bind_udp};
pub use status::{Backlog, Counters, LaneCounters, PeerState, PeerStatus, Refusal, RefusalKind};
pub use tls::public_key;

use crate::locking::lock;
use peer::PeerLink;
use shaping::Shaper;
use status::{LogLimiter, Tally};

/// A QUIC stream of its own to each peer. An earlier lane outranks a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    /// Consensus messages.
    Control,
    /// Bodies and batches.
    Block,
    /// Transfers and sync.
    Bulk,
}

impl Lane {
    pub const ALL: [Lane; 3] = [Lane::Control, Lane::Block, Lane::Bulk];

    pub fn name(self) -> &'static str {
        match self {
            Lane::Control => "control",
            Lane::Block => "block",
            Lane::Bulk => "bulk",
        }
    }
}

/// A host that may connect, and where to dial it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: u32,
    /// Its Ed25519 public key, as [`public_key`] gives it.
    pub key: [u8; 32],
    /// `name:port`, `1.2.3.4:port` or `[::1]:port`. A name is looked up again at each dial.
    pub address: String,
}

/// Where a host listens, which need not be where its peers dial it.
#[derive(Debug)]
pub enum Listen {
    Socket(UdpSocket),
    /// `[::]:port` serves IPv4 and IPv6.
    Address(SocketAddr),
}

pub struct NetConfig {
    pub id: u32,
    /// The secret Ed25519 seed of this host.
    pub seed: [u8; 32],
    pub chain_id: [u8; 32],
    pub wire_version: u16,
    pub listen: Listen,
    /// An entry for this host itself is skipped.
    pub peers: Vec<Peer>,
}

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("cannot listen on UDP address {address}: {source}")]
    Bind { address: SocketAddr, source: io::Error },
    #[error("cannot use the UDP socket: {0}")]
    Socket(#[from] io::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(String),
}

/// What the tasks of one host's transport have in common.
struct Shared {
    id: u32,
    key: [u8; 32],
    chain_id: [u8; 32],
    wire_version: u16,
    /// Drawn at each start, so that peers can tell a restart from a second dial.
    incarnation: u64,
    registry: Arc<dyn Registry>,
    /// Admitted hosts that ran twice at one time, each with the address of the second process.
    duplicates: Mutex<BTreeMap<u32, SocketAddr>>,
    endpoint: quinn::Endpoint,
    local_address: SocketAddr,
    runtime: Handle,
    peers: RwLock<BTreeMap<u32, Arc<PeerLink>>>,
    inboxes: [inbox::LaneSender; 3],
    shaper: Shaper,
    turns: turns::Turns,
    tally: Arc<Tally>,
    log_limiter: LogLimiter,
}

impl Shared {
    fn peers(&self) -> RwLockReadGuard<'_, BTreeMap<u32, Arc<PeerLink>>> {
        self.peers.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn note_duplicate(&self, host: u32, address: SocketAddr) {
        lock(&self.duplicates).entry(host).or_insert(address);
        if self.log_limiter.allows("host_runs_twice", Some(host)) {
            tracing::error!(event = "host_runs_twice", peer = host, %address);
        }
    }
}

/// No critical section here leaves its data half changed, so a poisoned lock is still good.
/// A handle on the transport, usable from any thread. Dropping the last clone closes every connection.
#[derive(Clone)]
pub struct Network(Arc<Running>);

struct Running {
    shared: Arc<Shared>,
    tasks: [AbortHandle; 2],
}

impl Running {
    fn stop(&self) {
        self.tasks.iter().for_each(AbortHandle::abort);
        self.shared.endpoint.close(status::CLOSE_STOPPING.into(), b"the host is stopping");
        self.shared.peers().values().for_each(|peer| peer.stop_dialling());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Network {
    /// Listens and begins to dial. `runtime` must have I/O and time enabled.
    pub fn start(config: NetConfig, runtime: &Handle) -> Result<(Network, Inbound), NetError> {
        Self::start_with(config, Arc::new(cards::Forgetful), runtime)
    }

    pub(crate) fn start_with(
        config: NetConfig,
        registry: Arc<dyn Registry>,
        runtime: &Handle,
    ) -> Result<(Network, Inbound), NetError> {
        let _entered = runtime.enter();
        let endpoint = tls::endpoint(&config.seed, config.listen, config.peers.len())?;
        let (inboxes, inbound) = inbox::channels();
        let shared = Arc::new(Shared {
            id: config.id,
            key: public_key(&config.seed),
            chain_id: config.chain_id,
            wire_version: config.wire_version,
            incarnation: rand::random(),
            registry,
            duplicates: Mutex::default(),
            local_address: endpoint.local_addr()?,
            endpoint,
            runtime: runtime.clone(),
            peers: RwLock::default(),
            inboxes,
            shaper: Shaper::default(),
            turns: turns::Turns::new(),
            tally: Arc::default(),
            log_limiter: LogLimiter::default(),
        });
        // Peers first: one that dials at this very moment must not be taken for a stranger.
        peer::replace_all(&shared, config.peers);
        let tasks = [
            runtime.spawn(connect::accept_forever(shared.clone())).abort_handle(),
            runtime.spawn(shaping::release_forever(shared.clone())).abort_handle(),
        ];
        Ok((Network(Arc::new(Running { shared, tasks })), inbound))
    }

    pub fn local_address(&self) -> SocketAddr {
        self.0.shared.local_address
    }

    /// Queues a frame without blocking. Returns false, and counts a drop, if the frame is too large for its lane, the
    /// queue is full, or `host` is no peer (a host is not its own peer).
    pub fn send(&self, host: u32, lane: Lane, frame: Bytes) -> bool {
        let shared = &self.0.shared;
        let peers = shared.peers();
        match peers.get(&host) {
            Some(peer) if frame.len() <= limits::frame_bytes(lane) => {
                shared.shaper.send(spchain_proto::HostId(host), peer.outbox(lane), frame)
            }
            Some(_) => {
                shared.tally.lane(lane).dropped_oversized.add(1);
                if shared.log_limiter.allows("frame_too_large", Some(host)) {
                    tracing::error!(
                        event = "frame_too_large",
                        peer = host,
                        lane = lane.name(),
                        bytes = frame.len()
                    );
                }
                false
            }
            None => {
                shared.tally.lane(lane).dropped_unknown_peer.add(1);
                false
            }
        }
    }

    /// Replaces the set of peers. One whose id and key stay keeps its connection, also if its address changes.
    pub fn set_peers(&self, peers: Vec<Peer>) {
        peer::replace_all(&self.0.shared, peers);
    }

    /// Takes effect at once, except that frames which are already being delayed keep their time.
    pub fn set_shaping(&self, shaping: Shaping) {
        self.0.shared.shaper.set(shaping);
    }

    /// Gives each peer the delay of its region. The shaping's range must span them all.
    pub(crate) fn place(&self, own: spchain_proto::HostId, topology: crate::topology::Topology) {
        self.0.shared.shaper.place(own, topology);
    }

    /// Every peer, by id.
    pub fn peer_status(&self) -> Vec<PeerStatus> {
        self.0.shared.peers().values().map(|peer| peer.status()).collect()
    }

    /// The hosts, this one included, of which a second process has called, and from where.
    pub(crate) fn duplicates(&self) -> BTreeMap<u32, SocketAddr> {
        lock(&self.0.shared.duplicates).clone()
    }

    pub fn is_connected(&self, host: u32) -> bool {
        self.0.shared.peers().get(&host).is_some_and(|peer| peer.is_connected())
    }

    /// What waits on a lane for connected peers. One that is down must not slow clients down, and is left out.
    pub fn backlog(&self, lane: Lane) -> Backlog {
        let mut backlog = Backlog::default();
        for peer in self.0.shared.peers().values().filter(|peer| peer.is_connected()) {
            let bytes = peer.outbox(lane).bytes();
            backlog.bytes += bytes;
            backlog.fullest = backlog.fullest.max(bytes as f64 / limits::queue_bytes(lane) as f64);
        }
        backlog
    }

    pub fn counters(&self) -> Counters {
        self.0.shared.tally.snapshot()
    }

    /// Dials `advertised` and checks that this very process answers. Behind a NAT that does not loop packets back, a
    /// correct address is unreachable too, so that result deserves a warning rather than an exit.
    pub async fn probe_self(&self, advertised: &str) -> Result<(), PeerState> {
        let (shared, advertised) = (self.0.shared.clone(), advertised.to_owned());
        let probe = self
            .0
            .shared
            .runtime
            .spawn(async move { handshake::probe(&shared, &advertised).await });
        probe.await.unwrap_or(Err(PeerState::Connecting))
    }

    /// Closes every connection and waits briefly, so that peers hear of it. Queued frames are dropped.
    pub async fn close(&self) {
        self.0.stop();
        let endpoint = self.0.shared.endpoint.clone();
        let told = async move {
            tokio::time::timeout(Duration::from_millis(500), endpoint.wait_idle()).await
        };
        let _ = self.0.shared.runtime.spawn(told).await;
    }
}
