//! Puts Byzantine nodes into a simulation.

use std::rc::Rc;

use spchain_proto::NodeId;

use super::{Behaviour, Byzantine, Coalition};
use crate::sim::Simulation;

/// Corrupts that share of every shard.
pub fn install(simulation: &mut Simulation, byzantine: Byzantine, seed: u64) -> Rc<Coalition> {
    let nodes = byzantine.choose(simulation.genesis(), seed);
    install_on(simulation, &nodes, byzantine.behaviour, seed)
}

pub fn install_on(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    behaviour: Behaviour,
    _seed: u64,
) -> Rc<Coalition> {
    let coalition = Coalition::new();
    for &node in nodes {
        coalition.enlist(node, simulation.key(node).clone(), behaviour);
        let own = coalition.clone();
        simulation.corrupt(
            node,
            Rc::new(move |role, node, now, effects| own.start(role, node, now, effects)),
        );
        if behaviour == Behaviour::Twins {
            simulation.twin(node);
        }
    }
    coalition
}
