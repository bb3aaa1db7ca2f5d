//! What the transport tells about itself: each peer's state, refusals and counters.

use std::collections::HashMap;
use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Lane, limits, lock};

/// QUIC close codes that are no refusal. A refusal's code is its [`RefusalKind`].
pub(super) const CLOSE_STOPPING: u32 = 0;
pub(super) const CLOSE_DUPLICATE: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    /// The key is not the one pinned for that host, or the host is not (or no longer) admitted.
    Stranger = 16,
    /// Another cluster's genesis.
    OtherChain = 17,
    OtherVersion = 18,
    /// The dial reached another host than it meant to.
    Misdirected = 19,
    /// A hello, stream or frame that breaks the format or its limits.
    Malformed = 20,
}

impl RefusalKind {
    const ALL: [Self; 5] =
        [Self::Stranger, Self::OtherChain, Self::OtherVersion, Self::Misdirected, Self::Malformed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Stranger => "stranger",
            Self::OtherChain => "other_chain",
            Self::OtherVersion => "other_version",
            Self::Misdirected => "misdirected",
            Self::Malformed => "malformed",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Refusal {
    pub kind: RefusalKind,
    /// Worded to read the same on both sides.
    pub reason: String,
}

impl Refusal {
    pub(super) fn new(kind: RefusalKind, reason: impl Into<String>) -> Self {
        Refusal { kind, reason: reason.into() }
    }

    pub(super) fn close(&self, connection: &quinn::Connection) {
        connection.close((self.kind as u32).into(), self.reason.as_bytes());
    }

    /// The refusal with which the other side closed, if it did.
    pub(super) fn received(error: &quinn::ConnectionError) -> Option<Refusal> {
        let quinn::ConnectionError::ApplicationClosed(close) = error else { return None };
        let kind = RefusalKind::ALL
            .into_iter()
            .find(|kind| *kind as u64 == close.error_code.into_inner())?;
        Some(Refusal::new(kind, printable(&String::from_utf8_lossy(&close.reason))))
    }
}

/// Text that the other side chose, made fit for a terminal.
pub(super) fn printable(text: &str) -> String {
    text.chars().take(240).map(|c| if c == ' ' || c.is_ascii_graphic() { c } else { '?' }).collect()
}

/// Enough of a key or chain id to tell it from another.
pub(super) fn short(bytes: &[u8; 32]) -> String {
    hex::encode(&bytes[..8])
}

/// A peer's connection, or the latest reason why there is none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum PeerState {
    /// No dial has ended yet, or the peer has chosen a connection that is not ready here yet.
    Connecting,
    Connected {
        remote: std::net::SocketAddr,
    },
    /// The name does not resolve, nothing answers there, or the connection was lost.
    Unreachable {
        reason: String,
    },
    Refused {
        /// Whether the peer refused this host, or this host the peer.
        by_peer: bool,
        refusal: Refusal,
    },
    /// Somebody else answers at the peer's address.
    WrongKey {
        #[serde(with = "hex")]
        key: [u8; 32],
        /// The host of this cluster that owns the key, if any.
        host: Option<u32>,
    },
}

impl PeerState {
    pub(super) fn unreachable(reason: impl fmt::Display) -> Self {
        PeerState::Unreachable { reason: printable(&reason.to_string()) }
    }

    pub(super) fn closed(error: &quinn::ConnectionError) -> Self {
        if matches!(error, quinn::ConnectionError::ApplicationClosed(close) if close.error_code == CLOSE_DUPLICATE.into())
        {
            return PeerState::Connecting;
        }
        match Refusal::received(error) {
            Some(refusal) => PeerState::Refused { by_peer: true, refusal },
            None => PeerState::unreachable(error),
        }
    }
}

impl fmt::Display for PeerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connecting => write!(f, "connecting"),
            Self::Connected { remote } => write!(f, "connected to {remote}"),
            Self::Unreachable { reason } => write!(f, "unreachable: {reason}"),
            Self::Refused { by_peer: true, refusal } => {
                write!(f, "refuses this host: {}", refusal.reason)
            }
            Self::Refused { by_peer: false, refusal } => write!(f, "refused: {}", refusal.reason),
            Self::WrongKey { host: Some(host), .. } => {
                write!(f, "answered by the wrong key, that of host {host}")
            }
            Self::WrongKey { key, host: None } => {
                write!(f, "answered by the wrong key, {}", short(key))
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct PeerStatus {
    pub id: u32,
    /// Where this host dials it.
    pub address: String,
    #[serde(flatten)]
    pub state: PeerState,
    /// QUIC's estimate, without shaping.
    pub round_trip_micros: Option<u64>,
    /// By lane, as is `dropped_frames`.
    pub queued_bytes: [usize; 3],
    pub dropped_frames: [u64; 3],
}

impl fmt::Display for PeerStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "host {} at {}: {}", self.id, self.address, self.state)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Backlog {
    /// Over all peers. Divided by a shaped bandwidth, it is the wait for the uplink.
    pub bytes: usize,
    /// The fullest peer's queue, from 0 to 1.
    pub fullest: f64,
}

/// Totals since the start. Bytes are those of frames with their length prefix, without QUIC's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct LaneCounters<T = u64> {
    pub sent_frames: T,
    pub sent_bytes: T,
    pub received_frames: T,
    pub received_bytes: T,
    pub dropped_queue_full: T,
    pub dropped_peer_down: T,
    pub dropped_oversized: T,
    pub dropped_unknown_peer: T,
}

impl LaneCounters {
    pub fn dropped_frames(&self) -> u64 {
        self.dropped_queue_full
            + self.dropped_peer_down
            + self.dropped_oversized
            + self.dropped_unknown_peer
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Counters<T = u64> {
    /// Indexed by `Lane as usize`.
    #[schema(inline)]
    pub lanes: [LaneCounters<T>; 3],
    pub connections_made: T,
    /// By this host, with a reason.
    pub connections_refused: T,
    /// Because too many were under way.
    pub handshakes_turned_away: T,
}

#[derive(Default)]
pub(super) struct Count(AtomicU64);

impl Count {
    pub(super) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) totals: Counters<Count>,
}

impl Tally {
    pub(super) fn lane(&self, lane: Lane) -> &LaneCounters<Count> {
        &self.totals.lanes[lane as usize]
    }

    pub(super) fn snapshot(&self) -> Counters {
        Counters {
            lanes: self.totals.lanes.each_ref().map(|lane| LaneCounters {
                sent_frames: lane.sent_frames.get(),
                sent_bytes: lane.sent_bytes.get(),
                received_frames: lane.received_frames.get(),
                received_bytes: lane.received_bytes.get(),
                dropped_queue_full: lane.dropped_queue_full.get(),
                dropped_peer_down: lane.dropped_peer_down.get(),
                dropped_oversized: lane.dropped_oversized.get(),
                dropped_unknown_peer: lane.dropped_unknown_peer.get(),
            }),
            connections_made: self.totals.connections_made.get(),
            connections_refused: self.totals.connections_refused.get(),
            handshakes_turned_away: self.totals.handshakes_turned_away.get(),
        }
    }
}

/// Keyed by constants and admitted peers only, so nobody outside can grow it.
#[derive(Default)]
pub(super) struct LogLimiter(Mutex<HashMap<(&'static str, Option<u32>), Instant>>);

impl LogLimiter {
    pub(super) fn allows(&self, topic: &'static str, peer: Option<u32>) -> bool {
        let mut logged = lock(&self.0);
        let quiet =
            logged.get(&(topic, peer)).is_none_or(|at| at.elapsed() >= limits::LOG_INTERVAL);
        if quiet {
            logged.retain(|_, at| at.elapsed() < limits::LOG_INTERVAL);
            logged.insert((topic, peer), Instant::now());
        }
        quiet
    }
}
