//! The status as two tables and a tree.

use std::time::Duration;

use spchain_actors::Role;
use spchain_runtime::live::{NodeState, NodeStatus};
use spchain_runtime::units::HumanDuration;

use super::super::{columns, spans};
use super::{Host, Shard, Status};
use crate::input::escape_controls;

/// A host with more nodes than this shows only those that are unwell, and only this many.
const LISTED_NODES: usize = 8;
const LISTED_PROBLEMS: usize = 12;

pub(super) fn text(status: &Status, all: bool) -> String {
    let up = status.hosts.iter().filter(|host| host.up).count();
    let titles = [
        "SHARD", "HEIGHT", "EPOCH", "ROUND", "LEADER", "VOTING", "POOL", "SKIPPED", "STATE",
        "HOSTS",
    ];
    let shards = columns(titles, status.shards.iter().map(shard_row));
    let titles = ["HOST", "STATE", "PID", "UPTIME", "NODES", "PEERS", "API"];
    let hosts = columns(titles, status.hosts.iter().map(host_row));
    let mut tree = String::from("cluster\n");
    draw(
        &mut tree,
        "",
        &status.hosts.iter().map(|host| host_branch(host, all)).collect::<Vec<_>>(),
    );
    let mut problems: Vec<_> = status.problems.iter().map(|it| format!("{it}\n")).collect();
    if !all && problems.len() > LISTED_PROBLEMS {
        // The last two may be of the batches and the faults.
        let unlisted = LISTED_PROBLEMS - 3..problems.len() - 2;
        let more = format!("and {} more, which --all lists\n", unlisted.len());
        problems.splice(unlisted, [more]);
    }
    let problems = problems.concat();
    format!(
        "epoch {}, {up} of {} hosts up\n{problems}\n{shards}\n{hosts}\n{tree}",
        status.epoch,
        status.hosts.len()
    )
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

fn shard_row(shard: &Shard) -> [String; 10] {
    let state = match shard {
        _ if shard.voting < shard.quorum => "no quorum",
        _ if shard.overdue => "overdue",
        _ => "running",
    };
    [
        shard.shard.to_string(),
        shard.height.to_string(),
        shard.epoch.to_string(),
        shard.round.to_string(),
        or_dash(shard.leader),
        format!("{}/{}", shard.voting, shard.members),
        shard.pool.to_string(),
        shard.skipped.to_string(),
        state.to_owned(),
        spans(shard.hosts.iter().map(|host| host.0)),
    ]
}

fn host_state(host: &Host) -> &'static str {
    match &host.checkup {
        None => "down",
        Some(checkup) if checkup.status.store.failure.is_some() => "disk failing",
        Some(checkup) if checkup.status.ready => "up",
        Some(checkup) if checkup.problems.first().is_none_or(|it| it.kind == "starting") => {
            "starting"
        }
        Some(_) => "not ready",
    }
}

fn host_row(host: &Host) -> [String; 7] {
    let status = host.status();
    let uptime = status.map(|status| HumanDuration(Duration::from_secs(status.uptime_ms / 1000)));
    let peers = status.map(|status| {
        format!(
            "{}/{}",
            status.peers.iter().filter(|peer| peer.connected).count(),
            status.peers.len()
        )
    });
    [
        host.entry.id.to_string(),
        host_state(host).to_owned(),
        or_dash(status.map(|status| status.pid).or(host.entry.pid)),
        or_dash(uptime),
        host.entry.nodes.len().to_string(),
        or_dash(peers),
        escape_controls(&host.entry.api),
    ]
}

struct Branch(String, Vec<Branch>);

fn draw(text: &mut String, indent: &str, branches: &[Branch]) {
    for (place, Branch(label, children)) in branches.iter().enumerate() {
        let (fork, below) =
            if place + 1 == branches.len() { ("└─", "   ") } else { ("├─", "│  ") };
        *text += &format!("{indent}{fork} {}\n", escape_controls(label));
        draw(text, &format!("{indent}{below}"), children);
    }
}

fn host_branch(host: &Host, all: bool) -> Branch {
    let cause = host.status().map_or(&host.error, |status| &status.store.failure);
    let cause = cause.as_ref().map_or(String::new(), |cause| format!(": {cause}"));
    let address = host.status().and_then(|status| status.address_failure.as_ref());
    let address = address.map_or(String::new(), |why| format!("  cannot reach itself at {why}"));
    let label = format!("host {}  {}{cause}{address}", host.entry.id, host_state(host));
    let nodes = host.status().map_or(&[][..], |status| &status.nodes);
    let is_short = all || nodes.len() <= LISTED_NODES;
    let is_unwell = |node: &NodeStatus| {
        node.state != NodeState::Running || node.restarts > 0 || node.actor_restarts != [0; 5]
    };
    let (mut listed, well): (Vec<_>, Vec<_>) =
        nodes.iter().partition(|node| is_short || is_unwell(node));
    let unlisted = if all { 0 } else { listed.len().saturating_sub(LISTED_NODES) };
    listed.truncate(listed.len() - unlisted);
    let mut children: Vec<_> = listed.into_iter().map(node_branch).collect();
    for (count, what) in [
        (unlisted, "more that are not running or were restarted"),
        (well.len(), "nodes running, never restarted"),
    ] {
        children.extend((count > 0).then(|| Branch(format!("{count} {what}"), Vec::new())));
    }
    Branch(label, children)
}

fn node_branch(node: &NodeStatus) -> Branch {
    let restarts =
        |count: u64| if count == 0 { String::new() } else { format!(" (restarts: {count})") };
    let place = node.shard.map_or("in no shard".to_owned(), |shard| format!("shard {shard}"));
    let byzantine =
        node.byzantine.as_ref().map_or(String::new(), |kind| format!("  Byzantine: {kind}"));
    let label = format!(
        "node {}  {}{}  {place}{byzantine}",
        node.id,
        node.state.name(),
        restarts(node.restarts)
    );
    let actors = Role::ALL.into_iter().zip(node.actor_restarts);
    let actors: Vec<_> =
        actors.map(|(role, count)| format!("{}{}", role.name(), restarts(count))).collect();
    Branch(label, vec![Branch(actors.join(", "), Vec::new())])
}
