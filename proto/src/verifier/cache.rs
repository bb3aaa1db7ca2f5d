//! A bounded memo.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::Hash;

/// Holds two generations of at most `capacity` entries; when the young one fills, the old one goes.
pub(super) struct Cache<K, V> {
    capacity: usize,
    generations: RefCell<[HashMap<K, V>; 2]>,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, generations: RefCell::default() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.generations.borrow().iter().find_map(|generation| generation.get(key)).cloned()
    }

    pub fn insert(&self, key: K, value: V) {
        if self.capacity == 0 {
            return;
        }
        let [young, old] = &mut *self.generations.borrow_mut();
        if young.len() >= self.capacity {
            *old = std::mem::take(young);
        }
        young.insert(key, value);
    }

    pub fn remember(&self, key: K, compute: impl FnOnce() -> V) -> V {
        self.get(&key).unwrap_or_else(|| {
            let value = compute();
            self.insert(key, value.clone());
            value
        })
    }
}
