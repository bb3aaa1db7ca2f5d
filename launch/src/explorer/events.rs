//! What the chain does not hold, from the logs: times, skipped rounds, restarts and evidence.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;
use spchain_proto::{Hash, Height, NodeId, ShardId};

use super::index::mark;
use super::recent::Recent;
use super::source::Place;
use crate::logs::Tail;

/// The latest lines that are kept of each node and of each host.
const LINES: usize = 50;
/// The most that an entry takes in a map that has just grown.
const SMALL_ENTRY_BYTES: usize = 80;
const LINES_BYTES: usize = LINES * 1000;
/// The latest epochs of which a node's evidence is kept.
const EVIDENCE: usize = 8;
const STORY_BYTES: usize = 1000;
const LEAST_STORIES: usize = 1000;

/// Times are in milliseconds: since 1970, or virtual.
pub(super) struct Events {
    finals: Recent<Place, u64>,
    /// By round: its leader, and when it was skipped.
    skips: Recent<(Place, u32), (u64, u64)>,
    /// By a transfer's mark: when a node first had it, and which.
    accepted: Recent<u64, (u64, u64)>,
    stories: Recent<Subject, Story>,
    lines: Recent<Subject, VecDeque<Value>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Node(u64),
    Host(u64),
}

#[derive(Default)]
pub(super) struct Story {
    /// By actor, and the whole's under the empty name.
    pub restarts: BTreeMap<&'static str, u64>,
    /// One for each epoch, in their order.
    pub evidence: Vec<Offence>,
}

#[derive(Serialize)]
pub(super) struct Offence {
    epoch: u64,
    block: Place,
    round: u64,
    at_ms: Option<u64>,
}

impl Events {
    pub fn new(budget: usize) -> Self {
        Self {
            finals: Recent::new(budget / 8 / SMALL_ENTRY_BYTES),
            skips: Recent::new(budget / 8 / SMALL_ENTRY_BYTES),
            accepted: Recent::new(budget / 2 / SMALL_ENTRY_BYTES),
            stories: Recent::new((budget / 8 / STORY_BYTES).max(LEAST_STORIES)),
            lines: Recent::new((budget / 8 / LINES_BYTES).max(LINES)),
        }
    }

    /// Returns whether there is nothing more to read.
    pub fn extend(&mut self, tail: &mut Tail, until: Instant) -> Result<bool> {
        let is_done = tail.read(until, |time, line| {
            let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
            self.take(Some(since.as_millis() as u64), line.into());
        });
        is_done.context("cannot read the run's logs")
    }

    /// Every host tells of the same block, and the earliest counts.
    pub fn take(&mut self, at_ms: Option<u64>, line: Value) -> Option<()> {
        let number = |key: &str| line[key].as_u64();
        let place =
            || Some((ShardId(number("shard")?.try_into().ok()?), Height(number("height")?)));
        let earliest = |known: &mut (u64, u64), new| *known = (*known).min(new);
        let subject = match line["event"].as_str()? {
            "block_final" => {
                let (at_ms, known) = (at_ms?, self.finals.get_or(place()?, || u64::MAX));
                *known = at_ms.min(*known);
                return None;
            }
            "round_skipped" => {
                let (key, new) =
                    ((place()?, number("round")?.try_into().ok()?), (number("leader")?, at_ms?));
                earliest(self.skips.get_or(key, || new), new);
                return None;
            }
            "transfers_submitted" | "transfers_pooled" => {
                let new = (at_ms?, number("node")?);
                for id in line["transfers"]
                    .as_array()?
                    .iter()
                    .filter_map(|id| id.as_str()?.parse::<Hash>().ok())
                {
                    earliest(self.accepted.get_or(mark(&id.0), || new), new);
                }
                return None;
            }
            "double_signing" => {
                let new = Offence {
                    epoch: number("epoch")?,
                    block: place()?,
                    round: number("round")?,
                    at_ms,
                };
                let all = &mut self
                    .stories
                    .get_or(Subject::Node(number("culprit")?), Story::default)
                    .evidence;
                all.push(new);
                all.sort_by_key(|one| (one.epoch, one.at_ms.unwrap_or(u64::MAX)));
                all.dedup_by_key(|one| one.epoch);
                return (all.len() > EVIDENCE).then(|| _ = all.remove(0));
            }
            "actor_failed" | "actor_restarted" | "node_escalated" | "node_restarted"
            | "host_escalated" | "node_abstains" => Subject::Node(number("node")?),
            "host_exited" | "host_restarted" | "votes_lost" => Subject::Host(number("host")?),
            _ => return None,
        };
        let story = self.stories.get_or(subject, Story::default);
        if line["event"].as_str()?.ends_with("_restarted") {
            let actor = spchain_actors::Role::ALL
                .map(|role| role.name())
                .into_iter()
                .find(|name| line["actor"] == *name);
            *story.restarts.entry(actor.unwrap_or_default()).or_default() += 1;
        }
        let lines = self.lines.get_or(subject, VecDeque::new);
        lines.push_back(dated(at_ms, line));
        (lines.len() > LINES).then(|| _ = lines.pop_front())
    }

    pub fn final_at(&self, place: Place) -> Option<u64> {
        self.finals.get(&place).copied()
    }

    pub fn skip(&self, place: Place, round: u32) -> Option<(u64, u64)> {
        self.skips.get(&(place, round)).copied()
    }

    pub fn accepted(&self, transfer: Hash) -> Option<(u64, NodeId)> {
        self.accepted.get(&mark(&transfer.0)).map(|(at_ms, node)| (*at_ms, NodeId(*node as u32)))
    }

    pub fn lines(&self, subject: Subject) -> impl Iterator<Item = &Value> {
        self.lines.get(&subject).into_iter().flatten()
    }

    pub fn story(&self, subject: Subject) -> Option<&Story> {
        self.stories.get(&subject)
    }
}

/// Only what a page shows of a line.
fn dated(at_ms: Option<u64>, line: Value) -> Value {
    let keys = ["event", "actor", "reason"];
    let short = |value: &Value| {
        value
            .as_str()
            .map_or(value.clone(), |text| String::from_iter(text.chars().take(200)).into())
    };
    let kept = keys.into_iter().filter_map(|key| Some((key, short(line.get(key)?))));
    kept.chain([("at_ms", at_ms.into())]).collect()
}
