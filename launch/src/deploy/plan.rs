//! A new deployment in memory: its settings, its genesis and every secret.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Result, ensure};
use rand::Rng;
use rand::rngs::OsRng;
use spchain_proto::{
    EdPublicKey, FORMAT_VERSION, Genesis, Hash, HostId, HostInfo, Member, NodeId, NodeKey, Scheme,
};
use spchain_runtime::live::{Bundle, BundleNode};
use spchain_runtime::testnet::{Accounts, Seeds};
use spchain_runtime::{api, net};

use super::Machine;
use crate::config::{Config, Layers, Settings};
use crate::drive::Material;
use crate::folder::{HostEntry, HostsFile, OperatorKey};

pub(super) struct Plan {
    pub(super) config: Config,
    pub(super) machines: Vec<Machine>,
    /// With the machines' addresses.
    pub(super) genesis: Genesis,
    /// In the order of the machines.
    pub(super) bundles: Vec<Bundle>,
    pub(super) accounts: Accounts,
    /// Every account's key follows from it, and no host's or node's.
    pub(super) accounts_secret: [u8; 32],
    pub(super) trace_digest: Option<Hash>,
    pub(super) token: String,
    /// Of a closed cluster.
    pub(super) operator_key: Option<OperatorKey>,
    pub(super) notes: Vec<String>,
}

impl Plan {
    pub(super) fn draw(mut layers: Layers) -> Result<Self> {
        let machines = layers.settings().machine.clone().unwrap_or_default();
        let counts = fit_machines(&mut layers, &machines)?;
        let config = layers.resolve(super::MODE)?;
        anyhow::ensure!(
            config.topology.is_plain(),
            "`regions` and `bandwidth_classes` are for local and simulated runs; a deployment's machines have their own links"
        );
        let material = Material::open(&config)?;
        let accounts_secret = OsRng.r#gen();
        let accounts =
            material.accounts(&config, Seeds::from_secret(accounts_secret), Scheme::Real);
        let token = hex::encode(OsRng.r#gen::<[u8; 32]>());
        let mut bundles = bundles(&config, &machines, &counts, &token);
        let mut genesis = genesis(&config, &machines, &bundles, &accounts);
        let operator_key = config.closed.then(OperatorKey::draw);
        config.amend(&mut genesis, operator_key.as_ref().map(|secret| secret.key().public()))?;
        genesis.check()?;
        if let Some(byzantine) = config.byzantine {
            let chosen = BTreeSet::from_iter(byzantine.choose(&genesis, config.seed));
            for node in bundles.iter_mut().flat_map(|bundle| &mut bundle.nodes) {
                node.byzantine = chosen.contains(&node.id).then_some(byzantine.behaviour);
            }
        }
        let mut notes = material.notes();
        if config.port.is_some() || !config.cors.is_empty() {
            let note = "`port` and `cors` are for local runs; give a machine its `port`, and `cluster host` its --cors";
            notes.push(note.to_owned());
        }
        if config.ledger_memory_mb != crate::config::LEDGER_MEMORY_MB {
            let note =
                "`ledger_memory_mb` is for local runs; give `cluster host` its --ledger-memory-mb";
            notes.push(note.to_owned());
        }
        if layers.given("scenario") || layers.given("chaos") {
            let note = "`scenario` and `chaos` are for runs; give `cluster load` its --scenario";
            notes.push(note.to_owned());
        }
        notes.extend(weakest_point(&machines, &genesis));
        notes.extend(who_may_join(&config).map(str::to_owned));
        let trace_digest = material.trace_digest();
        Ok(Self {
            config,
            machines,
            genesis,
            bundles,
            accounts,
            accounts_secret,
            trace_digest,
            token,
            operator_key,
            notes,
        })
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = HostId> {
        self.bundles.iter().map(|bundle| bundle.id)
    }

    /// The same chain, with its hosts at other addresses.
    pub(super) fn genesis_at(&self, address: impl Fn(HostId) -> String) -> Genesis {
        let mut genesis = self.genesis.clone();
        genesis.hosts.iter_mut().for_each(|host| host.address = address(host.id));
        genesis
    }

    pub(super) fn hosts_at(&self, api: impl Fn(HostId) -> String) -> HostsFile {
        let entry = |bundle: &Bundle| HostEntry::of(bundle, api(bundle.id));
        HostsFile { hosts: self.bundles.iter().map(entry).collect() }
    }
}

/// Gives the nodes on each machine, and sets `nodes` and `processes` to match.
fn fit_machines(layers: &mut Layers, machines: &[Machine]) -> Result<Vec<u32>> {
    ensure!(
        !machines.is_empty(),
        "the config file lists no machine; give --config FILE, with an entry like this for each \
         host:\n\n[[machine]]\naddress = \"alpha.example.net\"\nnodes = 4"
    );
    let Settings { nodes, processes, .. } = *layers.settings();
    let hosts = machines.len() as u32;
    check_distinct(machines).map_err(|problem| layers.error_at("machine", &problem))?;
    if let Some(processes) = processes.filter(|processes| *processes != hosts) {
        let problem = format!("processes is {processes}, but {hosts} machines are listed");
        return Err(layers.error_at("processes", &problem));
    }
    let counts =
        share_out(machines, nodes).map_err(|problem| layers.error_at("nodes", &problem))?;
    layers.set_size(counts.iter().fold(0, |sum, count| count.saturating_add(sum)), hosts);
    Ok(counts)
}

fn check_distinct(machines: &[Machine]) -> Result<(), String> {
    let mut seen = BTreeMap::new();
    for (host, machine) in machines.iter().enumerate() {
        for (key, address) in
            [("port", machine.advertised()), ("api_port", machine.api_advertised())]
        {
            if let Some(first) = seen.insert((key, address.clone()), host) {
                return Err(format!(
                    "hosts {first} and {host} are both at {address}; give one another `{key}`"
                ));
            }
        }
    }
    Ok(())
}

/// Machines without a count share what `total` leaves, or else run one node each.
fn share_out(machines: &[Machine], total: Option<u32>) -> Result<Vec<u32>, String> {
    let fixed: u64 = machines.iter().filter_map(|it| it.nodes).map(|it| u64::from(it.get())).sum();
    let open = machines.iter().filter(|machine| machine.nodes.is_none()).count() as u64;
    let total = total.map_or(fixed + open, u64::from);
    if total < fixed + open || (open == 0 && total > fixed) {
        let need = if open == 0 { "have" } else { "need at least" };
        let sum = fixed + open;
        return Err(format!("nodes is {total}, but the machines {need} {sum}; leave `nodes` out"));
    }
    let mut shares =
        spchain_proto::sizing::shard_sizes((total - fixed) as u32, open as u32).into_iter();
    Ok(machines
        .iter()
        .filter_map(|it| it.nodes.map(Into::into).or_else(|| shares.next()))
        .collect())
}

/// What all bundles have in common.
pub(super) fn blank_bundle(config: &Config, token: &str) -> Bundle {
    Bundle {
        latency: config.latency,
        bandwidth: config.bandwidth,
        log_level: config.log_level.into(),
        log_transfers: config.log_transfers,
        store_budget_bytes: config.store_budget_bytes,
        ..Bundle::new(HostId(0), [0; 32], Vec::new(), api::token_digest(token))
    }
}

/// Every key is drawn by itself, so no bundle tells anything about another.
fn bundles(config: &Config, machines: &[Machine], counts: &[u32], token: &str) -> Vec<Bundle> {
    let mut ids = (0..).map(NodeId);
    let bundle = |(id, (machine, count)): (u32, (&Machine, &u32))| {
        let node = |id| BundleNode { id, seed: OsRng.r#gen(), byzantine: None };
        let nodes = ids.by_ref().take(*count as usize).map(node).collect();
        Bundle {
            listen: machine.listen(),
            api: machine.api_listen(),
            advertised: Some(machine.advertised()),
            id: HostId(id),
            seed: OsRng.r#gen(),
            nodes,
            ..blank_bundle(config, token)
        }
    };
    (0..).zip(machines.iter().zip(counts)).map(bundle).collect()
}

/// Shards take nodes in turn, so each host is spread over them as evenly as can be.
fn genesis(
    config: &Config,
    machines: &[Machine],
    bundles: &[Bundle],
    accounts: &Accounts,
) -> Genesis {
    let mut shards = vec![Vec::new(); config.shards as usize];
    let mut hosts = Vec::new();
    for (machine, bundle) in machines.iter().zip(bundles) {
        let key = EdPublicKey(net::public_key(&bundle.seed));
        hosts.push(HostInfo { id: bundle.id, key, address: machine.advertised() });
        for node in &bundle.nodes {
            let key = NodeKey::from_seed(Scheme::Real, &node.seed).public();
            let member = Member { id: node.id, host: bundle.id, key };
            shards[(node.id.0 % config.shards) as usize].push(Arc::new(member));
        }
    }
    let (params, accounts) = (config.params.clone(), accounts.funded());
    Genesis { version: FORMAT_VERSION, scheme: Scheme::Real, params, hosts, shards, accounts }
}

/// None if the members never change.
fn who_may_join(config: &Config) -> Option<&'static str> {
    let takes_joins = config.params.epoch_blocks > 0 && config.params.joins_per_epoch > 0;
    takes_joins.then_some(match config.closed {
        true => {
            "the cluster is closed: a join needs operator/operator.key. Back that up, since it \
             cannot be replaced"
        }
        false => {
            "the cluster is open: whoever reaches a host's API can add nodes until they hold a \
             majority, and then forge blocks. To admit only your own, deploy with --set closed=true"
        }
    })
}

/// Names a machine without which some shard has no quorum.
fn weakest_point(machines: &[Machine], genesis: &Genesis) -> Option<String> {
    genesis.shards.iter().enumerate().find_map(|(shard, members)| {
        let mut held = BTreeMap::<_, usize>::new();
        for member in members {
            *held.entry(machines[member.host.0 as usize].address.to_string()).or_default() += 1;
        }
        let size = members.len();
        let (address, count) = held.into_iter().find(|(_, count)| 2 * count >= size)?;
        Some(format!(
            "{address} runs {count} of the {size} members of shard {shard}, which stops whenever \
             that machine does"
        ))
    })
}
