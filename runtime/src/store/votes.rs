//! What the store keeps in the journal: the nodes' records, a seal, and the tails of block files.
//!
//! The seal says that the records are complete, or that their loss is on record. It is synced
//! before anything else is made, and together with the marks of amnesia. So a store that holds
//! anything, and whose journal has no seal, has lost votes, however often its recovery was killed.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use spchain_actors::{Amnesia, Record, RecordKey};
use spchain_proto::{Hash, Height, NodeId, ShardId, wire};

use super::error::{At, Damage, Result};
use super::folder::{Attic, Folder, Kind};
use super::journal::Journal;

/// No [`RecordKey::number`] is this high.
const FIRST_TAIL_KEY: u64 = u64::MAX << 31;
const SEAL_KEY: u64 = u64::MAX;

/// A block file's name, an offset in it, and the bytes from there that it has not synced.
type Tail = (Height, u64, Bytes);

pub(super) struct Votes {
    journal: Journal,
    changed: bool,
}

pub(super) type Records = HashMap<u64, Arc<Record>>;

/// If the records are another host's: those of `nodes` that have none there.
fn strangers(records: &Records, nodes: &[NodeId]) -> Vec<NodeId> {
    // The high half of a key's number is its node.
    let known: BTreeSet<_> = records.keys().map(|key| NodeId((key >> 32) as u32)).collect();
    let absent: Vec<_> = nodes.iter().copied().filter(|node| !known.contains(node)).collect();
    if known.len() > nodes.len() - absent.len() { absent } else { Vec::new() }
}

impl Votes {
    /// Also returns the records, and whether they were lost. `used` says that there should be some.
    pub fn open(
        folder: &Folder,
        attic: &mut Attic,
        nodes: &[NodeId],
        used: bool,
    ) -> Result<(Self, Records, bool)> {
        let mut damage = Damage::default();
        let read = damage.note(Self::read(folder))?;
        let lost = used || read.is_none();
        attic.take(damage)?;
        let (mut votes, mut records) = read.map_or_else(|| Self::read(folder), Ok)?;
        let sealed = votes.journal.get(SEAL_KEY).is_some();
        let forgetful = if lost && !sealed { nodes.to_vec() } else { strangers(&records, nodes) };
        let amnesia = Arc::new(Record::Amnesia(Amnesia::Unbounded));
        for key in forgetful.iter().map(|node| RecordKey::Amnesia(*node)) {
            votes.put(key, &amnesia);
            records.insert(key.number(), amnesia.clone());
        }
        if !sealed {
            votes.journal.put(SEAL_KEY, wire::encode(&folder.chain));
        }
        votes.restore_tails(folder)?;
        votes.journal.sync()?;
        votes.changed = false;
        Ok((votes, records, !forgetful.is_empty()))
    }

    fn read(folder: &Folder) -> Result<(Self, Records)> {
        let path = folder.votes();
        let journal = Journal::open(&path, folder.switch.clone())?;
        if let Some(seal) = journal.get(SEAL_KEY) {
            folder.check_chain(wire::decode::<Hash>(seal).at(&path)?)?;
        }
        let records = journal.iter().filter(|(key, _)| *key < FIRST_TAIL_KEY);
        let records = records.map(|(key, bytes)| Ok((key, wire::decode(bytes).at(&path)?)));
        let records = records.collect::<Result<_>>()?;
        Ok((Self { journal, changed: false }, records))
    }

    /// A power cut may have taken them from their files.
    fn restore_tails(&mut self, folder: &Folder) -> Result<()> {
        let tails = self.journal.iter().filter(|(key, _)| (FIRST_TAIL_KEY..SEAL_KEY).contains(key));
        for (key, bytes) in tails.map(|(key, bytes)| (key, bytes.clone())).collect::<Vec<_>>() {
            let (first, offset, bytes): Tail = wire::decode(&bytes).at(&folder.votes())?;
            let path = folder.file(ShardId((key - FIRST_TAIL_KEY) as u32), first, Kind::Blocks);
            match File::options().write(true).open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => file
                    .and_then(|file| {
                        file.write_all_at(&bytes, offset).and_then(|()| file.sync_data())
                    })
                    .at(&path)?,
            }
            self.journal.remove(key);
        }
        Ok(())
    }

    pub fn put(&mut self, key: RecordKey, record: &Record) {
        self.journal.put(key.number(), wire::encode(record));
        self.changed = true;
    }

    /// Lets the journal's sync stand for that of a block file.
    pub fn carry(&mut self, shard: ShardId, first: Height, offset: u64, bytes: &[u8]) {
        let tail: Tail = (first, offset, Bytes::copy_from_slice(bytes));
        self.journal.put(FIRST_TAIL_KEY + u64::from(shard.0), wire::encode(&tail));
        self.changed = true;
    }

    /// Needs no sync: an old tail only repeats what its file holds.
    pub fn drop_tail(&mut self, shard: ShardId) {
        self.journal.remove(FIRST_TAIL_KEY + u64::from(shard.0));
    }

    pub fn sync(&mut self, folder: &Folder) -> Result<()> {
        if self.changed {
            folder.count_syncs(1);
            self.journal.sync()?;
            self.changed = false;
        }
        Ok(())
    }
}
