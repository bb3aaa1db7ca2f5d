//! Each actor alone: inputs in, effects out, one line for each effect.
//!
//! Nodes 0 to 2 are shard 0, the beacon, and nodes 3 to 5 are shard 1, each on a host of its own.
//! Δ is 100 ms and Δb 500 ms. `h1 r0` is height 1, round 0, and blocks are lettered as they appear.
//! Leaders follow from the genesis, and the peers that an actor picks from its host's seed.

mod beacon_committee;
mod bench;
mod cross_shard_router;
mod handover;
mod heights;
mod leader;
mod returning;
mod services;
mod shard_member;
mod vote_collector;
