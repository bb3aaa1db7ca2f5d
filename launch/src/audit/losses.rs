//! What was final and is no longer in the stores: in one of them, or in any.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;
use spchain_proto::{Block, Height, ShardId, wire};
use spchain_runtime::store::{Archive, ShardCondition, name_blocks};

use super::Stores;
use super::tally::{Kind, Tally};

impl Stores {
    fn conditions_of(&self, shard: ShardId) -> impl Iterator<Item = (&Archive, &ShardCondition)> {
        let all = self.archives.iter().zip(&self.conditions);
        all.filter_map(move |(archive, condition)| Some((archive, condition.shards.get(&shard)?)))
    }

    /// How far a shard is known to have been final, by the stores or by the launcher.
    pub fn reached(&self, shard: ShardId) -> Height {
        let stored = self.conditions_of(shard).map(|(_, one)| one.reached);
        stored.chain(self.marks.of(shard).map(|mark| mark.height)).max().unwrap_or_default()
    }

    fn pruned(&self, shard: ShardId) -> Height {
        self.conditions_of(shard).map(|(_, one)| one.pruned).max().unwrap_or_default()
    }

    /// The stretches of which no host holds a block, up to how far the shard was final.
    fn gaps(&self, shard: ShardId) -> Vec<RangeInclusive<Height>> {
        let (mut gaps, mut next) = (Vec::new(), Height(1));
        for height in self.heights(shard).chain([self.reached(shard).next()]) {
            gaps.extend((next < height).then(|| next..=Height(height.0 - 1)));
            next = height.next();
        }
        gaps
    }

    /// The final blocks that no host holds, and none has pruned. Where stores are absent, those may
    /// hold them, so only the word of a store that it had them counts.
    pub fn lost_blocks(&self, shard: ShardId) -> Vec<RangeInclusive<Height>> {
        let kept_from = self.pruned(shard).next();
        let lacking = self.conditions_of(shard).flat_map(|(_, one)| one.lacking.clone());
        // A copy may have a snapshot from a host that was copied before it had those blocks.
        let marked = self.marks.of(shard).map(|mark| mark.height).max().unwrap_or_default();
        let sure = if self.are_copies { marked } else { self.reached(shard) };
        let unlisted = self.conditions_of(shard).map(|(_, one)| one.unlisted).max();
        let all = unlisted.unwrap_or_default().next()..=sure;
        let mut owed = Vec::from_iter(lacking.chain(self.are_all.then_some(all)));
        owed.sort_by_key(|range| *range.start());
        let mut lost = Vec::<RangeInclusive<Height>>::new();
        for gap in self.gaps(shard) {
            for range in &owed {
                let next = lost.last().map_or(kept_from, |last| last.end().next());
                let both = next.max(*gap.start()).max(*range.start())..=*gap.end().min(range.end());
                lost.extend((!both.is_empty()).then_some(both));
            }
        }
        lost
    }

    /// A sentence on each.
    pub fn lost_decisions(&self) -> impl Iterator<Item = String> {
        let held = self.decisions();
        let lacking = self.conditions.iter().flat_map(|one| &one.lacking_decisions);
        let lost = BTreeSet::from_iter(lacking.filter(|epoch| !held.contains_key(epoch)));
        lost.into_iter().map(|epoch| {
            format!(
                "no host holds the decision on epoch {epoch}; a resume makes it again if the \
                 blocks before it are kept"
            )
        })
    }

    /// Whether some stored state is past all of the shard's lost blocks.
    pub fn has_balances(&self, shard: ShardId) -> bool {
        self.state_heights(shard).last() >= self.lost_blocks(shard).last().map(|lost| lost.end())
    }

    /// A sentence on the shard's lost blocks, if it has any, and on whether its balances outlive them.
    pub fn loss(&self, shard: ShardId) -> Option<String> {
        let (lost, reached) = (self.lost_blocks(shard), self.reached(shard));
        lost.first()?;
        let rest = match self.has_balances(shard) {
            true => "a stored state past that still has the balances",
            false => "the balances past that are lost",
        };
        let blocks = name_blocks(&lost);
        Some(format!(
            "shard {shard} was final up to height {reached}, and no host holds its {blocks}; {rest}"
        ))
    }
}

/// A run may end while a host still fetches what others hold, so there that is no finding.
pub(super) fn find(stores: &Stores, is_of_run: bool, tally: &Tally) -> Result<()> {
    let lacks = |store: &Path, what: &str| {
        let store = store.display();
        let text = format!("{store} has lost the {what}; its host asks the others when it runs");
        if is_of_run { tally.note(text) } else { tally.find(Kind::Damage, text) }
    };
    stores.lost_decisions().for_each(|finding| tally.find(Kind::Lost, finding));
    for shard in ShardId::all(stores.genesis.shard_count()) {
        stores.loss(shard).into_iter().for_each(|finding| tally.find(Kind::Lost, finding));
        find_replaced(stores, shard, tally)?;
        let gaps = stores.gaps(shard);
        for (archive, condition) in stores.conditions_of(shard) {
            // Blocks come back from the highest down.
            let is_held_elsewhere =
                |range: &&RangeInclusive<Height>| !gaps.iter().any(|gap| gap.contains(range.end()));
            let lacking =
                Vec::from_iter(condition.lacking.iter().filter(is_held_elsewhere).cloned());
            if !lacking.is_empty() {
                lacks(archive.path(), &format!("{} of shard {shard}", name_blocks(&lacking)));
            }
        }
    }
    for (archive, condition) in stores.archives.iter().zip(&stores.conditions) {
        if let Some(epoch) = condition.lacking_decisions.first() {
            lacks(archive.path(), &format!("decision on epoch {epoch}"));
        }
    }
    Ok(())
}

/// A chain that was lost and began anew may have grown as long as it was.
fn find_replaced(stores: &Stores, shard: ShardId, tally: &Tally) -> Result<()> {
    for mark in stores.marks.of(shard) {
        let copies = stores.copies(shard, mark.height).collect::<Result<Vec<_>>>()?;
        let blocks =
            copies.iter().filter_map(|(_, copy)| wire::decode::<Block>(&copy.encoded).ok());
        let mut hashes = Vec::from_iter(blocks.map(|block| block.hash()));
        if hashes.is_empty() {
            // It may be pruned by now, and then only the launcher has seen it.
            hashes.extend(
                stores
                    .marks
                    .of(shard)
                    .filter(|it| it.height == mark.height)
                    .last()
                    .map(|it| it.hash),
            );
        }
        if let Some(other) = hashes.first().filter(|_| !hashes.contains(&mark.hash)) {
            let (height, hash) = (mark.height, mark.hash);
            let finding = format!(
                "block {height} of shard {shard} was final as {hash}, and the chain has {other} in \
                 its place: the chain that was final is lost"
            );
            tally.find(Kind::Lost, finding);
        }
    }
    Ok(())
}
