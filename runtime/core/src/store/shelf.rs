//! The pages of accounts that memory has no room for, in a sled database of their own.
//!
//! It is made when the first page comes, and no start reads an earlier one: what lasts is in
//! `ledger/` and the snapshots.

use std::fs;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use spchain_proto::Shelf;
use tempfile::TempDir;

use super::error::{At, Result};
use super::journal::DiskSwitch;
use super::ledgers::{CACHE_BYTES, guarded, require_room};

/// sled's threads may still have so much to write when the disk's room is looked at.
const UNWRITTEN_BYTES: u64 = 4 << 20;

pub(super) struct Overflow {
    path: PathBuf,
    switch: AssertUnwindSafe<DiskSwitch>,
    /// Ledgers may outlive their store, so each database has a folder that no later one gets.
    db: OnceLock<Option<AssertUnwindSafe<(sled::Db, TempDir)>>>,
}

impl Overflow {
    /// Removes what an earlier process has left.
    pub fn new(path: PathBuf, switch: DiskSwitch) -> Self {
        let _ = fs::remove_dir_all(&path);
        Self { path, switch: AssertUnwindSafe(switch), db: OnceLock::new() }
    }

    fn db(&self) -> Option<&sled::Db> {
        let open = || match open(&self.path) {
            Ok(db) => {
                tracing::info!(event = "ledgers_overflow", path = %self.path.display());
                Some(AssertUnwindSafe(db))
            }
            Err(error) => {
                tracing::warn!(event = "store_upkeep_failed", %error);
                None
            }
        };
        self.db.get_or_init(open).as_ref().map(|AssertUnwindSafe((db, _))| db)
    }
}

fn open(path: &Path) -> Result<(sled::Db, TempDir)> {
    let folder = fs::create_dir_all(path).and_then(|()| tempfile::tempdir_in(path)).at(path)?;
    let config =
        sled::Config::new().path(folder.path()).cache_capacity(CACHE_BYTES).temporary(true);
    Ok((guarded(path, || config.open())?, folder))
}

impl Shelf for Overflow {
    fn put(&self, number: u64, page: &[u8]) -> bool {
        let store = self.path.parent().unwrap_or(&self.path);
        self.switch.check().is_ok()
            && require_room(store, UNWRITTEN_BYTES).is_ok()
            && self.db().is_some_and(|db| {
                guarded(&self.path, || db.insert(number.to_be_bytes(), page)).is_ok()
            })
    }

    fn get(&self, number: u64) -> Vec<u8> {
        let db = self.db().expect("a page was put there");
        match guarded(&self.path, || db.get(number.to_be_bytes())) {
            Ok(Some(page)) => page.to_vec(),
            Ok(None) => panic!("{} has lost a page of accounts", self.path.display()),
            Err(error) => panic!("a page of accounts cannot be read: {error}"),
        }
    }

    fn remove(&self, number: u64) {
        if let Some(db) = self.db().filter(|_| require_room(&self.path, 0).is_ok()) {
            let _ = guarded(&self.path, || db.remove(number.to_be_bytes()));
        }
    }
}
