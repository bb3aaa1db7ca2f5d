//! Joins and leaves, as an operator's `cluster join` and `cluster leave` go about them.

use std::sync::Arc;

use rand::Rng;
use spchain_actors::Write;
use spchain_actors::internal::BeaconMessage;
use spchain_proto::{AccountKey, HostId, HostInfo, Join, Leave, NodeId, NodeKey, Request};
use spchain_runtime_core::sim::calendar::nanos;
use spchain_runtime_core::sim::{Resident, Station};
use spchain_runtime_core::testnet::Seeds;

use super::{Chore, Simulation};

impl Simulation {
    /// Hands a node's request to a random member, again and again until a table shows the result.
    /// A node of the genesis asks to leave, any other to join.
    pub(super) fn petition(&mut self, node: NodeId) {
        let (params, tables) = (&self.settings.params, self.observer.checker.tables());
        let (table, joins) = (&tables[tables.len() - 1], node.0 >= self.settings.nodes);
        let Resident { key, computer, .. } = &self.world.residents[node.0 as usize];
        let computer = *computer;
        if table.member(node).is_some() == joins {
            self.petitions.remove(&node);
            return if joins {
                self.admit(computer)
            };
        }
        let request = if joins {
            let (id, seeds) = (HostId(computer.0), Seeds::from_number(self.settings.seed));
            let host_key = AccountKey::from_seed(self.settings.scheme, &seeds.host(id));
            let host = HostInfo { id, key: host_key.public(), address: String::new() };
            let puzzle = (table.epoch, table.randomness);
            let mut join = Join::solve((node, key), (host, &host_key), puzzle, params.work_bits);
            if self.verifier.genesis().settings().operator.is_some() {
                let scheme = self.settings.scheme;
                let operator = NodeKey::from_seed(scheme, &seeds.simulated_operator());
                join =
                    join.approve(scheme, &operator, table.randomness).expect("it was just signed");
            }
            Request::Join(Box::new(join))
        } else {
            Request::Leave(Leave::sign(self.verifier.chain(), node, key))
        };
        let members: Vec<_> = table.members().map(|member| member.id).collect();
        let member = members[self.world.random.gen_range(0..members.len() as u32) as usize];
        let again =
            self.world.network.now() + nanos(params.timing(params.delta_ms()).request_timeout());
        self.world.hand(member, BeaconMessage::Submit(Arc::new(request)).into());
        self.plan(again, Chore::Petition(node));
    }

    /// A newcomer starts with the beacon's decisions, and with no ledger.
    fn admit(&mut self, station: Station) {
        let disk = &self.world.computers[station.index()].disk;
        self.observer.decisions.iter().for_each(|one| disk.write(Write::Decision(one.clone())));
        self.world.power_on(station);
    }
}
