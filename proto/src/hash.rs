//! BLAKE3, always under a domain, so that no two kinds of data share a hash.

use serde::Serialize;

use crate::bytes::byte_string;

byte_string!(
    /// A BLAKE3 hash, such as the id of a transfer or a block.
    Hash, 32
);

impl Hash {
    /// `BLAKE3("spchain/" ‖ domain ‖ 0x00 ‖ parts…)`.
    pub fn of_bytes(domain: &str, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(b"spchain/").update(domain.as_bytes()).update(&[0]);
        for part in parts {
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }

    /// The hash of a value's postcard encoding.
    pub fn of<T: Serialize + ?Sized>(domain: &str, value: &T) -> Self {
        Self::of_bytes(domain, &[&crate::wire::encode(value)])
    }
}

/// Uniform numbers drawn from a hash. Consensus depends on every bit, so the method is fixed here
/// and not left to a library's sampler, which may change between releases.
pub(crate) struct Draws {
    stream: blake3::OutputReader,
    /// One block of the stream, and how many of its words are used.
    words: [[u8; 8]; 8],
    used: usize,
}

impl Draws {
    pub fn new(seed: Hash) -> Self {
        let stream = blake3::Hasher::new().update(&seed.0).finalize_xof();
        Self { stream, words: Default::default(), used: 8 }
    }

    /// A number in `0..bound`. Words from the uneven end of the range are drawn again.
    pub fn below(&mut self, bound: usize) -> usize {
        let bound = bound as u64;
        let even_end = u64::MAX - u64::MAX % bound;
        loop {
            if self.used == self.words.len() {
                self.stream.fill(self.words.as_flattened_mut());
                self.used = 0;
            }
            let word = u64::from_be_bytes(self.words[self.used]);
            self.used += 1;
            if word < even_end {
                return (word % bound) as usize;
            }
        }
    }

    /// Fisher and Yates, from the last place down.
    pub fn shuffled<T>(&mut self, mut items: Vec<T>) -> Vec<T> {
        (1..items.len()).rev().for_each(|last| items.swap(last, self.below(last + 1)));
        items
    }
}
