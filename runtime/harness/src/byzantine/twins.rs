//! `twins`: each Byzantine key runs on two honest nodes that know nothing of each other. Every
//! other node is in touch with one of the two, and the sides are drawn anew every few rounds. Links
//! between honest nodes stay as they are.

use std::collections::BTreeMap;
use std::rc::Rc;

use spchain_actors::Event;
use spchain_proto::{Hash, Kind, NodeId, Position};
use spchain_runtime_core::sim::{Route, Station};

use super::Coalition;
use super::agent::draw;
use crate::simulation::Simulation;

/// How long the sides last, in Δ.
const PERIOD_DELTAS: u32 = 8;

pub(super) fn install(
    simulation: &mut Simulation,
    nodes: &[NodeId],
    coalition: Rc<Coalition>,
    seed: u64,
) {
    let mut twins: BTreeMap<Station, (NodeId, bool)> = BTreeMap::new();
    for node in nodes.iter().copied() {
        twins.extend([(Station(node.0), (node, false)), (simulation.twin(node), (node, true))]);
        coalition.count("ran twice");
    }
    let twins = Rc::new(twins);
    let period_ms = u128::from(simulation.genesis().params.delta_ms()) * u128::from(PERIOD_DELTAS);
    let sides = twins.clone();
    simulation.script(move |passage| {
        let period = passage.now.as_millis() / period_ms;
        let stations = [passage.from, passage.to];
        let side = |station: Station| match sides.get(&station) {
            Some((_, side)) => *side,
            None => draw(&(seed, period, station.0), &[false, true]),
        };
        let has_twin = stations.iter().any(|station| sides.contains_key(station));
        if has_twin && side(passage.from) != side(passage.to) { Route::Lose } else { Route::Link }
    });

    // What either of a pair signed last, by act.
    let mut signed: BTreeMap<(NodeId, &str), (Position, Hash)> = BTreeMap::new();
    simulation.watch(move |_, station, event| {
        let Some((node, _)) = twins.get(&station) else { return };
        let (act, at, block) = match event {
            Event::Proposed { digest, .. } => ("proposed two blocks", digest.at, digest.block),
            Event::Voted(statement) => match statement.kind {
                Kind::Yes(block) => ("voted for two blocks", statement.at, block),
                _ => return,
            },
            _ => return,
        };
        let before = signed.insert((*node, act), (at, block));
        if before.is_some_and(|before| before.0 == at && before.1 != block) {
            coalition.count(act);
        }
    });
}
