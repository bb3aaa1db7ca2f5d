//! Hands a simulation's nodes to the adversary.

use std::rc::Rc;

use spchain_proto::NodeId;

use super::{Behaviour, Byzantine, Coalition, Custom, Leading, target_leader, twins};
use crate::simulation::Simulation;

/// Call it before the run. `twins` and `target-leader` take the simulation's script, and need
/// a host for each node.
pub fn install(simulation: &mut Simulation, byzantine: Byzantine, seed: u64) -> Rc<Coalition> {
    let nodes = byzantine.choose(simulation.genesis(), seed);
    match byzantine.leading {
        Some(leading) => install_leading(simulation, &nodes, leading),
        None => install_with(
            simulation,
            &nodes,
            (byzantine.behaviour, byzantine.attack_after_slots),
            seed,
        ),
    }
}

pub(crate) fn install_leading(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    leading: Leading,
) -> Rc<Coalition> {
    let coalition = Coalition::leading(leading);
    enlist(simulation, &coalition, nodes, Behaviour::Withhold);
    coalition
}

/// Like [`install`], for nodes of the caller's choice.
pub fn install_on(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    behaviour: Behaviour,
    seed: u64,
) -> Rc<Coalition> {
    install_with(simulation, nodes, (behaviour, target_leader::ATTACK_AFTER_SLOTS), seed)
}

fn install_with(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    (behaviour, attack_after_slots): (Behaviour, u32),
    seed: u64,
) -> Rc<Coalition> {
    let coalition = Coalition::new();
    if behaviour == Behaviour::Twins {
        twins::install(simulation, nodes, coalition.clone(), seed);
        return coalition;
    }
    let targets = behaviour == Behaviour::TargetLeader;
    enlist(simulation, &coalition, nodes, if targets { Behaviour::Silent } else { behaviour });
    if targets {
        target_leader::install(simulation, coalition.clone(), attack_after_slots);
    }
    coalition
}

/// Like [`install_on`], for a behaviour of the caller's own. The summary counts its acts.
pub fn install_custom(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    custom: &Custom,
) -> Rc<Coalition> {
    let coalition = Coalition::following(Some(custom));
    enlist(simulation, &coalition, nodes, Behaviour::Mixed);
    let counted = coalition.clone();
    simulation.count_acts(move || counted.total_acts());
    coalition
}

fn enlist(
    simulation: &mut Simulation,
    coalition: &Rc<Coalition>,
    nodes: &[NodeId],
    behaviour: Behaviour,
) {
    for node in nodes.iter().copied() {
        simulation.cast(node, coalition.cast(node, simulation.key(node), behaviour));
    }
}
