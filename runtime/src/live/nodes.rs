//! The host's nodes, and the queue of their actors that have something to do.

use std::collections::VecDeque;
use std::time::Duration;

use actix::Addr;
use spchain_actors::Role;

use super::mailbox::Mailbox;
use super::shell::Shell;
use super::supervisor::{Child, Supervisor};

#[derive(Clone, Copy)]
pub(super) struct ActorId {
    /// The node's place in the bundle.
    pub place: usize,
    pub role: Role,
}

pub(super) struct Nodes {
    supervisors: Vec<Supervisor>,
    /// Holds no actor twice. A message for a group queues its members side by side, so their
    /// answers fall into one flush and coalesce.
    queue: VecDeque<ActorId>,
}

impl Nodes {
    pub fn new(supervisors: Vec<Supervisor>) -> Self {
        let mut nodes = Self { supervisors, queue: VecDeque::new() };
        (0..nodes.count()).for_each(|place| nodes.attend(place, Duration::ZERO));
        nodes
    }

    pub fn count(&self) -> usize {
        self.supervisors.len()
    }

    pub fn at(&self, place: usize) -> &Supervisor {
        &self.supervisors[place]
    }

    pub fn at_mut(&mut self, place: usize) -> &mut Supervisor {
        &mut self.supervisors[place]
    }

    pub fn life(&self, actor: ActorId) -> u32 {
        self.at(actor.place).children[actor.role as usize].life
    }

    fn child(&mut self, actor: ActorId) -> &mut Child {
        &mut self.supervisors[actor.place].children[actor.role as usize]
    }

    /// The actor's mailbox, unless its node is down. The actor is queued for a step.
    pub fn mailbox(&mut self, actor: ActorId) -> Option<&mut Mailbox> {
        if self.at(actor.place).is_down() {
            return None;
        }
        if !std::mem::replace(&mut self.child(actor).queued, true) {
            self.queue.push_back(actor);
        }
        Some(&mut self.child(actor).mailbox)
    }

    /// Lets the node's supervisor restart or resume what is due, and gives each actor a step.
    pub fn attend(&mut self, place: usize, now: Duration) {
        self.supervisors[place].attend(now);
        Role::ALL.into_iter().for_each(|role| _ = self.mailbox(ActorId { place, role }));
    }

    pub fn is_dry(&self) -> bool {
        self.queue.is_empty()
    }

    /// The next actor that can take a step, with its mail. The others keep theirs.
    pub fn next_step(&mut self) -> Option<(ActorId, Addr<Shell>, Mailbox)> {
        loop {
            let actor = self.queue.pop_front()?;
            let can_step = self.at(actor.place).can_step(actor.role);
            let child = self.child(actor);
            child.queued = false;
            if let Some(shell) = child.shell.clone().filter(|_| can_step) {
                return Some((actor, shell, std::mem::take(&mut child.mailbox)));
            }
        }
    }
}
