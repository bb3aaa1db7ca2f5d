//! Fills the run's folder. Everything follows from the settings and the seed, so one path makes a
//! new run, resumes an old one, and completes one whose making was cut short.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow, bail};
use spchain_proto::{FORMAT_VERSION, Genesis, Hash, HostId, NodeId, Scheme};
use spchain_runtime::live::{Bundle, BundleNode};
use spchain_runtime::testnet::{Accounts, Seeds, Testnet};

use super::Ports;
use crate::config::Config;
use crate::drive::Material;
use crate::folder::{
    BUNDLE, GENESIS, RESULTS, RUN, RunFile, RunFolder, SCENARIO, SETTINGS, STORE, TOKEN, json_bytes,
};

pub(crate) struct Prepared {
    pub(crate) run_file: RunFile,
    pub(crate) chain: Hash,
    pub(crate) accounts: Accounts,
    pub(crate) byzantine: BTreeSet<NodeId>,
    pub(crate) token: String,
    pub(crate) genesis: Genesis,
    pub(crate) bundles: BTreeMap<HostId, Bundle>,
    /// Keep them for as long as the hosts may run.
    pub(crate) ports: Ports,
}

/// Writes nothing unless the settings agree with what is there.
pub(crate) fn prepare(dir: &RunFolder, config: &Config, material: &Material) -> Result<Prepared> {
    let (seeds, scheme) = (Seeds::from_number(config.seed), Scheme::Real);
    let accounts = material.accounts(config, seeds, scheme);
    let Config { nodes, shards, processes: hosts, .. } = *config;
    let testnet = Testnet { seeds, scheme, nodes, shards, hosts, params: config.params.clone() };
    let mut genesis = testnet.genesis(&accounts, |_| String::new()).map_err(|why| anyhow!(why))?;
    config.amend(&mut genesis)?;
    keep_same_chain(dir, config, &mut genesis)?;
    let chain = genesis.chain_id();

    let token = dir.token().ok().filter(|token| !token.is_empty());
    let token = token.unwrap_or_else(|| hex::encode(rand::random::<[u8; 32]>()));
    let chosen = config.byzantine.iter().flat_map(|it| it.choose(&genesis, config.seed));
    let byzantine: BTreeSet<_> = chosen.collect();
    let mut ports = Ports::default();
    let bundles = bundles(dir, config, &genesis, &byzantine, &token, &mut ports)?;
    for host in &mut genesis.hosts {
        host.address = bundles[&host.id].listen.to_string();
    }

    let run_file = RunFile::new(config.seed, config.kept());
    dir.write_json(RUN, &run_file)?;
    dir.write_json(GENESIS, &genesis)?;
    dir.write(TOKEN, format!("{token}\n"))?;
    material.write_labels(&accounts, dir)?;
    let earlier_hosts = dir.hosts().unwrap_or_default();
    for (id, bundle) in &bundles {
        if earlier_hosts.iter().any(|host| host.id == *id) && !dir.home(*id).join(BUNDLE).exists() {
            dir.mark_as_started(*id)?;
        }
        dir.write_home(*id, BUNDLE, &json_bytes(bundle))?;
    }
    dir.set_aside(&RESULTS)?;
    dir.write_json(SETTINGS, &config.all())?;
    if config.chaos {
        dir.set_aside(&[SCENARIO])?;
        dir.write(SCENARIO, config.scenario.to_toml())?;
    }
    Ok(Prepared { run_file, chain, accounts, byzantine, token, genesis, bundles, ports })
}

/// A chain keeps the format that it began with. Without its genesis, the stores tell which that was.
fn keep_same_chain(dir: &RunFolder, config: &Config, genesis: &mut Genesis) -> Result<()> {
    let earlier = match dir.has(GENESIS) {
        true => Some(dir.genesis()?.chain_id()),
        false => dir.hosts_with(STORE).into_iter().find_map(|host| dir.stored_chain(host)),
    };
    let Some(earlier) = earlier else { return Ok(()) };
    for version in [genesis.version].into_iter().chain(1..FORMAT_VERSION) {
        genesis.version = version;
        if genesis.chain_id() == earlier {
            return Ok(());
        }
    }
    match &config.trace {
        Some(trace) => bail!(
            "{trace} is not what the run in {} began with: it needs other accounts or funds; give \
             another --dir",
            dir.display()
        ),
        None => bail!("{} does not follow from the settings in {RUN}", dir.join(GENESIS).display()),
    }
}

/// Those of the genesis and of hosts that joined, with this run's ports, links and log level.
fn bundles(
    dir: &RunFolder,
    config: &Config,
    genesis: &Genesis,
    byzantine: &BTreeSet<NodeId>,
    token: &str,
    ports: &mut Ports,
) -> Result<BTreeMap<HostId, Bundle>> {
    let seeds = Seeds::from_number(config.seed);
    let mut bundles = BTreeMap::new();
    // The dashboard's comes first.
    let fixed =
        config.port.map(|first| (0..=config.processes).map(move |step| first + step as u16));
    let fixed =
        fixed.into_iter().flatten().map(|port| ports.exactly(port)).collect::<Result<Vec<_>>>()?;
    let fixed = |id: HostId| fixed.get(id.0 as usize + 1).copied();
    for id in dir.hosts_with(BUNDLE) {
        let mut bundle = dir.bundle(id)?;
        bundle.listen = fixed(id).map_or_else(|| ports.same_or_fresh(bundle.listen), Ok)?;
        bundles.insert(id, bundle);
    }
    let mut nodes = BTreeMap::<_, Vec<_>>::new();
    for member in genesis.shards.iter().flatten() {
        let behaviour = config.byzantine.filter(|_| byzantine.contains(&member.id));
        let byzantine = behaviour.map(|it| it.behaviour);
        let node = BundleNode { id: member.id, seed: seeds.node(member.id), byzantine };
        nodes.entry(member.host).or_default().push(node);
    }
    nodes.retain(|id, _| !bundles.contains_key(id));
    for (id, nodes) in nodes {
        let mut bundle = Bundle::new(id, seeds.host(id), nodes, token.to_owned());
        bundle.listen = fixed(id).map_or_else(|| ports.fresh(), Ok)?;
        bundles.insert(id, bundle);
    }
    // The address of a host that joined is on the chain, where it cannot be changed.
    let joined = bundles.range(HostId(config.processes)..);
    let joined: BTreeMap<_, _> = joined.map(|(id, it)| (*id, it.listen.to_string())).collect();
    for bundle in bundles.values_mut() {
        (bundle.api, bundle.advertised, bundle.peers) = (bundle.listen, None, joined.clone());
        (bundle.latency, bundle.bandwidth) = (config.latency, config.bandwidth);
        (bundle.log_level, bundle.token) = (config.log_level.into(), token.to_owned());
        bundle.log_transfers = config.log_transfers;
        bundle.store_budget_bytes = config.store_budget_bytes;
    }
    Ok(bundles)
}
