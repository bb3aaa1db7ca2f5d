//! Decodes frames and checks their transfers' signatures, away from the actor thread.

use std::sync::Arc;

use bytes::Bytes;
use spchain_proto::wire::{self, Envelope};
use spchain_proto::{HostId, Invalid, Lane, Scheme, Transfer};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{frames, limits};
use crate::net::{Inbound, LaneReceiver};

/// One frame. Each envelope comes with the length of its message's encoding.
pub(super) struct Decoded {
    pub host: HostId,
    pub envelopes: Result<Vec<(Envelope, usize)>, Invalid>,
}

/// The channel of these is bounded by the room that they hold, each lane's apart.
pub(super) struct Arrival {
    pub frames: Vec<Decoded>,
    _room: OwnedSemaphorePermit,
}

pub(super) fn start(inbound: Inbound, runtime: &Handle) -> mpsc::UnboundedReceiver<Arrival> {
    let (sender, receiver) = mpsc::unbounded_channel();
    let Inbound { control, block, bulk } = inbound;
    for (lane, frames) in [(Lane::Control, control), (Lane::Block, block), (Lane::Bulk, bulk)] {
        runtime.spawn(read(lane, frames, sender.clone()));
    }
    receiver
}

/// Ends with the network or with the engine.
async fn read(
    lane: Lane,
    mut inbox: LaneReceiver,
    engine: mpsc::UnboundedSender<Arrival>,
) -> Option<()> {
    let room = Arc::new(Semaphore::new(limits::INTAKE_BYTES));
    loop {
        let first = inbox.recv().await?;
        let mut bytes = first.1.len();
        let mut gathered = vec![first];
        while bytes < limits::GATHER_BYTES
            && gathered.len() < limits::GATHER_FRAMES
            && let Some(next) = inbox.try_recv()
        {
            bytes += next.1.len();
            gathered.push(next);
        }
        let frames = match lane {
            // It carries no transfers, and a change of thread would cost more than its decoding.
            Lane::Control => decode(lane, &gathered),
            _ => tokio::task::spawn_blocking(move || decode(lane, &gathered)).await.ok()?,
        };
        let envelopes = frames.iter().flat_map(|frame| &frame.envelopes).flatten().count();
        let cost = bytes + (envelopes + 1) * limits::LETTER_OVERHEAD_BYTES;
        let cost = cost.min(limits::INTAKE_BYTES) as u32;
        let _room = room.clone().acquire_many_owned(cost).await.ok()?;
        engine.send(Arrival { frames, _room }).ok()?;
    }
}

fn decode(lane: Lane, gathered: &[(u32, Bytes)]) -> Vec<Decoded> {
    let mut transfers: Vec<Transfer> = Vec::new();
    let mut measure = |envelope: Envelope| {
        transfers.extend_from_slice(envelope.message.transfers());
        let bytes = wire::encoded_len(&envelope.message);
        (envelope, bytes)
    };
    let decoded = gathered.iter().map(|(host, frame)| Decoded {
        host: HostId(*host),
        envelopes: frames::decode(lane, frame)
            .map(|all| all.into_iter().map(&mut measure).collect()),
    });
    let decoded = decoded.collect();
    Transfer::verify_ahead(Scheme::Real, &transfers);
    decoded
}
