//! Which blocks mention a transfer or an account, and which block credits a batch.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::Instant;

use anyhow::Result;
use rustc_hash::FxBuildHasher;
use spchain_proto::{Address, Epoch, Hash, Height, NodeId, ShardId};

use super::source::{Place, Sheet, Source};

/// What is kept of a block: 24 bytes for each transfer. A match of a mark is checked in the block.
pub(super) struct Entry {
    pub place: Place,
    pub hash: Hash,
    pub epoch: Epoch,
    pub leader: NodeId,
    pub transfers: usize,
    /// By shard: the last batch sent, and the last credited.
    pub sent: Box<[u64]>,
    pub credited: Box<[u64]>,
    /// Both sorted. An account has a mark for each of its transfers.
    ids: Box<[u64]>,
    accounts: Box<[u64]>,
}

pub(super) fn mark(bytes: &[u8]) -> u64 {
    FxBuildHasher.hash_one(bytes)
}

impl Entry {
    fn of(Sheet { header, debits, transfers, .. }: &Sheet) -> Self {
        let sorted = |mut marks: Vec<u64>| {
            marks.sort_unstable();
            marks.into_boxed_slice()
        };
        let others =
            debits.iter().filter(|one| one.recipient != one.sender).map(|one| one.recipient);
        let accounts = debits.iter().map(|one| one.sender).chain(others);
        Self {
            place: (header.shard, header.height),
            hash: header.hash(),
            epoch: header.epoch,
            leader: header.leader,
            transfers: *transfers,
            sent: header.sent[..].into(),
            credited: header.credited[..].into(),
            ids: sorted(debits.iter().map(|one| mark(&one.id.0)).collect()),
            accounts: sorted(accounts.map(|address| mark(&address.0)).collect()),
        }
    }

    /// The queue that holds it may be half empty.
    fn bytes(&self) -> usize {
        let words = self.sent.len() + self.credited.len() + self.ids.len() + self.accounts.len();
        2 * size_of::<Self>() + 8 * words
    }

    pub fn mentions(&self, address: Address) -> usize {
        let mark = mark(&address.0);
        self.accounts.partition_point(|one| *one <= mark)
            - self.accounts.partition_point(|one| *one < mark)
    }
}

#[derive(Default)]
struct Chain {
    /// Of consecutive heights.
    entries: VecDeque<Entry>,
    /// No host gave the block before the first. One that was down may do so the next time.
    is_refused: bool,
    /// There is no room for that block.
    is_cut: bool,
}

pub(super) struct Index {
    chains: Vec<Chain>,
    bytes: usize,
    budget: usize,
}

impl Index {
    pub fn new(shards: u32, budget: usize) -> Self {
        Self { chains: (0..shards).map(|_| Chain::default()).collect(), bytes: 0, budget }
    }

    /// Reads up to each shard's head and back towards its genesis, the shards in turn. Returns
    /// whether there is nothing more to read.
    pub fn extend(&mut self, source: &mut dyn Source, until: Instant) -> Result<bool> {
        let shards = ShardId::all(source.shards());
        let mut open = shards
            .map(|shard| Ok((shard, source.height(shard)?)))
            .collect::<Result<VecDeque<_>>>()?;
        self.chains
            .iter_mut()
            .zip(&open)
            .for_each(|(chain, (_, head))| chain.is_refused = head.0 == 0);
        let first_turn = open.len();
        for steps in 0.. {
            let Some(head) = open.pop_front() else { break };
            if steps >= first_turn && Instant::now() >= until {
                return Ok(false);
            }
            if self.step(source, head)? {
                open.push_back(head);
            }
        }
        Ok(true)
    }

    /// Returns whether it had a block to look for.
    fn step(&mut self, source: &mut dyn Source, (shard, head): Place) -> Result<bool> {
        let chain = &mut self.chains[shard.index()];
        let ends = chain.entries.front().zip(chain.entries.back());
        let (height, is_newer) = match ends.map(|(first, last)| (first.place.1, last.place.1)) {
            None if head.0 > 0 => (head, true),
            Some((_, last)) if last < head => (last.next(), true),
            Some((first, _)) if first.0 > 1 && !chain.is_cut && !chain.is_refused => {
                (Height(first.0 - 1), false)
            }
            _ => return Ok(false),
        };
        match source.block((shard, height))?.map(|sheet| Entry::of(&sheet)) {
            Some(entry) => {
                self.bytes += entry.bytes();
                if is_newer {
                    chain.entries.push_back(entry)
                } else {
                    chain.entries.push_front(entry)
                }
            }
            None if !is_newer => chain.is_refused = true,
            None if height == head => return Ok(false),
            // It was pruned while nobody asked.
            None => {
                self.bytes -= std::mem::take(chain).entries.iter().map(Entry::bytes).sum::<usize>()
            }
        }
        self.make_room();
        Ok(true)
    }

    /// Each shard keeps its head.
    fn make_room(&mut self) {
        while self.bytes > self.budget
            && let Some(longest) = self.chains.iter_mut().max_by_key(|chain| chain.entries.len())
            && longest.entries.len() > 1
        {
            self.bytes -= longest.entries.pop_front().map_or(0, |oldest| oldest.bytes());
            longest.is_cut = true;
        }
    }

    /// For a block that has turned out to be pruned.
    pub fn forget_through(&mut self, (shard, height): Place) {
        let chain = &mut self.chains[shard.index()];
        while let Some(oldest) = chain.entries.pop_front_if(|entry| entry.place.1 <= height) {
            self.bytes -= oldest.bytes();
        }
        chain.is_refused = true;
    }

    /// The transfers that a simulation did not record.
    pub fn unrecorded(&self) -> usize {
        self.all().map(|entry| entry.transfers.saturating_sub(entry.ids.len())).sum()
    }

    pub fn entries(&self, shard: ShardId) -> impl DoubleEndedIterator<Item = &Entry> {
        self.chains.get(shard.index()).into_iter().flat_map(|chain| &chain.entries)
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.chains.iter().flat_map(|chain| &chain.entries)
    }

    pub fn blocks(&self) -> usize {
        self.chains.iter().map(|chain| chain.entries.len()).sum()
    }

    /// Whether it goes back to the genesis, once all is read.
    pub fn is_whole(&self) -> bool {
        self.chains.iter().all(|chain| !chain.is_cut && !chain.is_refused)
    }

    pub fn place_of_block(&self, hash: Hash) -> Option<Place> {
        self.all().find(|entry| entry.hash == hash).map(|entry| entry.place)
    }

    pub fn may_debit(&self, transfer: Hash) -> Vec<Place> {
        let mark = mark(&transfer.0);
        self.all()
            .filter(|entry| entry.ids.binary_search(&mark).is_ok())
            .map(|entry| entry.place)
            .collect()
    }

    /// The block of `source` that sent this batch to `destination`.
    pub fn sender(&self, (source, destination): (ShardId, ShardId), batch: u64) -> Reached {
        self.first_to_reach(source, batch, |entry| entry.sent.get(destination.index()).copied())
    }

    /// The block of `destination` that credits it.
    pub fn creditor(&self, (source, destination): (ShardId, ShardId), batch: u64) -> Reached {
        self.first_to_reach(destination, batch, |entry| entry.credited.get(source.index()).copied())
    }

    fn first_to_reach(
        &self,
        shard: ShardId,
        batch: u64,
        count: impl Fn(&Entry) -> Option<u64>,
    ) -> Reached {
        let Some(Chain { entries, .. }) = self.chains.get(shard.index()) else {
            return Reached::NotYet;
        };
        let first = entries.partition_point(|entry| count(entry) < Some(batch));
        match entries.get(first).map(|entry| entry.place) {
            None => Reached::NotYet,
            Some((_, height)) if first == 0 && height.0 > 1 => Reached::By(height),
            Some((_, height)) => Reached::At(height),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reached {
    /// At this height or before it, where the index does not go.
    By(Height),
    At(Height),
    NotYet,
}
