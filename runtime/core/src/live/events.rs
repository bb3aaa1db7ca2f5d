//! The actors' events and the core's notices as log lines and counts. What every node reports is `debug` or rate-limited.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use spchain_actors::{Event, Role};
use spchain_proto::{Height, NodeId, Round, ShardId};
use tracing::Level;

use super::frames::net_lane;
use super::trail::Trail;
use super::{Sendings, Waiting};
use crate::fault::Strike;
use crate::host::{Counters, Notice};

/// So many warnings of one kind are logged in an interval. At `debug`, all are.
const WARNINGS: u32 = 5;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// What the events have told of one shard.
#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    /// The furthest that a node of this host has entered.
    pub round: (Height, Round),
    pub skipped: u64,
    pub waiting: Option<Waiting>,
    pub applied_at: Option<Instant>,
}

struct Quota {
    since: Instant,
    logged: u32,
    suppressed: u64,
}

pub(super) struct Reporter {
    pub trail: Trail,
    /// Those that have begun and not ended.
    pub faults: Vec<Strike>,
    pub sendings: BTreeMap<ShardId, Sendings>,
    shards: BTreeMap<ShardId, Seen>,
    quotas: BTreeMap<&'static str, Quota>,
}

impl Reporter {
    pub fn new(trail: Trail) -> Self {
        let (faults, sendings, shards, quotas) = Default::default();
        Self { trail, faults, sendings, shards, quotas }
    }

    pub fn seen(&self, shard: ShardId) -> Seen {
        self.shards.get(&shard).copied().unwrap_or_default()
    }

    /// If a warning of this kind may be logged now: how many were left out since the last.
    pub fn allows(&mut self, kind: &'static str) -> Option<u64> {
        let fresh = |suppressed| Quota { since: Instant::now(), logged: 0, suppressed };
        let quota = self.quotas.entry(kind).or_insert_with(|| fresh(0));
        if quota.since.elapsed() >= WARNING_INTERVAL {
            *quota = fresh(quota.suppressed);
        }
        if quota.logged >= WARNINGS && !tracing::enabled!(Level::DEBUG) {
            quota.suppressed += 1;
            return None;
        }
        quota.logged = quota.logged.saturating_add(1);
        Some(std::mem::take(&mut quota.suppressed))
    }

    pub fn notice(&mut self, notice: Notice) {
        use tracing::{error, info, warn};
        match notice {
            Notice::ActorFailed { node, role, failure } => {
                let (node, actor) = (node.0, role.name());
                error!(event = "actor_failed", node, actor, reason = failure.reason);
                for shard in failure.rebuilt {
                    warn!(event = "state_rebuilt", node, actor, shard = shard.0);
                }
            }
            Notice::ActorRestarted { node, role, restarts } => {
                info!(event = "actor_restarted", node = node.0, actor = role.name(), restarts);
            }
            Notice::NodeEscalated { node, role, restarts, pause } => {
                let (node, actor, pause_ms) = (node.0, role.name(), pause.as_millis() as u64);
                error!(event = "node_escalated", node, actor, restarts, pause_ms);
            }
            Notice::NodeRestarted { node, restarts } => {
                info!(event = "node_restarted", node = node.0, restarts);
            }
            Notice::HostEscalated { node, role, restarts } => {
                error!(event = "host_escalated", node = node.0, actor = role.name(), restarts);
            }
            Notice::FaultEnded(fault) => {
                if let Some(oldest) = self.faults.iter().position(|one| one.fault == *fault) {
                    self.faults.remove(oldest);
                }
                info!(event = "fault_ended", %fault);
            }
            Notice::Dropped { lane, count } => {
                if let Some(suppressed) = self.allows("messages_dropped") {
                    warn!(
                        event = "messages_dropped",
                        lane = net_lane(lane).name(),
                        count,
                        suppressed
                    );
                }
            }
            Notice::Refused { peer, reason } => {
                if let Some(suppressed) = self.allows("message_refused") {
                    warn!(event = "message_refused", peer = peer.0, reason, suppressed);
                }
            }
        }
    }

    pub fn report(&mut self, node: NodeId, role: Role, event: &Event, counters: &mut Counters) {
        /// A line that names the node and the actor, and a position if `at` is given.
        macro_rules! log {
            ($level:ident, event = $name:literal, at $at:expr, $($field:tt)*) => {
                log!($level, event = $name, shard = $at.shard.0, epoch = $at.epoch.0,
                    height = $at.height.0, round = $at.round.0, $($field)*)
            };
            ($level:ident, event = $name:literal, $($field:tt)*) => {
                tracing::$level!(event = $name, node = node.0, actor = role.name(), $($field)*)
            };
        }
        match event {
            Event::RoundEntered { at, slot, leader } => {
                let seen = self.shards.entry(at.shard).or_default();
                seen.round = seen.round.max((at.height, at.round));
                log!(debug, event = "round_entered", at at, slot = slot.0, leader = leader.0);
            }
            Event::Proposed { digest, slot, transfers } => log!(
                debug, event = "block_proposed", at digest.at,
                slot = slot.0, block = %digest.block, debits = transfers
            ),
            Event::Voted(vote) => {
                counters.votes += 1;
                log!(debug, event = "voted", at vote.at, kind = vote.kind.name());
            }
            Event::Skipped { at, slot, leader } => {
                counters.rounds_skipped += 1;
                self.shards.entry(at.shard).or_default().skipped += 1;
                log!(info, event = "round_skipped", at at, slot = slot.0, leader = leader.0);
            }
            &Event::Waiting { at, heard, quorum } => {
                let waiting = Waiting { height: at.height, round: at.round, heard, quorum };
                let before = self.shards.entry(at.shard).or_default().waiting.replace(waiting);
                // The host's other members of the shard are about to say the same.
                let is_news =
                    before.is_none_or(|one| (one.height, one.round) < (at.height, at.round));
                if is_news && let Some(suppressed) = self.allows("round_overdue") {
                    log!(warn, event = "round_overdue", at at, heard, quorum, suppressed);
                }
            }
            Event::Final(done) => {
                let (header, at) = (&done.head.header, done.head.certificate.statement.at);
                let (debits, credits) = self.trail.settled(&done.block);
                self.shards.entry(at.shard).or_default().applied_at = Some(Instant::now());
                counters.blocks_final += 1;
                counters.transfers_debited += debits as u64;
                counters.transfers_credited += credits as u64;
                log!(
                    info, event = "block_final", at at, slot = header.slot.0,
                    leader = header.leader.0, block = %done.block.hash(), debits, credits
                );
            }
            Event::Fork { shard, height, ours, theirs } => {
                counters.forks += 1;
                log!(error, event = "fork", shard = shard.0, height = height.0, %ours, %theirs);
            }
            Event::Evidence(evidence) => {
                counters.evidence += 1;
                log!(warn, event = "double_signing", at evidence.at(), culprit = evidence.culprit().0);
            }
            Event::Refused { what, from, reason } => {
                counters.refusals += 1;
                if let Some(suppressed) = self.allows(what) {
                    log!(warn, event = "input_refused", what, from = from.0, %reason, suppressed);
                }
            }
            Event::Pooled { shard, transfers } => {
                self.trail.pooled(node, role.name(), *shard, transfers);
            }
            Event::TableAdopted { table, moved } => log!(
                info, event = "table_adopted", epoch = table.epoch.0, moved,
                members = table.members().count(), randomness = %table.randomness
            ),
            Event::Seated { shard, epoch } => {
                log!(debug, event = "node_seated", shard = shard.0, epoch = epoch.0);
            }
            Event::Unseated { shard } => log!(debug, event = "node_unseated", shard = shard.0),
            Event::SnapshotStarted { shard, height, parts, resumed } => log!(
                info,
                event = "snapshot_started",
                shard = shard.0,
                height = height.0,
                parts,
                resumed
            ),
            Event::SnapshotInstalled { shard, height, parts, peers } => {
                counters.snapshots_installed += 1;
                let (shard, height) = (shard.0, height.0);
                log!(info, event = "snapshot_installed", shard, height, parts, peers);
            }
            Event::PeerDropped { shard, peer, reason } => {
                log!(warn, event = "sync_peer_dropped", shard = shard.0, from = peer.0, %reason);
            }
            Event::Abstaining { shard, through } => {
                if let Some(suppressed) = self.allows("node_abstains") {
                    let (shard, height) = (shard.0, through.0);
                    log!(warn, event = "node_abstains", shard, height, suppressed);
                }
            }
        }
    }
}
