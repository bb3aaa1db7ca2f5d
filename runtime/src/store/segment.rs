//! A block file: the final blocks of consecutive heights of one shard, from the height in its name.
//!
//! A body is written when it is stored for a vote. Its certificate follows in a frame of its own,
//! in the same file, and makes it final.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spchain_proto::{Block, FinalBlock, Hash, Height, ShardId, wire};

use super::error::{At, Result, damaged};
use super::folder::{Folder, Kind};
use super::ids::Ids;
use super::log;

/// What precedes a block or a certificate in its frame, so that opening decodes neither.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Label {
    Body(Height, Hash),
    Commit(Height, Hash),
}

/// The offsets of a final block's two frames.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub body: u64,
    pub certificate: u64,
}

/// Where the body of a block lies that is not final.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub height: Height,
    pub segment: Height,
    pub offset: u64,
}

pub(super) struct Segment {
    pub places: Vec<Place>,
    pub bytes: u64,
    pub ids: Ids,
    pub written: SystemTime,
}

impl Default for Segment {
    fn default() -> Self {
        Self { places: Vec::new(), bytes: 0, ids: Ids::default(), written: SystemTime::now() }
    }
}

impl Segment {
    /// Reads and checks the whole file, and adds the bodies that it leaves without a certificate.
    pub fn scan(
        folder: &Folder,
        shard: ShardId,
        first: Height,
        waiting: &mut HashMap<Hash, Waiting>,
    ) -> Result<Self> {
        let path = folder.file(shard, first, Kind::Blocks);
        let (mut places, mut bodies) = (Vec::new(), HashMap::new());
        let bytes = log::scan(folder, &path, |offset, payload| {
            match split(&path, payload)?.0 {
                Label::Body(height, hash) => {
                    bodies.insert(hash, Waiting { height, segment: first, offset });
                }
                Label::Commit(height, hash) => {
                    let body =
                        bodies.get(&hash).filter(|_| height == first.plus(places.len() as u64));
                    let misplaced = || damaged(&path, format!("height {height} is out of place"));
                    places.push(Place {
                        body: body.ok_or_else(misplaced)?.offset,
                        certificate: offset,
                    });
                    bodies.retain(|_, body| body.height > height);
                }
            }
            Ok(())
        })?;
        waiting.extend(bodies);
        let written = path.metadata().and_then(|file| file.modified()).at(&path)?;
        Ok(Self { places, bytes, ids: Ids::default(), written })
    }

    /// The height after its last final block.
    pub fn end(&self, first: Height) -> Height {
        first.plus(self.places.len() as u64)
    }
}

/// The segment size for a budget: small enough that pruning is smooth, and that the open segments
/// of all shards take at most a quarter.
pub(super) fn full_bytes(budget_bytes: u64, shards: usize) -> u64 {
    (budget_bytes / (4 * shards as u64).max(256)).clamp(4 << 10, 64 << 20)
}

/// A segment's share of the budget. Each block counts at least 4 kB, so that the budget also bounds
/// the memory that the index of an idle chain takes.
pub(super) fn weight(bytes: u64, blocks: u64) -> u64 {
    bytes.max(blocks << 12)
}

fn split<'a>(path: &Path, payload: &'a [u8]) -> Result<(Label, &'a [u8])> {
    postcard::take_from_bytes(payload).map_err(|error| damaged(path, error))
}

/// The encoded block or certificate of a frame.
pub(super) fn read_encoded(path: &Path, offset: u64) -> Result<Vec<u8>> {
    let mut payload = log::read(path, offset)?;
    let label_bytes = payload.len() - split(path, &payload)?.1.len();
    payload.drain(..label_bytes);
    Ok(payload)
}

pub(super) fn read<T: DeserializeOwned>(path: &Path, offset: u64) -> Result<T> {
    wire::decode(split(path, &log::read(path, offset)?)?.1).at(path)
}

pub(super) fn read_final((path, place): (PathBuf, Place)) -> Result<FinalBlock> {
    let block: Arc<Block> = read(&path, place.body)?;
    Ok(FinalBlock { block, certificate: read(&path, place.certificate)? })
}
