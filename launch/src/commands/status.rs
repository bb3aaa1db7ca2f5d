//! `cluster status`: every host's own account, put together.

mod problems;
mod render;
mod troubles;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use spchain_proto::{Epoch, Height, HostId, NodeId, Round, ShardId};
use spchain_runtime::live::{Backlog, Concerns, HostStatus, ShardStatus};

use super::Common;
use crate::client::{Checkup, Client, contacts, not_running};
use crate::folder::HostEntry;

/// A host answers from a snapshot, so one that takes this long is paused or gone.
const HOST_TIMEOUT: Duration = Duration::from_secs(3);
const THREADS: usize = 64;

#[derive(clap::Args)]
pub(crate) struct StatusArgs {
    #[command(flatten)]
    common: Common,
    /// Show every node and actor in the tree, also the many that are well
    #[arg(long, conflicts_with = "json")]
    all: bool,
}

#[derive(Serialize)]
struct Status {
    /// The newest that a host knows.
    epoch: Epoch,
    shards: Vec<Shard>,
    /// Those that no host that answered holds.
    silent_shards: Vec<ShardId>,
    hosts: Vec<Host>,
    /// The pairs of shards between which some are overdue.
    batches: Vec<Backlog>,
    /// Those that are still on.
    faults: Vec<String>,
    /// What is wrong, a sentence each.
    problems: Vec<String>,
}

/// As the host that is furthest sees it.
#[derive(Serialize)]
struct Shard {
    shard: ShardId,
    height: Height,
    epoch: Epoch,
    round: Round,
    leader: Option<NodeId>,
    delta_ms: u32,
    pool: usize,
    skipped: u64,
    members: usize,
    quorum: usize,
    /// Its members that run on hosts that answered.
    voting: usize,
    overdue: bool,
    hosts: Vec<HostId>,
}

#[derive(Serialize)]
struct Host {
    #[serde(flatten)]
    entry: HostEntry,
    up: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(rename = "status", skip_serializing_if = "Option::is_none")]
    checkup: Option<Checkup>,
    #[serde(skip)]
    concerns: Option<Concerns>,
}

impl Host {
    fn status(&self) -> Option<&HostStatus> {
        self.checkup.as_ref().map(|checkup| &checkup.status)
    }
}

pub(super) fn run(args: &StatusArgs) -> Result<()> {
    args.common.dir.refuse_simulated()?;
    args.common.wait.until_ready(&args.common.dir)?;
    let mut contacts = contacts(&args.common.dir)?;
    contacts.iter_mut().for_each(|(_, client)| *client = client.clone().with_timeout(HOST_TIMEOUT));
    let mut hosts = ask_all(&contacts);
    let seen = troubles::observe(&args.common.dir, &mut hosts);
    let answers = || hosts.iter().filter_map(Host::status);
    let Some(epoch) = answers().map(|status| status.epoch).max() else {
        return Err(
            not_running(&args.common.dir, &hosts[0].error.clone().unwrap_or_default()).into()
        );
    };
    let mut views: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for status in answers() {
        status
            .shards
            .iter()
            .for_each(|one| views.entry(one.shard).or_default().push((status.id, one)));
    }
    let shards = views.values().filter_map(|views| merge(views)).collect();
    let mut up = contacts.iter().zip(&hosts).filter(|(_, host)| host.up);
    let count = up.find_map(|((_, client), _)| client.genesis().ok()).map_or(0, |it| it.shards);
    let silent_shards = ShardId::all(count).filter(|shard| !views.contains_key(shard)).collect();
    let batches = seen.backlogs.iter().copied().filter(|backlog| backlog.overdue > 0).collect();
    let faults = seen.faults.iter().map(|one| one.fault.to_string()).collect();
    let problems = Vec::new();
    let mut status = Status { epoch, shards, silent_shards, hosts, batches, faults, problems };
    status.problems = [problems::of(&status), seen.troubles()].concat();
    args.common.print(&status, &render::text(&status, args.all))
}

fn ask_all(entries: &[(HostEntry, Client)]) -> Vec<Host> {
    let ask = |(entry, client): &(HostEntry, Client)| {
        let answer = client.status();
        let error = answer.as_ref().err().map(ToString::to_string);
        let concerns = answer.is_ok().then(|| client.concerns().ok()).flatten();
        Host { entry: entry.clone(), up: answer.is_ok(), error, checkup: answer.ok(), concerns }
    };
    std::thread::scope(|scope| {
        let shares = entries.chunks(entries.len().div_ceil(THREADS));
        let threads: Vec<_> = shares
            .map(|share| scope.spawn(move || share.iter().map(ask).collect::<Vec<_>>()))
            .collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().expect("asking does not panic"))
            .collect()
    })
}

fn merge(views: &[(HostId, &ShardStatus)]) -> Option<Shard> {
    let (_, best) = views.iter().max_by_key(|(_, view)| (view.height, view.round))?;
    // A host one block behind at an epoch's end still counts the old committee.
    let current =
        views.iter().filter(|(_, view)| view.local_members > 0 && view.epoch.next() >= best.epoch);
    Some(Shard {
        shard: best.shard,
        height: best.height,
        epoch: best.epoch,
        round: best.round,
        leader: best.leader,
        delta_ms: best.delta_ms,
        pool: best.pool,
        skipped: views.iter().map(|(_, view)| view.skipped).max()?,
        members: best.members,
        quorum: best.quorum,
        voting: current.clone().map(|(_, view)| view.local_voting).sum::<usize>().min(best.members),
        overdue: best.waiting.is_some(),
        hosts: current.map(|(host, _)| *host).collect(),
    })
}
