//! Who a request is from, and what one client may hold of what all clients share.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::limits;
use crate::locking::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Caller {
    /// It has shown the token.
    Operator,
    At(IpAddr),
}

impl Caller {
    /// One machine may have a whole IPv6 network of 64 bits.
    pub fn at(address: IpAddr) -> Self {
        Self::At(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

/// Each caller may hold half of the total. The operator's half is beside that total.
pub(super) struct Shares {
    pub total: usize,
    held: Mutex<BTreeMap<Caller, usize>>,
}

/// Given back when dropped.
pub(super) struct Share {
    of: Arc<Shares>,
    caller: Caller,
    amount: usize,
}

impl Shares {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, held: Mutex::default() })
    }

    pub fn none(self: &Arc<Self>, caller: Caller) -> Share {
        Share { of: self.clone(), caller, amount: 0 }
    }

    pub fn held(&self) -> usize {
        lock(&self.held).values().sum()
    }
}

impl Share {
    /// Returns whether there was room for so much in all.
    pub fn grow_to(&mut self, amount: usize) -> bool {
        let Some(more @ 1..) = amount.checked_sub(self.amount) else { return true };
        let (mut held, total) = (lock(&self.of.held), self.of.total);
        let of = |caller| held.get(&caller).copied().unwrap_or(0);
        let public = held.values().sum::<usize>() - of(Caller::Operator);
        let fits = of(self.caller) + more <= total / 2
            && (self.caller == Caller::Operator || public + more <= total);
        if fits {
            *held.entry(self.caller).or_default() += more;
            self.amount = amount;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut held = lock(&self.of.held);
        held.entry(self.caller).and_modify(|amount| *amount -= self.amount);
        held.retain(|_, amount| *amount > 0);
    }
}

/// How many transfers each client has lately had accepted. The counts halve as time passes.
pub(super) struct Appetites(Mutex<(Instant, BTreeMap<Caller, usize>)>);

impl Appetites {
    pub fn new() -> Self {
        Self((Instant::now(), BTreeMap::new()).into())
    }

    /// Adds to the caller's count, and gives it. One that finds no room counts as the largest.
    pub fn add(&self, caller: Caller, more: usize) -> usize {
        let (halved_at, counts) = &mut *lock(&self.0);
        let halvings = halved_at.elapsed().div_duration_f64(limits::APPETITE_HALF_LIFE) as u32;
        if halvings > 0 {
            *halved_at = Instant::now();
            counts.values_mut().for_each(|count| *count = count.unbounded_shr(halvings));
            counts.retain(|_, count| *count > 0);
        }
        if counts.len() >= limits::APPETITES && !counts.contains_key(&caller) {
            return usize::MAX;
        }
        let count = counts.entry(caller).or_default();
        *count += more;
        *count
    }
}
