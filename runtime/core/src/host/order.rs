//! What the core asks of a driver's actors.

use spchain_actors::Role;
use spchain_actors::internal::{Failpoint, Starter};

use super::mailbox::Mailbox;

/// A node that is not honest. It gets no job for its whole host, and its sends are not folded.
#[derive(Clone)]
pub struct Cast {
    pub name: &'static str,
    pub starter: Starter,
    /// If not, no message need be delivered to it.
    pub listens: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct ActorId {
    /// The node's place among its host's.
    pub place: usize,
    pub role: Role,
}

/// One step of one life of an actor, with everything that waited for it.
pub(crate) struct Order {
    pub actor: ActorId,
    pub life: u32,
    pub mail: Mailbox,
    pub failpoint: Option<Failpoint>,
}

/// What a driver holds of each actor: the actor itself, or its address.
pub(crate) struct Children<T>(Vec<[Option<(u32, T)>; Role::ALL.len()]>);

impl<T> Children<T> {
    pub fn new(nodes: usize) -> Self {
        Self((0..nodes).map(|_| Default::default()).collect())
    }

    /// Empty if the order is the first of a new life, which its supervisor must then start.
    pub fn slot(&mut self, order: &Order) -> &mut Option<(u32, T)> {
        let slot = &mut self.0[order.actor.place][order.actor.role as usize];
        slot.take_if(|(life, _)| *life != order.life);
        slot
    }
}
