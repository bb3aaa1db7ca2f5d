//! Measures the transport on loopback, with both hosts in this process: `cargo run --example transport`.

use std::net::UdpSocket;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use bytes::Bytes;
use spchain_runtime::net::{Inbound, Lane, Listen, NetConfig, Network, Peer, Shaping, public_key};

const BITS_PER_SECOND: u64 = 20_000_000;
const DELAY: Duration = Duration::from_millis(100);

#[tokio::main(flavor = "multi_thread", worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sockets = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?];
    let seeds: [[u8; 32]; 2] = rand::random();
    let mut peers = Vec::new();
    for (id, socket) in (0..).zip(&sockets) {
        peers.push(Peer {
            id,
            key: public_key(&seeds[id as usize]),
            address: socket.local_addr()?.to_string(),
        });
    }
    let start = |id: u32, socket| {
        let (seed, listen, peers) = (seeds[id as usize], Listen::Socket(socket), peers.clone());
        let config = NetConfig { id, seed, chain_id: [0; 32], wire_version: 1, listen, peers };
        Network::start(config, &tokio::runtime::Handle::current())
    };
    let [first, second] = sockets;
    let ((sender, _), (receiver, mut inbound)) = (start(0, first)?, start(1, second)?);

    for (frame_bytes, frames) in [(1 << 20, 500), (512, 500_000)] {
        let seconds = stream(&sender, &mut inbound, frame_bytes, frames).await?.as_secs_f64();
        let rate = frames as f64 / seconds;
        println!(
            "{frame_bytes}-byte frames: {rate:.0} a second, {:.0} MB/s",
            rate * frame_bytes as f64 / 1e6
        );
    }

    let rate = NonZeroU64::new(BITS_PER_SECOND);
    let shaping = Shaping {
        delay: DELAY,
        egress_bits_per_second: rate,
        ingress_bits_per_second: rate,
        ..Shaping::default()
    };
    sender.set_shaping(shaping);
    receiver.set_shaping(shaping);
    for (frame_bytes, frames) in [(200, 1), (2 << 20, 1), (512, 10_000)] {
        let took = stream(&sender, &mut inbound, frame_bytes, frames).await?;
        let model = DELAY
            + Duration::from_secs_f64(
                (8 * frames * (frame_bytes + 4)) as f64 / BITS_PER_SECOND as f64,
            );
        println!(
            "100 ms, 20 Mbit/s, {frames} x {frame_bytes} bytes: {took:.1?}, the model gives {model:.1?}"
        );
    }
    Ok(())
}

/// The time from the first frame sent to the last received.
async fn stream(
    sender: &Network,
    inbound: &mut Inbound,
    frame_bytes: usize,
    frames: usize,
) -> Result<Duration, tokio::time::error::Elapsed> {
    let (frame, start) = (Bytes::from(vec![0; frame_bytes]), Instant::now());
    let window = (8 << 20) / frame_bytes;
    let mut sent = 0;
    for received in 0..frames {
        while sent < frames.min(received + window) && sender.send(1, Lane::Bulk, frame.clone()) {
            sent += 1;
        }
        tokio::time::timeout(Duration::from_secs(10), inbound.recv()).await?;
    }
    Ok(start.elapsed())
}
