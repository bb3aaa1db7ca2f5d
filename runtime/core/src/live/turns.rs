//! The order in which one lane's frames are decoded: the peers take turns, and one that has its
//! share waiting for the actor thread is passed over.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::Notify;

use super::limits;

/// The transport bounds the frames of each peer, and admits the peers.
pub(super) struct Turns<Frame> {
    peers: BTreeMap<u32, Peer<Frame>>,
    last: u32,
    /// Told when a peer whose share was full gets some of it back.
    pub freed: Arc<Notify>,
}

struct Peer<Frame> {
    frames: VecDeque<Frame>,
    charged: Arc<AtomicUsize>,
}

/// A part of a peer's share, until it is dropped.
pub(super) struct Charge {
    bytes: usize,
    charged: Arc<AtomicUsize>,
    freed: Arc<Notify>,
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.charged.fetch_sub(self.bytes, Relaxed) >= limits::INTAKE_BYTES {
            self.freed.notify_one();
        }
    }
}

impl<Frame> Turns<Frame> {
    pub fn new() -> Self {
        Self { peers: BTreeMap::new(), last: 0, freed: Arc::default() }
    }

    fn peer(&mut self, id: u32) -> &mut Peer<Frame> {
        self.peers
            .entry(id)
            .or_insert_with(|| Peer { frames: VecDeque::new(), charged: Arc::default() })
    }

    pub fn add(&mut self, peer: u32, frame: Frame) {
        self.peer(peer).frames.push_back(frame);
    }

    pub fn take(&mut self) -> Option<Frame> {
        let first = self.last.wrapping_add(1);
        let mut in_turn = self.peers.range(first..).chain(self.peers.range(..first));
        let (id, _) = in_turn.find(|(_, peer)| {
            !peer.frames.is_empty() && peer.charged.load(Relaxed) < limits::INTAKE_BYTES
        })?;
        self.last = *id;
        self.peer(self.last).frames.pop_front()
    }

    pub fn charge(&mut self, peer: u32, bytes: usize) -> Charge {
        let charged = self.peer(peer).charged.clone();
        charged.fetch_add(bytes, Relaxed);
        Charge { bytes, charged, freed: self.freed.clone() }
    }
}
