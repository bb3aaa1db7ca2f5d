//! The host's nodes, and the queue of their actors that have something to do.

use std::collections::VecDeque;
use std::time::Duration;

use spchain_actors::Role;

use super::hosted::{Child, Hosted};
use super::mailbox::Mailbox;
use super::order::{ActorId, Order};
use super::report::Output;

/// After a pause or a restart, the member comes after those whose notes and tables it should have
/// read before it signs.
const ORDER: [Role; 5] = [
    Role::VoteCollector,
    Role::BeaconCommittee,
    Role::CrossShardRouter,
    Role::ShardMember,
    Role::Leader,
];

pub(crate) struct Nodes {
    nodes: Vec<Hosted>,
    /// Holds no actor twice. A message for a group queues its members side by side, so their
    /// answers fall into one flush and coalesce.
    queue: VecDeque<ActorId>,
}

impl Nodes {
    pub(super) fn new(nodes: Vec<Hosted>) -> Self {
        let mut nodes = Self { nodes, queue: VecDeque::new() };
        (0..nodes.count()).for_each(|place| nodes.queue_all(place));
        nodes
    }

    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Hosted> {
        self.nodes.iter()
    }

    pub fn at(&self, place: usize) -> &Hosted {
        &self.nodes[place]
    }

    pub(super) fn at_mut(&mut self, place: usize) -> &mut Hosted {
        &mut self.nodes[place]
    }

    pub fn life(&self, actor: ActorId) -> u32 {
        self.at(actor.place).children[actor.role as usize].life
    }

    fn child(&mut self, actor: ActorId) -> &mut Child {
        &mut self.nodes[actor.place].children[actor.role as usize]
    }

    /// The actor's mailbox, unless its node is down. The actor is queued for a step.
    pub(super) fn mailbox(&mut self, actor: ActorId) -> Option<&mut Mailbox> {
        if self.at(actor.place).is_down() {
            return None;
        }
        if !std::mem::replace(&mut self.child(actor).queued, true) {
            self.queue.push_back(actor);
        }
        Some(&mut self.child(actor).mailbox)
    }

    /// Restarts or resumes what is due, and gives each actor a step.
    pub fn attend(&mut self, place: usize, now: Duration, outputs: &mut VecDeque<Output>) {
        self.nodes[place].attend(now, outputs);
        self.queue_all(place);
    }

    fn queue_all(&mut self, place: usize) {
        ORDER.into_iter().for_each(|role| _ = self.mailbox(ActorId { place, role }));
    }

    pub fn is_dry(&self) -> bool {
        self.queue.is_empty()
    }

    /// The next actor that can take a step, with its mail. The others keep theirs.
    pub fn next_step(&mut self, now: Duration) -> Option<Order> {
        loop {
            let actor = self.queue.pop_front()?;
            let can_step = self.at(actor.place).can_step(actor.role);
            let child = self.child(actor);
            child.queued = false;
            if can_step {
                let (mail, failpoint) = (std::mem::take(&mut child.mailbox), child.failpoint(now));
                return Some(Order { actor, life: child.life, mail, failpoint });
            }
        }
    }
}
