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

use super::error::{At, Damage, Result, damaged};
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
    /// The name of the damaged file in which these blocks lie, until they have one of their own.
    pub spared_in: Option<Height>,
}

impl Default for Segment {
    fn default() -> Self {
        let (places, bytes, ids, spared_in) = Default::default();
        Self { places, bytes, ids, written: SystemTime::now(), spared_in }
    }
}

/// Consecutive final blocks of a file: the first height, and the hash of the last if there is any.
pub(super) type Run = (Height, Segment, Option<Hash>);

/// Reads and checks a file, and adds the bodies that it leaves without a certificate. A whole file is
/// one run, and a damaged one as many as the damage has left.
pub(super) fn scan(
    folder: &Folder,
    (shard, name): (ShardId, Height),
    waiting: &mut HashMap<Hash, Waiting>,
    damage: &mut Damage,
) -> Result<Vec<Run>> {
    let path = folder.file(shard, name, Kind::Blocks);
    let written = path.metadata().and_then(|file| file.modified()).at(&path)?;
    let begin = |first| (first, Segment { written, ..Segment::default() }, None);
    let (mut runs, mut run, mut bodies) = (Vec::new(), begin(name), HashMap::new());
    let scanned = log::scan(folder, &path, |offset, payload| match split(&path, payload)?.0 {
        Label::Body(height, hash) => {
            bodies.insert(hash, Waiting { height, segment: name, offset });
            Ok(())
        }
        Label::Commit(height, hash) => {
            let next = run.1.end(run.0);
            let misplaced = || damaged(&path, format!("height {height} is out of place"));
            let body = bodies.get(&hash).filter(|_| height >= next).ok_or_else(misplaced)?.offset;
            if height > next {
                runs.push(std::mem::replace(&mut run, begin(height)));
            }
            run.1.places.push(Place { body, certificate: offset });
            run.2 = Some(hash);
            bodies.retain(|_, body| body.height > height);
            if height == next { Ok(()) } else { Err(misplaced()) }
        }
    });
    waiting.extend(bodies);
    let whole = damage.note(scanned)?;
    runs.push(run);
    runs.retain(|(.., hash)| whole.is_some() || hash.is_some());
    for (_, segment, _) in &mut runs {
        (segment.bytes, segment.spared_in) = (whole.unwrap_or(0), whole.is_none().then_some(name));
    }
    Ok(runs)
}

impl Segment {
    pub fn has_blocks(&self) -> bool {
        !self.places.is_empty()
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
