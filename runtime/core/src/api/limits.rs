//! What one client, and all together, can make a host hold or wait for.

use std::time::Duration;

/// In one submission.
pub const MAX_TRANSFERS: usize = 4096;
/// Holds [`MAX_TRANSFERS`] of the largest payload in postcard, and of 512 bytes in JSON.
pub(super) const SUBMISSION_BYTES: usize = 8 << 20;
/// All submissions in progress: about three seconds of signature checks on one core.
pub(super) const SUBMISSIONS_BYTES: usize = 32 << 20;
/// The start of each does not count, so that a small one is always taken.
pub(super) const FREE_BYTES: usize = 16 << 10;
/// A client that has lately sent one part in so many of a pool leaves its second half to others.
pub(super) const GREEDY_PARTS: usize = 8;
pub(super) const APPETITE_HALF_LIFE: Duration = Duration::from_secs(10);
pub(super) const APPETITES: usize = 4096;
/// Any other body. A fault may list every node of a large cluster twice.
pub(super) const BODY_BYTES: usize = 1 << 20;
/// The request line and the headers. A stream's query may name a thousand shards.
pub(super) const HEAD_BYTES: usize = 64 << 10;

/// A further connection takes the place of the idlest of the client that has the most. A low
/// limit on open files lowers this.
pub(super) const CONNECTIONS: usize = 384;
/// One in so many may be a stream, so that streams cannot shut out the other routes.
pub(super) const CONNECTIONS_PER_STREAM: usize = 3;
/// Reads of the store at one time; each may hold a whole block.
pub(super) const READS: usize = 4;
/// Copies of the whole store that are being sent.
pub(super) const DUMPS: usize = 2;
/// In one answer.
pub(super) const DECISIONS: usize = 64;

/// For a request's headers, and so also for an idle connection.
pub(super) const HEAD_TIME: Duration = Duration::from_secs(30);
/// From the headers to the start of the answer.
pub(super) const REQUEST_TIME: Duration = Duration::from_secs(30);
/// A client that reads nothing for this long is cut off.
pub(super) const WRITE_TIME: Duration = Duration::from_secs(20);
/// A stream without blocks says so this often, so that a reader can tell it from a dead host.
pub(super) const IDLE_TIME: Duration = Duration::from_secs(1);
/// For answers that are on their way when the host stops.
pub(super) const CLOSING_TIME: Duration = Duration::from_millis(500);
/// After turning a transfer away, a host looks for room before it checks signatures for this long.
pub(super) const CROWDED_TIME: Duration = Duration::from_secs(5);

/// Joins and leaves that wait for their turn, and the time from one turn to the next.
pub(super) const WAITING_REQUESTS: usize = 32;
pub(super) const REQUEST_PACE: Duration = Duration::from_millis(25);
