//! A connection in use: one stream per lane in each direction, whose first byte names the lane.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use quinn::{Connection, VarInt};
use tokio::time::{Instant, sleep_until};

use super::frame::{self, FrameDecoder, HEADER_BYTES};
use super::peer::PeerLink;
use super::status::{PeerState, Refusal, RefusalKind};
use super::{Lane, Shared, connect, limits};

/// Why a lane stopped. Lanes last as long as their connection, so if that is still open, the peer broke the format.
struct Broken(String);

impl<E: std::error::Error> From<E> for Broken {
    fn from(error: E) -> Self {
        Broken(error.to_string())
    }
}

pub(super) fn refuse(shared: &Shared, connection: &Connection, refusal: Refusal) -> PeerState {
    shared.tally.totals.connections_refused.add(1);
    refusal.close(connection);
    PeerState::Refused { by_peer: false, refusal }
}

/// Moves frames until the connection ends, then releases it.
pub(super) async fn run(shared: &Shared, peer: &PeerLink, connection: &Connection) {
    // From here on only each lane's own window holds the peer back, so that a stalled lane stalls no other.
    connection.set_receive_window(VarInt::from_u32(4 * limits::STREAM_WINDOW_BYTES));
    shared.tally.totals.connections_made.add(1);
    shared.turns.note_connection();
    let address = connection.remote_address().to_string();
    if shared.log_limiter.allows("peer_connected", Some(peer.id)) {
        tracing::info!(event = "peer_connected", peer = peer.id, address);
    }
    let opened = Lane::ALL.map(|_| AtomicBool::new(false));
    let writers = try_join_all(Lane::ALL.map(|lane| write(shared, peer, connection, lane)));
    let readers = try_join_all(Lane::ALL.map(|_| read(shared, peer, connection, &opened)));
    let Broken(reason) = tokio::select! {
        // Closing comes first, so that a replaced connection takes no more frames from the queues.
        biased;
        error = connection.closed() => error.into(),
        Err(broken) = writers => broken,
        Err(broken) = readers => broken,
    };
    let why = match connection.close_reason() {
        Some(error) => PeerState::closed(&error),
        None => refuse(shared, connection, Refusal::new(RefusalKind::Malformed, reason)),
    };
    if peer.release(connection, why.clone()) {
        match why {
            PeerState::Unreachable { reason }
                if shared.log_limiter.allows("peer_lost", Some(peer.id)) =>
            {
                tracing::info!(event = "peer_lost", peer = peer.id, address, reason);
            }
            PeerState::Refused { .. } => {
                connect::log_trouble(shared, Some(peer.id), &address, &why)
            }
            _ => {}
        }
    }
}

async fn write(
    shared: &Shared,
    peer: &PeerLink,
    connection: &Connection,
    lane: Lane,
) -> Result<Infallible, Broken> {
    let mut stream = connection.open_uni().await?;
    stream.set_priority(-(lane as i32))?;
    stream.write_all(&[lane as u8]).await?;
    let tally = shared.tally.lane(lane);
    loop {
        let frames = peer.outbox(lane).next_batch().await;
        tally.sent_frames.add(frames.len());
        tally.sent_bytes.add(frames.iter().map(|frame| HEADER_BYTES + frame.len()).sum());
        stream.write_all_chunks(&mut frame::encode(frames)).await?;
    }
}

async fn read(
    shared: &Shared,
    peer: &PeerLink,
    connection: &Connection,
    opened: &[AtomicBool; 3],
) -> Result<Infallible, Broken> {
    let mut stream = connection.accept_uni().await?;
    let mut tag = [0];
    stream.read_exact(&mut tag).await?;
    let lane = *Lane::ALL
        .get(usize::from(tag[0]))
        .ok_or_else(|| Broken(format!("there is no lane {}", tag[0])))?;
    if opened[lane as usize].swap(true, Ordering::Relaxed) {
        return Err(Broken(format!("the {} lane was opened twice", lane.name())));
    }
    let tally = shared.tally.lane(lane);
    let mut decoder = FrameDecoder::new(limits::frame_bytes(lane));
    let mut pace = Pace::new(Instant::now());
    let mut chunks = [const { Bytes::new() }; 32];
    while let Some(count) = stream.read_chunks(&mut chunks).await? {
        for chunk in chunks[..count].iter_mut().map(std::mem::take) {
            let mut input = &chunk[..];
            while let Some(frame) = decoder.decode(&mut input)? {
                tally.received_frames.add(1);
                tally.received_bytes.add(HEADER_BYTES + frame.len());
                if let Some(until) = pace.charge(Instant::now(), frame.len()) {
                    sleep_until(until).await;
                }
                let received = peer.allowances[lane as usize].admit(peer.id, frame).await;
                shared.shaper.receive(&shared.inboxes, lane, received);
            }
        }
    }
    Err(Broken(format!("the {} lane was closed", lane.name())))
}

/// Holds a lane to [`limits::READ_BYTES_PER_SECOND`].
pub(super) struct Pace {
    paid_until: Instant,
}

impl Pace {
    /// How far a lane may run ahead of its rate: more than the largest frame takes.
    const BURST: Duration = Duration::from_millis(100);

    pub(super) fn new(now: Instant) -> Self {
        Pace { paid_until: now }
    }

    /// The time to wait for, if this frame is over the rate.
    pub(super) fn charge(&mut self, now: Instant, frame_bytes: usize) -> Option<Instant> {
        let bytes = frame_bytes.max(limits::READ_MINIMUM_BYTES) as u64;
        let cost = Duration::from_nanos(bytes * 1_000_000_000 / limits::READ_BYTES_PER_SECOND);
        self.paid_until = self.paid_until.max(now) + cost;
        (self.paid_until > now + Self::BURST).then(|| self.paid_until - Self::BURST)
    }
}
