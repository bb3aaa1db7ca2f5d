//! Whether a host can do its part and its answers are current, and if not, why.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::Serialize;
use spchain_actors::{Record, RecordKey, Store};
use spchain_proto::{Committee, Epoch, HostId, NodeId, Round, ShardId};
use utoipa::ToSchema;

use super::engine::Engine;
use super::first_start::FirstStart;
use super::lateness::Reading;
use super::{HostStatus, ShardStatus, limits};

/// A problem names so many hosts, and counts the rest.
const HOSTS_NAMED: usize = 3;

#[derive(Clone, Default)]
pub(crate) struct Health {
    /// The gravest first. The host is ready if there is none.
    pub problems: Vec<Problem>,
    /// When each shard's last block was applied, if that was since the start.
    pub applied_at: BTreeMap<ShardId, Instant>,
    /// The nodes that have lost their record of votes, and do not vote yet.
    pub abstaining: usize,
    pub lateness: Reading,
}

#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct Problem {
    #[schema(value_type = String, examples("stuck", "disk", "starting", "no_quorum", "behind", "stalled"))]
    pub kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub shard: Option<ShardId>,
    pub message: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&str")]
pub(crate) enum Kind {
    Stuck,
    Disk,
    Starting,
    NoQuorum,
    Behind,
    Stalled,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::Stuck, Self::Disk, Self::Starting, Self::NoQuorum, Self::Behind, Self::Stalled];
}

impl From<Kind> for &str {
    fn from(kind: Kind) -> Self {
        ["stuck", "disk", "starting", "no_quorum", "behind", "stalled"][kind as usize]
    }
}

impl Health {
    /// Why this host's answers about the shard may be out of date.
    pub fn doubt(&self, shard: ShardId) -> Option<&Problem> {
        self.problems.iter().find(|problem| problem.shard.is_none_or(|one| one == shard))
    }
}

impl Engine {
    pub(super) fn health(&self, status: &HostStatus) -> Health {
        let of_host = |(kind, message)| Problem { kind, shard: None, message };
        let mut problems = Vec::from_iter(self.host_problem(status).map(of_host));
        let mut health = Health::default();
        for shard in &status.shards {
            let applied_at = self.reporter.seen(shard.shard).applied_at;
            health.applied_at.extend(applied_at.map(|at| (shard.shard, at)));
            // A mover's ledger is not needed before the handover, and a leaver's not after it.
            let epoch = shard.epoch.max(Epoch(status.epoch.0.saturating_sub(1)));
            let committee = self.core.host.tables().committee(epoch, shard.shard);
            let Ok(committee) = committee else { continue };
            let is_local = |node: &&NodeId| self.core.directory.place_of(**node).is_some();
            let local: Vec<_> = committee.ids().iter().filter(is_local).collect();
            health.abstaining += local.iter().filter(|node| self.abstains(***node, shard)).count();
            if !local.is_empty() && self.awaits_peers_until.is_none() {
                let found = self.shard_problem(status, shard, &committee);
                let shard = Some(shard.shard);
                problems.extend(found.map(|(kind, message)| Problem { kind, shard, message }));
            }
        }
        problems.sort_by_key(|problem| problem.kind);
        Health { problems, lateness: self.lateness.reading(), ..health }
    }

    fn abstains(&self, node: NodeId, shard: &ShardStatus) -> bool {
        self.store.record(RecordKey::Amnesia(node)).is_some()
            && match self.store.record(RecordKey::Votes(node, shard.shard)).as_deref() {
                Some(Record::Votes(floor)) => floor.height > shard.height.next(),
                _ => true,
            }
    }

    fn host_problem(&self, status: &HostStatus) -> Option<(Kind, String)> {
        if let Some(failure) = &status.store.failure {
            return Some((Kind::Disk, format!("the disk takes no writes: {failure}")));
        }
        self.awaits_peers_until?;
        let message = match status.peers.iter().find(|peer| !peer.connected) {
            Some(peer) => {
                format!("waiting for host {} at {}: {}", peer.id, peer.address, peer.state)
            }
            None if self.first_start != FirstStart::Over => {
                "the host is starting on a new store".to_owned()
            }
            None => "the host is starting".to_owned(),
        };
        Some((Kind::Starting, message))
    }

    fn shard_problem(
        &self,
        status: &HostStatus,
        held: &ShardStatus,
        committee: &Committee,
    ) -> Option<(Kind, String)> {
        let (shard, lag) = (held.shard, self.core.host.lag(held.shard));
        if held.epoch < committee.epoch {
            let (ours, theirs) = (held.epoch, committee.epoch);
            let message =
                format!("shard {shard} has reached epoch {theirs}, and is in {ours} here");
            return Some((Kind::Behind, message));
        }
        if lag >= limits::FAR_BEHIND_BLOCKS {
            return Some((Kind::Behind, format!("shard {shard} is {lag} blocks behind here")));
        }
        if held.local_voting == 0 {
            let message = format!("this host's members of shard {shard} are down or cut off");
            return Some((Kind::NoQuorum, message));
        }
        let timing = self.core.host.verifier().params().timing(held.delta_ms);
        let round = timing.round_deadline(Round(0), 0) + timing.interval;
        let connected = status.peers.iter().filter(|peer| peer.connected);
        let connected: BTreeSet<_> = connected.map(|peer| peer.id).collect();
        // A vote that came just before a cut is still in the round's tally, so silence counts too.
        let stall = limits::STALL.max(round * limits::STALL_ROUNDS);
        let is_gone = |host| self.heard.get(host).is_some_and(|at| at.elapsed() > stall);
        let members = committee.members().iter();
        let remote = members.filter(|one| connected.contains(&one.host) && !is_gone(&one.host));
        let overdue = held.waiting.filter(|waiting| waiting.round >= held.round && lag == 0);
        let voters =
            (held.local_voting + remote.count()).min(overdue.map_or(usize::MAX, |one| one.heard));
        let silent = || self.silent_hosts(committee, &connected, round);
        if voters < held.quorum {
            let (quorum, silent) = (held.quorum, silent());
            let message =
                format!("shard {shard} has {voters} of the {quorum} voters that it needs{silent}");
            return Some((Kind::NoQuorum, message));
        }
        let age = match self.reporter.seen(shard).applied_at {
            Some(at) if at.elapsed() <= stall => {
                return None;
            }
            Some(at) => format!("for {} s", at.elapsed().as_secs()),
            None => "since this host started".to_owned(),
        };
        Some((Kind::Stalled, format!("shard {shard} has had no block here {age}{}", silent())))
    }

    /// A clause for each host of the committee from which nothing has come lately.
    fn silent_hosts(
        &self,
        committee: &Committee,
        connected: &BTreeSet<HostId>,
        lately: Duration,
    ) -> String {
        let mut hosts: BTreeSet<_> = committee.members().iter().map(|one| one.host).collect();
        hosts.remove(&self.core.directory.own);
        let silence = |host| self.heard.get(&host).map(Instant::elapsed);
        hosts.retain(|host| {
            !connected.contains(host) || silence(*host).is_none_or(|it| it > lately)
        });
        let clause = |host: &HostId| match silence(*host) {
            Some(silence) => format!("; host {host} was last heard {} s ago", silence.as_secs()),
            None => format!("; host {host} has not been heard"),
        };
        let more = hosts.len().saturating_sub(HOSTS_NAMED);
        let more = (more > 0).then(|| format!("; likewise {more} more"));
        hosts.iter().take(HOSTS_NAMED).map(clause).chain(more).collect()
    }
}
