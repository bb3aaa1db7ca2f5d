//! Binary Merkle trees. Leaves and inner nodes are hashed apart; a node without a sibling moves up
//! unchanged; the root of no leaves is zero.

use crate::Hash;

/// `BLAKE3(0x00 ‖ parts…)`.
pub fn leaf(parts: &[&[u8]]) -> Hash {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&[0]);
    for part in parts {
        hasher.update(part);
    }
    Hash(hasher.finalize().into())
}

/// `BLAKE3(0x01 ‖ left ‖ right)`.
fn inner(left: &Hash, right: &Hash) -> Hash {
    let mut input = [1; 65];
    input[1..33].copy_from_slice(&left.0);
    input[33..].copy_from_slice(&right.0);
    Hash(blake3::hash(&input).into())
}

pub struct Tree {
    levels: Vec<Vec<Hash>>,
}

impl Tree {
    pub fn new(leaves: Vec<Hash>) -> Self {
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let join = |pair: &[Hash]| pair.get(1).map_or(pair[0], |right| inner(&pair[0], right));
            levels.push(level.chunks(2).map(join).collect());
        }
        Self { levels }
    }

    pub fn root(&self) -> Hash {
        self.levels.last().and_then(|top| top.first()).copied().unwrap_or(Hash::ZERO)
    }

    /// The siblings of a leaf, from the bottom.
    pub fn path(&self, index: usize) -> Vec<Hash> {
        let levels = self.levels.iter().enumerate();
        levels.filter_map(|(depth, level)| level.get((index >> depth) ^ 1).copied()).collect()
    }
}

/// The root that `path` leads to from leaf `index` of `count`, if the path has the right length.
pub fn climb(leaf: Hash, mut index: usize, mut count: usize, path: &[Hash]) -> Option<Hash> {
    if index >= count {
        return None;
    }
    let (mut hash, mut path) = (leaf, path.iter());
    while count > 1 {
        if index % 2 == 1 {
            hash = inner(path.next()?, &hash);
        } else if index + 1 < count {
            hash = inner(&hash, path.next()?);
        }
        (index, count) = (index / 2, count.div_ceil(2));
    }
    path.next().is_none().then_some(hash)
}
