//! Hands a simulation's nodes to the adversary.

use std::rc::Rc;

use spchain_proto::NodeId;

use super::{Behaviour, Byzantine, Coalition, target_leader, twins};
use crate::sim::Simulation;

/// Call it before the run. `twins` and `target-leader` take the simulation's script.
pub fn install(simulation: &mut Simulation, byzantine: Byzantine, seed: u64) -> Rc<Coalition> {
    let nodes = byzantine.choose(simulation.genesis(), seed);
    install_on(simulation, &nodes, byzantine.behaviour, seed)
}

/// Like [`install`], for nodes of the caller's choice.
pub fn install_on(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    behaviour: Behaviour,
    seed: u64,
) -> Rc<Coalition> {
    let coalition = Coalition::new();
    if behaviour == Behaviour::Twins {
        twins::install(simulation, nodes, coalition.clone(), seed);
        return coalition;
    }
    let targets = behaviour == Behaviour::TargetLeader;
    for node in nodes.iter().copied() {
        let behaviour = if targets { Behaviour::Silent } else { behaviour };
        coalition.enlist(node, simulation.key(node).clone(), behaviour);
        let coalition = coalition.clone();
        simulation.corrupt(
            node,
            Rc::new(move |role, node, now, effects| coalition.start(role, node, now, effects)),
        );
    }
    if targets {
        target_leader::install(simulation, coalition.clone());
    }
    coalition
}
