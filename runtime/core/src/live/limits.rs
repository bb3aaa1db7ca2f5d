//! The bounds of a live host beyond those of its core, each with its reason.

use std::time::Duration;

const MIB: usize = 1 << 20;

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

/// Calls of a [`super::HostHandle`] that wait for the actor thread.
pub(super) const COMMANDS: usize = 256;

/// Final blocks that a subscriber may lag behind; it then reads the store.
pub(super) const FINALS: usize = 64;

/// Clients are turned away when a peer's bulk queue is this full, or a shaped uplink this far behind.
pub(super) const BUSY_QUEUE_SHARE: f64 = 0.25;
pub(super) const BUSY_UPLINK: Duration = Duration::from_secs(1);

pub(super) const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// With each status so many peers are probed in turn: 20 a second, however many there are.
pub(super) const PROBES_AT_ONCE: usize = 4;
/// A late probe's echo is awaited this long, since it tells how late. It may have been lost.
pub(super) const PROBE_PATIENCE: Duration = Duration::from_secs(10);
/// The longest delay is kept this long, so that no scrape misses it.
pub(super) const DELAY_WINDOW: Duration = Duration::from_secs(60);

/// How long the first round waits for all peers. A restarted host joins a chain that is under way.
pub(super) const FIRST_START_WAIT: Duration = Duration::from_secs(20);
pub(super) const RESTART_WAIT: Duration = Duration::from_secs(2);

/// Between two attempts of a host to reach itself at its advertised address.
pub(super) const PROBE_PAUSE: Duration = Duration::from_secs(5);

/// How long a stopping host waits for its last sync, and then for its clients' last answers.
pub(super) const STOP_WAIT: Duration = Duration::from_secs(2);

/// A step that has not returned after so many seconds never will. Only seconds in which the process
/// ran count.
pub(super) const STEP_SECONDS: u32 = 60;
/// Long before that, the host says that it is not alive.
pub(super) const STUCK_SECONDS: u32 = 5;
/// A save of the ledgers that spans so many statuses, two minutes or more, has hung in sled.
pub(super) const SAVE_STATUSES: u32 = 600;

/// A host is not ready while it lacks so many blocks of a shard, or after so long without one.
pub(super) const FAR_BEHIND_BLOCKS: u64 = 16;
pub(super) const STALL: Duration = Duration::from_secs(10);
pub(super) const STALL_ROUNDS: u32 = 4;
