//! A running host's store as one stream, and the folder made from it, for an audit from elsewhere.
//!
//! A dump leaves the vote records out. A host that is started on one gets amnesia.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spchain_proto::{
    Account, Address, Batch, CertifiedHeader, Hash, Height, Ledger, Metadata, ShardId, wire,
};

use super::attic::{self, Finding};
use super::catalog::ShardFiles;
use super::error::{At, Result, damaged};
use super::folder::{Folder, Kind, entries};
use super::inventory::Inventory;
use super::journal::DiskSwitch;
use super::ledgers::Ledgers;
use super::{STORE_FORMAT, StoreError, StoreReader, votes};
use crate::durable::folder_of;

const DUMP_FORMAT: u32 = 1;
const FORMAT_WITHOUT_APPENDIX: u32 = 2;
const PIECE_BYTES: u64 = 1 << 20;

/// Each is preceded by its length. No path travels, so a dump cannot write outside its folder.
#[derive(Serialize, Deserialize)]
enum Item {
    Start {
        format: u32,
        chain: Hash,
    },
    File(Name),
    /// The next bytes of the last file.
    Piece(Bytes),
    Ledger(Box<LedgerParts>),
    End,
    /// It follows the end, where a reader of format 2 stores stops.
    Appendix(Appendix),
}

/// What tells lost blocks from pruned ones.
#[derive(Serialize, Deserialize)]
struct Appendix {
    inventory: Inventory,
    /// The marks `.pruned` and `.unlisted`.
    pruned: Vec<(ShardId, Height, Height)>,
    findings: Vec<Finding>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Name {
    Blocks(ShardId, Height),
    Snapshot(ShardId, Height),
    Decisions,
    Proofs,
}

impl Name {
    fn path(self, folder: &Folder) -> PathBuf {
        match self {
            Self::Blocks(shard, first) => folder.file(shard, first, Kind::Blocks),
            Self::Snapshot(shard, height) => folder.file(shard, height, Kind::Snapshot),
            Self::Decisions => folder.decisions(),
            Self::Proofs => folder.proofs(),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct LedgerParts {
    head: Arc<CertifiedHeader>,
    metadata: Metadata,
    accounts: Vec<(Address, Account)>,
    outbox: Vec<Arc<Batch>>,
    unrecorded: Vec<Arc<CertifiedHeader>>,
}

impl LedgerParts {
    fn of(ledger: &Ledger) -> Option<Box<Self>> {
        let metadata = ledger.state().metadata().clone();
        let outbox = ShardId::all(metadata.links.len() as u32).flat_map(|to| ledger.outbox(to, 0));
        Some(Box::new(Self {
            head: ledger.head()?.clone(),
            accounts: ledger.state().accounts().collect(),
            outbox: outbox.cloned().collect(),
            unrecorded: ledger.unrecorded(Height(0)).cloned().collect(),
            metadata,
        }))
    }
}

struct Dumper<'a, W> {
    folder: &'a Folder,
    out: W,
}

impl<W: Write> Dumper<'_, W> {
    fn put(&mut self, item: &Item) -> Result<()> {
        let bytes = wire::encode(item);
        let length = (bytes.len() as u64).to_le_bytes();
        self.out
            .write_all(&length)
            .and_then(|()| self.out.write_all(&bytes))
            .map_err(StoreError::Dump)
    }

    /// None if it was pruned meanwhile, or never made.
    fn open(&self, name: Name) -> Result<Option<(Name, File)>> {
        let path = name.path(self.folder);
        match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => Ok(Some((name, file.at(&path)?))),
        }
    }

    /// A file that grows meanwhile may end in a torn frame, as after a kill.
    fn copy(&mut self, opened: Option<(Name, File)>) -> Result<()> {
        let Some((name, file)) = opened else { return Ok(()) };
        self.put(&Item::File(name))?;
        loop {
            let mut piece = Vec::new();
            (&file).take(PIECE_BYTES).read_to_end(&mut piece).at(&name.path(self.folder))?;
            let last = piece.len() < PIECE_BYTES as usize;
            self.put(&Item::Piece(piece.into()))?;
            if last {
                return Ok(());
            }
        }
    }
}

impl StoreReader {
    /// Writes what an audit needs, for [`unpack`], while the host goes on.
    pub fn dump(&self, out: impl Write) -> std::result::Result<(), StoreError> {
        let mut dumper = Dumper { folder: &self.0.folder, out };
        dumper.put(&Item::Start { format: DUMP_FORMAT, chain: self.0.folder.chain })?;
        let given =
            |(shard, files): (&ShardId, &ShardFiles)| (*shard, (files.given.clone(), Height(0)));
        let shards = self.0.catalog().iter().map(given).collect();
        let inventory = Inventory { shards, epoch: self.0.fresh().last_epoch, proofs: 0 };
        for shard in inventory.shards.keys().copied() {
            // Each is taken before what it rests on: the ledger, then blocks, then decisions.
            if let Some(parts) = self.saved_ledger(shard).and_then(|one| LedgerParts::of(&one)) {
                dumper.put(&Item::Ledger(parts))?;
            }
            let heights = self.0.files(shard, |files| {
                Some((
                    Vec::from_iter(files.snapshots.keys().copied()),
                    Vec::from_iter(files.segments.keys().copied()),
                ))
            });
            let (snapshots, segments) = heights.unwrap_or_default();
            // Snapshots are short-lived, so all are opened before any is read.
            let snapshots = snapshots.into_iter().map(|at| dumper.open(Name::Snapshot(shard, at)));
            snapshots
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .try_for_each(|one| dumper.copy(one))?;
            for first in segments {
                dumper.copy(dumper.open(Name::Blocks(shard, first))?)?;
            }
        }
        for name in [Name::Decisions, Name::Proofs] {
            dumper.copy(dumper.open(name)?)?;
        }
        dumper.put(&Item::End)?;
        let pruned = self
            .0
            .catalog()
            .iter()
            .map(|(shard, files)| (*shard, files.pruned, files.unlisted))
            .collect();
        let findings = attic::findings(&self.0.folder);
        dumper.put(&Item::Appendix(Appendix { inventory, pruned, findings }))?;
        dumper.out.flush().map_err(StoreError::Dump)
    }
}

/// Makes a store of a dump, in a folder that is new or empty.
pub fn unpack(
    mut dump: impl Read,
    path: &Path,
    chain: Hash,
) -> std::result::Result<(), StoreError> {
    if !entries(path)?.is_empty() {
        return Err(StoreError::NotEmpty { path: path.into() });
    }
    let folder = Folder::new(path, chain, DiskSwitch::default());
    match next_item(&mut dump)? {
        Item::Start { format: DUMP_FORMAT, chain } => folder.check_chain(chain)?,
        Item::Start { format: found, .. } => {
            return Err(StoreError::NewerFormat { path: path.into(), found });
        }
        _ => return Err(damaged(path, "its dump has no start")),
    }
    let (mut ledgers, mut file) = (Ledgers::open(&folder.ledger())?, None);
    loop {
        match (next_item(&mut dump)?, &mut file) {
            (Item::File(name), _) => {
                let path = name.path(&folder);
                let created =
                    fs::create_dir_all(folder_of(&path)).and_then(|()| File::create(&path));
                file = Some((created.at(&path)?, path));
            }
            (Item::Piece(bytes), Some((file, path))) => file.write_all(&bytes).at(path)?,
            (Item::Ledger(parts), _) => {
                let LedgerParts { head, metadata, accounts, outbox, unrecorded } = *parts;
                ledgers.save(&Arc::new(Ledger::restore(
                    head, metadata, accounts, outbox, unrecorded,
                )))?;
            }
            (Item::End, _) => break,
            _ => return Err(damaged(path, "its dump is out of order")),
        }
    }
    ledgers.flush()?;
    let mut rest = BufReader::new(dump);
    if rest.fill_buf().map_err(StoreError::Dump)?.is_empty() {
        return folder.write_format(FORMAT_WITHOUT_APPENDIX);
    }
    let Item::Appendix(Appendix { inventory, pruned, findings }) = next_item(&mut rest)? else {
        return Err(damaged(path, "its dump is out of order"));
    };
    votes::write_inventory(&folder, &inventory)?;
    for (shard, pruned, unlisted) in pruned {
        folder.mark(shard, pruned, Kind::Pruned)?;
        folder.mark(shard, unlisted, Kind::Unlisted)?;
    }
    if !findings.is_empty() {
        attic::write_findings(&folder, &findings)?;
    }
    folder.write_format(STORE_FORMAT)
}

/// Memory grows with the bytes that arrive, not with the length that they claim.
fn next_item(dump: &mut impl Read) -> Result<Item> {
    let (mut length, mut bytes) = ([0; 8], Vec::new());
    dump.read_exact(&mut length).map_err(StoreError::Dump)?;
    dump.take(u64::from_le_bytes(length)).read_to_end(&mut bytes).map_err(StoreError::Dump)?;
    wire::decode(&bytes).map_err(|invalid| StoreError::Dump(io::Error::other(invalid)))
}
