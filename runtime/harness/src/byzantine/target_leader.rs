//! `target-leader`: its own nodes are silent, and it silences honest leaders.
//!
//! It works out each slot's leader as soon as the seed that draws it is out, and needs some slots to
//! strike. If that is in time, it cuts the leader off for its slot, and stops the proposal that it
//! sends ahead for the next height. As in the paper, it also cuts each leader off for the slot after
//! its own.
//!
//! If the shard has no quorum without a victim, that loses only its proposal: the adversary is never
//! given half of a shard.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use spchain_actors::Event;
use spchain_proto::{Digest, Epoch, Hash, Height, Message, NodeId, Position, Round, ShardId, Slot};
use spchain_runtime_core::sim::Route;

use super::Coalition;
use crate::simulation::Simulation;

/// The paper's leaders are known two slots ahead, so this is the quickest attack that it bears.
pub(super) const ATTACK_AFTER_SLOTS: u32 = 3;

/// A block that has been proposed.
struct Seen {
    height: Height,
    epoch: Epoch,
    leader: NodeId,
    /// The slot from which its own leader was known, and that from which its seed was.
    leader_known: Slot,
    seed_known: Slot,
    /// For a block of the first round: that from which the next one's leader was.
    successor_known: Option<Slot>,
}

/// One shard.
#[derive(Default)]
struct Watch {
    /// Its newest round, with its slot and its leader.
    now: Option<((Height, Round), Slot, NodeId)>,
    blocks: BTreeMap<Hash, Seen>,
    /// The leader of this slot if it was known in time, and the leader of the slot before.
    victims: [Option<NodeId>; 2],
    /// The proposals that it stops.
    stopped: BTreeSet<(Position, NodeId)>,
}

struct Attack {
    after_slots: u64,
    rotates: bool,
    coalition: Rc<Coalition>,
}

impl Attack {
    /// The slot from which anybody could know a round's leader.
    fn known(&self, watch: &Watch, at: Position, leader: NodeId) -> Slot {
        let Some(parent) = watch.blocks.get(&at.parent) else { return Slot(0) };
        match at.round.0 {
            0 if !self.rotates && parent.leader == leader => parent.leader_known,
            0 if parent.epoch == at.epoch => parent.successor_known.unwrap_or(parent.seed_known),
            _ => parent.seed_known,
        }
    }

    fn on_round(&self, watch: &mut Watch, (at, slot, leader): (Position, Slot, NodeId)) {
        let before = watch.now.map(|(round, _, leader)| (round, leader));
        if before.is_some_and(|(round, _)| round >= (at.height, at.round)) {
            return;
        }
        let is_in_time = self.known(watch, at, leader).plus(self.after_slots) <= slot;
        watch.now = Some(((at.height, at.round), slot, leader));
        watch.victims = [is_in_time.then_some(leader), before.map(|(_, leader)| leader)];
        for (victim, act) in
            watch.victims.iter().zip(["silenced a leader in its slot", "silenced the last leader"])
        {
            if victim.is_some_and(|victim| !self.coalition.is_enlisted(victim)) {
                self.coalition.count(act);
            }
        }
        watch.blocks.retain(|_, block| block.height.plus(2) >= at.height);
        watch.stopped.retain(|(old, _)| old.height >= at.height);
    }

    fn on_proposal(&self, watch: &mut Watch, (digest, slot, leader): (&Digest, Slot, NodeId)) {
        let Some((round, now, _)) = watch.now else { return };
        let (at, known) = (digest.at, self.known(watch, digest.at, leader));
        let is_stopped = match at.height > round.0 {
            true => {
                known.plus(self.after_slots) <= now || watch.now.is_some_and(|one| one.2 == leader)
            }
            false => at.round == round.1 && watch.victims.contains(&Some(leader)),
        };
        if is_stopped {
            watch.stopped.insert((at, leader));
            self.coalition.count("stopped a proposal");
        }
        let parent_known = watch.blocks.get(&at.parent).map_or(Slot(0), |parent| parent.seed_known);
        watch.blocks.entry(digest.block).or_insert(Seen {
            height: at.height,
            epoch: at.epoch,
            leader,
            leader_known: known,
            // Any block may go out in the slot before its own. One that goes out sooner tells sooner.
            seed_known: slot.min(now.next()),
            successor_known: (at.round.0 == 0).then_some(parent_known),
        });
    }
}

pub(super) fn install(simulation: &mut Simulation, coalition: Rc<Coalition>, after_slots: u32) {
    let can_spare = |shard| {
        let committee = simulation.committee(shard);
        let honest = committee.ids().iter().filter(|node| !coalition.is_enlisted(**node));
        honest.count().saturating_sub(committee.quorum())
    };
    let spare: Vec<_> = ShardId::all(simulation.genesis().shard_count()).map(can_spare).collect();
    let watches = Rc::new(RefCell::new(Vec::from_iter(spare.iter().map(|_| Watch::default()))));
    let rotates = simulation.genesis().params.rotate_leaders;
    let (attack, seen) =
        (Attack { after_slots: after_slots.into(), rotates, coalition }, watches.clone());
    simulation.watch(move |_, station, event| match event {
        Event::RoundEntered { at, slot, leader } => {
            attack.on_round(&mut seen.borrow_mut()[at.shard.index()], (*at, *slot, *leader));
        }
        Event::Proposed { digest, slot, .. } => {
            let watch = &mut seen.borrow_mut()[digest.at.shard.index()];
            attack.on_proposal(watch, (digest, *slot, NodeId(station.0)));
        }
        _ => {}
    });
    simulation.script(move |passage| {
        let (watches, sender) = (watches.borrow(), passage.sender);
        let proposes = match passage.message {
            Message::Digest(digest) => {
                watches[digest.at.shard.index()].stopped.contains(&(digest.at, sender))
            }
            _ => false,
        };
        let is_victim = |(watch, spare): (&Watch, &usize)| {
            watch.victims.iter().rev().flatten().take(*spare).any(|victim| *victim == sender)
        };
        if proposes || watches.iter().zip(&spare).any(is_victim) {
            Route::Lose
        } else {
            Route::Link
        }
    });
}
