//! Follows each shard's chain from the genesis, or from a snapshot where blocks were pruned.

mod handover;
mod states;
mod step;

use std::collections::HashSet;

use anyhow::Result;
use spchain_proto::{Epoch, Hash, Header, Height, ShardId, ShortId, Signature, State, Verifier};

use self::handover::Handover;
use super::blocks::CheckedBlock;
use super::certificates::Certificates;
use super::credits::Credits;
use super::epochs::Epochs;
use super::tally::{Kind, Tally};
use super::{AuditReport, Balances, Options, Stores};

/// A shard after the blocks replayed so far.
struct Chain {
    head: Header,
    /// Before format 3: the seed that draws the next block's leader.
    election_seed: Signature,
    /// The next block's epoch, and that epoch's first height.
    epoch: Epoch,
    epoch_start: Height,
    /// By other shard: the last batch numbers.
    sent: Vec<u64>,
    credited: Vec<u64>,
    balances: Balances,
    handover: Handover,
}

impl Chain {
    fn starting_at(state: &State) -> Self {
        let (head, metadata) = (state.head(), state.metadata());
        Self {
            head: head.clone(),
            election_seed: metadata.election_seed,
            epoch: metadata.epoch,
            epoch_start: metadata.epoch_start,
            sent: head.sent.clone(),
            credited: head.credited.clone(),
            balances: Balances::of(state),
            handover: Handover::starting_at(state),
        }
    }
}

pub(super) struct Replay<'a> {
    stores: &'a Stores,
    verifier: &'a Verifier,
    certificates: &'a Certificates<'a>,
    tally: &'a Tally,
    running: bool,
    epochs: Epochs,
    credits: Credits,
    /// The transfers that were reported complete, and are not credited so far.
    awaited: HashSet<ShortId>,
    /// The sum of the shards' balances, modulo 2¹²⁸.
    supply: u128,
    /// How far the sum of some host's stored accounts of this shard is from the replay's.
    stored_excess: i128,
    lowest_epoch: Epoch,
    /// Whether something that is lost keeps the replay from a shard's end.
    is_stuck: bool,
    report: AuditReport,
}

impl<'a> Replay<'a> {
    pub fn new(
        stores: &'a Stores,
        verifier: &'a Verifier,
        certificates: &'a Certificates<'a>,
        epochs: Epochs,
        options: Options,
    ) -> Self {
        Self {
            stores,
            verifier,
            certificates,
            tally: certificates.tally,
            running: options.running,
            epochs,
            credits: Credits::default(),
            awaited: options.completed.iter().map(ShortId::of).collect(),
            supply: 0,
            stored_excess: 0,
            lowest_epoch: Epoch(u64::MAX),
            is_stuck: stores.lost_decisions().next().is_some(),
            report: AuditReport { hosts: stores.archives.len(), ..AuditReport::default() },
        }
    }

    /// `blocks` are all that any host holds of the shard, in order.
    pub fn shard(
        &mut self,
        shard: ShardId,
        blocks: impl Iterator<Item = Result<Option<CheckedBlock>>>,
    ) -> Result<()> {
        let mut chain = Chain::starting_at(self.verifier.genesis_ledger(shard).state());
        let mut states = self.stores.state_heights(shard).into_iter().peekable();
        let mut highest = Height(0);
        self.report.replayed_from.push(0);
        for checked in blocks {
            let Some(checked) = checked? else { continue };
            highest = checked.block.header().height;
            while let Some(height) = states.next_if(|height| *height < highest) {
                self.visit_states(&mut chain, height)?;
            }
            self.take_note_of(&checked);
            if highest == chain.head.height.next() {
                self.step(&mut chain, &checked);
            }
        }
        states.try_for_each(|height| self.visit_states(&mut chain, height))?;
        if !self.stores.lost_blocks(shard).is_empty() {
            self.is_stuck |= chain.head.height < self.stores.reached(shard);
        } else if chain.head.height < highest {
            let reached = chain.head.height;
            let finding =
                format!("no host holds what shard {shard} needs to go on from height {reached}");
            self.tally.find(Kind::Missing, finding);
        }
        self.close(shard, &chain);
        Ok(())
    }

    fn await_no_more(&mut self, transfer: &Hash) {
        if !self.awaited.is_empty() {
            self.awaited.remove(&ShortId::of(transfer));
        }
    }

    fn close(&mut self, shard: ShardId, chain: &Chain) {
        for other in ShardId::all(self.verifier.shards()).filter(|other| *other != shard) {
            self.credits.pair(shard, other).sent = chain.sent[other.index()];
            self.credits.pair(other, shard).credited = chain.credited[other.index()];
        }
        let excess = std::mem::take(&mut self.stored_excess);
        self.supply = self.supply.wrapping_add(chain.balances.total()).wrapping_add_signed(excess);
        self.lowest_epoch = self.lowest_epoch.min(chain.epoch);
        let (report, height) = (&mut self.report, chain.head.height.0);
        report.heights.push(height);
        report.slots_final += height;
        report.transfers_debited = report.transfers_debited.saturating_add(chain.balances.debits());
    }

    pub fn finish(self) -> AuditReport {
        let Self { stores, verifier, tally, mut report, .. } = self;
        match self.credits.settle(self.running, tally) {
            _ if self.is_stuck => tally
                .note("what is lost keeps the supply and the credits from being checked".into()),
            Some(on_the_way) => {
                let supply = self.supply.wrapping_add(on_the_way.amount);
                let at_genesis = stores.genesis.supply().unwrap_or_default();
                report.supply_delta = supply.wrapping_sub(at_genesis).cast_signed();
                report.transfers_credited =
                    report.transfers_debited.wrapping_sub(on_the_way.receipts);
            }
            None => tally.note("the copies lie too far apart in time to check the supply".into()),
        }
        if report.supply_delta != 0 {
            let finding = format!("the supply is off by {}", report.supply_delta);
            tally.find(Kind::Supply, finding);
        }
        let whole = report.replayed_from.iter().all(|height| *height == 0);
        if !whole && tally.count(Kind::Lost) == 0 {
            let cause = if stores.are_all { "were pruned" } else { "were pruned or are elsewhere" };
            tally.note(format!("old blocks {cause}, so the replay starts from snapshots"));
        }
        if let Some(id) = self.awaited.iter().min() {
            let count = self.awaited.len();
            match whole {
                true => tally.find(
                    Kind::Missing,
                    format!("{count} transfers were reported complete and are not credited, such as {id}…"),
                ),
                false => tally.note(format!("{count} completed transfers are in no block that is kept")),
            }
        }
        let absent = stores.genesis.hosts.len().saturating_sub(stores.archives.len());
        if absent > 0 {
            tally.note(format!("the stores of at least {absent} hosts are not here"));
        }
        report.epochs_recomputed =
            self.epochs.check_randomness(verifier, whole && !self.running, tally);
        report.epochs_completed = self.lowest_epoch.0;
        report.nodes_moved = self.epochs.nodes_moved(self.lowest_epoch);
        report.culprits = self.certificates.culprits(stores, verifier);
        if self.is_stuck {
            tally.keep_causes();
        }
        report.forks = tally.count(Kind::Fork);
        report.bad_certificates = tally.count(Kind::Certificate);
        (report.findings, report.notes) = (tally.findings(), tally.notes());
        report.verdict = if report.is_clean() { "pass" } else { "violation" };
        report
    }
}
