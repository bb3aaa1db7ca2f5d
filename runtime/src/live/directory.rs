//! Which host runs which node, and where hosts are dialled.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use spchain_proto::{Epoch, HostId, Message, NodeId, ShardId, Table};

use crate::net::Peer;

pub(super) struct Directory {
    pub own: HostId,
    /// Addresses that replace the table's.
    pub addresses: BTreeMap<HostId, String>,
    table: Arc<Table>,
    /// Those that left too: they still serve their old shard for a while. No node changes its host.
    hosts: FxHashMap<NodeId, HostId>,
    places: FxHashMap<NodeId, usize>,
    shard_by_place: Vec<Option<ShardId>>,
    places_by_shard: Vec<Vec<usize>>,
}

impl Directory {
    pub fn new(own: HostId, nodes: &[NodeId], table: Arc<Table>) -> Self {
        let mut directory = Self {
            own,
            addresses: BTreeMap::new(),
            table: table.clone(),
            hosts: nodes.iter().map(|node| (*node, own)).collect(),
            places: nodes.iter().copied().zip(0..).collect(),
            shard_by_place: vec![None; nodes.len()],
            places_by_shard: Vec::new(),
        };
        directory.follow(table);
        directory
    }

    pub fn follow(&mut self, table: Arc<Table>) {
        let known = table.members().chain(table.retired());
        self.hosts.extend(known.map(|member| (member.id, member.host)));
        self.shard_by_place.fill(None);
        self.places_by_shard.clear();
        for committee in table.committees() {
            let here: Vec<_> = committee.ids().iter().flat_map(|id| self.place_of(*id)).collect();
            here.iter().for_each(|place| self.shard_by_place[*place] = Some(committee.shard));
            self.places_by_shard.push(here);
        }
        self.table = table;
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn epoch(&self) -> Epoch {
        self.table.epoch
    }

    pub fn host_of(&self, node: NodeId) -> Option<HostId> {
        self.hosts.get(&node).copied()
    }

    /// For a node of this host: its place in the bundle.
    pub fn place_of(&self, node: NodeId) -> Option<usize> {
        self.places.get(&node).copied()
    }

    pub fn shard_at(&self, place: usize) -> Option<ShardId> {
        self.shard_by_place[place]
    }

    pub fn places_in(&self, shard: ShardId) -> &[usize] {
        self.places_by_shard.get(shard.index()).map_or(&[], Vec::as_slice)
    }

    /// Whether `host` runs the sender, and everybody in whose name the message speaks.
    pub fn is_authentic(&self, host: HostId, from: NodeId, message: &Message) -> bool {
        message.speaks_for().chain([from]).all(|node| self.host_of(node) == Some(host))
    }

    pub fn peers(&self) -> Vec<Peer> {
        let hosts = self.table.hosts().iter();
        hosts
            .map(|host| Peer {
                id: host.id.0,
                key: host.key.0,
                address: self.addresses.get(&host.id).unwrap_or(&host.address).clone(),
            })
            .collect()
    }
}
