//! Envelopes into frames, and back.

use std::collections::BTreeMap;

use bytes::Bytes;
use spchain_proto::wire::{self, Envelope};
use spchain_proto::{HostId, Invalid, Lane, NodeId};

use super::lateness::Probe;
use super::limits;
use super::repair::Repair;
use crate::net;

/// Builds the encoding of a `Vec<Envelope>` piece by piece, so that a message for many hosts is
/// encoded once.
#[derive(Default)]
pub(super) struct Framer {
    open: BTreeMap<(Lane, HostId), Frame>,
    closed: Vec<(Lane, HostId, Bytes)>,
}

#[derive(Default)]
struct Frame {
    envelopes: usize,
    bytes: Vec<u8>,
}

impl Frame {
    fn close(self) -> Bytes {
        [wire::encode(&self.envelopes), self.bytes].concat().into()
    }
}

impl Framer {
    /// A message that is larger than a usual frame gets one of its own.
    pub fn add(&mut self, host: HostId, lane: Lane, from: NodeId, to: &[NodeId], message: &[u8]) {
        let head = wire::encode(&(from, to));
        let frame = self.open.entry((lane, host)).or_default();
        let fits = frame.bytes.len() + head.len() + message.len() <= limits::FRAME_BYTES;
        if frame.envelopes == limits::FRAME_ENVELOPES || (frame.envelopes > 0 && !fits) {
            self.closed.push((lane, host, std::mem::take(frame).close()));
        }
        frame.envelopes += 1;
        frame.bytes.extend_from_slice(&head);
        frame.bytes.extend_from_slice(message);
    }

    pub fn take(&mut self) -> impl Iterator<Item = (Lane, HostId, Bytes)> + use<> {
        let Self { open, closed } = std::mem::take(self);
        closed
            .into_iter()
            .chain(open.into_iter().map(|((lane, host), one)| (lane, host, one.close())))
    }
}

/// The envelopes of a frame that came on `lane`. None of them names a recipient twice.
pub(super) fn decode(lane: Lane, frame: &[u8]) -> Result<Vec<Envelope>, Invalid> {
    let count = postcard::take_from_bytes::<usize>(frame).map_or(0, |(count, _)| count);
    if count > limits::FRAME_ENVELOPES {
        return Err(Invalid::TooLarge("the number of envelopes"));
    }
    let mut envelopes: Vec<Envelope> = wire::decode(frame)?;
    for envelope in &mut envelopes {
        if envelope.message.lane() != lane {
            return Err(Invalid::Encoding("a message is on the wrong lane".to_owned()));
        }
        envelope.to.sort_unstable();
        envelope.to.dedup();
    }
    Ok(envelopes)
}

/// No frame of envelopes is empty, so a count of none marks one between the hosts themselves.
const NO_ENVELOPES: u8 = 0;

pub(super) fn encode_repair(message: &Repair) -> Bytes {
    wire::encode(&(NO_ENVELOPES, message)).into()
}

pub(super) fn decode_repair(lane: Lane, frame: &[u8]) -> Option<Repair> {
    wire::decode(frame.strip_prefix(&[NO_ENVELOPES]).filter(|_| lane == Lane::Bulk)?).ok()
}

pub(super) fn encode_probe(probe: Probe) -> Bytes {
    wire::encode(&(NO_ENVELOPES, probe)).into()
}

pub(super) fn decode_probe(lane: Lane, frame: &[u8]) -> Option<Probe> {
    wire::decode(frame.strip_prefix(&[NO_ENVELOPES]).filter(|_| lane == Lane::Control)?).ok()
}

pub(super) fn net_lane(lane: Lane) -> net::Lane {
    match lane {
        Lane::Control => net::Lane::Control,
        Lane::Block => net::Lane::Block,
        Lane::Bulk => net::Lane::Bulk,
    }
}
