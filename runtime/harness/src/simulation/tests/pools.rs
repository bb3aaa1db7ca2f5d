//! One sender must not slow the rest.

use spchain_actors::Admission;

use super::*;

const POOL: usize = 2_048;

fn loaded() -> Simulation {
    let mut settings = without_epochs(3, 1);
    (settings.duration, settings.rate) = (seconds(12), Rate::PerSecond(200));
    (settings.params.pool_transfers, settings.params.block_transfers) = (POOL as u32, 256);
    Simulation::new(&settings).unwrap()
}

/// Half a pool of transfers after a gap, from so many senders, as a peer spreads them.
fn clog(simulation: &mut Simulation, senders: u32) {
    let each = POOL as u64 / 2 / u64::from(senders);
    for sender in 0..senders {
        let nonces = 1..=each;
        let transfers: Arc<[_]> =
            nonces.map(|nonce| test_transfer(simulation, sender, 0, nonce)).collect();
        for to in 0..3 {
            let spread = Message::Spread { shard: ShardId(0), transfers: transfers.clone() };
            simulation.post(NodeId((to + 1) % 3), NodeId(to), spread);
        }
    }
}

#[test]
fn transfers_after_a_gap_keep_only_their_share_of_the_pool() {
    for senders in [1, 16] {
        let mut simulation = loaded();
        clog(&mut simulation, senders);
        let pooled = |one: &Simulation| one.host(NodeId(0)).unwrap().pool_size(ShardId(0));
        simulation.run_until(millis(400));
        assert!(pooled(&simulation) >= POOL / 2, "{}", pooled(&simulation));
        simulation.run_until(seconds(8));
        assert!(pooled(&simulation) < POOL / 4, "{}", pooled(&simulation));
        let again = [0, 100].map(|nonce| test_transfer(&simulation, 0, 0, nonce));
        let answers = simulation.host(NodeId(0)).unwrap().screen(&again);
        assert_eq!(answers, [Admission::Accepted, Admission::Busy]);
        assert_passed(&simulation.finish());
    }
}

#[test]
fn one_sender_gets_a_quarter_of_the_pool() {
    let mut simulation = loaded();
    simulation.tick();
    let far = [0, 1].map(|more| test_transfer(&simulation, 0, 0, POOL as u64 / 4 + more));
    let answers = simulation.host(NodeId(0)).unwrap().screen(&far);
    assert_eq!(answers, [Admission::Accepted, Admission::Busy]);
}
