//! Whose turn it is to dial.
//!
//! A handshake costs milliseconds of CPU, and a mesh of 40 hosts needs 780. If every host dialled every peer at once on
//! a small machine, all would be half done when their time ran out, again and again. So one host of each pair leads,
//! the other dials only once no more connections are coming in, and each host has few dials under way.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use super::{limits, lock};

pub(super) struct Turns {
    dials: Semaphore,
    last_connected: Mutex<Instant>,
}

/// True for exactly one host of a pair, and for each host with about half of its peers.
pub(super) fn leads(host: u32, peer: u32) -> bool {
    (host < peer) == (host % 2 == peer % 2)
}

impl Turns {
    pub(super) fn new() -> Self {
        Turns {
            dials: Semaphore::new(limits::CONCURRENT_DIALS),
            last_connected: Mutex::new(Instant::now()),
        }
    }

    pub(super) fn note_connection(&self) {
        *lock(&self.last_connected) = Instant::now();
    }

    /// Waits for this host's turn. The one that does not lead must dial in the end: it may have restarted or moved.
    pub(super) async fn wait(&self, leads: bool, peers: usize) -> Option<SemaphorePermit<'_>> {
        if !leads {
            let lull = limits::LULL_PER_PEER * peers.clamp(4, 40) as u32;
            let (start, mut left) = (Instant::now(), lull);
            while left > Duration::ZERO && start.elapsed() < limits::IDLE_TIMEOUT {
                sleep(left).await;
                left = lull.saturating_sub(lock(&self.last_connected).elapsed());
            }
        }
        self.dials.acquire().await.ok()
    }
}
