//! Reed–Solomon dispersal: one chunk per member, and any quorum of chunks rebuilds the bytes.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::require;
use crate::merkle::{self, Tree};
use crate::{Hash, Invalid};

/// A leader sends the whole compact block to everybody while that takes no more than this in all.
const UNCODED_LIMIT_BYTES: usize = 256 << 10;
/// Up to this many members, coding would save the leader next to nothing and cost a hop.
const UNCODED_LIMIT_MEMBERS: usize = 4;

#[derive(Debug, Serialize, Deserialize)]
pub struct Chunk {
    index: u32,
    count: u32,
    data: Bytes,
    path: Vec<Hash>,
    #[serde(skip)]
    root: OnceLock<Option<Hash>>,
}

impl Chunk {
    /// No coding has no chunks, so this one is of none.
    pub(crate) fn wrapping(bytes: Vec<u8>) -> Self {
        Self { index: 0, count: 0, data: bytes.into(), path: Vec::new(), root: OnceLock::new() }
    }

    pub(crate) fn wrapped(&self) -> Option<&[u8]> {
        (self.count == 0).then_some(&self.data)
    }

    /// For coded bytes, the place of the member that relays it.
    pub fn index(&self) -> usize {
        self.index as usize
    }
}

/// How so many bytes are cut for a committee of some size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Coding {
    bytes: usize,
    count: usize,
}

impl Coding {
    pub fn new(bytes: usize, members: usize) -> Self {
        let whole = members <= UNCODED_LIMIT_MEMBERS || bytes * members <= UNCODED_LIMIT_BYTES;
        Self { bytes, count: if whole { 1 } else { members } }
    }

    /// Whether there is a chunk for each member, and not one for all.
    pub fn is_coded(&self) -> bool {
        self.count > 1
    }

    pub fn needed(&self) -> usize {
        self.count / 2 + 1
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The codec wants pieces of an even, non-zero size.
    fn chunk_bytes(&self) -> usize {
        self.bytes.div_ceil(self.needed()).max(1).next_multiple_of(2)
    }

    fn pieces(&self, bytes: &[u8]) -> (Vec<Bytes>, Tree) {
        let mut padded = bytes.to_vec();
        padded.resize(self.chunk_bytes() * self.needed(), 0);
        let padded = Bytes::from(padded);
        let mut pieces: Vec<_> =
            padded.chunks(self.chunk_bytes()).map(|piece| padded.slice_ref(piece)).collect();
        if self.is_coded() {
            let spare = reed_solomon_simd::encode(self.needed(), self.spare(), &pieces)
                .expect("the genesis bounds a committee's size, and the pieces are alike");
            pieces.extend(spare.into_iter().map(Bytes::from));
        }
        let tree = Tree::new(pieces.iter().map(|piece| merkle::leaf(&[piece])).collect());
        (pieces, tree)
    }

    fn spare(&self) -> usize {
        self.count - self.needed()
    }

    pub fn encode(&self, bytes: &[u8]) -> (Hash, Vec<Arc<Chunk>>) {
        let (pieces, tree) = self.pieces(bytes);
        let chunks = (0..).zip(pieces).map(|(index, data)| {
            let (count, path) = (self.count as u32, tree.path(index as usize));
            Arc::new(Chunk { index, count, data, path, root: OnceLock::new() })
        });
        (tree.root(), chunks.collect())
    }

    /// Whether a chunk is one of those under `root`.
    pub fn proves(&self, chunk: &Chunk, root: Hash) -> bool {
        let climb = || {
            let leaf = merkle::leaf(&[&chunk.data]);
            merkle::climb(leaf, chunk.index(), chunk.count as usize, &chunk.path)
        };
        chunk.count as usize == self.count
            && chunk.data.len() == self.chunk_bytes()
            && *chunk.root.get_or_init(climb) == Some(root)
    }

    /// Rebuilds the bytes from enough distinct, proven chunks, and encodes them again: a leader
    /// could put chunks under one root from which different quorums rebuild different bytes.
    pub fn decode(&self, root: Hash, chunks: &[Arc<Chunk>]) -> Result<Vec<u8>, Invalid> {
        let mut original: BTreeMap<usize, &[u8]> =
            chunks.iter().map(|chunk| (chunk.index(), &chunk.data[..])).collect();
        let spare = original.split_off(&self.needed());
        let restored = if original.len() == self.needed() {
            BTreeMap::new()
        } else {
            let spare = spare.into_iter().map(|(index, data)| (index - self.needed(), data));
            reed_solomon_simd::decode(self.needed(), self.spare(), original.clone(), spare)
                .map_err(|_| Invalid::Coding)?
                .into_iter()
                .collect()
        };
        original.extend(restored.iter().map(|(index, data)| (*index, &data[..])));
        let mut bytes = original.into_values().collect::<Vec<_>>().concat();
        bytes.truncate(self.bytes);
        require(self.pieces(&bytes).1.root() == root, Invalid::Coding)?;
        Ok(bytes)
    }
}
