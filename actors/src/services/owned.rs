//! Who may change a service, and what a panic leaves of it.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

/// Proof of running in a step of the actor whose message type is `M`.
pub(crate) trait Writer<M> {}

/// A service that every actor may read, and only those whose message type is `M` may write. Like a
/// mutex, it notes a panic during a change.
pub(crate) struct Owned<S, M> {
    service: RefCell<S>,
    is_torn: Cell<bool>,
    writer: PhantomData<M>,
}

/// What any actor may fill: all of it can be fetched or heard again, and no vote rests on it.
pub(crate) type Cache<S> = Owned<S, Anybody>;

pub(crate) enum Anybody {}

impl<S, M> Owned<S, M> {
    pub fn new(service: S) -> Self {
        Self { service: service.into(), is_torn: false.into(), writer: PhantomData }
    }

    pub fn read(&self) -> Ref<'_, S> {
        self.service.borrow()
    }

    pub fn write(&self, _: &impl Writer<M>) -> Change<'_, S> {
        self.change()
    }

    fn change(&self) -> Change<'_, S> {
        Change { service: self.service.borrow_mut(), is_torn: &self.is_torn }
    }

    /// Runs `rebuild` if a panic has torn the service, and says whether it did.
    pub(super) fn repair(&self, rebuild: impl FnOnce(&mut S)) -> bool {
        self.is_torn.take().then(|| rebuild(&mut self.change())).is_some()
    }
}

impl<S: Default, M> Default for Owned<S, M> {
    fn default() -> Self {
        Self::new(S::default())
    }
}

impl<S> Cache<S> {
    pub fn fill(&self) -> Change<'_, S> {
        self.change()
    }
}

pub(crate) struct Change<'a, S> {
    service: RefMut<'a, S>,
    is_torn: &'a Cell<bool>,
}

impl<S> Deref for Change<'_, S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.service
    }
}

impl<S> DerefMut for Change<'_, S> {
    fn deref_mut(&mut self) -> &mut S {
        &mut self.service
    }
}

impl<S> Drop for Change<'_, S> {
    fn drop(&mut self) {
        self.is_torn.update(|torn| torn || std::thread::panicking());
    }
}
