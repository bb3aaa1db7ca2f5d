//! Shard sizes, routes and addresses.

use crate::{Address, ShardId, routing, sizing};

#[test]
fn failure_probabilities_follow_the_papers_formula() {
    let table = [
        (4, 170, "4.60"),
        (6, 190, "8.24"),
        (8, 210, "5.42"),
        (10, 220, "5.11"),
        (12, 225, "8.83"),
        (14, 230, "6.03"),
        (16, 250, "2.18"),
        (40, 250, "10.56"),
    ];
    for (shards, members, expected) in table {
        let probability = sizing::failure_probability(shards * members, shards);
        assert_eq!(format!("{:.2}", probability * 1e7), expected);
    }
    assert_eq!(sizing::failure_probability(20, 4), 1.0);
    assert_eq!(sizing::failure_probability(1, 1), 0.0);
}

#[test]
fn default_shard_counts() {
    let counts = [1, 9, 10, 20, 679, 680, 4000].map(sizing::default_shards);
    assert_eq!(counts, [1, 1, 2, 4, 4, 4, 16]);
}

#[test]
fn every_route_arrives_within_the_logarithm() {
    for (shards, bucket_size) in (1..=41u32).flat_map(|shards| [(shards, 1), (shards, 20)]) {
        for (from, to) in
            ShardId::all(shards).flat_map(|from| ShardId::all(shards).map(move |to| (from, to)))
        {
            let next =
                |at: &ShardId| (*at != to).then(|| routing::next_hop(*at, to, shards, bucket_size));
            let route: Vec<_> = std::iter::successors(Some(from), next).take(20).collect();
            assert!(route.len() as u32 - 1 <= shards.next_power_of_two().ilog2(), "{route:?}");
            assert!(route.iter().all(|shard| shard.0 < shards));
        }
    }
    assert_eq!(routing::next_hop(ShardId(0), ShardId(7), 16, 1), ShardId(4));
    assert_eq!(routing::next_hop(ShardId(0), ShardId(7), 16, 20), ShardId(7));
}

#[test]
fn an_address_is_one_big_endian_number() {
    // 2¹⁶⁰ − 1 leaves 15 by 16, 3 by 6, and 1 by 7.
    assert_eq!([16, 6, 7].map(|shards| Address([0xff; 20]).shard(shards).0), [15, 3, 1]);
    let address: Address = "0x0000000000000000000000000000000000000105".parse().unwrap();
    assert_eq!(address.shard(1000), ShardId(261));
}
