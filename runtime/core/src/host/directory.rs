//! Which host runs which node.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use spchain_proto::internal::Message;
use spchain_proto::{Epoch, HostId, NodeId, ShardId, Table};

/// The nodes of all tables before some epoch, each with its host and its first table. No node
/// changes its host, so the hosts of a simulation can share one.
#[derive(Clone, Default)]
pub(crate) struct Homes(Rc<RefCell<(Epoch, FxHashMap<NodeId, Home>)>>);

type Home = (HostId, Epoch);

impl Homes {
    fn learn(&self, table: &Table) {
        let (next, hosts) = &mut *self.0.borrow_mut();
        if table.epoch >= *next {
            // Those that left still serve their old shard for a while.
            for member in table.members().chain(table.retired()) {
                hosts.entry(member.id).or_insert((member.host, table.epoch));
            }
            *next = table.epoch.next();
        }
    }
}

pub(crate) struct Directory {
    pub own: HostId,
    table: Arc<Table>,
    homes: Homes,
    /// By place: its own nodes, and their shards in the newest table.
    nodes: Vec<(NodeId, Option<ShardId>)>,
    places: FxHashMap<NodeId, usize>,
    places_by_shard: BTreeMap<ShardId, Vec<usize>>,
}

impl Directory {
    pub(super) fn new(own: HostId, nodes: Vec<NodeId>, homes: Homes, table: Arc<Table>) -> Self {
        let places = nodes.iter().copied().zip(0..).collect();
        let nodes = nodes.into_iter().map(|node| (node, None)).collect();
        let mut directory =
            Self { own, table: table.clone(), homes, nodes, places, places_by_shard: [].into() };
        directory.follow(table);
        directory
    }

    pub(super) fn follow(&mut self, table: Arc<Table>) {
        self.homes.learn(&table);
        self.places_by_shard.clear();
        for (place, (node, shard)) in self.nodes.iter_mut().enumerate() {
            *shard = table.shard_of(*node);
            shard.iter().for_each(|one| self.places_by_shard.entry(*one).or_default().push(place));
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
        let (host, since) = *self.homes.0.borrow().1.get(&node)?;
        (since <= self.epoch()).then_some(host)
    }

    /// For a node of this host: its place among them.
    #[inline]
    pub fn place_of(&self, node: NodeId) -> Option<usize> {
        match self.nodes[..] {
            [(only, _)] => (only == node).then_some(0),
            _ => self.places.get(&node).copied(),
        }
    }

    pub fn shard_at(&self, place: usize) -> Option<ShardId> {
        self.nodes[place].1
    }

    pub(super) fn places_in(&self, shard: ShardId) -> &[usize] {
        self.places_by_shard.get(&shard).map_or(&[], Vec::as_slice)
    }

    /// Whether `host` runs the sender, and everybody in whose name the message speaks.
    pub(super) fn is_authentic(&self, host: HostId, from: NodeId, message: &Message) -> bool {
        let others = message.speaks_for().filter(|node| *node != from);
        others.chain([from]).all(|node| self.host_of(node) == Some(host))
    }

    /// Those of the nodes that other hosts run, host by host.
    pub fn elsewhere(&self, nodes: &[NodeId]) -> BTreeMap<HostId, Vec<NodeId>> {
        let mut hosts = BTreeMap::<_, Vec<_>>::new();
        for node in nodes {
            if let Some(host) = self.host_of(*node).filter(|host| *host != self.own) {
                hosts.entry(host).or_default().push(*node);
            }
        }
        hosts
    }
}
