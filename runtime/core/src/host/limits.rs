//! Every bound of the core, with its reason.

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
pub(crate) const LETTER_OVERHEAD_BYTES: usize = 256;

/// A node's actors tell each other a few things a round, so only one that is down gets near this.
pub(super) const MAILBOX_NOTES: usize = 256;

/// So much of a lane is charged to nobody, which spares a quiet host all accounts by sender.
pub(super) const PETTY_BYTES: usize = MIB;

/// Steps between two looks at the clock, the disk and the network: about 15 ms of signing.
pub(super) const SLICE_STEPS: usize = 32;

/// Effects wait for others to join them no longer than this part of Δ, nor than [`LONGEST_HOLD`].
pub(super) const HOLDS_PER_DELTA: u32 = 8;
pub(super) const LONGEST_HOLD: Duration = Duration::from_millis(100);

/// With so many effects waiting for a slow disk, the actors wait too.
pub(super) const UNSYNCED_EFFECTS: usize = 100_000;

/// A send is compared with this many earlier ones to its group. A round has fewer kinds.
pub(super) const ABSORB_CANDIDATES: usize = 16;

/// Faults in force at once. Each takes two bits of a sender's class.
pub(super) const LINK_FAULTS: usize = 64;
pub(super) const SPEED_FAULTS: usize = 64;

/// See [`super::Core::failpoint`]. A member passes about so many points from a digest to its echo.
pub(super) const FAILPOINT: (u32, Duration) = (8, Duration::from_millis(100));
