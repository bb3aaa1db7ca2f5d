//! Real hosts on loopback, and the pure parts on their own.

mod connections;
mod decoders;
mod models;
mod refusals;
mod traffic;

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::runtime::{Builder, Handle, Runtime};

use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

struct Host {
    id: u32,
    network: Network,
    inbound: Inbound,
}

fn seed(id: u32) -> [u8; 32] {
    [id as u8 + 1; 32]
}

fn socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

fn peer(id: u32, address: impl ToString) -> Peer {
    Peer { id, key: public_key(&seed(id)), address: address.to_string() }
}

fn config(id: u32, socket: UdpSocket, peers: Vec<Peer>) -> NetConfig {
    NetConfig {
        id,
        seed: seed(id),
        chain_id: [7; 32],
        wire_version: 1,
        listen: Listen::Socket(socket),
        peers,
    }
}

/// The configurations of hosts that all know each other.
fn configs<const N: usize>() -> [NetConfig; N] {
    let sockets: [UdpSocket; N] = std::array::from_fn(|_| socket());
    let peers: Vec<_> =
        (0..).zip(&sockets).map(|(id, socket)| peer(id, socket.local_addr().unwrap())).collect();
    let mut ids = 0..;
    sockets.map(|socket| config(ids.next().unwrap(), socket, peers.clone()))
}

async fn connected<const N: usize>() -> [Host; N] {
    let hosts = configs().map(Host::start);
    let complete = |host: &Host| {
        hosts.iter().all(|other| other.id == host.id || host.network.is_connected(other.id))
    };
    until("all are connected", || hosts.iter().all(complete)).await;
    hosts
}

async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

fn filled(byte: u8, length: usize) -> Bytes {
    vec![byte; length].into()
}

/// A runtime for one host. Shutting it down is like `kill -9`: no goodbye is sent.
fn own_runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

async fn kill(runtime: Runtime) {
    tokio::task::spawn_blocking(move || drop(runtime)).await.unwrap();
}

impl Host {
    fn start(config: NetConfig) -> Host {
        Host::start_on(config, &Handle::current())
    }

    fn start_on(config: NetConfig, runtime: &Handle) -> Host {
        let id = config.id;
        let (network, inbound) = Network::start(config, runtime).unwrap();
        Host { id, network, inbound }
    }

    fn as_peer(&self) -> Peer {
        peer(self.id, self.network.local_address())
    }

    fn state_of(&self, id: u32) -> PeerState {
        self.network.peer_status().into_iter().find(|status| status.id == id).unwrap().state
    }

    fn counters(&self, lane: Lane) -> LaneCounters {
        self.network.counters().lanes[lane as usize]
    }

    async fn next(&mut self) -> (Lane, u32, Bytes) {
        tokio::time::timeout(PATIENCE, self.inbound.recv()).await.expect("no frame came").unwrap()
    }

    /// Checks that a frame gets to `other`, and that nothing comes before it.
    async fn reaches(&self, other: &mut Host) {
        until("they are connected", || self.network.is_connected(other.id)).await;
        assert!(self.network.send(other.id, Lane::Control, "ping".into()));
        assert_eq!(other.next().await, (Lane::Control, self.id, "ping".into()));
    }
}
