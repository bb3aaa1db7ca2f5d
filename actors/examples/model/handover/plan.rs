//! What a block holds, in words that do not depend on hashes.

use std::fmt;
use std::sync::Arc;

use spchain_proto::*;

use super::forgery::{Forger, Forgery};
use super::shard::Shard;

/// Headers are the other shard's, and go by their heights.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    pub shard: usize,
    pub pays: bool,
    pub headers: Vec<u8>,
    /// By their numbers.
    pub batches: Vec<u64>,
    /// One more header, to whose outbox root the batches have their paths.
    pub voucher: Option<u8>,
    pub takes_decision: bool,
    pub ends_epoch: bool,
    /// With the epoch of the keys.
    pub forgery: Option<(Forgery, Epoch)>,
}

impl Plan {
    pub fn body(&self, own: &Shard, other: &Shard) -> Body {
        let (state, mut extras) = (own.state(), Extras::default());
        let epoch = state.metadata().epoch;
        let voucher = self.voucher.filter(|height| !self.headers.contains(height));
        extras.headers =
            self.headers.iter().chain(&voucher).map(|one| other.head_at(*one)).collect();
        let with_path = |number: u64| {
            let batch = other.batches.get(number as usize - 1)?;
            let pinned =
                self.voucher.and_then(|one| other.past[usize::from(one)].state().pinned(batch));
            pinned.or_else(|| Some(Arc::clone(batch)))
        };
        extras.batches = self.batches.iter().copied().filter_map(with_path).collect();
        extras.decision =
            other.decisions.get(epoch.0 as usize).filter(|_| self.takes_decision).cloned();
        if self.ends_epoch {
            extras
                .reports
                .push(own.certify(epoch, Statement::delay(state.shard(), epoch, 1)).shared());
        }
        if let Some((forgery, keys)) = self.forgery {
            let real = with_path(own.link().credited + 1);
            let path = real.as_ref().map_or(&[][..], |one| &one.subtree_roots[one.roots().len()..]);
            Forger { source: other, victim: own, keys }.add(forgery, path, &mut extras);
        }
        Body { transfers: Vec::from_iter(self.pays.then(|| own.payment(1))), extras }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut parts = Vec::from_iter(self.pays.then(|| "a payment".to_owned()));
        parts.extend(self.headers.iter().map(|height| format!("header {height}")));
        parts.extend(self.batches.iter().map(|number| format!("batch {number}")));
        parts.extend(self.voucher.map(|height| format!("paths to header {height}")));
        parts.extend(self.takes_decision.then(|| "the decision".to_owned()));
        parts.extend(self.ends_epoch.then(|| "the epoch's end".to_owned()));
        parts.extend(self.forgery.map(|(what, keys)| format!("a FORGED {what:?} of epoch {keys}")));
        let content = if parts.is_empty() { "nothing".to_owned() } else { parts.join(", ") };
        write!(formatter, "shard {}: {content}", self.shard)
    }
}
