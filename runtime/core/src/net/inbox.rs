//! Received frames on their way to the consumer.
//!
//! Each frame holds a part of its peer's allowance for that lane until it is taken. That bounds the channels, stops
//! only the peer that is over its allowance (QUIC's flow control passes that on), and keeps it from crowding others out.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{Lane, limits};

pub(crate) struct Received {
    pub(crate) from: u32,
    pub(crate) frame: Bytes,
    _room: OwnedSemaphorePermit,
}

pub(super) type LaneSender = mpsc::UnboundedSender<Received>;

/// One peer's share of one lane's channel.
pub(super) struct Allowance(Arc<Semaphore>);

impl Allowance {
    pub(super) fn new() -> Self {
        Allowance(Arc::new(Semaphore::new(limits::INBOX_BYTES)))
    }

    pub(super) async fn admit(&self, from: u32, frame: Bytes) -> Received {
        let cost =
            frame.len().clamp(limits::INBOX_BYTES / limits::INBOX_FRAMES, limits::INBOX_BYTES);
        let room = self
            .0
            .clone()
            .acquire_many_owned(cost as u32)
            .await
            .expect("the semaphore is never closed");
        Received { from, frame, _room: room }
    }
}

/// One lane's frames, each with the host that sent it. Usable on any runtime, or on none.
pub struct LaneReceiver(mpsc::UnboundedReceiver<Received>);

impl LaneReceiver {
    /// Safe to cancel. `None` once the network has been dropped.
    pub async fn recv(&mut self) -> Option<(u32, Bytes)> {
        self.0.recv().await.map(|received| (received.from, received.frame))
    }

    /// Like [`Self::recv`], but the frame counts against its peer's allowance until it is dropped.
    pub(crate) async fn hold(&mut self) -> Option<Received> {
        self.0.recv().await
    }

    pub(crate) fn try_hold(&mut self) -> Option<Received> {
        self.0.try_recv().ok()
    }

    pub fn try_recv(&mut self) -> Option<(u32, Bytes)> {
        self.0.try_recv().ok().map(|received| (received.from, received.frame))
    }
}

pub struct Inbound {
    pub control: LaneReceiver,
    pub block: LaneReceiver,
    pub bulk: LaneReceiver,
}

impl Inbound {
    /// The next frame of the highest lane that has one. Safe to cancel.
    pub async fn recv(&mut self) -> Option<(Lane, u32, Bytes)> {
        tokio::select! {
            biased;
            Some((from, frame)) = self.control.recv() => Some((Lane::Control, from, frame)),
            Some((from, frame)) = self.block.recv() => Some((Lane::Block, from, frame)),
            Some((from, frame)) = self.bulk.recv() => Some((Lane::Bulk, from, frame)),
            else => None,
        }
    }
}

pub(super) fn channels() -> ([LaneSender; 3], Inbound) {
    let [control, block, bulk] = Lane::ALL.map(|_| mpsc::unbounded_channel());
    let inbound = Inbound {
        control: LaneReceiver(control.1),
        block: LaneReceiver(block.1),
        bulk: LaneReceiver(bulk.1),
    };
    ([control.0, block.0, bulk.0], inbound)
}
