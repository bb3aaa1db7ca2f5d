//! Scripted attacks on progress.

use std::time::Duration;

use spchain_proto::{Height, Kind, Message, NodeId};

use super::puppets::{Puppets, SHARD, settings};
use crate::scenario::{Action, Fault, Target};
use crate::simulation::Simulation;

#[test]
fn a_locked_block_with_one_honest_holder_is_found_within_a_few_rounds() {
    let mut settings = settings(101, 1);
    settings.duration = Duration::from_secs(600);
    let mut puppets = Puppets::new(&settings, 1);
    let (honest, block) = (puppets.honest.clone(), puppets.block(0, Vec::new()));
    puppets.until_ms(10);
    puppets.propose(0, &block, &honest, &honest[..1]);
    puppets.until_ms(320);
    assert!(puppets.show(0, Kind::Skip, &honest));
    // Too late for a commit, and in time for every lock. Of its 51 signers, one will answer.
    puppets.until_ms(330);
    assert!(puppets.show(0, Kind::Yes(block.hash()), &honest));

    let head = loop {
        puppets.simulation.run_until(puppets.simulation.now() + Duration::from_millis(100));
        assert!(puppets.simulation.is_offering(), "the height is never decided");
        let ledger = puppets.simulation.host(honest[1]).unwrap().ledger(SHARD).unwrap();
        if let Some(head) = ledger.head() {
            break head.clone();
        }
    };
    let round = head.certificate.round();
    assert_eq!(head.header.hash(), block.hash());
    // From round 6 on a leader asks every signer, and half of the leaders are Byzantine.
    assert!(round.0 <= 12, "final in round {round}, after {:?}", puppets.simulation.now());
}

#[test]
fn an_old_manifest_sent_over_and_over_does_not_keep_a_node_from_syncing() {
    let mut settings = settings(4, 1);
    (settings.duration, settings.params.checkpoint_blocks) = (Duration::from_secs(600), 4);
    let mut simulation = Simulation::new(&settings).unwrap();
    let ([laggard, liar], away) = ([NodeId(0), NodeId(1)], Duration::from_secs(60));
    let (at, action, target) = (Duration::ZERO, Action::Isolate, Target::Node(laggard.0));
    simulation.inject(Fault { at, action, target, lasts: Some(away) });
    let [old, newest] = [Duration::from_secs(5), away].map(|time| {
        simulation.run_until(time);
        simulation.host(liar).unwrap().store().manifest(SHARD).unwrap()
    });
    assert!(newest.height() > Height(130), "so near, peers answer with blocks");

    for step in 0..1000 {
        simulation.run_until(away + Duration::from_millis(20) * step);
        simulation.post(liar, laggard, Message::Manifest(old.clone()));
    }
    let height = simulation.host(laggard).unwrap().ledger(SHARD).unwrap().state().height();
    assert!(height > newest.height(), "20 s after its return it is at height {height}");
}
