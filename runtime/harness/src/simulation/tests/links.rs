use spchain_actors::To;
use spchain_proto::{Chunks, Hash, Lane, Round};
use spchain_runtime_core::sim::calendar::{Calendar, TICK};
use spchain_runtime_core::sim::flight::Payload;
use spchain_runtime_core::sim::network::Network;
use spchain_runtime_core::topology::Topology;
use spchain_runtime_core::units::{Bandwidth, Latency};

use super::*;

/// Stations on links of 100 ms and one byte a microsecond.
fn network(stations: u32) -> Network {
    let bandwidth = Bandwidth { bits_per_second: 8_000_000 };
    let mut network = Network::new(
        Links { latency: Latency::fixed(millis(100)), bandwidth },
        stations,
        stream(1, 1),
    );
    for node in 0..stations {
        let station = network.add_port(NodeId(node));
        network.homes.push(station);
        network.open(station);
    }
    network
}

/// A message of the bulk lane that is about so many kilobytes on the wire.
fn bulk(kilobytes: usize) -> Message {
    let key = spchain_proto::AccountKey::from_seed(Scheme::StandIn, &[0; 32]);
    let one = Transfer::sign(&key, Hash::ZERO, key.address(), 0, 0, vec![0; 784].into());
    Message::Spread { shard: ShardId(0), transfers: vec![one; kilobytes].into() }
}

fn wire_ms(message: &Message) -> u64 {
    bytes(message.clone()) / 1000
}

fn bytes(message: Message) -> u64 {
    Payload::Message { host: HostId(0), from: NodeId(0), to: None, message: message.into() }
        .wire_bytes(NodeId(1))
}

/// Sends each message at its millisecond. Returns when which station got what lane.
fn deliveries(network: &mut Network, sends: &[(u64, u32, To, Message)]) -> Vec<(u64, u32, Lane)> {
    let (mut delivered, mut active, mut inbox) = (Vec::new(), Vec::new(), Vec::new());
    for tick in 0..3000 {
        network.tick(0, &mut active);
        for (_, from, to, message) in sends.iter().filter(|send| send.0 == tick) {
            network.send(
                (Station(*from), HostId(*from), NodeId(*from), tick * TICK),
                Shape::HostPerNode,
                to.clone(),
                message.current(),
                None,
            );
            active.push(Station(*from));
        }
        for station in active.drain(..) {
            network.receive(station, tick * TICK, true);
            network.take_inbox(station, &mut inbox);
            delivered.extend(inbox.drain(..).map(|flight| (tick, station.0, flight.lane)));
            network.transmit(station);
        }
    }
    delivered
}

#[track_caller]
fn assert_near(found_ms: u64, expected_ms: u64) {
    assert!(found_ms.abs_diff(expected_ms) <= 3, "{found_ms} ms, not {expected_ms}");
}

fn node(id: u32) -> To {
    To::Node(NodeId(id))
}

#[test]
fn framing_is_charged_for_each_packet() {
    // A frame of one envelope: its length, the count, from, two for to, and two for the message.
    assert_eq!(bytes(Message::Ping { token: 1 }), 4 + 6 + 96);
    let plain = spchain_proto::wire::encoded_len(&bulk(100)) as u64;
    assert_eq!(bytes(bulk(100)), plain + 8 + (plain + 8).div_ceil(1414) * 96);
}

#[test]
fn each_copy_takes_its_turn_on_the_uplink_and_an_idle_downlink_adds_nothing() {
    let everybody = To::Group((0..4).map(NodeId).collect());
    let delivered = deliveries(&mut network(4), &[(0, 2, everybody, bulk(100))]);
    assert_eq!(BTreeSet::from_iter(delivered.iter().map(|one| one.1)), [0, 1, 3].into());
    for (turn, (at_ms, ..)) in (1..).zip(delivered) {
        assert_near(at_ms, 100 + turn * wire_ms(&bulk(100)) + 1);
    }
}

#[test]
fn a_group_send_starts_anywhere() {
    let everybody = To::Group((0..4).map(NodeId).collect());
    let sends: Vec<_> = (0..40).map(|turn| (turn * 50, 0, everybody.clone(), bulk(5))).collect();
    let delivered = deliveries(&mut network(4), &sends);
    assert_eq!(BTreeSet::from_iter(delivered.iter().step_by(3).map(|one| one.1)), [1, 2, 3].into());
}

#[test]
fn a_higher_lane_interrupts_the_uplink() {
    let at = Simulation::new(&Settings::new(1, 1, 1))
        .unwrap()
        .verifier
        .genesis_ledger(ShardId(0))
        .state()
        .position(Round(0));
    let block = Message::Chunks(Arc::new(Chunks { at, chunks: Vec::new() }));
    let Message::Spread { shard, transfers } = bulk(200) else { unreachable!() };
    let fill = Message::Fill { shard, transfers };
    let sends = [
        (0, 0, node(1), bulk(500)),
        (50, 0, node(2), fill.clone()),
        (51, 0, node(3), block),
        (60, 0, node(4), Message::Ping { token: 0 }),
    ];
    let delivered = deliveries(&mut network(5), &sends);
    assert_eq!(Vec::from_iter(delivered.iter().map(|one| one.1)), [4, 2, 3, 1]);
    assert_near(delivered[0].0, 160);
    assert_near(delivered[1].0, 150 + wire_ms(&fill));
    assert_near(delivered[3].0, 100 + wire_ms(&fill) + wire_ms(&bulk(500)));
}

#[test]
fn senders_share_a_downlink_on_which_nothing_overtakes() {
    let each_ms = wire_ms(&bulk(100));
    let mut sends: Vec<_> = (1..=3).map(|from| (0, from, node(0), bulk(100))).collect();
    sends.push((150, 4, node(0), Message::Ping { token: 0 }));
    let delivered = deliveries(&mut network(5), &sends);
    assert_eq!(
        Vec::from_iter(delivered.iter().map(|one| one.2)),
        [Lane::Bulk, Lane::Bulk, Lane::Bulk, Lane::Control]
    );
    assert_near(delivered[3].0, 100 + 3 * each_ms);
}

#[test]
fn a_full_lane_drops_only_its_own() {
    let (mut network, message) = (network(2), bulk(1000));
    let mut sends = vec![(0, 0, node(1), message); 40];
    sends.push((1, 0, node(1), Message::Ping { token: 0 }));
    assert_eq!(deliveries(&mut network, &sends)[0].2, Lane::Control);
    assert!((5..=8).contains(&network.traffic.overflows), "{}", network.traffic.overflows);
}

#[test]
fn the_calendar_is_never_early_however_far_ahead() {
    let mut calendar = Calendar::default();
    let times = [0, 1, TICK, TICK + 1, 2047 * TICK, 2048 * TICK, 5000 * TICK + 7];
    times.into_iter().rev().for_each(|time| calendar.add(time, time));
    let mut taken = 0;
    for tick in 0..6000 {
        let bucket = calendar.take();
        assert!(bucket.iter().all(|time| time.div_ceil(TICK) == tick));
        taken += bucket.len();
        calendar.recycle(bucket);
    }
    assert_eq!(taken, times.len());
}

#[test]
fn a_copy_takes_the_delay_between_its_regions_and_the_time_of_the_slower_link() {
    let mut network = network(4);
    let regions = serde_json::json!([
        {"name": "near", "round_trips": ["200ms", "600ms"]},
        {"name": "far", "round_trips": ["400ms", "200ms"]},
    ]);
    let topology = Topology::new(serde_json::from_value(regions).unwrap(), Vec::new()).unwrap();
    let speeds =
        [80, 8, 80, 80].map(|megabits| Bandwidth { bits_per_second: megabits * 1_000_000 });
    network.place(topology, speeds.into());
    let (message, slow_ms) = (bulk(100), wire_ms(&bulk(100)));
    let sends = [(0, 0, 2), (500, 0, 1), (1000, 1, 0), (1500, 3, 0)];
    let found = deliveries(
        &mut network,
        &sends.map(|(at, from, to)| (at, from, node(to), message.clone())),
    );
    let expected = [100 + slow_ms / 10, 800 + slow_ms, 1200 + slow_ms, 1700 + slow_ms / 10];
    assert_eq!(found.len(), 4);
    found.iter().zip(expected).for_each(|((at, ..), expected)| assert_near(*at, expected));
}

#[test]
fn the_highest_rate_does_not_drown_a_slow_link() {
    let links = Links { bandwidth: Bandwidth { bits_per_second: 1_000_000 }, ..Links::PAPER };
    let params = spchain_proto::Params { epoch_blocks: 0, ..links.params(5, 1) };
    let settings = Settings {
        links,
        params,
        rate: Rate::Max,
        accounts: 1024,
        duration: seconds(30),
        ..Settings::new(5, 1, 1)
    };
    let summary = Simulation::new(&settings).unwrap().finish().summary;
    // The link carries 244 a second.
    assert!(summary.verdict == Verdict::Pass && summary.throughput_tps > 100.0, "{summary}");
}
