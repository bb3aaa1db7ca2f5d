//! Decodes frames and checks their transfers' signatures, away from the actor thread.

use bytes::Bytes;
use spchain_proto::wire::{self, Envelope};
use spchain_proto::{HostId, Invalid, Lane, Scheme, Transfer};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::lateness::Probe;
use super::repair::Repair;
use super::turns::{Charge, Turns};
use super::{frames, limits};
use crate::host::limits::LETTER_OVERHEAD_BYTES;
use crate::net::{Inbound, LaneReceiver};

/// One frame. Each envelope comes with the length of its message's encoding.
pub(super) struct Decoded {
    pub host: HostId,
    pub envelopes: Result<Vec<(Envelope, usize)>, Invalid>,
    /// In place of envelopes.
    pub repair: Option<Repair>,
    /// Likewise.
    pub probe: Option<Probe>,
}

/// The channel of these is bounded by what they are charged, to each peer and lane apart.
pub(super) struct Arrival {
    pub frames: Vec<Decoded>,
    _charges: Vec<Charge>,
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
    let mut turns = Turns::new();
    loop {
        while let Some(received) = inbox.try_hold() {
            turns.add(received.from, received);
        }
        let (mut gathered, mut bytes) = (Vec::new(), 0);
        while bytes < limits::GATHER_BYTES
            && gathered.len() < limits::GATHER_FRAMES
            && let Some(received) = turns.take()
        {
            bytes += received.frame.len();
            gathered.push((received.from, received.frame));
        }
        if gathered.is_empty() {
            let freed = turns.freed.clone();
            tokio::select! {
                received = inbox.hold() => received.map(|one| turns.add(one.from, one))?,
                () = freed.notified() => {}
            }
            continue;
        }
        let lengths: Vec<_> = gathered.iter().map(|(_, frame)| frame.len()).collect();
        let frames = match lane {
            // It carries no transfers, and a change of thread would cost more than its decoding.
            Lane::Control => decode(lane, &gathered),
            _ => tokio::task::spawn_blocking(move || decode(lane, &gathered)).await.ok()?,
        };
        let charge = |(frame, bytes): (&Decoded, usize)| {
            let envelopes = frame.envelopes.as_ref().map_or(0, Vec::len);
            turns.charge(frame.host.0, bytes + (envelopes + 1) * LETTER_OVERHEAD_BYTES)
        };
        let _charges = frames.iter().zip(lengths).map(charge).collect();
        engine.send(Arrival { frames, _charges }).ok()?;
        // Nothing above has to wait, and the connections share this thread.
        tokio::task::coop::consume_budget().await;
    }
}

fn decode(lane: Lane, gathered: &[(u32, Bytes)]) -> Vec<Decoded> {
    let mut transfers: Vec<Transfer> = Vec::new();
    let mut measure = |envelope: Envelope| {
        transfers.extend_from_slice(envelope.message.transfers());
        let bytes = wire::encoded_len(&envelope.message);
        (envelope, bytes)
    };
    let decoded = gathered.iter().map(|(host, frame)| {
        let (repair, probe) =
            (frames::decode_repair(lane, frame), frames::decode_probe(lane, frame));
        let is_for_host = repair.is_some() || probe.is_some();
        let envelopes = if is_for_host { Ok(Vec::new()) } else { frames::decode(lane, frame) };
        let envelopes = envelopes.map(|all| all.into_iter().map(&mut measure).collect());
        Decoded { host: HostId(*host), envelopes, repair, probe }
    });
    let decoded = decoded.collect();
    Transfer::verify_ahead(Scheme::Real, &transfers);
    decoded
}
