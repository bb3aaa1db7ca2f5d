//! The snapshots and ledgers that hosts stored, against the replay at their heights.

use std::fmt::Display;

use anyhow::Result;
use spchain_proto::{Address, Height, Invalid, Ledger, Part, Rules, ShardId, Snapshot};

use super::{Chain, Replay};
use crate::audit::tally::Kind;
use crate::audit::{Balances, blocks};

impl Replay<'_> {
    /// A replay that has not come this far goes on from a snapshot, if there is a sound one.
    pub(super) fn visit_states(&mut self, chain: &mut Chain, height: Height) -> Result<()> {
        let (shard, archives) = (chain.head.shard, &self.stores.archives);
        for archive in archives {
            let Some(snapshot) = archive.snapshot(shard, height)? else { continue };
            let place = archive.path().display();
            let place = format!("the snapshot of shard {shard}, height {height} in {place}");
            let (verdict, ledger) = (self.check_root(&snapshot), snapshot.ledger());
            match verdict {
                Err(reason) => self.tally.find(Kind::Balance, format!("{place}: {reason}")),
                Ok(()) if chain.head.height < height => {
                    *chain = Chain::starting_at(ledger.state());
                    self.report.replayed_from[shard.index()] = height.0;
                }
                Ok(()) => {}
            }
            self.compare(chain, &ledger, &place);
        }
        for archive in archives {
            if let Some(ledger) = archive.ledger(shard).filter(|one| one.state().height() == height)
            {
                let place = format!("the ledger of shard {shard} in {}", archive.path().display());
                // No header vouches for it, but that the blocks are lost is a finding already.
                if chain.head.height < height && self.tally.count(Kind::Lost) > 0 {
                    *chain = Chain::starting_at(ledger.state());
                    self.report.replayed_from[shard.index()] = height.0;
                }
                self.compare(chain, ledger, &place);
            }
        }
        Ok(())
    }

    /// Whether the state root of the snapshot's final header covers its metadata and all its accounts.
    fn check_root(&self, Snapshot { manifest, parts }: &Snapshot) -> Result<(), Invalid> {
        let rules = Rules { verifier: self.verifier, tables: &self.epochs.tables };
        manifest.check(rules)?;
        let accounts = (0..).zip(parts).filter(|(_, part)| matches!(***part, Part::Accounts(_)));
        if accounts.clone().count() != manifest.account_part_count() {
            return Err(Invalid::Snapshot("it lacks accounts"));
        }
        accounts.into_iter().try_for_each(|(index, part)| manifest.check_part(rules, index, part))
    }

    fn compare(&mut self, chain: &Chain, ledger: &Ledger, place: &dyn Display) {
        let (state, tally) = (ledger.state(), self.tally);
        self.check_proofs(ledger, place);
        if state.height() != chain.head.height {
            self.report.states_unreached += 1;
            return;
        }
        self.report.states_compared += 1;
        if *state.head() != chain.head {
            return tally
                .find(Kind::Block, format!("{place} ends in another block than the replay"));
        }
        if let Some((address, stored, replayed)) = chain.balances.first_difference(state) {
            let finding = format!(
                "{place} gives account {address} balance {} and nonce {}; the replay gives {} and {}",
                stored.balance, stored.nonce, replayed.balance, replayed.nonce
            );
            tally.find(Kind::Balance, finding);
            let excess = Balances::of(state).total().wrapping_sub(chain.balances.total());
            if excess.cast_signed().unsigned_abs() > self.stored_excess.unsigned_abs() {
                self.stored_excess = excess.cast_signed();
            }
        }
        let (metadata, numbers) =
            (state.metadata(), chain.sent.iter().copied().zip(chain.credited.iter().copied()));
        if !metadata.links.iter().map(|link| (link.sent, link.credited)).eq(numbers)
            || (metadata.epoch, metadata.election_seed) != (chain.epoch, chain.election_seed)
        {
            tally.find(
                Kind::Credit,
                format!("{place} has other batch numbers or another epoch than the replay"),
            );
        }
        let leads_to = |root| state.prove(Address::ZERO).account(Address::ZERO, root).is_some();
        if !state.head().accounts_root().is_none_or(leads_to) {
            tally.find(
                Kind::Balance,
                format!("{place} has accounts that its header does not commit to"),
            );
        }
        if !chain.handover.agrees_with(metadata) {
            let finding =
                format!("{place} has another Δ or other waiting requests than the replay");
            tally.find(Kind::Epoch, finding);
        }
    }

    /// Its certificates, and that it still holds each batch that was not acknowledged.
    fn check_proofs(&mut self, ledger: &Ledger, place: &dyn Display) {
        let (verifier, certificates, shard) =
            (self.verifier, self.certificates, ledger.state().shard());
        for header in ledger.head().into_iter().chain(ledger.unrecorded(Height(0))) {
            certificates.check(verifier, header, place);
        }
        for (destination, link) in
            ShardId::all(verifier.shards()).zip(&ledger.state().metadata().links)
        {
            let pair = self.credits.pair(shard, destination);
            pair.acknowledged = pair.acknowledged.max(link.acknowledged);
            for batch in ledger.outbox(destination, 0) {
                let sum = blocks::batch(verifier, certificates, batch, place);
                self.credits.see((shard, destination, batch.number()), sum, place, self.tally);
            }
            let held = ledger.outbox(destination, 0).map(|batch| batch.number());
            if !held.eq(link.acknowledged.saturating_add(1)..=link.sent) {
                let finding = format!("{place} lacks batches that it owes shard {destination}");
                self.tally.find(Kind::Credit, finding);
            }
        }
    }
}
