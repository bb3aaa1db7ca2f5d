//! What a host makes of frames, with the test in the place of its one peer.

use spchain_proto::wire::{self, Envelope, WIRE_VERSION};
use spchain_proto::{Epoch, Message, NodeKey, Statement, Verifier, Votes};

use super::*;
use crate::live::frames::decode_probe;
use crate::net::{self, Lane, Listen, NetConfig, Network, Peer};

#[test]
fn a_peer_speaks_for_its_own_nodes_only() {
    let mut cluster = Cluster::plan(2, 1, 2);
    cluster.start(0);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let address = cluster.hosts[&0].started().listen.to_string();
    let config = NetConfig {
        id: 1,
        seed: cluster.bundles[1].seed,
        chain_id: cluster.genesis.chain_id().0,
        wire_version: WIRE_VERSION,
        listen: Listen::Address(cluster.bundles[1].listen),
        peers: vec![Peer { id: 0, key: net::public_key(&cluster.bundles[0].seed), address }],
    };
    let (network, mut inbound) = Network::start(config, runtime.handle()).unwrap();
    wait_until("the connection", || network.is_connected(0));

    let [theirs, ours] = [0, 1].map(|host| cluster.bundles[host].nodes[0].id);
    let frame =
        |from, message| wire::encode(&vec![Envelope { from, to: vec![theirs; 3], message }]);
    let statement = Statement::delay(ShardId(0), Epoch(0), 1);
    let key = NodeKey::from_seed(Scheme::Real, &seeds().node(ours));
    let signature = Verifier::new(cluster.genesis.clone().into()).sign_vote(&key, &statement);
    let votes = Votes { statement, signatures: vec![(ours, signature), (theirs, signature)] };
    let frames = [
        frame(theirs, Message::Ping { token: 1 }),
        frame(NodeId(99), Message::Ping { token: 2 }),
        frame(ours, Message::Votes(votes.into())),
        frame(ours, Message::Spread { shard: ShardId(0), transfers: [].into() }),
        vec![0xff; 40],
        frame(ours, Message::Ping { token: 3 }),
        frame(ours, Message::Ping { token: 4 }),
    ];
    frames.into_iter().for_each(|frame| assert!(network.send(0, Lane::Control, frame.into())));

    let mut pongs = Vec::new();
    wait_until("the last answer", || {
        while let Some((_, frame)) = inbound.control.try_recv() {
            if decode_probe(spchain_proto::Lane::Control, &frame).is_some() {
                continue;
            }
            for envelope in wire::decode::<Vec<Envelope>>(&frame).unwrap() {
                if let Message::Pong { token } = envelope.message {
                    pongs.push(token);
                }
            }
        }
        pongs.contains(&4)
    });
    assert_eq!(pongs, [3, 4]);
    wait_until("the refusals", || cluster.status(0).counters.messages_refused == 5);
}
