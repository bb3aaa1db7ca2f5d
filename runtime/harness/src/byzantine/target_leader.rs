//! `target-leader`: the paper's adversary. Its own nodes are silent. It learns a slot's leader when
//! the slot begins, and cuts that node off for the whole of the next slot.
//!
//! If the shard has no quorum without the victim, it loses only its proposal: the adversary is
//! never given half of a shard.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use spchain_actors::Event;
use spchain_proto::{Height, Message, NodeId, Position, Round, ShardId};
use spchain_runtime_core::sim::Route;

use super::Coalition;
use crate::simulation::Simulation;

/// One shard in its newest slot.
struct Watch {
    slot: (Height, Round),
    leader: NodeId,
    /// The leader of the slot before.
    victim: Option<NodeId>,
}

impl Watch {
    /// The next leader may propose before its slot begins, so a digest goes by its own round.
    fn stops_proposal(&self, at: Position, proposer: NodeId) -> bool {
        match (at.height, at.round).cmp(&self.slot) {
            std::cmp::Ordering::Greater => proposer == self.leader,
            std::cmp::Ordering::Equal => proposer == self.leader && self.victim == Some(proposer),
            std::cmp::Ordering::Less => false,
        }
    }
}

pub(super) fn install(simulation: &mut Simulation, coalition: Rc<Coalition>) {
    let can_spare = |shard| {
        let committee = simulation.committee(shard);
        let honest = committee.ids().iter().filter(|node| !coalition.is_enlisted(**node));
        honest.count() > committee.quorum()
    };
    let spare: Vec<_> = ShardId::all(simulation.genesis().shard_count()).map(can_spare).collect();
    let watches: Rc<RefCell<BTreeMap<ShardId, Watch>>> = Rc::default();
    // By node: the round of its last proposal, if that is being stopped.
    let stopped: Rc<RefCell<BTreeMap<NodeId, Position>>> = Rc::default();

    let (seen, stopping) = (watches.clone(), stopped.clone());
    simulation.watch(move |_, station, event| match event {
        Event::RoundEntered { at, leader, .. } => {
            let (mut seen, slot) = (seen.borrow_mut(), (at.height, at.round));
            let before = seen.get(&at.shard).map(|watch| (watch.slot, watch.leader));
            if before.is_none_or(|(before, _)| slot > before) {
                let victim = before.map(|(_, leader)| leader);
                if victim.is_some_and(|victim| !coalition.is_enlisted(victim)) {
                    coalition.count("silenced the last leader");
                }
                seen.insert(at.shard, Watch { slot, leader: *leader, victim });
            }
        }
        Event::Proposed { digest, .. } => {
            let (at, proposer) = (digest.at, NodeId(station.0));
            if seen.borrow().get(&at.shard).is_some_and(|one| one.stops_proposal(at, proposer)) {
                stopping.borrow_mut().insert(proposer, at);
                coalition.count("stopped a proposal");
            }
        }
        _ => {}
    });

    simulation.script(move |passage| {
        let proposes = match passage.message {
            Message::Digest(digest) => stopped.borrow().get(&passage.sender) == Some(&digest.at),
            _ => false,
        };
        let is_victim = |(shard, watch): (&ShardId, &Watch)| {
            spare[shard.index()] && watch.victim == Some(passage.sender)
        };
        if proposes || watches.borrow().iter().any(is_victim) { Route::Lose } else { Route::Link }
    });
}
