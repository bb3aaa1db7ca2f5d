//! Joins to a cluster whose genesis names an operator.

use std::sync::Arc;

use super::world::*;
use crate::*;

const OPERATOR: NodeId = NodeId(100);

fn closed_world() -> World {
    let mut genesis = Genesis::clone(World::new(short_epochs()).verifier.genesis());
    genesis.change_settings(|settings| settings.operator = Some(node_key(OPERATOR).public()));
    let verifier = Verifier::new(Arc::new(genesis));
    let ledgers = ShardId::all(2).map(|shard| verifier.genesis_ledger(shard)).collect();
    World { tables: Tables::new(&verifier), verifier, ledgers, is_old: false }
}

fn join(world: &World, node: u32, key: &NodeKey) -> Join {
    let table = world.tables.latest();
    Join::solve((NodeId(node), key), (host(1), &host_key(1)), (table.epoch, table.randomness), 8)
}

fn approved(world: &World, join: Join, by: NodeId) -> Join {
    join.approve(Scheme::Real, &node_key(by), world.tables.latest().randomness).unwrap()
}

/// Why no block of the beacon can hold it.
fn refusal(world: &World, join: Join) -> Option<Invalid> {
    let requests = vec![Arc::new(Request::Join(Box::new(join)))];
    world.seal(0, with(Extras { requests, ..Extras::default() })).err()
}

#[test]
fn only_the_operators_signature_admits_a_node() {
    let world = closed_world();
    let plain = join(&world, 6, &node_key(NodeId(6)));
    assert_eq!(refusal(&world, plain.clone()), Some(Invalid::NotApproved));
    for other in [NodeId(0), NodeId(6), NodeId(101)] {
        let join = approved(&world, plain.clone(), other);
        assert_eq!(refusal(&world, join), Some(Invalid::NotApproved));
    }
    assert_eq!(refusal(&world, approved(&world, plain, OPERATOR)), None);
}

#[test]
fn an_approval_holds_for_one_join() {
    let (world, key) = (closed_world(), node_key(NodeId(6)));
    let node_signature = approved(&world, join(&world, 6, &key), OPERATOR).node_signature;
    let other = Join { node_signature, ..join(&world, 7, &key) };
    assert_eq!(refusal(&world, other), Some(Invalid::NotApproved));
}

#[test]
fn the_operator_is_part_of_the_chain_id() {
    let (closed, open) = (closed_world(), World::new(short_epochs()));
    assert_ne!(closed.verifier.chain(), open.verifier.chain());
    assert_eq!(closed.verifier.genesis().funded(), open.verifier.genesis().funded());
}
