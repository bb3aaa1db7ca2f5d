//! The bodies of the height being decided and of the next, from chunks to executed blocks.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Block, CheckedTransfer, Chunk, Coding, CompactBlock, Digest, Executed, Hash, Invalid, Rules,
    ShortId, Signers, State, Transfer,
};

use super::Pool;

/// A height that takes many rounds forgets its oldest bodies. Those voted for are in the store.
const MAX_BODIES: usize = 8;

#[derive(Default)]
pub(crate) struct Bodies {
    assemblies: VecDeque<Assembly>,
    valid: VecDeque<Arc<Executed>>,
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
    /// Places of the compact block that the pool lacked when last looked.
    missing: Vec<u32>,
    fetched: HashMap<ShortId, Transfer>,
    asked: Option<Duration>,
}

pub(crate) enum Progress {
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

impl Bodies {
    pub fn valid(&self, block: Hash) -> Option<&Arc<Executed>> {
        self.valid.iter().find(|executed| executed.block().hash() == block)
    }

    /// The latest valid block on this parent.
    pub fn child_of(&self, parent: Hash) -> Option<&Arc<Executed>> {
        self.valid.iter().find(|executed| executed.block().header().parent == parent)
    }

    pub fn has_proposal(&self, parent: Hash) -> bool {
        self.child_of(parent).is_some()
            || self.assemblies.iter().any(|one| one.key.parent == parent)
    }

    pub fn add_valid(&mut self, executed: Arc<Executed>) {
        if self.valid(executed.block().hash()).is_none() {
            self.valid.truncate(MAX_BODIES - 1);
            self.valid.push_front(executed);
        }
    }

    /// Forgets all but the children of the new head.
    pub fn advance(&mut self, head: Hash) {
        self.assemblies.retain(|assembly| assembly.key.parent == head);
        self.valid.retain(|executed| executed.block().header().parent == head);
    }

    fn assembly(&mut self, digest: &Digest) -> Option<&mut Assembly> {
        self.assemblies.iter_mut().find(|assembly| assembly.key == key(digest))
    }

    /// Adds chunks of a verified digest's compact block; those that are not under its root are ignored.
    pub fn add_chunks(&mut self, digest: &Digest, members: usize, new: &[Arc<Chunk>]) {
        if self.valid(digest.block).is_some() {
            return;
        }
        if self.assembly(digest).is_none() {
            let coding = Coding::new(digest.outline_bytes as usize, members);
            let stage = Stage::Chunks { have: Signers::default(), chunks: Vec::new() };
            self.assemblies.truncate(MAX_BODIES - 1);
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

    /// Keeps those of the transfers that a compact block lacks. They bypass the pool, which may be full.
    pub fn add_transfers(&mut self, transfers: &[CheckedTransfer]) {
        let offered: HashMap<_, _> = transfers.iter().map(|one| (one.short_id(), one)).collect();
        for assembly in &mut self.assemblies {
            let Stage::Transfers(filling) = &mut assembly.stage else { continue };
            let ids = filling
                .missing
                .iter()
                .map(|place| filling.compact_block.transfers()[*place as usize]);
            filling.fetched.extend(ids.filter_map(|id| Some((id, (***offered.get(&id)?).clone()))));
        }
    }

    /// Those of the transfers that a compact block lacks, each once.
    pub fn lacking(&self, offered: &[Transfer]) -> Vec<Transfer> {
        let mut wanted = HashSet::new();
        for assembly in &self.assemblies {
            let Stage::Transfers(filling) = &assembly.stage else { continue };
            let ids = filling.compact_block.transfers();
            wanted.extend(filling.missing.iter().map(|place| ids[*place as usize]));
        }
        offered.iter().filter(|one| wanted.remove(&one.short_id())).cloned().collect()
    }

    /// Whether some compact block has all its transfers now, and needs only [`Self::progress`].
    pub fn recheck(&mut self, pool: &Pool) -> bool {
        let mut ready = false;
        for assembly in &mut self.assemblies {
            if let Stage::Transfers(filling) = &mut assembly.stage {
                ready |= filling.recheck(pool);
            }
        }
        ready
    }

    /// The places to ask a peer for, unless a node of this host has asked within `patience`.
    pub fn ask(
        &mut self,
        digest: &Digest,
        now: Duration,
        patience: Duration,
    ) -> Option<Arc<[u32]>> {
        let Stage::Transfers(filling) = &mut self.assembly(digest)?.stage else { return None };
        filling.asked.is_none_or(|asked| now >= asked + patience).then(|| {
            filling.asked = Some(now);
            filling.missing[..].into()
        })
    }

    /// Takes a digest's body as far as it will go.
    pub fn progress(
        &mut self,
        digest: &Digest,
        rules: Rules,
        parent: &State,
        pool: &Pool,
    ) -> Progress {
        if let Some(executed) = self.valid(digest.block) {
            return Progress::Valid(executed.clone());
        }
        let Some(assembly) = self.assembly(digest) else { return Progress::Chunks };
        let outcome = assembly.block(rules, pool).and_then(|block| {
            let Some(block) = block else { return Ok(None) };
            if block.hash() != digest.block {
                return Err(Invalid::Digest("its chunks make another block"));
            }
            rules.execute(parent, &block).map(Some)
        });
        match outcome {
            Ok(None) if matches!(assembly.stage, Stage::Chunks { .. }) => Progress::Chunks,
            Ok(None) => Progress::Transfers,
            Ok(Some(executed)) => {
                self.assemblies.retain(|assembly| assembly.key != key(digest));
                self.add_valid(executed.clone());
                Progress::Valid(executed)
            }
            Err(reason) => {
                assembly.stage = Stage::Invalid(reason.clone());
                Progress::Invalid(reason)
            }
        }
    }
}

impl Assembly {
    fn block(&mut self, rules: Rules, pool: &Pool) -> Result<Option<Arc<Block>>, Invalid> {
        if let Stage::Chunks { chunks, .. } = &self.stage
            && chunks.len() >= self.coding.needed()
        {
            let compact_block = rules.verifier.rebuild(self.coding, self.key.root, chunks)?;
            let (missing, fetched) = (Vec::new(), HashMap::new());
            self.stage = Stage::Transfers(Filling { compact_block, missing, fetched, asked: None });
        }
        match &mut self.stage {
            Stage::Invalid(reason) => Err(reason.clone()),
            Stage::Transfers(filling) if filling.missing.is_empty() => {
                let find = |id: &ShortId| pool.get(id).or_else(|| filling.fetched.get(id));
                Ok(filling
                    .compact_block
                    .fill(find)
                    .map_err(|missing| filling.missing = missing)
                    .ok())
            }
            _ => Ok(None),
        }
    }
}

impl Filling {
    fn recheck(&mut self, pool: &Pool) -> bool {
        self.missing.retain(|place| {
            let id = &self.compact_block.transfers()[*place as usize];
            pool.get(id).is_none() && !self.fetched.contains_key(id)
        });
        self.missing.is_empty()
    }
}
