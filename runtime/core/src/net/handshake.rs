//! From an address or an incoming packet to a connection that is in use.
//!
//! After TLS the dialler opens a stream and says hello; the other side checks version, chain and pinned key, and
//! answers with its own hello or closes with the reason. Each then shows its store's card, and is told the first card
//! that the other has seen of it. Either host of a pair may dial, since either may be the one with a new address. The
//! lower id chooses the connection to use and says so in one byte, which the higher id waits for: no frame is ever
//! written to the loser of two crossed dials.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::select_ok;
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use tokio::time::timeout;

use super::hello::Hello;
use super::limits::HANDSHAKE_TIMEOUT;
use super::peer::PeerLink;
use super::roll_call::RollCall;
use super::status::{CLOSE_DUPLICATE, PeerState, Refusal, RefusalKind, short};
use super::{Card, Shared, lanes, tls};

/// How many of a name's addresses are dialled, all at once.
const ADDRESSES_PER_NAME: usize = 4;
const CHOSEN: u8 = 1;

/// The stream that carries the hellos, each after one byte of length.
pub(super) struct Greeting {
    connection: Connection,
    send: SendStream,
    receive: RecvStream,
}

impl Greeting {
    pub(super) async fn open(connection: &Connection) -> Result<Self, PeerState> {
        let (send, receive) =
            connection.open_bi().await.map_err(|error| PeerState::closed(&error))?;
        Ok(Greeting { connection: connection.clone(), send, receive })
    }

    async fn accept(connection: &Connection) -> Result<Self, PeerState> {
        let (send, receive) =
            connection.accept_bi().await.map_err(|error| PeerState::closed(&error))?;
        Ok(Greeting { connection: connection.clone(), send, receive })
    }

    fn broken(&self, error: impl std::fmt::Display) -> PeerState {
        self.connection
            .close_reason()
            .map_or_else(|| PeerState::unreachable(error), |why| PeerState::closed(&why))
    }

    pub(super) async fn write(&mut self, message: &[u8]) -> Result<(), PeerState> {
        let bytes = [&[message.len() as u8], message].concat();
        self.send.write_all(&bytes).await.map_err(|error| self.broken(error))
    }

    pub(super) async fn read(&mut self) -> Result<Vec<u8>, PeerState> {
        let mut length = [0];
        self.receive.read_exact(&mut length).await.map_err(|error| self.broken(error))?;
        let mut message = vec![0; length[0].into()];
        self.receive.read_exact(&mut message).await.map_err(|error| self.broken(error))?;
        Ok(message)
    }

    async fn say_hello(&mut self, shared: &Shared, to: u32) -> Result<(), PeerState> {
        let Shared { wire_version, chain_id, id: from, incarnation, .. } = *shared;
        self.write(&Hello { wire_version, chain_id, from, to, incarnation }.encode()).await
    }

    async fn hear_hello(&mut self, shared: &Shared) -> Result<Hello, PeerState> {
        let bytes = self.read().await?;
        let hello = Hello::decode(&bytes, shared.wire_version)
            .map_err(|refusal| self.refuse(shared, refusal))?;
        let (kind, reason) = if hello.chain_id != shared.chain_id {
            let (theirs, ours) = (short(&hello.chain_id), short(&shared.chain_id));
            let (from, id) = (hello.from, shared.id);
            let reason = format!(
                "another cluster's genesis: host {from} has chain {theirs}, host {id} has {ours}"
            );
            (RefusalKind::OtherChain, reason)
        } else if hello.to != shared.id {
            let reason = format!(
                "host {} dialled host {} and reached host {}",
                hello.from, hello.to, shared.id
            );
            (RefusalKind::Misdirected, reason)
        } else {
            return Ok(hello);
        };
        Err(self.refuse(shared, Refusal::new(kind, reason)))
    }

    fn refuse(&self, shared: &Shared, refusal: Refusal) -> PeerState {
        lanes::refuse(shared, &self.connection, refusal)
    }

    async fn read_card(&mut self, shared: &Shared) -> Result<Card, PeerState> {
        let refusal = || Refusal::new(RefusalKind::Malformed, "no store's card follows the hello");
        self.read().await?.try_into().map_err(|_| self.refuse(shared, refusal()))
    }

    /// The peer's card is durable here before any of its frames is read.
    async fn swap_cards(&mut self, shared: &Shared, peer: &PeerLink) -> Result<(), PeerState> {
        self.write(&shared.registry.card()).await?;
        let (shown, registry, key) =
            (self.read_card(shared).await?, shared.registry.clone(), peer.key);
        let first = tokio::task::spawn_blocking(move || registry.first_card(key, shown)).await;
        let first = first.map_err(PeerState::unreachable)?.map_err(PeerState::unreachable)?;
        self.write(&first).await?;
        shared.registry.known_as(peer.id, self.read_card(shared).await?);
        Ok(())
    }

    /// Agrees with the peer on whether this is their connection, and if so starts its lanes.
    async fn settle(
        mut self,
        shared: &Arc<Shared>,
        peer: &Arc<PeerLink>,
        hello: Hello,
    ) -> Result<(), PeerState> {
        if peer.runs_elsewhere(&self.connection, hello.incarnation).await {
            shared.note_duplicate(peer.id, self.connection.remote_address());
            let reason = format!(
                "host {} runs twice: another process with its key is connected; stop this copy",
                peer.id
            );
            return Err(self.refuse(shared, Refusal::new(RefusalKind::Misdirected, reason)));
        }
        self.swap_cards(shared, peer).await?;
        let chooses = shared.id < peer.id;
        if !chooses && self.read().await? != [CHOSEN] {
            return Err(self.refuse(
                shared,
                Refusal::new(RefusalKind::Malformed, "an unknown message after the hello"),
            ));
        }
        if let Some(roll_call) = peer.adopt(&self.connection, hello.incarnation, chooses) {
            tokio::spawn(serve(shared.clone(), peer.clone(), self, roll_call, chooses));
        }
        Ok(())
    }
}

/// Runs outside the handshake's time limit, because an adopted connection must always be released again.
async fn serve(
    shared: Arc<Shared>,
    peer: Arc<PeerLink>,
    mut greeting: Greeting,
    roll_call: Arc<RollCall>,
    chose: bool,
) {
    if chose && !matches!(timeout(HANDSHAKE_TIMEOUT, greeting.write(&[CHOSEN])).await, Ok(Ok(()))) {
        greeting.connection.close(CLOSE_DUPLICATE.into(), b"the handshake did not end");
    }
    let Greeting { connection, send, receive } = greeting;
    tokio::select! {
        () = lanes::run(&shared, &peer, &connection) => {}
        never = roll_call.attend(send, receive) => match never {},
    }
}

async fn in_time<T>(
    what: &str,
    step: impl Future<Output = Result<T, PeerState>>,
) -> Result<T, PeerState> {
    let late = |_| PeerState::unreachable(format!("no {what} within {HANDSHAKE_TIMEOUT:?}"));
    timeout(HANDSHAKE_TIMEOUT, step).await.map_err(late)?
}

/// Whether a socket bound to `local` can send to `remote`.
fn can_reach(local: SocketAddr, remote: SocketAddr) -> bool {
    local.is_ipv4() == remote.is_ipv4() || (local.is_ipv6() && local.ip().is_unspecified())
}

/// Looks `address` up and completes TLS with whoever answers first.
async fn reach(shared: &Shared, address: &str) -> Result<Connection, PeerState> {
    let failed = |error| PeerState::unreachable(format!("cannot resolve {address}: {error}"));
    let found = in_time("answer from DNS", async {
        tokio::net::lookup_host(address).await.map_err(failed)
    })
    .await?;
    let local = shared.local_address;
    let usable: Vec<_> =
        found.filter(|remote| can_reach(local, *remote)).take(ADDRESSES_PER_NAME).collect();
    if usable.is_empty() {
        return Err(PeerState::unreachable(format!(
            "{address} has no address in the IP version of {local}"
        )));
    }
    let attempts = usable.iter().map(|remote| {
        Box::pin(async move {
            let connecting =
                shared.endpoint.connect(*remote, tls::PROTOCOL).map_err(PeerState::unreachable)?;
            connecting.await.map_err(|error| match error {
                ConnectionError::TimedOut => {
                    PeerState::unreachable(format!("no answer from {remote}"))
                }
                error => PeerState::closed(&error),
            })
        })
    });
    Ok(in_time("handshake", select_ok(attempts)).await?.0)
}

/// Reaches `address` and exchanges hellos with host `id`, which must hold `key`.
async fn call(
    shared: &Shared,
    address: &str,
    id: u32,
    key: [u8; 32],
) -> Result<(Greeting, Hello), PeerState> {
    let connection = reach(shared, address).await?;
    // A wrong key is greeted too: a hello holds no secret, and the answer may say that this is another cluster.
    let greeted = in_time("hello", async {
        let mut greeting = Greeting::open(&connection).await?;
        greeting.say_hello(shared, id).await?;
        let hello = greeting.hear_hello(shared).await?;
        Ok((greeting, hello))
    })
    .await;
    let shown =
        tls::remote_key(&connection).ok_or_else(|| PeerState::unreachable("no key was shown"))?;
    if shown == key {
        return greeted;
    }
    match greeted {
        Err(PeerState::Refused { by_peer, refusal })
            if matches!(refusal.kind, RefusalKind::OtherChain | RefusalKind::OtherVersion) =>
        {
            Err(PeerState::Refused { by_peer, refusal })
        }
        _ => {
            stranger(id, &shown).close(&connection);
            let host = owner(shared, &shown)
                .map(|peer| peer.id)
                .or((shown == shared.key).then_some(shared.id));
            Err(PeerState::WrongKey { key: shown, host })
        }
    }
}

fn stranger(id: u32, key: &[u8; 32]) -> Refusal {
    Refusal::new(RefusalKind::Stranger, format!("key {} is not admitted as host {id}", short(key)))
}

pub(super) fn owner(shared: &Shared, key: &[u8; 32]) -> Option<Arc<PeerLink>> {
    shared.peers().values().find(|peer| peer.key == *key).cloned()
}

/// `Ok` also when the connection lost to a crossed dial.
pub(super) async fn dial(
    shared: &Arc<Shared>,
    peer: &Arc<PeerLink>,
    address: &str,
) -> Result<(), PeerState> {
    let dialled = async {
        let (greeting, hello) = call(shared, address, peer.id, peer.key).await?;
        in_time("choice of connection", greeting.settle(shared, peer, hello)).await
    };
    match dialled.await {
        Err(PeerState::Connecting) => Ok(()),
        outcome => outcome,
    }
}

pub(super) async fn answer(shared: &Arc<Shared>, connection: &Connection) -> Result<(), PeerState> {
    in_time("hello", async {
        let key = tls::remote_key(connection)
            .ok_or_else(|| PeerState::unreachable("no key was shown"))?;
        let mut greeting = Greeting::accept(connection).await?;
        let hello = greeting.hear_hello(shared).await?;
        if (hello.from, key) == (shared.id, shared.key) {
            if hello.incarnation != shared.incarnation {
                shared.note_duplicate(shared.id, connection.remote_address());
            }
            greeting.say_hello(shared, shared.id).await?;
            connection.closed().await;
            return Ok(());
        }
        let peer = shared.peers().get(&hello.from).filter(|peer| peer.key == key).cloned();
        let peer = peer.ok_or_else(|| greeting.refuse(shared, stranger(hello.from, &key)))?;
        greeting.say_hello(shared, peer.id).await?;
        greeting.settle(shared, &peer, hello).await
    })
    .await
}

pub(super) async fn probe(shared: &Shared, address: &str) -> Result<(), PeerState> {
    let (_, hello) = call(shared, address, shared.id, shared.key).await?;
    if hello.incarnation == shared.incarnation {
        return Ok(());
    }
    let reason = format!("another process with the key of host {} answers at {address}", shared.id);
    Err(PeerState::Refused {
        by_peer: false,
        refusal: Refusal::new(RefusalKind::Misdirected, reason),
    })
}
