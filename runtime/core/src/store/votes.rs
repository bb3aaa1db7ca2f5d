//! What the store keeps in the journal: the nodes' records, a seal, the tails of block files, the
//! inventory, and a checksum of all these.
//!
//! The seal says that the records are complete, or that their loss is on record. It is synced
//! before anything else is made, and together with the marks of amnesia. So a store that holds
//! anything, and whose journal has no seal, has lost votes, however often its recovery was killed.
//!
//! Most of a journal's bytes are values that later ones have replaced. Each group ends with the
//! checksum, which shows whether damage has taken only such bytes.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use spchain_actors::{Amnesia, Record, RecordKey};
use spchain_proto::{Epoch, Hash, Height, NodeId, ShardId, wire};

use super::attic::Attic;
use super::error::{At, Damage, Result};
use super::folder::{Folder, Kind};
use super::inventory::{Inventory, Spans};
use super::journal::{self, Journal, Values};

/// No [`RecordKey::number`] is this high.
const FIRST_TAIL_KEY: u64 = u64::MAX << 31;
const FIRST_SPANS_KEY: u64 = u64::MAX << 30;
const TAIL_KEYS: Range<u64> = FIRST_TAIL_KEY..FIRST_SPANS_KEY;
const PROOFS_KEY: u64 = u64::MAX - 3;
const EPOCH_KEY: u64 = u64::MAX - 2;
const SUM_KEY: u64 = u64::MAX - 1;
const SEAL_KEY: u64 = u64::MAX;

/// Ends the reason of damage that has cost no record.
pub(super) const REPLACED: &str = "later records had replaced them";

/// A block file's name, an offset in it, and the bytes from there that it has not synced.
type Tail = (Height, u64, Bytes);

pub(super) struct Votes {
    journal: Journal,
    /// Over all values but its own.
    sum: u64,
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

/// One value's share of the checksum. A CRC would not do: it is linear, and a host's nodes write the
/// same record under evenly spaced keys, so their shares could cancel.
fn share(key: u64, value: &[u8]) -> u64 {
    let hash = blake3::Hasher::new().update(&key.to_le_bytes()).update(value).finalize();
    let first = std::array::from_fn(|index| hash.as_bytes()[index]);
    if key == SUM_KEY { 0 } else { u64::from_le_bytes(first) }
}

fn sum_of<'a>(values: impl Iterator<Item = (u64, &'a Bytes)>) -> u64 {
    values.map(|(key, value)| share(key, value)).fold(0, u64::wrapping_add)
}

/// All that a damaged journal held, if the damage has taken nothing that still counted.
fn spared(folder: &Folder) -> Option<Values> {
    journal::spared(&folder.votes()).filter(|values| {
        let sum = sum_of(values.iter().map(|(key, value)| (*key, value)));
        values.get(&SUM_KEY).is_some_and(|noted| *noted == wire::encode(&sum))
    })
}

fn inventory<'a>(
    folder: &Folder,
    all: impl Iterator<Item = (u64, &'a Bytes)>,
) -> Result<Inventory> {
    let (path, mut inventory) = (folder.votes(), Inventory::default());
    for (key, bytes) in all {
        if key == EPOCH_KEY {
            inventory.epoch = wire::decode(bytes).at(&path)?;
        } else if key == PROOFS_KEY {
            inventory.proofs = wire::decode(bytes).at(&path)?;
        } else if (FIRST_SPANS_KEY..PROOFS_KEY).contains(&key) {
            let shard = ShardId((key - FIRST_SPANS_KEY) as u32);
            inventory.shards.insert(shard, wire::decode(bytes).at(&path)?);
        }
    }
    Ok(inventory)
}

/// Each block file's bytes that only the journal has synced, with their offset.
pub(super) type Tails = Vec<(PathBuf, u64, Bytes)>;

fn tails<'a>(folder: &Folder, all: impl Iterator<Item = (u64, &'a Bytes)>) -> Result<Tails> {
    let tail = |(key, bytes): (u64, &Bytes)| {
        let (first, offset, bytes): Tail = wire::decode(bytes).at(&folder.votes())?;
        Ok((
            folder.file(ShardId((key - FIRST_TAIL_KEY) as u32), first, Kind::Blocks),
            offset,
            bytes,
        ))
    };
    all.filter(|(key, _)| TAIL_KEYS.contains(key)).map(tail).collect()
}

/// Checks the journal, if there is one, and changes nothing.
pub(super) fn inspect(folder: &Folder, damage: &mut Damage) -> Result<(Inventory, Tails)> {
    if !folder.votes().exists() {
        return Ok(Default::default());
    }
    let values = damage.note(journal::read(&folder.votes()).map_err(Into::into))?;
    let values = values.or_else(|| spared(folder)).unwrap_or_default();
    let all = || values.iter().map(|(key, value)| (*key, value));
    Ok((inventory(folder, all())?, tails(folder, all())?))
}

/// Makes a journal without records or a seal, for a copy of a store.
pub(super) fn write_inventory(folder: &Folder, inventory: &Inventory) -> Result<()> {
    let (mut votes, _) = Votes::read(folder)?;
    inventory
        .shards
        .iter()
        .for_each(|(shard, (given, snapshot))| votes.list_shard(*shard, given, *snapshot));
    votes.list_decision(inventory.epoch);
    votes.sync(folder)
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
        if used && !folder.votes().exists() {
            attic.note(&folder.votes(), "it is gone".to_owned());
        }
        let read = damage.note(Self::read(folder))?;
        let lost = used || read.is_none();
        if let Some(values) = read.is_none().then(|| spared(folder)).flatten()
            && let Some((path, reason)) = damage.0.pop()
        {
            attic.copy(&path, format!("{reason}, and {REPLACED}"))?;
            journal::replace(&path, &values, &folder.switch).at(&path)?;
        }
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
            votes.set(SEAL_KEY, wire::encode(&folder.chain));
        }
        votes.restore_tails(folder)?;
        votes.sync(&folder.counting_apart())?;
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
        Ok((Self { sum: sum_of(journal.iter()), journal, changed: false }, records))
    }

    pub fn inventory(&self, folder: &Folder) -> Result<Inventory> {
        inventory(folder, self.journal.iter())
    }

    /// A power cut may have taken them from their files.
    fn restore_tails(&mut self, folder: &Folder) -> Result<()> {
        for (path, offset, bytes) in tails(folder, self.journal.iter())? {
            match File::options().write(true).open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => file
                    .and_then(|file| {
                        file.write_all_at(&bytes, offset).and_then(|()| file.sync_data())
                    })
                    .at(&path)?,
            }
        }
        self.drop_tails();
        Ok(())
    }

    /// Once their files are synced.
    fn drop_tails(&mut self) {
        let keys = self.journal.iter().map(|(key, _)| key).filter(|key| TAIL_KEYS.contains(key));
        for key in Vec::from_iter(keys) {
            self.remove(key);
            self.changed = true;
        }
    }

    fn set(&mut self, key: u64, value: Vec<u8>) {
        self.remove(key);
        self.sum = self.sum.wrapping_add(share(key, &value));
        self.journal.put(key, value);
        self.changed = true;
    }

    fn remove(&mut self, key: u64) {
        self.sum = self.sum.wrapping_sub(self.journal.get(key).map_or(0, |old| share(key, old)));
        self.journal.remove(key);
    }

    pub fn put(&mut self, key: RecordKey, record: &Record) {
        self.set(key.number(), wire::encode(record));
    }

    pub fn list_shard(&mut self, shard: ShardId, given: &Spans, snapshot: Height) {
        self.set(FIRST_SPANS_KEY + u64::from(shard.0), wire::encode(&(given, snapshot)));
    }

    pub fn list_proofs(&mut self, count: usize) {
        self.set(PROOFS_KEY, wire::encode(&count));
    }

    /// One that is fetched again leaves the list as it is.
    pub fn list_decision(&mut self, epoch: Epoch) {
        let listed = self.journal.get(EPOCH_KEY).and_then(|bytes| wire::decode(bytes).ok());
        self.set(EPOCH_KEY, wire::encode(&epoch.max(listed.unwrap_or_default())));
    }

    /// Lets the journal's sync stand for that of a block file.
    pub fn carry(&mut self, shard: ShardId, first: Height, offset: u64, bytes: &[u8]) {
        let tail: Tail = (first, offset, Bytes::copy_from_slice(bytes));
        self.set(FIRST_TAIL_KEY + u64::from(shard.0), wire::encode(&tail));
    }

    /// Needs no sync: an old tail only repeats what its file holds.
    pub fn drop_tail(&mut self, shard: ShardId) {
        self.remove(FIRST_TAIL_KEY + u64::from(shard.0));
    }

    /// For a store whose block files are all synced. It writes every value once more, and then the
    /// checksum alone: damage to any one group before that last one then costs nothing.
    pub fn close(&mut self, folder: &Folder) -> Result<()> {
        self.drop_tails();
        let all = Vec::from_iter(self.journal.iter().map(|(key, value)| (key, value.to_vec())));
        all.into_iter().for_each(|(key, value)| self.set(key, value));
        self.sync(folder)?;
        self.changed = true;
        self.sync(folder)
    }

    pub fn sync(&mut self, folder: &Folder) -> Result<()> {
        if self.changed {
            folder.count_syncs(1);
            self.set(SUM_KEY, wire::encode(&self.sum));
            self.journal.sync()?;
            self.changed = false;
        }
        Ok(())
    }
}
