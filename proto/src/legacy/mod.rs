//! Formats 1 and 2. No new block has them, but a chain may hold some, so this is what it takes to
//! get from one such block to the state after it. A quorum has certified it, so the rules that only
//! refused a block are not repeated.

mod cuckoo;
mod election;
mod snapshot;

use std::sync::Arc;

pub use cuckoo::place;
pub(crate) use election::candidates;
pub(crate) use snapshot::{account_parts, covers, part_hash};

use crate::error::require;
use crate::genesis::Settings;
use crate::ledger::execute::{Outcome, Proposer};
use crate::{BeaconMetadata, Block, Body, Executed, Genesis, Hash, Header, Invalid, Rules, State};

/// Format 2, with leaders drawn from all members alike.
const UNIFORM_LEADERS: u16 = 258;

/// None unless this is an earlier format.
pub(crate) fn settings(version: u16) -> Option<Settings> {
    let uniform_leaders = version == UNIFORM_LEADERS;
    matches!(version, 1 | 2 | UNIFORM_LEADERS)
        .then(|| Settings { uniform_leaders, ..Settings::default() })
}

/// In format 1 a state root does not cover the batches and headers in flight.
pub(crate) fn pins_what_is_owed(header: &Header) -> bool {
    header.version != 1
}

/// In format 2, `sent_before_epoch` may go on with four words of a pin, and then with an even number
/// of words of the active set, and that number.
fn words(header: &Header) -> Option<(&[u64], &[u64])> {
    let words = header.split_numbers().1;
    Some(match words.split_last().filter(|_| words.len() % 2 == 1) {
        Some((count, rest)) => rest.split_at(rest.len().checked_sub((*count).try_into().ok()?)?),
        None => (words, &[][..]),
    })
}

/// The root over the headers of earlier committees whose batches are not acknowledged yet.
pub(crate) fn pin(header: &Header) -> Option<Hash> {
    let words: &[u64; 4] = words(header)?.0.try_into().ok()?;
    Some(Hash(std::array::from_fn(|byte| words[byte / 8].to_be_bytes()[byte % 8])))
}

/// Runs a body in its parent's format.
pub(crate) fn apply(
    rules: &Rules,
    parent: &State,
    proposer @ (slot, ..): Proposer,
    (body, body_hash): (&Body, Hash),
) -> Result<Outcome, Invalid> {
    let (head, height) = (parent.head(), parent.height().next());
    require(settings(head.version).is_some(), Invalid::Header("an earlier format"))?;
    rules.check_limits(body)?;
    let mut metadata = rules.take_in_extras(parent, &body.extras)?;
    metadata.election_seed = head.seed_for(metadata.election_seed, height.next(), slot.next());
    // In format 1 a decision takes the requests up to the beacon's own closing height.
    let closing = BeaconMetadata::closing_height(rules.params(), metadata.epoch_start);
    if head.version == 1 && (metadata.handover.is_some() || height < closing) {
        metadata.beacon.iter_mut().for_each(BeaconMetadata::mark_requests_due);
    }
    let mut outcome = rules.run(parent, metadata, (head.version, proposer), (body, body_hash))?;
    let Outcome { header, metadata, owed, .. } = &mut outcome;
    let pin = owed.outbox(|epoch, _| epoch < header.epoch && pins_what_is_owed(head)).root();
    let pin = pin.iter().flat_map(|root| root.0.as_chunks().0).copied().map(u64::from_be_bytes);
    header.sent_before_epoch.extend(pin);
    header.sent_before_epoch.extend(election::words(&rules.active_set(
        parent,
        metadata,
        &body.extras,
    )?));
    Ok(rules.close(parent, outcome))
}

#[doc(hidden)]
impl Rules<'_> {
    /// Like [`Self::seal`], in the parent's earlier format. For tests of what users have stored.
    pub fn seal_as_before(
        &self,
        parent: &State,
        proposer: Proposer,
        body: Body,
    ) -> Result<Arc<Executed>, Invalid> {
        let outcome = apply(self, parent, proposer, (&body, body.hash()))?;
        Ok(self.keep(Arc::new(Block::sealed(outcome.header.clone(), body, Vec::new())), outcome))
    }
}

impl Genesis {
    /// What earlier releases made of the same settings.
    #[doc(hidden)]
    pub fn in_earlier_formats(&self) -> Vec<Self> {
        // Format 1 drew its leaders uniformly, whatever the setting.
        let own = self.settings();
        let plain = Settings { uniform_leaders: false, ..own.clone() };
        let fits = |version: &u16| {
            settings(*version).as_ref() == Some(if *version == 1 { &plain } else { &own })
        };
        let of = |version| Self { version, accounts: self.funded().to_vec(), ..self.clone() };
        [2, UNIFORM_LEADERS, 1].into_iter().filter(fits).map(of).collect()
    }

    /// Whether, from the first block on, a decision takes only the joins and leaves that were recorded
    /// by the one before it.
    pub fn fixes_requests_an_epoch_ahead(&self) -> bool {
        self.version != 1
    }
}
