//! What a panic in the middle of a step leaves behind, and how it is mended.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

use spchain_proto::{Epoch, ShardId};

use super::{Host, Replica};
use crate::{Effect, Write};

/// The one way to a [`Replica`]. Like a mutex, it notes a panic during a change.
#[derive(Clone)]
pub(crate) struct Shared(Rc<(RefCell<Replica>, Cell<bool>)>);

pub(crate) struct Change<'a> {
    replica: RefMut<'a, Replica>,
    torn: &'a Cell<bool>,
}

impl Shared {
    pub(super) fn new(replica: Replica) -> Self {
        Self(Rc::new((replica.into(), false.into())))
    }

    pub fn read(&self) -> Ref<'_, Replica> {
        self.0.0.borrow()
    }

    pub fn change(&self) -> Change<'_> {
        Change { replica: self.0.0.borrow_mut(), torn: &self.0.1 }
    }
}

impl Deref for Change<'_> {
    type Target = Replica;

    fn deref(&self) -> &Replica {
        &self.replica
    }
}

impl DerefMut for Change<'_> {
    fn deref_mut(&mut self) -> &mut Replica {
        &mut self.replica
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        self.torn.update(|torn| torn || std::thread::panicking());
    }
}

/// How many more points a step may pass, and what happens then.
pub(super) type Failpoint = (u32, fn() -> !);

impl Host {
    /// Call it after a step has panicked, before any other runs. Each replica that the step was
    /// changing is made anew from the store. Returns their shards.
    pub fn recover(&self, effects: &mut Vec<Effect>) -> Vec<ShardId> {
        let stored = Epoch(self.store.decisions().len() as u64);
        for decision in self.tables().decisions_after(stored) {
            self.store.write(Write::Decision(decision.clone()));
        }
        effects.push(Effect::Wake(self.nodes.borrow().iter().copied().collect()));
        let replicas = self.replicas.borrow().clone();
        let torn = replicas.into_iter().filter(|(_, shared)| shared.0.1.take());
        let rebuild = |(shard, shared): (ShardId, Shared)| {
            shared.change().rebuild(self);
            shard
        };
        torn.map(rebuild).collect()
    }

    /// For injecting panics. `blow` is called once the actors have passed so many points: sends,
    /// timers, notes and uses of the store. Returns what was left of the failpoint before.
    pub fn set_fuse(&self, failpoint: Option<(u32, fn() -> !)>) -> Option<u32> {
        self.failpoint.replace(failpoint).map(|(points, _)| points)
    }

    pub(crate) fn pass_point(&self) {
        match self.failpoint.take() {
            Some((0, blow)) => blow(),
            Some((points, blow)) => self.failpoint.set(Some((points - 1, blow))),
            None => {}
        }
    }
}
