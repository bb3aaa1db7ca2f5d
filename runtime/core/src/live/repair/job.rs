//! One thing that the store lacks: what to ask for next, and which answers count.

use std::sync::Arc;

use spchain_actors::Host;
use spchain_proto::{
    CertifiedHeader, Epoch, FinalBlock, Hash, Height, Manifest, Part, Rules, ShardId, Snapshot,
    wire,
};

use super::{BLOCKS, Found, Want};
use crate::store::{DiskStore, Lack, Mend};

/// Fetched blocks are written as a segment at this size.
const SEGMENT_BYTES: usize = 8 << 20;

/// One lack, as far as it is made good.
pub(super) enum Job {
    Decisions(Epoch),
    Blocks {
        shard: ShardId,
        lowest: Height,
        /// The highest block that is still lacking, and its hash.
        next: (Height, Hash),
        /// Those above it that are not written yet, the highest first, and their bytes.
        fetched: (Vec<FinalBlock>, usize),
    },
    Snapshot {
        shard: ShardId,
        height: Height,
        manifest: Option<Arc<Manifest>>,
        parts: Vec<Arc<Part>>,
    },
}

impl Job {
    pub fn of(lack: Lack, store: &DiskStore) -> Option<Self> {
        Some(match lack {
            Lack::Decisions(last) => Self::Decisions(last),
            Lack::Blocks(shard, heights) => {
                let (lowest, highest) = heights.into_inner();
                let next = (highest, store.final_hash(shard, highest)?);
                Self::Blocks { shard, lowest, next, fetched: Default::default() }
            }
            Lack::Snapshot(shard, height) => {
                Self::Snapshot { shard, height, manifest: None, parts: Vec::new() }
            }
        })
    }

    /// None once it is done.
    pub fn want(&self, host: &Host) -> Option<Want> {
        match *self {
            Self::Decisions(last) => {
                let next = host.tables().latest().epoch.next();
                (next <= last).then_some(Want::Decision(next))
            }
            Self::Blocks { shard, lowest, next: (height, _), .. } => {
                (height >= lowest).then(|| Want::Blocks(shard, height, height.0 - lowest.0 + 1))
            }
            Self::Snapshot { shard, height, manifest: None, .. } => {
                Some(Want::Manifest(shard, height))
            }
            Self::Snapshot { shard, height, manifest: Some(ref manifest), ref parts } => {
                let index = parts.len() as u32;
                (index < manifest.part_count()).then_some(Want::Part(shard, height, index))
            }
        }
    }

    /// Returns by how many items it got further. What `is_own` has passed the store's checksums.
    pub fn take(&mut self, found: Found, is_own: bool, host: &Host, store: &DiskStore) -> u32 {
        match (self, found) {
            (Self::Decisions(_), Found::Decision(decision)) => {
                matches!(host.adopt(&decision), Ok(Some(_))).into()
            }
            (Self::Blocks { lowest, next, fetched, .. }, Found::Blocks(blocks)) => {
                let before = next.0;
                for one in blocks.into_iter().take(BLOCKS as usize) {
                    if next.0 < *lowest || one.block.hash() != next.1 || !is_final(&one, host) {
                        break;
                    }
                    *next = (Height(next.0.0 - 1), one.block.header().parent);
                    fetched.1 += wire::encoded_len(&one);
                    fetched.0.push(one);
                }
                (before.0 - next.0.0) as u32
            }
            (Self::Snapshot { shard, height, manifest: own @ None, .. }, Found::Manifest(one)) => {
                let is_ours =
                    is_own || store.final_hash(*shard, *height) == Some(one.head.header.hash());
                let rules = Rules { verifier: host.verifier(), tables: &host.tables() };
                let fits = is_ours && (one.shard(), one.height()) == (*shard, *height);
                *own = (fits && one.check(rules).is_ok()).then_some(one);
                own.is_some().into()
            }
            (Self::Snapshot { manifest: Some(manifest), parts, .. }, Found::Part(part)) => {
                let rules = Rules { verifier: host.verifier(), tables: &host.tables() };
                let fits = manifest.check_part(rules, parts.len() as u32, &part).is_ok();
                parts.extend(fits.then_some(part));
                fits.into()
            }
            _ => 0,
        }
    }

    /// What is due to be written. With `is_over`, nothing more will come.
    pub fn harvest(&mut self, is_over: bool) -> Option<Mend> {
        match self {
            Self::Blocks { shard, fetched, .. } if is_over || fetched.1 >= SEGMENT_BYTES => {
                let blocks = std::mem::take(fetched).0;
                let height = blocks.last()?.block.header().height.0;
                tracing::info!(
                    event = "blocks_mended",
                    shard = shard.0,
                    height,
                    blocks = blocks.len()
                );
                Some(Mend::Blocks(blocks.into_iter().rev().collect()))
            }
            Self::Snapshot { shard, height, manifest, parts } => {
                let manifest =
                    manifest.take_if(|one| is_over && one.part_count() as usize == parts.len())?;
                tracing::info!(event = "snapshot_mended", shard = shard.0, height = height.0);
                Some(Mend::Snapshot(Arc::new(Snapshot { manifest, parts: std::mem::take(parts) })))
            }
            _ => None,
        }
    }
}

fn is_final(FinalBlock { block, certificate }: &FinalBlock, host: &Host) -> bool {
    let head = CertifiedHeader { header: block.header().clone(), certificate: certificate.clone() };
    block.body_matches_header() && host.verifier().header(&host.tables(), &Arc::new(head)).is_ok()
}
