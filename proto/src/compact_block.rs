//! The form in which a body travels: it names its transfers, since members hold most of them already.
//!
//! A name is the start of the transfer's id, to find it by, and a check that the block's seed salts.
//! Nobody but the leader knows that seed beforehand. So where two transfers were made to share the
//! start of their ids, a member that holds the wrong one sees that, and asks for the right one.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::section::Section;
use crate::{Block, Body, Extras, Hash, Header, ShortId, Transfer};

type Check = [u8; 4];

/// A block that names its transfers.
#[derive(Debug, Serialize, Deserialize)]
pub struct CompactBlock {
    header: Header,
    transfers: Names,
    extras: Extras,
    sections: Vec<Section>,
    #[serde(skip)]
    filled: OnceLock<Arc<Block>>,
}

#[derive(Debug)]
struct Names {
    ids: Vec<ShortId>,
    checks: Vec<Check>,
}

impl Serialize for Names {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let names = self.ids.iter().zip(&self.checks);
        serializer.collect_seq(names.map(|(id, check)| (id.prefix(), check)))
    }
}

impl<'de> Deserialize<'de> for Names {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let names = Vec::<(_, Check)>::deserialize(source)?.into_iter();
        let (ids, checks) = names.map(|(id, check)| (ShortId::from_prefix(id), check)).unzip();
        Ok(Self { ids, checks })
    }
}

fn check(header: &Header, transfer: &Transfer) -> Check {
    let hash = Hash::of_bytes("short-id", &[&transfer.id().0, &header.seed.0[..16]]);
    std::array::from_fn(|index| hash.0[index])
}

impl CompactBlock {
    pub(crate) fn of(block: &Block) -> Self {
        let (header, Body { transfers, extras }) = (block.header().clone(), block.body());
        let names = transfers.iter().map(|one| (one.short_id(), check(&header, one)));
        let (ids, checks) = names.unzip();
        let (extras, sections) = (extras.clone(), block.sections().to_vec());
        Self { header, transfers: Names { ids, checks }, extras, sections, filled: OnceLock::new() }
    }

    #[doc(hidden)]
    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn transfers(&self) -> &[ShortId] {
        &self.transfers.ids
    }

    /// Whether a transfer that has the short id at this place is the one that the leader packed.
    #[doc(hidden)]
    pub fn names(&self, place: u32, transfer: &Transfer) -> bool {
        let known = self.filled.get().map(|block| &block.body().transfers[place as usize]);
        known.is_some_and(|known| known.is_shared_with(transfer))
            || check(&self.header, transfer) == self.transfers.checks[place as usize]
    }

    /// The block, or the places of the transfers that `find` lacks.
    pub fn fill<'a>(
        &self,
        find: impl Fn(&ShortId) -> Option<&'a Transfer>,
    ) -> Result<Arc<Block>, Vec<u32>> {
        self.fill_places(|_, id| find(id))
    }

    /// Like [`Self::fill`], where `find` is given the place too.
    #[doc(hidden)]
    pub fn fill_places<'a>(
        &self,
        find: impl Fn(u32, &ShortId) -> Option<&'a Transfer>,
    ) -> Result<Arc<Block>, Vec<u32>> {
        let found = || (0..).zip(self.transfers()).map(|(place, id)| (place, find(place, id)));
        let lacking = found().filter(|(place, one)| one.is_none_or(|one| !self.names(*place, one)));
        let missing: Vec<u32> = lacking.map(|(place, _)| place).collect();
        if !missing.is_empty() {
            return Err(missing);
        }
        let block = self.filled.get_or_init(|| {
            let transfers = found().filter_map(|(_, one)| one.cloned()).collect();
            let body = Body { transfers, extras: self.extras.clone() };
            Arc::new(Block::with_sections(self.header.clone(), body, self.sections.clone()))
        });
        Ok(block.clone())
    }
}
