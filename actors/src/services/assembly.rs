//! The bodies of the height being decided and of the next, from chunks to executed blocks.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Block, CheckedTransfer, Chunk, Coding, CompactBlock, Digest, Executed, Hash, Invalid, Rules,
    ShortId, Signers, State, Transfer,
};

use super::blocks::MAX_BLOCKS;
use super::mempool::Mempool;

/// Of the offered transfers with one short id, so many are looked at. More only come as a flood.
const MOST_ALIKE: usize = 16;

#[derive(Default)]
pub(crate) struct Assemblies {
    assemblies: VecDeque<Assembly>,
}

/// One digest's body. The same root may come with another block hash, length or parent from a
/// Byzantine leader, so all are in the key.
struct Assembly {
    key: Key,
    coding: Coding,
    stage: Stage,
}

enum Stage {
    Chunks { have: Signers, chunks: Vec<Arc<Chunk>> },
    Transfers(Filling),
    Invalid(Invalid),
}

struct Filling {
    compact_block: Arc<CompactBlock>,
    /// Places of the compact block that the mempool lacked when last looked.
    missing: Vec<u32>,
    /// By place.
    fetched: HashMap<u32, Transfer>,
    asked: Option<Duration>,
}

pub(crate) enum Assembled {
    Chunks,
    Transfers,
    Valid(Arc<Executed>),
    Invalid(Invalid),
}

#[derive(PartialEq)]
struct Key {
    root: Hash,
    block: Hash,
    parent: Hash,
    bytes: u32,
}

fn key(digest: &Digest) -> Key {
    let Digest { root, block, at, outline_bytes, .. } = *digest;
    Key { root, block, parent: at.parent, bytes: outline_bytes }
}

/// For each of these places, the offered transfer that belongs there, if there is one.
pub(crate) fn matching<'a>(
    block: &CompactBlock,
    places: &[u32],
    offered: impl Iterator<Item = &'a Transfer>,
) -> Vec<(u32, Transfer)> {
    let mut offered = Vec::from_iter(offered.map(|one| (one.short_id(), one)));
    offered.sort_by_key(|(id, _)| *id);
    let find = |place: &u32| {
        let id = block.transfers()[*place as usize];
        let alike = offered[offered.partition_point(|(other, _)| *other < id)..].iter();
        let mut alike = alike.take_while(|(other, _)| *other == id).take(MOST_ALIKE);
        alike.find(|(_, one)| block.names(*place, one)).map(|(_, one)| (*place, (*one).clone()))
    };
    places.iter().filter_map(find).collect()
}

impl Assemblies {
    pub fn builds_on(&self, parent: Hash) -> bool {
        self.assemblies.iter().any(|one| one.key.parent == parent)
    }

    /// Forgets all but the children of the new head.
    pub fn advance(&mut self, head: Hash) {
        self.assemblies.retain(|assembly| assembly.key.parent == head);
    }

    fn assembly(&mut self, digest: &Digest) -> Option<&mut Assembly> {
        self.assemblies.iter_mut().find(|assembly| assembly.key == key(digest))
    }

    /// Adds chunks of a verified digest's compact block; those that are not under its root are ignored.
    pub fn add_chunks(&mut self, digest: &Digest, members: usize, new: &[Arc<Chunk>]) {
        if self.assembly(digest).is_none() {
            let coding = Coding::new(digest.outline_bytes as usize, members);
            let stage = Stage::Chunks { have: Signers::default(), chunks: Vec::new() };
            self.assemblies.truncate(MAX_BLOCKS - 1);
            self.assemblies.push_front(Assembly { key: key(digest), coding, stage });
        }
        if let Some(Assembly { coding, stage: Stage::Chunks { have, chunks }, .. }) =
            self.assembly(digest)
        {
            for chunk in new {
                let wanted = chunks.len() < coding.needed() && !have.contains(chunk.index());
                if wanted && coding.proves(chunk, digest.root) {
                    have.insert(chunk.index());
                    chunks.push(chunk.clone());
                }
            }
        }
    }

    /// Keeps those of the transfers that a compact block lacks. They bypass the mempool, which may be full.
    pub fn add_transfers(&mut self, transfers: &[CheckedTransfer]) {
        for assembly in &mut self.assemblies {
            let Stage::Transfers(filling) = &mut assembly.stage else { continue };
            let offered = transfers.iter().map(|one| &**one);
            let found = matching(&filling.compact_block, &filling.missing, offered);
            filling.fetched.extend(found);
        }
    }

    /// Those of the transfers that a compact block lacks, each once.
    pub fn lacking(&mut self, offered: &[Transfer], mempool: &Mempool) -> Vec<Transfer> {
        let mut wanted = BTreeMap::new();
        for assembly in &mut self.assemblies {
            let Stage::Transfers(filling) = &mut assembly.stage else { continue };
            filling.recheck(mempool);
            let found = matching(&filling.compact_block, &filling.missing, offered.iter());
            wanted.extend(found.into_iter().map(|(_, transfer)| (transfer.id(), transfer)));
        }
        wanted.into_values().collect()
    }

    pub fn lacks_transfers(&self, mempool: &Mempool) -> bool {
        self.fillings().any(|one| one.missing.iter().rev().any(|place| one.lacks(*place, mempool)))
    }

    /// Whether some compact block has all its transfers now, and needs only [`Self::progress`].
    pub fn is_any_filled(&self, mempool: &Mempool) -> bool {
        // Transfers arrive in about the block's order, so the last is the likeliest to be lacking.
        self.fillings().any(|one| !one.missing.iter().rev().any(|place| one.lacks(*place, mempool)))
    }

    fn fillings(&self) -> impl Iterator<Item = &Filling> {
        self.assemblies.iter().filter_map(|assembly| match &assembly.stage {
            Stage::Transfers(filling) => Some(filling),
            _ => None,
        })
    }

    /// The places to ask a peer for, unless a node of this host has asked within `patience`.
    pub fn ask(
        &mut self,
        digest: &Digest,
        mempool: &Mempool,
        now: Duration,
        patience: Duration,
    ) -> Option<Arc<[u32]>> {
        let Stage::Transfers(filling) = &mut self.assembly(digest)?.stage else { return None };
        filling.asked.is_none_or(|asked| now >= asked + patience).then(|| {
            filling.asked = Some(now);
            filling.recheck(mempool);
            filling.missing[..].into()
        })
    }

    /// Takes a digest's body as far as it will go.
    pub fn progress(
        &mut self,
        digest: &Digest,
        rules: Rules,
        parent: &State,
        mempool: &Mempool,
    ) -> Assembled {
        let Some(assembly) = self.assembly(digest) else { return Assembled::Chunks };
        let outcome = assembly.block(rules, mempool).and_then(|block| {
            let Some(block) = block else { return Ok(None) };
            if block.hash() != digest.block {
                return Err(Invalid::Digest("its chunks make another block"));
            }
            rules.execute(parent, &block).map(Some)
        });
        match outcome {
            Ok(None) if matches!(assembly.stage, Stage::Chunks { .. }) => Assembled::Chunks,
            Ok(None) => Assembled::Transfers,
            Ok(Some(executed)) => {
                self.assemblies.retain(|assembly| assembly.key != key(digest));
                Assembled::Valid(executed)
            }
            Err(reason) => {
                assembly.stage = Stage::Invalid(reason.clone());
                Assembled::Invalid(reason)
            }
        }
    }
}

impl Assembly {
    fn block(&mut self, rules: Rules, mempool: &Mempool) -> Result<Option<Arc<Block>>, Invalid> {
        if let Stage::Chunks { chunks, .. } = &self.stage
            && chunks.len() >= self.coding.needed()
        {
            let compact_block = rules.verifier.rebuild(self.coding, self.key.root, chunks)?;
            let (missing, fetched) = (Vec::new(), HashMap::new());
            self.stage = Stage::Transfers(Filling { compact_block, missing, fetched, asked: None });
        }
        if let Stage::Transfers(filling) = &mut self.stage {
            while filling.missing.last().is_some_and(|last| !filling.lacks(*last, mempool)) {
                filling.missing.pop();
            }
        }
        match &mut self.stage {
            Stage::Invalid(reason) => Err(reason.clone()),
            Stage::Transfers(filling) if filling.missing.is_empty() => {
                let find =
                    |place, id: &ShortId| filling.fetched.get(&place).or_else(|| mempool.get(id));
                Ok(filling
                    .compact_block
                    .fill_places(find)
                    .map_err(|missing| filling.missing = missing)
                    .ok())
            }
            _ => Ok(None),
        }
    }
}

impl Filling {
    fn recheck(&mut self, mempool: &Mempool) {
        self.missing =
            self.missing.iter().copied().filter(|place| self.lacks(*place, mempool)).collect();
    }

    fn lacks(&self, place: u32, mempool: &Mempool) -> bool {
        let id = &self.compact_block.transfers()[place as usize];
        mempool.get(id).is_none_or(|held| !self.compact_block.names(place, held))
            && !self.fetched.contains_key(&place)
    }
}
