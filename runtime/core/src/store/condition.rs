//! What is wrong with a store now, what its host has found before, and what became of that.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde::Serialize;
use spchain_proto::{Epoch, Height, ShardId};

use super::attic::Finding;
use super::inventory::name_blocks;
use super::votes::REPLACED;

#[non_exhaustive]
pub struct Condition {
    pub shards: BTreeMap<ShardId, ShardCondition>,
    pub lacking_decisions: Vec<Epoch>,
    /// Each damaged file, from the store's folder, with the reason.
    pub(super) flaws: Vec<(PathBuf, String)>,
    /// The same for what it lacks.
    pub(super) losses: Vec<(PathBuf, String)>,
    pub(super) findings: Vec<Finding>,
}

#[non_exhaustive]
pub struct ShardCondition {
    /// The final blocks that the store was given, and has neither kept nor pruned.
    pub lacking: Vec<RangeInclusive<Height>>,
    /// The last block that it has pruned, and the last that it was given.
    pub pruned: Height,
    pub reached: Height,
    /// Up to here, a store of an earlier format may have pruned blocks without a mark.
    pub unlisted: Height,
    pub(super) snapshot: Height,
}

/// One entry of a summary's or an audit's list of damage.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DamagedFile {
    pub file: String,
    pub reason: String,
    /// Whether all that it held is there again.
    pub mended: bool,
    /// What became of it, in words.
    pub outcome: String,
}

impl DamagedFile {
    /// `outcome` is an error if it is not mended.
    pub fn new(file: &Path, reason: &str, outcome: Result<&str, &str>) -> Self {
        let (Ok(words) | Err(words)) = outcome;
        let (file, reason) = (file.display().to_string(), reason.to_owned());
        Self { file, reason, mended: outcome.is_ok(), outcome: words.to_owned() }
    }
}

impl std::fmt::Display for DamagedFile {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let state = if self.mended { "Mended" } else { "Not mended" };
        write!(out, "{} was damaged: {}. {state}: {}.", self.file, self.reason, self.outcome)
    }
}

impl Condition {
    /// What the host has found since a time, in milliseconds since 1970, and what it has yet to find.
    /// `store` is how to name the store's folder.
    pub fn damage(&self, store: &Path, since_ms: u64) -> Vec<DamagedFile> {
        let name = |file: &Path| match (file.strip_prefix(".."), store.parent()) {
            (Ok(beside), Some(home)) => home.join(beside),
            _ => store.join(file),
        };
        let found = self.findings.iter().filter(|one| one.at_ms >= since_ms).map(|one| {
            let outcome = self.outcome(one);
            DamagedFile::new(
                &name(&one.file),
                &one.reason,
                outcome.as_ref().copied().map_err(String::as_str),
            )
        });
        let is_new = |(place, _): &&(PathBuf, String)| {
            self.findings.iter().all(|one| one.at_ms < since_ms || !one.file.starts_with(place))
        };
        let present =
            self.flaws.iter().chain(self.losses.iter().filter(is_new)).map(|(file, reason)| {
                DamagedFile::new(&name(file), reason, Err("its host has not started since"))
            });
        found.chain(present).collect()
    }

    fn outcome(&self, Finding { file, reason, .. }: &Finding) -> Result<&'static str, String> {
        let mut parts = file.iter().filter_map(|part| part.to_str());
        let (top, shard, name) = (parts.next(), parts.next(), parts.next());
        let shard = shard.and_then(|shard| self.shards.get(&ShardId(shard.parse().ok()?)));
        let (height, kind) = name.and_then(|name| name.split_once('.')).unwrap_or(("", "blocks"));
        match (top.unwrap_or_default(), shard, kind) {
            ("votes.journal", ..) if reason.ends_with(REPLACED) => Ok("it had lost nothing"),
            ("votes.journal", ..) => Err("the records of votes are lost, and its nodes abstain \
                                          wherever they may have voted"
                .to_owned()),
            ("evidence.log", ..) => Err("no other host is asked for proofs".to_owned()),
            ("decisions.log", ..) => match self.lacking_decisions.first() {
                Some(epoch) => Err(format!("it still lacks the decision on epoch {epoch}")),
                None => Ok("it holds every decision"),
            },
            ("shards", Some(shard), "blocks") => match shard.lacking.as_slice() {
                [] => Ok("it holds every block that it has not pruned"),
                lacking => Err(format!("it still lacks {}", name_blocks(lacking))),
            },
            ("shards", Some(shard), "snapshot") => match height.parse() {
                Ok(height) if shard.snapshot.0 < height => Err("it has none as new".to_owned()),
                _ => Ok("it holds that snapshot or a newer one"),
            },
            _ => Ok("it was made again"),
        }
    }
}
