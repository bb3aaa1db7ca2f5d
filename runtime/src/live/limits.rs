//! Every bound of a host, with its reason.

use std::time::Duration;

use spchain_proto::Lane;

const MIB: usize = 1 << 20;

/// What one actor may have waiting on one lane from one host. Each holds that lane's largest honest message.
pub(super) const fn mailbox_bytes(lane: Lane) -> usize {
    match lane {
        Lane::Control => 8 * MIB,
        Lane::Block => 32 * MIB,
        Lane::Bulk => 8 * MIB,
    }
}

/// What all mailboxes and delayed messages may hold of this host's own messages. Its peers divide as
/// much again among them. A message for many counts once.
pub(super) const fn host_bytes(lane: Lane) -> usize {
    match lane {
        Lane::Control => 64 * MIB,
        Lane::Block => 128 * MIB,
        Lane::Bulk => 32 * MIB,
    }
}

/// A peer's share of a lane, however many peers there are: a few full blocks.
pub(super) const LEAST_SHARE_BYTES: usize = 8 * MIB;

/// What a message is charged beside its encoding, so that tiny ones are bounded too.
pub(super) const LETTER_OVERHEAD_BYTES: usize = 256;

/// A node's actors tell each other a few things a round, so only one that is down gets near this.
pub(super) const MAILBOX_NOTES: usize = 256;

/// What may be decoded and wait for the actor thread, per peer and lane. Past it, that peer is
/// slowed down.
pub(super) const INTAKE_BYTES: usize = 8 * MIB;

/// Frames are gathered up to this size for one check of signatures: about 2,000 transfers.
pub(super) const GATHER_BYTES: usize = MIB;
pub(super) const GATHER_FRAMES: usize = 64;

/// A frame is closed at this size, because its first message is read only when its last has come.
pub(super) const FRAME_BYTES: usize = MIB / 4;
/// A decoded envelope is far larger than its smallest encoding.
pub(super) const FRAME_ENVELOPES: usize = 1024;

/// Steps between two looks at the clock, the disk and the network: about 15 ms of signing.
pub(super) const SLICE_STEPS: usize = 32;

/// Effects wait for others to join them no longer than this part of Δ, nor than [`LONGEST_HOLD`].
pub(super) const HOLDS_PER_DELTA: u32 = 8;
pub(super) const LONGEST_HOLD: Duration = Duration::from_millis(100);

/// With so many effects waiting for a slow disk, the actors wait too.
pub(super) const UNSYNCED_EFFECTS: usize = 100_000;

/// A send is compared with this many earlier ones to its group. A round has fewer kinds.
pub(super) const ABSORB_CANDIDATES: usize = 16;

/// Calls of a [`super::HostHandle`] that wait for the actor thread.
pub(super) const COMMANDS: usize = 256;

/// Final blocks that a subscriber may lag behind; it then reads the store.
pub(super) const FINALS: usize = 64;

/// Faults in force at once. Each takes two bits of a sender's class.
pub(super) const LINK_FAULTS: usize = 64;

/// Clients are turned away when a peer's bulk queue is this full, or a shaped uplink this far behind.
pub(super) const BUSY_QUEUE_SHARE: f64 = 0.25;
pub(super) const BUSY_UPLINK: Duration = Duration::from_secs(1);

pub(super) const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// How long the first round waits for all peers. A restarted host joins a chain that is under way.
pub(super) const FIRST_START_WAIT: Duration = Duration::from_secs(20);
pub(super) const RESTART_WAIT: Duration = Duration::from_secs(2);

/// Between two attempts of a host to reach itself at its advertised address.
pub(super) const PROBE_PAUSE: Duration = Duration::from_secs(5);

/// How long a stopping host waits for its last sync, and then for its clients' last answers.
pub(super) const STOP_WAIT: Duration = Duration::from_secs(2);
