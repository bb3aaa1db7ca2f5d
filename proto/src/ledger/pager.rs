//! Where pages of accounts are kept: in memory up to a bound, and past it on a shelf.

use std::borrow::Cow;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// Room outside the memory. Nothing on it need outlast the process.
pub trait Shelf: Send + Sync + RefUnwindSafe {
    /// Returns whether it took the page. One that it does not take stays in memory.
    fn put(&self, number: u64, page: &[u8]) -> bool;

    /// Panics if the page is lost, since no block can be run without it.
    fn get(&self, number: u64) -> Vec<u8>;

    fn remove(&self, number: u64);
}

/// Shared by all versions of all ledgers of a host. The default keeps everything in memory.
///
/// A page never moves. A change makes a new one, which gets the room that old ones have freed, so
/// memory comes to hold the accounts that were written last.
#[derive(Clone, Default)]
pub struct Pager(Option<Arc<Bound>>);

struct Bound {
    most_bytes: usize,
    held_bytes: AtomicUsize,
    shelved: AtomicU64,
    shelf: Box<dyn Shelf>,
}

impl Pager {
    pub fn new(memory_bytes: usize, shelf: impl Shelf + 'static) -> Self {
        let (held_bytes, shelved) = Default::default();
        let shelf = Box::new(shelf);
        Self(Some(Arc::new(Bound { most_bytes: memory_bytes, held_bytes, shelved, shelf })))
    }

    pub(crate) fn is_bounded(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn keep(&self, bytes: Vec<u8>) -> Kept {
        let Some(bound) = &self.0 else { return Kept::Memory(bytes.into(), None) };
        if bound.held_bytes.load(Relaxed) + bytes.len() > bound.most_bytes {
            let number = bound.shelved.fetch_add(1, Relaxed);
            if bound.shelf.put(number, &bytes) {
                return Kept::Shelved(number, Share(bound.clone()));
            }
        }
        bound.held_bytes.fetch_add(bytes.len(), Relaxed);
        Kept::Memory(bytes.into(), Some(Share(bound.clone())))
    }
}

pub(crate) struct Share(Arc<Bound>);

/// One page's bytes.
pub(crate) enum Kept {
    Memory(Box<[u8]>, Option<Share>),
    Shelved(u64, Share),
}

impl Kept {
    pub fn read(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Memory(bytes, _) => Cow::Borrowed(bytes),
            Self::Shelved(number, Share(bound)) => Cow::Owned(bound.shelf.get(*number)),
        }
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        match self {
            Self::Memory(_, None) => {}
            Self::Memory(bytes, Some(Share(bound))) => {
                bound.held_bytes.fetch_sub(bytes.len(), Relaxed);
            }
            Self::Shelved(number, Share(bound)) => bound.shelf.remove(*number),
        }
    }
}
