//! The frames that wait for one peer on one lane.
//!
//! A frame that does not fit is refused: what was accepted stays in order, and the sender learns of the loss. While
//! the peer is not connected, frames expire.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::Notify;

use super::status::{Count, Tally};
use super::{Lane, limits, lock};

/// One write to QUIC takes frames until it has this many bytes.
const BATCH_BYTES: usize = 128 << 10;

pub(super) struct Outbox {
    pub(super) lane: Lane,
    pub(super) dropped: Count,
    queue: Mutex<Queue>,
    filled: Notify,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<(Instant, Bytes)>,
    /// The cost of `frames`, and of those that have reserved room and are still on the shaped link.
    bytes: usize,
    connected: bool,
}

fn cost(frame: &Bytes) -> usize {
    frame.len() + limits::QUEUE_OVERHEAD_BYTES
}

impl Outbox {
    pub(super) fn new(lane: Lane, tally: Arc<Tally>) -> Self {
        Outbox {
            lane,
            dropped: Count::default(),
            queue: Mutex::default(),
            filled: Notify::new(),
            tally,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        lock(&self.queue).bytes
    }

    /// Makes room for a frame, which must then be given to [`Outbox::push`].
    pub(super) fn reserve(&self, frame: &Bytes) -> bool {
        let mut queue = lock(&self.queue);
        self.expire_in(&mut queue);
        let fits = queue.bytes + frame.len() <= limits::queue_bytes(self.lane);
        if fits {
            queue.bytes += cost(frame);
        } else {
            self.dropped.add(1);
            self.tally.lane(self.lane).dropped_queue_full.add(1);
        }
        fits
    }

    pub(super) fn push(&self, frame: Bytes) {
        lock(&self.queue).frames.push_back((Instant::now(), frame));
        self.filled.notify_one();
    }

    /// Waits for at least one frame. Safe to cancel.
    pub(super) async fn next_batch(&self) -> Vec<Bytes> {
        loop {
            let batch = self.take_batch();
            if !batch.is_empty() {
                return batch;
            }
            self.filled.notified().await;
        }
    }

    fn take_batch(&self) -> Vec<Bytes> {
        let mut queue = lock(&self.queue);
        let (mut batch, mut taken) = (Vec::new(), 0);
        while taken < BATCH_BYTES
            && let Some((_, frame)) = queue.frames.pop_front()
        {
            taken += cost(&frame);
            batch.push(frame);
        }
        queue.bytes -= taken;
        batch
    }

    /// Any change of connection, a replacement too, leaves only fresh frames.
    pub(super) fn set_connected(&self, connected: bool) {
        let mut queue = lock(&self.queue);
        queue.connected = false;
        self.expire_in(&mut queue);
        queue.connected = connected;
    }

    pub(super) fn expire(&self) {
        self.expire_in(&mut lock(&self.queue));
    }

    fn expire_in(&self, queue: &mut Queue) {
        while !queue.connected
            && let Some((_, frame)) =
                queue.frames.pop_front_if(|(at, _)| at.elapsed() > limits::UNCONNECTED_WAIT)
        {
            queue.bytes -= cost(&frame);
            self.dropped.add(1);
            self.tally.lane(self.lane).dropped_peer_down.add(1);
        }
    }
}
