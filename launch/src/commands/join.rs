//! `cluster join`: makes a host's keys, has the beacon admit its nodes, and leaves its bundle where
//! the launcher finds it.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rand::Rng;
use rand::rngs::OsRng;
use serde::Serialize;
use spchain_proto::{
    AccountKey, Epoch, HostId, HostInfo, Invalid, Join, NodeId, NodeKey, Params, Request, Scheme,
    ShardId,
};
use spchain_runtime::api::{ErrorCode, TableView};
use spchain_runtime::live::{Bundle, BundleNode};
use spchain_runtime::units::HumanDuration;

use super::membership::{Resend, params_with_epochs};
use super::{Common, spans};
use crate::client::{Client, ClientError, Cluster, contacts};
use crate::folder::operator::Operator;
use crate::folder::{self, BUNDLE, HOSTS, OPERATOR_KEY, RunFolder, STORE, json_bytes};
use crate::output::say;
use crate::run::Ports;

/// The bundle until all its nodes are admitted. It is written before the first request: a node that
/// is admitted and whose key is lost would count against its shard's quorum for good.
const DRAFT: &str = "joining.json";

#[derive(clap::Args)]
pub(crate) struct JoinArgs {
    #[command(flatten)]
    common: Common,
    /// The nodes that the new host runs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    nodes: u32,
    /// In a deployment: where other hosts reach it. You then start it yourself
    #[arg(long, value_name = "NAME:PORT", requires_all = ["listen", "api"])]
    address: Option<String>,
    /// The UDP address that it binds for other hosts [default: a free port on loopback]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The TCP address that it binds for its API [default: a free port on loopback]
    #[arg(long, value_name = "IP:PORT")]
    api: Option<SocketAddr>,
    /// How long to wait; a node is admitted when an epoch ends
    #[arg(long, value_name = "TIME", default_value = "15m")]
    timeout: HumanDuration,
}

#[derive(Serialize)]
struct Joined {
    host: HostId,
    /// The epoch whose table has all the nodes.
    epoch: Epoch,
    nodes: Vec<Placed>,
    bundle: PathBuf,
    /// Absent if the host is not the launcher's to start.
    api: Option<String>,
}

#[derive(Serialize)]
struct Placed {
    node: NodeId,
    shard: ShardId,
}

pub(super) fn run(args: &JoinArgs) -> Result<()> {
    let dir = &args.common.dir;
    let mut cluster = args.common.cluster(args.timeout)?;
    let params = params_with_epochs(&mut cluster)?;
    let most = params.joins_per_epoch;
    ensure!(args.nodes <= most, "--nodes: at most {most} nodes can wait to join (joins_per_epoch)");
    let approver = approver(&mut cluster, dir)?;

    if Operator::is_at(dir) {
        ensure!(args.address.is_some(), "no launcher starts a deployment's hosts; give --address");
        fs::create_dir_all(dir.join(HOSTS))
            .with_context(|| format!("cannot write in {}", dir.display()))?;
    }
    let _turn = take_turn(&dir.join(HOSTS))?;
    let mut bundle = match dir.hosts_with(DRAFT).first() {
        Some(id) => {
            say(format_args!("going on with the unfinished join of host {id}, as it was begun"));
            folder::read_json(&dir.home(*id).join(DRAFT))?
        }
        None => draft(args, &cluster.call(|host| host.table(None))?)?,
    };
    let (id, home) = (bundle.id, dir.home(bundle.id));
    let names = spans(bundle.nodes.iter().map(|node| node.id.0));
    say(format_args!(
        "host {id} asks to join with node ids {names}; waiting for the next member table"
    ));
    let table = seek_admission(&mut cluster, &mut bundle, dir, &params, approver.as_ref());
    let table = table.with_context(|| {
        let draft = home.join(DRAFT);
        format!(
            "the join is unfinished (run the command again to go on with the keys in {})",
            draft.display()
        )
    })?;
    if let Some(operator) = Operator::find(dir)? {
        operator.enlist(&bundle, &advertised(&bundle))?;
    }
    fs::remove_file(home.join(DRAFT)).context("cannot remove the draft of the bundle")?;

    let placed =
        |node: &BundleNode| table.find(node.id).map(|(shard, _)| Placed { node: node.id, shard });
    let nodes: Vec<_> = bundle.nodes.iter().filter_map(placed).collect();
    let api = bundle.advertised.is_none().then(|| await_start(&cluster, dir, id)).transpose()?;
    let joined = Joined { host: id, epoch: table.epoch, nodes, bundle: home.join(BUNDLE), api };
    args.common.print(&joined, &describe(&joined))
}

/// The operator's key, if the cluster is closed.
fn approver(cluster: &mut Cluster, dir: &RunFolder) -> Result<Option<NodeKey>> {
    let Some(needed) = cluster.call(Client::operator)? else { return Ok(None) };
    let path = dir.join(OPERATOR_KEY);
    let secret = dir.operator_key()?.with_context(|| {
        format!(
            "this cluster is closed, so a join needs its operator's key, and {} is missing. That \
             file was written when the cluster was made: copy it here",
            path.display()
        )
    })?;
    let key = secret.key();
    ensure!(key.public() == needed, "{} is not the key of this cluster's operator", path.display());
    Ok(Some(key))
}

/// Two joins at one time would choose the same ids.
fn take_turn(hosts: &Path) -> Result<File> {
    let lock = File::open(hosts).with_context(|| format!("cannot open {}", hosts.display()))?;
    if lock.try_lock().is_err() {
        say("waiting for another join to finish");
        lock.lock().with_context(|| format!("cannot lock {}", hosts.display()))?;
    }
    Ok(lock)
}

/// Takes the settings and the token from another host's bundle.
fn draft(args: &JoinArgs, table: &TableView) -> Result<Bundle> {
    let dir = &args.common.dir;
    let hosts = dir.hosts()?;
    let model = match Operator::find(dir)? {
        Some(operator) => operator.blank_bundle()?,
        None => dir.bundle(hosts[0].id)?,
    };
    let id = fresh_ids(table.hosts.iter().map(|host| host.id.0))
        .map(HostId)
        .find(|id| [BUNDLE, STORE].iter().all(|name| !dir.home(*id).join(name).exists()))
        .context("every host id is taken")?;
    let members = table.shards.iter().flatten().map(|member| &member.id);
    let nodes = fresh_ids(members.chain(&table.retired).map(|node| node.0))
        .take(args.nodes as usize)
        .map(|id| BundleNode { id: NodeId(id), seed: OsRng.r#gen(), byzantine: None });
    let has_launcher = hosts.iter().any(|host| host.pid.is_some());
    ensure!(
        !has_launcher || args.address.is_none(),
        "--address is for a deployment: this cluster's launcher runs every host on loopback"
    );
    let free = Ports::default().fresh()?;
    let bundle = Bundle {
        id,
        seed: OsRng.r#gen(),
        nodes: nodes.collect(),
        listen: args.listen.unwrap_or(free),
        api: args.api.unwrap_or(free),
        advertised: args.address.clone(),
        decisions: Vec::new(),
        ..model
    };
    let address = advertised(&bundle);
    let has_port = |(name, port): (&str, &str)| {
        !name.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0)
    };
    let is_any = address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified());
    ensure!(
        address.rsplit_once(':').is_some_and(has_port) && !is_any,
        "other hosts cannot reach {address:?}; give --address NAME:PORT"
    );
    dir.write_home(id, DRAFT, &json_bytes(&bundle))?;
    Ok(bundle)
}

/// The numbers that are not taken, from the lowest.
fn fresh_ids(taken: impl Iterator<Item = u32>) -> impl Iterator<Item = u32> {
    let taken: std::collections::BTreeSet<_> = taken.collect();
    (0..=u32::MAX).filter(move |id| !taken.contains(id))
}

fn advertised(bundle: &Bundle) -> String {
    bundle.advertised.clone().unwrap_or_else(|| bundle.listen.to_string())
}

/// Returns the first table seen that has all the nodes. The bundle is published as soon as a table
/// has one of them, since its shard counts on it from then on.
fn seek_admission(
    cluster: &mut Cluster,
    bundle: &mut Bundle,
    dir: &RunFolder,
    params: &Params,
    approver: Option<&NodeKey>,
) -> Result<TableView> {
    let host_key = AccountKey::from_seed(Scheme::Real, &bundle.seed);
    let host = HostInfo { id: bundle.id, key: host_key.public(), address: advertised(bundle) };
    let newcomer =
        |node: &BundleNode| (node.id, NodeKey::from_seed(Scheme::Real, &node.seed), None::<Join>);
    let mut waiting: Vec<_> = bundle.nodes.iter().map(newcomer).collect();
    let mut resend = Resend::default();
    loop {
        let table = cluster.call(|host| host.table(None))?;
        waiting.retain(|(node, key, _)| {
            table.find(*node).is_none_or(|(_, member)| member.key != key.public())
        });
        if waiting.len() < bundle.nodes.len() && !dir.home(bundle.id).join(BUNDLE).exists() {
            publish(cluster, bundle, dir, table.epoch)?;
        }
        if waiting.is_empty() {
            return Ok(table);
        }
        if resend.is_due(cluster) {
            for (node, key, proof) in &mut waiting {
                let join = proof
                    .take()
                    .filter(|join| join.epoch.next() >= table.epoch)
                    .unwrap_or_else(|| {
                        let randomness = (table.epoch, table.randomness);
                        let host = (host.clone(), &host_key);
                        let join = Join::solve((*node, key), host, randomness, params.work_bits);
                        let Some(operator) = approver else { return join };
                        let approved = join.approve(Scheme::Real, operator, table.randomness);
                        approved.expect("it was just signed")
                    });
                let request = Request::Join(Box::new(proof.insert(join).clone()));
                if let Some(error) =
                    cluster.once(|host| host.request(&request)).err().filter(is_final)
                {
                    return Err(error).context(format!("node {node} is refused"));
                }
            }
        }
        cluster.pause(&format!(
            "the table of epoch {} lacks {} of the nodes",
            table.epoch,
            waiting.len()
        ))?;
    }
}

/// The keys are new, so one that is in use was recorded for us. A stale proof has a code of its
/// own, and is solved again with the next table.
fn is_final(error: &ClientError) -> bool {
    let ours = Invalid::Reused("node key").to_string();
    matches!(error, ClientError::Refused { error, .. } if error.code == ErrorCode::Refused && error.message != ours)
}

fn publish(
    cluster: &mut Cluster,
    bundle: &mut Bundle,
    dir: &RunFolder,
    epoch: Epoch,
) -> Result<()> {
    while (bundle.decisions.len() as u64) < epoch.0 {
        let known = Epoch(bundle.decisions.len() as u64);
        let page = cluster.call(|host| host.decisions(known))?.decisions;
        if page.is_empty() {
            cluster.rotate();
            cluster.pause(&format!("no host gives the decision on epoch {}", known.next()))?;
        }
        bundle.decisions.extend(page);
    }
    dir.write_home(bundle.id, BUNDLE, &json_bytes(bundle))
}

/// The base URL of the host's API, once it answers.
fn await_start(cluster: &Cluster, dir: &RunFolder, id: HostId) -> Result<String> {
    loop {
        let contact = contacts(dir)?.into_iter().find(|(host, _)| host.id == id);
        if let Some((entry, _)) = contact.filter(|(_, client)| client.status().is_ok()) {
            return Ok(entry.api);
        }
        cluster.pause(&format!("host {id} is admitted, and the launcher has not started it"))?;
    }
}

fn describe(Joined { host, epoch, nodes, bundle, api }: &Joined) -> String {
    let lines = nodes.iter().map(|Placed { node, shard }| {
        format!("node {node} is in shard {shard} of epoch {epoch}\n")
    });
    lines.collect::<String>()
        + &match api {
            Some(api) => format!("host {host} runs at {api}"),
            None => format!(
                "start host {host} now: copy {} and genesis.json to its machine, and run `cluster host {BUNDLE}`",
                bundle.display()
            ),
        }
}
