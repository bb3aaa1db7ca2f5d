//! Keeps what damage has spared of a block file: each run of whole blocks becomes a segment.

use spchain_proto::{Height, ShardId};

use super::catalog::ShardFiles;
use super::error::Result;
use super::folder::{self, Folder, Kind};
use super::log::Log;
use super::segment::{Place, Segment};

/// For bodies that wait in a damaged file, or behind blocks that are lacking. They begin a new
/// segment, since only a whole one is appended to.
pub(super) fn move_waiting(folder: &Folder, shard: ShardId, files: &mut ShardFiles) -> Result<()> {
    let first = files.reached().next();
    let mut log = Log::new(folder, folder.file(shard, first, Kind::Blocks));
    for body in files.waiting.values_mut() {
        let offset = log.copy(&folder.file(shard, body.segment, Kind::Blocks), body.offset)?;
        (body.segment, body.offset) = (first, offset);
    }
    if !files.waiting.is_empty() {
        log.sync(folder)?;
        files.insert(first, Segment { bytes: log.length(), ..Segment::default() });
    }
    Ok(())
}

/// The file itself goes last, so a kill meanwhile loses nothing.
pub(super) fn split(
    folder: &Folder,
    (shard, name): (ShardId, Height),
    files: &mut ShardFiles,
) -> Result<()> {
    let damaged = folder.file(shard, name, Kind::Blocks);
    let runs = files.segments.iter_mut().rev().filter(|(_, run)| run.spared_in == Some(name));
    for (first, run) in runs {
        let mut log = Log::new(folder, folder.file(shard, *first, Kind::Blocks));
        for place in &mut run.places {
            let body = log.copy(&damaged, place.body)?;
            *place = Place { body, certificate: log.copy(&damaged, place.certificate)? };
        }
        folder::remove(&folder.file(shard, *first, Kind::Ids))?;
        log.sync(folder)?;
        (run.bytes, run.spared_in) = (log.length(), None);
    }
    if !files.segments.contains_key(&name) {
        folder::remove(&damaged)?;
    }
    Ok(())
}
