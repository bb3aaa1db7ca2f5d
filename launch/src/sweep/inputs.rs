//! All that a run's figures follow from, known by its content.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use spchain_proto::Hash;

use crate::config::{Layers, Mode};
use crate::folder::hash_file;
use crate::input::escape_controls;

/// A build may replace the file under this program's path at any moment, but not this one.
pub(super) const OWN_BUILD: &str = "/proc/self/exe";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Inputs {
    program: Hash,
    /// As they are resolved, so with the config file, the regions and this machine's defaults.
    settings: Hash,
    scenario: Hash,
    trace: Hash,
}

impl Inputs {
    /// As in `trace and program`. Empty if they are the same.
    pub(super) fn differences(&self, other: &Self) -> String {
        let parts = [
            ("settings", self.settings == other.settings),
            ("scenario", self.scenario == other.scenario),
            ("trace", self.trace == other.trace),
            ("program", self.program == other.program),
        ];
        Vec::from_iter(parts.iter().filter(|(_, is_same)| !is_same).map(|it| it.0)).join(" and ")
    }
}

pub(super) struct InputReader {
    program: Hash,
    /// By device, inode, length and time of change: a thousand runs may replay one large trace.
    hashes: HashMap<(u64, u64, u64, i64, i64), Hash>,
}

impl InputReader {
    pub(super) fn new() -> Result<Self> {
        let program = hash_file(Path::new(OWN_BUILD));
        let program = Hash(program.context("cannot read this program's file")?.into());
        Ok(Self { program, hashes: HashMap::new() })
    }

    pub(super) fn read(&mut self, layers: &Layers, mode: Mode) -> Result<Inputs> {
        let mut config = layers.resolve(mode)?;
        // Any drawn seed is as good as another, and so are the faults that are drawn from it.
        config.seed = 0;
        let scenario = Some(std::mem::take(&mut config.scenario)).filter(|_| !config.chaos);
        let files = config.trace.as_ref().map(|trace| trace.files()).transpose()?;
        let hashes = files
            .iter()
            .flatten()
            .map(|file| self.hash(file).with_context(|| escape_controls(&file.to_string_lossy())));
        let trace = Hash::of("sweep/trace", &hashes.collect::<Result<Vec<_>>>()?);
        // `Debug` leaves no field out, and its form is the same for the same program.
        Ok(Inputs {
            program: self.program,
            settings: Hash::of("sweep/settings", &(format!("{config:?}"), layers.settings().seed)),
            scenario: Hash::of("sweep/scenario", &format!("{scenario:?}")),
            trace,
        })
    }

    fn hash(&mut self, path: &Path) -> Result<Hash> {
        let file = path.metadata().context("cannot open the file")?;
        anyhow::ensure!(file.is_file(), "each run reads the trace, so it needs a file, not a pipe");
        let key = (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        if let Some(hash) = self.hashes.get(&key) {
            return Ok(*hash);
        }
        let hash = Hash(hash_file(path).context("cannot read the file")?.into());
        self.hashes.insert(key, hash);
        Ok(hash)
    }
}
