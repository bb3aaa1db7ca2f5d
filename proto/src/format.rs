//! Which rules a chain follows. A chain keeps the format of its genesis for life, and every choice
//! between formats is made here.

use crate::guards::guards;

/// The newest version of headers, the genesis and everything that is hashed or signed.
pub const FORMAT_VERSION: u16 = 2;

/// Added to the version of a chain whose leaders are drawn from all members alike.
pub(crate) const UNIFORM_LEADERS: u16 = 256;

#[derive(Clone, Copy)]
pub(crate) struct Format(pub u16);

impl Format {
    pub fn is_known(self) -> bool {
        (1..=FORMAT_VERSION).contains(&self.0) || self.0 == FORMAT_VERSION + UNIFORM_LEADERS
    }

    /// Blocks record who has voted, and leaders are drawn from those members, a term at a time.
    pub fn keeps_an_active_set(self) -> bool {
        (2..UNIFORM_LEADERS).contains(&self.0)
    }

    /// Checkpoints and later committees' headers pin the batches and headers in flight.
    pub fn pins_what_is_owed(self) -> bool {
        self.0 >= 2
    }

    /// A snapshot's accounts are hashed as a tree, so that a checkpoint hashes only what has changed.
    pub fn hashes_accounts_by_page(self) -> bool {
        self.0 >= 2
    }

    /// A block that rests on a retired committee's word is invalid. In format 1 it is valid, since
    /// the chain may hold one, and only gets no honest vote.
    pub fn refuses_retired_keys(self) -> bool {
        self.0 >= 2 && guards().retired_batches_need_pins
    }

    /// A decision takes the requests that were recorded by the decision before it. In format 1 it
    /// takes later ones too, so honest members record requests only where it does not.
    pub fn fixes_requests_an_epoch_ahead(self) -> bool {
        self.0 >= 2
    }
}
