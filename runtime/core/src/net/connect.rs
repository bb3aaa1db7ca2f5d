//! The two loops that keep peers connected: one dialler per peer, and one listener.

use std::sync::Arc;
use std::time::Instant;

use rand::Rng;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};

use super::peer::PeerLink;
use super::status::PeerState;
use super::{Lane, Shared, handshake, limits, tls, turns};

pub(super) async fn dial_forever(shared: Arc<Shared>, peer: Arc<PeerLink>) {
    let mut pause = limits::FIRST_REDIAL;
    // A dial that follows a failed one needs no turn: the pauses spread those out, and most go unanswered.
    let mut failed = false;
    loop {
        let peers = shared.peers().len();
        let turn = if failed {
            None
        } else {
            shared.turns.wait(turns::leads(shared.id, peer.id), peers).await
        };
        let address = peer.address();
        failed = dial_once(&shared, &peer, &address, turn).await;
        let since = Instant::now();
        while peer.is_connected() {
            failed = false;
            peer.changed.notified().await;
        }
        // Only a connection that lasted resets the pause, or one that is made and broken at once would spin.
        if since.elapsed() > limits::LAST_REDIAL || peer.address() != address {
            pause = limits::FIRST_REDIAL;
        }
        let jittered = pause.mul_f64(rand::thread_rng().gen_range(0.5..1.0));
        sleep(jittered).await;
        pause = (2 * pause).min(limits::LAST_REDIAL);
        Lane::ALL.into_iter().for_each(|lane| peer.outbox(lane).expire());
    }
}

/// Returns whether the dial failed. It is abandoned if the peer's address changes meanwhile.
async fn dial_once(
    shared: &Arc<Shared>,
    peer: &Arc<PeerLink>,
    address: &str,
    turn: Option<SemaphorePermit<'_>>,
) -> bool {
    if peer.is_connected() {
        return false;
    }
    let moved = async {
        sleep(limits::DIAL_TURN).await;
        drop(turn);
        while peer.address() == address {
            peer.changed.notified().await;
        }
    };
    let trouble = tokio::select! {
        dialled = handshake::dial(shared, peer, address) => dialled.err(),
        () = moved => None,
    };
    let Some(trouble) = trouble.filter(|_| !peer.is_connected()) else { return false };
    log_trouble(shared, Some(peer.id), address, &trouble);
    peer.set_trouble(trouble);
    true
}

pub(super) async fn accept_forever(shared: Arc<Shared>) {
    let places = Arc::new(Semaphore::new(limits::PENDING_HANDSHAKES));
    while let Some(incoming) = shared.endpoint.accept().await {
        let pending = limits::PENDING_HANDSHAKES - places.available_permits();
        if pending >= limits::UNVALIDATED_HANDSHAKES && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Ok(place) = places.clone().try_acquire_owned() {
            let shared = shared.clone();
            tokio::spawn(async move {
                accept(&shared, incoming).await;
                drop(place);
            });
        } else {
            shared.tally.totals.handshakes_turned_away.add(1);
            if shared.log_limiter.allows("handshakes_full", None) {
                tracing::warn!(event = "handshakes_full", limit = limits::PENDING_HANDSHAKES);
            }
            incoming.refuse();
        }
    }
}

async fn accept(shared: &Arc<Shared>, incoming: quinn::Incoming) {
    let address = incoming.remote_address().to_string();
    let connection = match timeout(limits::HANDSHAKE_TIMEOUT, incoming.into_future()).await {
        Ok(Ok(connection)) => connection,
        Ok(Err(quinn::ConnectionError::TransportError(error))) => {
            if shared.log_limiter.allows("handshake_failed", None) {
                tracing::warn!(event = "handshake_failed", address, reason = %error);
            }
            return;
        }
        // The dialler gave up, as it does when another of a name's addresses answers first.
        _ => return,
    };
    if let Err(trouble @ PeerState::Refused { .. }) = handshake::answer(shared, &connection).await {
        // The key says who this was. The id in a hello is only a claim, and must not change a peer's status.
        let peer = tls::remote_key(&connection).and_then(|key| handshake::owner(shared, &key));
        log_trouble(shared, peer.as_ref().map(|peer| peer.id), &address, &trouble);
        if let Some(peer) = peer {
            peer.set_trouble(trouble);
        }
    }
}

pub(super) fn log_trouble(shared: &Shared, peer: Option<u32>, address: &str, trouble: &PeerState) {
    let allowed = |topic| shared.log_limiter.allows(topic, peer);
    match trouble {
        PeerState::Refused { by_peer, refusal } if allowed(refusal.kind.name()) => {
            let event = if *by_peer { "refused_by_peer" } else { "peer_refused" };
            tracing::warn!(
                event,
                peer,
                address,
                kind = refusal.kind.name(),
                reason = refusal.reason
            );
        }
        PeerState::WrongKey { .. } if allowed("peer_wrong_key") => {
            tracing::warn!(event = "peer_wrong_key", peer, address, reason = %trouble);
        }
        PeerState::Unreachable { reason } if allowed("peer_unreachable") => {
            tracing::warn!(event = "peer_unreachable", peer, address, reason);
        }
        _ => {}
    }
}
