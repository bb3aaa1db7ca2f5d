mod exports;
mod fixture;
mod handovers;
mod sound;
mod tampered;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use spchain_actors::{Store, Write};
use spchain_proto::{Final, Scheme, ShardId};
use spchain_runtime::store::sample::SampleChain;
use spchain_runtime::store::{DiskStore, StoreConfig};
use tempfile::TempDir;

use super::{AuditReport, audit};

/// A run's folder, and the chain whose blocks its hosts store.
struct Run {
    chain: SampleChain,
    folder: TempDir,
    budget_bytes: u64,
}

impl Run {
    /// With real signatures.
    fn new() -> Self {
        Self::of(SampleChain::new(Scheme::Real))
    }

    fn of(chain: SampleChain) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let genesis = serde_json::to_vec(chain.verifier.genesis()).unwrap();
        fs::write(folder.path().join("genesis.json"), genesis).unwrap();
        Self { chain, folder, budget_bytes: StoreConfig::DEFAULT_BUDGET_BYTES }
    }

    fn dir(&self) -> &Path {
        self.folder.path()
    }

    fn store_path(&self, host: u32) -> PathBuf {
        self.dir().join(format!("hosts/{host}/store"))
    }

    fn open(&self, host: u32) -> DiskStore {
        let config =
            StoreConfig::new(self.store_path(host), self.chain.verifier.chain(), Vec::new());
        DiskStore::open(StoreConfig { budget_bytes: self.budget_bytes, ..config }).unwrap()
    }

    fn store(&self, host: u32, writes: impl IntoIterator<Item = Write>) {
        let store = self.open(host);
        writes.into_iter().for_each(|write| store.write(write));
    }

    /// Adds blocks to each shard, on hosts 0 and 1.
    fn grow(&mut self, blocks: usize) -> Vec<Arc<Final>> {
        let finals = self.chain.grow(blocks);
        let writes = std::mem::take(&mut self.chain.writes);
        (0..2).for_each(|host| self.store(host, writes.clone()));
        finals
    }

    fn audit(&self) -> AuditReport {
        audit(self.dir()).unwrap()
    }
}

fn shard_of(write: &Write) -> Option<ShardId> {
    match write {
        Write::Block(block) => Some(block.header().shard),
        Write::Final(done) => Some(done.head.header.shard),
        _ => None,
    }
}

#[track_caller]
fn assert_clean(report: &AuditReport) {
    assert!(report.is_clean() && report.verdict == "pass", "{report}");
    assert_eq!(counts(report), (0, 0, 0, 0));
}

#[track_caller]
fn assert_finds(report: &AuditReport, words: &str) {
    assert!(report.findings.iter().any(|finding| finding.contains(words)), "{report}");
    assert_eq!(report.verdict, "violation");
}

/// Forks, supply delta, double credits and bad certificates.
fn counts(report: &AuditReport) -> (u64, i128, u64, u64) {
    (report.forks, report.supply_delta, report.double_credits, report.bad_certificates)
}
