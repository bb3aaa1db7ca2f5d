//! Which block of a segment debited or credited a transfer.
//!
//! The open segment's ids are in a hash map. A closed one's are sorted into pages of a file beside
//! it, of which memory holds only each page's first id: a lookup reads one page per segment.

use std::collections::HashMap;
use std::path::Path;

use bytes::Bytes;
use spchain_proto::{Block, ShortId, wire};

use super::error::{At, Result, damaged};
use super::folder::Folder;
use super::log::{self, Log};

const ENTRY_BYTES: usize = 20;
const PAGE_ENTRIES: usize = 256;

/// A block's place in its segment, and what it did with the transfer.
#[derive(Clone, Copy)]
pub(super) struct Mention(u32);

impl Mention {
    const DEBITED: u32 = 1;
    const CREDITED: u32 = 2;

    pub fn place(self) -> u64 {
        (self.0 >> 2).into()
    }

    pub fn debited(self) -> bool {
        self.0 & Self::DEBITED != 0
    }

    pub fn credited(self) -> bool {
        self.0 & Self::CREDITED != 0
    }
}

pub(super) type Mentions = Vec<(ShortId, Mention)>;

pub(super) enum Ids {
    Memory(HashMap<ShortId, Mention>),
    File { pages: Vec<(ShortId, u64)>, bytes: u64 },
}

impl Default for Ids {
    fn default() -> Self {
        Self::Memory(HashMap::new())
    }
}

pub(super) fn mentions(block: &Block, place: usize) -> Mentions {
    let (header, body) = (block.header(), block.body());
    let (shards, place) = (header.sent.len().max(1) as u32, (place as u32) << 2);
    let debits = body.transfers.iter().map(|transfer| {
        let stays = transfer.recipient.shard(shards) == header.shard;
        let credited = if stays { Mention::CREDITED } else { 0 };
        (transfer.short_id(), Mention(place | Mention::DEBITED | credited))
    });
    let receipts = body.extras.batches.iter().flat_map(|batch| &batch.receipts);
    let credit = Mention(place | Mention::CREDITED);
    debits.chain(receipts.map(|receipt| (ShortId::of(&receipt.transfer), credit))).collect()
}

impl Ids {
    pub fn add(&mut self, mentions: Mentions) {
        if let Self::Memory(map) = self {
            map.extend(mentions);
        }
    }

    /// All of them, if they have no file yet.
    pub fn unfiled(&self) -> Option<Mentions> {
        let Self::Memory(map) = self else { return None };
        Some(map.iter().map(|(id, mention)| (*id, *mention)).collect())
    }

    pub fn write(folder: &Folder, path: &Path, mut all: Mentions) -> Result<Self> {
        all.sort_unstable_by_key(|(id, _)| u128::from_be_bytes(id.0));
        let (mut log, mut pages) = (Log::new(folder, path.into()), Vec::new());
        for entries in all.chunks(PAGE_ENTRIES) {
            let mut page = Vec::with_capacity(PAGE_ENTRIES * ENTRY_BYTES);
            for (id, mention) in entries {
                page.extend(id.0);
                page.extend(mention.0.to_le_bytes());
            }
            pages.push((entries[0].0, log.append(&Bytes::from(page))));
        }
        log.sync(folder)?;
        Ok(Self::File { pages, bytes: log.length() })
    }

    pub fn load(folder: &Folder, path: &Path) -> Result<Self> {
        let mut pages = Vec::new();
        let bytes = log::scan(folder, path, |offset, payload| {
            let page: Bytes = wire::decode(payload).at(path)?;
            let first = page.first_chunk().ok_or_else(|| damaged(path, "a page is empty"))?;
            pages.push((ShortId(*first), offset));
            Ok(())
        })?;
        Ok(Self::File { pages, bytes })
    }

    pub fn file_bytes(&self) -> u64 {
        match self {
            Self::Memory(_) => 0,
            Self::File { bytes, .. } => *bytes,
        }
    }

    /// Does no I/O, so that it can run under a lock.
    pub fn look_for(&self, id: ShortId) -> Option<Lead> {
        match self {
            Self::Memory(map) => map.get(&id).copied().map(Lead::Found),
            Self::File { pages, .. } => {
                let after = pages.partition_point(|(first, _)| *first <= id);
                Some(Lead::Page(pages[after.checked_sub(1)?].1))
            }
        }
    }
}

pub(super) enum Lead {
    Found(Mention),
    /// The offset of the only page that could hold the id.
    Page(u64),
}

impl Lead {
    pub fn follow(self, path: &Path, id: ShortId) -> Result<Option<Mention>> {
        let page: Bytes = match self {
            Self::Found(mention) => return Ok(Some(mention)),
            Self::Page(offset) => wire::decode(&log::read(path, offset)?).at(path)?,
        };
        let (entries, _) = page.as_chunks::<ENTRY_BYTES>();
        let found = entries.binary_search_by(|entry| entry[..16].cmp(&id.0)).ok();
        let mention = found.and_then(|index| entries[index].last_chunk());
        Ok(mention.map(|bytes| Mention(u32::from_le_bytes(*bytes))))
    }
}
