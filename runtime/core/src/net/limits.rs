//! Every bound of the transport, with its reason.

use std::time::Duration;

use super::Lane;

const MIB: usize = 1 << 20;

/// The largest frame. A full block is 2 MiB; Control is tighter because nothing overtakes a frame on its own lane.
pub const fn frame_bytes(lane: Lane) -> usize {
    match lane {
        Lane::Control => 4 * MIB,
        Lane::Block | Lane::Bulk => 16 * MIB,
    }
}

/// What may wait for one peer on one lane: two of the largest frames.
pub const fn queue_bytes(lane: Lane) -> usize {
    2 * frame_bytes(lane)
}

/// What a queued frame is charged beside its bytes, so that empty frames are bounded too.
pub(super) const QUEUE_OVERHEAD_BYTES: usize = 64;

/// How long a frame waits for a peer that is not connected: enough for a start or a redial, too short to go stale.
pub const UNCONNECTED_WAIT: Duration = Duration::from_secs(2);

/// What one peer may have waiting for the consumer on one lane. Another peer's frame waits behind no more than this.
pub const INBOX_BYTES: usize = 4 * MIB;
pub const INBOX_FRAMES: usize = 256;

/// The rate at which one lane of one peer is read. A faster sender is slowed down, not dropped.
pub const READ_BYTES_PER_SECOND: u64 = 256_000_000;

/// The least that a frame is charged against the rate, which makes it a million frames a second.
pub(super) const READ_MINIMUM_BYTES: usize = 256;

/// QUIC's flow control for each lane: 40 MB/s at a round trip of 100 ms.
pub(super) const STREAM_WINDOW_BYTES: u32 = 4 << 20;

/// What a connection may make us buffer until its key has been checked.
pub(super) const UNADMITTED_WINDOW_BYTES: u32 = 16 << 10;

/// Incoming handshakes under way. Further ones are turned away; our own dials do not count, so peers still connect.
pub const PENDING_HANDSHAKES: usize = 256;

/// Past this many, a dialler must first show that it receives at its address, so forged sources hold no place.
pub(super) const UNVALIDATED_HANDSHAKES: usize = 64;

/// For each of the look-up, the QUIC handshake and the hellos. It is long, because giving up on a slow host wastes the
/// work of both; a silent one is given up after [`IDLE_TIMEOUT`].
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a host that calls from a new address waits, if its earlier process is gone.
pub(super) const ROLL_CALL_WAIT: Duration = Duration::from_secs(1);
/// Between two questions or answers, so that a flood of them costs nothing.
pub(super) const ROLL_CALL_PAUSE: Duration = Duration::from_millis(10);

/// First dials under way at a time. One that takes longer than its turn goes on, but lets the next begin.
pub(super) const CONCURRENT_DIALS: usize = 4;
pub(super) const DIAL_TURN: Duration = Duration::from_millis(500);

/// Times the number of peers (4 to 40): how long no connection must be made before a host dials out of turn.
pub(super) const LULL_PER_PEER: Duration = Duration::from_millis(25);

/// Silence that ends a connection. Four keep-alives fit, and a process that shares its core with dozens still runs.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(6);
const KEEP_ALIVE: Duration = Duration::from_millis(1400);
/// A host with many peers sends no more keep-alives than one in this time, and is more patient.
const KEEP_ALIVE_SPACING: Duration = Duration::from_millis(5);

/// The time between a connection's keep-alives, and the silence that ends it.
pub(crate) fn keep_alive(hosts: usize) -> (Duration, Duration) {
    let interval = KEEP_ALIVE.max(KEEP_ALIVE_SPACING * hosts as u32);
    (interval, IDLE_TIMEOUT + (interval - KEEP_ALIVE) * 4)
}

/// The pause between dials doubles from the first to the last. A host that starts dials at once, so this can be slow.
pub(super) const FIRST_REDIAL: Duration = Duration::from_millis(100);
pub(super) const LAST_REDIAL: Duration = Duration::from_secs(2);

/// One warning of a kind per peer in this time. All strangers count as one peer.
pub(super) const LOG_INTERVAL: Duration = Duration::from_secs(10);
