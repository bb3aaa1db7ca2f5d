//! Fills the run's folder. All but a closed cluster's key follows from the settings and the seed, so
//! one path makes a new run, resumes an old one, mends its files, and completes one whose making was
//! cut short.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use spchain_proto::{Genesis, Hash, HostId, NodeId, Scheme};
use spchain_runtime::live::{Bundle, BundleNode};
use spchain_runtime::testnet::{Accounts, Seeds, Testnet};

use super::Ports;
use crate::config::Config;
use crate::drive::Material;
use crate::folder::{
    BUNDLE, Damage, GENESIS, HOST_LIST, HostEntry, OPERATOR_KEY, OperatorKey, RESULTS, RUN,
    RunFile, RunFolder, SCENARIO, SETTINGS, STORE, TOKEN, json_bytes, parse_json, require_sound,
};

pub(crate) struct Prepared {
    pub(crate) run_file: RunFile,
    pub(crate) chain: Hash,
    pub(crate) accounts: Accounts,
    pub(crate) byzantine: BTreeSet<NodeId>,
    pub(crate) token: String,
    pub(crate) genesis: Genesis,
    pub(crate) bundles: BTreeMap<HostId, Bundle>,
    /// The files outside the stores that were found damaged, and written again.
    pub(crate) mended: Vec<Damage>,
    /// Keep them for as long as the hosts may run.
    pub(crate) ports: Ports,
}

/// Writes nothing unless the settings agree with what is there.
pub(crate) fn prepare(dir: &RunFolder, config: &Config, material: &Material) -> Result<Prepared> {
    let (earlier, mut damaged) = (dir.earlier_run()?, dir.damaged());
    if let (Some(began), Some(trace)) =
        (earlier.as_ref().and_then(|it| it.trace_digest), &config.trace)
    {
        ensure!(
            material.trace_digest() == Some(began),
            "{trace} is not what the run in {} began with: it has other transfers, or has them in \
             another order; name that trace with --trace, or give another --dir",
            dir.display()
        );
    }
    let (seeds, scheme) = (Seeds::from_number(config.seed), Scheme::Real);
    let accounts = material.accounts(config, seeds, scheme);
    let Config { nodes, shards, processes: hosts, .. } = *config;
    let testnet = Testnet { seeds, scheme, nodes, shards, hosts, params: config.params.clone() };
    let mut genesis = testnet.genesis(&accounts, |_| String::new()).map_err(|why| anyhow!(why))?;
    let operator_key = match config.closed && earlier.is_none() {
        true => Some(dir.operator_key()?.unwrap_or_else(OperatorKey::draw)),
        false => None,
    };
    let operator = operator_key.as_ref().map(|secret| secret.key().public());
    let operator = operator.or_else(|| earlier.as_ref()?.operator.clone());
    config.amend(&mut genesis, operator.clone())?;
    let recorded = earlier.and_then(|earlier| earlier.chain);
    keep_same_chain(dir, config, recorded, &mut genesis, &mut damaged)?;
    let chain = genesis.chain_id();

    let token = dir.token().unwrap_or_else(|_| hex::encode(rand::random::<[u8; 32]>()));
    let chosen = config.byzantine.iter().flat_map(|it| it.choose(&genesis, config.seed));
    let byzantine: BTreeSet<_> = chosen.collect();
    let mut ports = Ports::default();
    let planned = planned_bundles(config, &genesis, &byzantine);
    let bundles = bundles(dir, config, planned, &token, &mut ports, &mut damaged)?;
    for host in &mut genesis.hosts {
        host.address = bundles[&host.id].listen.to_string();
    }

    // First, since no resume could make it again.
    operator_key.iter().try_for_each(|secret| dir.write(OPERATOR_KEY, secret.text()))?;
    let run_file =
        RunFile::new(config.seed, config.kept(), chain, material.trace_digest(), operator);
    dir.write_run(&run_file)?;
    dir.write_json(GENESIS, &genesis)?;
    dir.write(TOKEN, format!("{token}\n"))?;
    material.write_labels(&accounts, dir)?;
    for (id, bundle) in &bundles {
        if dir.has(HOST_LIST) && !dir.home(*id).join(BUNDLE).exists() {
            dir.mark_as_started(*id)?;
        }
        dir.write_home(*id, BUNDLE, &json_bytes(bundle))?;
    }
    if dir.has(HOST_LIST) {
        dir.write_hosts(bundles.values().map(|it| HostEntry::of(it, it.api)).collect())?;
    }
    let mended = keep_mended(dir, damaged)?;
    dir.set_aside(&RESULTS)?;
    dir.write_json(SETTINGS, &config.all())?;
    if config.chaos {
        dir.set_aside(&[SCENARIO])?;
        dir.write(SCENARIO, config.scenario.to_toml())?;
    }
    Ok(Prepared { run_file, chain, accounts, byzantine, token, genesis, bundles, mended, ports })
}

/// The results of earlier runs follow from nothing, and stay as they are.
fn keep_mended(dir: &RunFolder, mut damaged: Vec<Damage>) -> Result<Vec<Damage>> {
    if !damaged.is_empty() {
        damaged.iter().try_for_each(Damage::renew_digest)?;
        let left = dir.damaged();
        damaged.retain(|one| !left.contains(one));
    }
    Ok(damaged)
}

/// Adds a file that has no digest to tell that it is damaged.
fn note(damaged: &mut Vec<Damage>, path: &Path) {
    if damaged.iter().all(|one| one.path != path) {
        damaged.push(Damage::new(path, format_args!("it does not follow from {RUN}")));
    }
}

/// A genesis keeps the format that it began with. Where its id is not `recorded`, the genesis or any
/// store tells it.
fn keep_same_chain(
    dir: &RunFolder,
    config: &Config,
    recorded: Option<Hash>,
    genesis: &mut Genesis,
    damaged: &mut Vec<Damage>,
) -> Result<()> {
    let written = recorded.or_else(|| Some(dir.genesis().ok()?.chain_id()));
    let stored = dir.hosts_with(STORE).into_iter().filter(|_| recorded.is_none());
    let known = written.into_iter().chain(stored.filter_map(|host| dir.stored_chain(host)));
    let known = Vec::from_iter(known);
    let is_other = !known.is_empty() && !known.contains(&genesis.chain_id());
    let earlier = if is_other { genesis.in_earlier_formats() } else { Vec::new() };
    for other in [None].into_iter().chain(earlier.into_iter().map(Some)) {
        other.into_iter().for_each(|other| *genesis = other);
        let chain = genesis.chain_id();
        if known.is_empty() || known.contains(&chain) {
            if dir.has(GENESIS) && written != Some(chain) {
                note(damaged, &dir.join(GENESIS));
            }
            return Ok(());
        }
    }
    let has_same_members =
        |old: Genesis| (&old.shards, &old.params) == (&genesis.shards, &genesis.params);
    match &config.trace {
        Some(trace) if dir.genesis().ok().is_none_or(has_same_members) => bail!(
            "{trace} gives other accounts or funds than the run in {} began with. Either it has \
             changed, or the earlier release that began the run read it differently: name the first \
             trace with --trace, resume with that release, or give another --dir",
            dir.display()
        ),
        _ => bail!(
            "the run's chain does not follow from the settings in {}; if that is damaged or was \
             edited, restore it from a copy, and else give another --dir",
            dir.join(RUN).display()
        ),
    }
}

/// Those of the genesis, as far as they follow from the seed.
fn planned_bundles(
    config: &Config,
    genesis: &Genesis,
    byzantine: &BTreeSet<NodeId>,
) -> BTreeMap<HostId, Bundle> {
    let (seeds, mut bundles) = (Seeds::from_number(config.seed), BTreeMap::new());
    for member in genesis.shards.iter().flatten() {
        let behaviour = config.byzantine.filter(|_| byzantine.contains(&member.id));
        let byzantine = behaviour.map(|it| it.behaviour);
        let blank = || Bundle::new(member.host, seeds.host(member.host), Vec::new(), String::new());
        let bundle = bundles.entry(member.host).or_insert_with(blank);
        bundle.nodes.push(BundleNode { id: member.id, seed: seeds.node(member.id), byzantine });
    }
    bundles
}

fn has_same_keys(one: &Bundle, other: &Bundle) -> bool {
    let keys = |bundle: &Bundle| Vec::from_iter(bundle.nodes.iter().map(|it| (it.id, it.seed)));
    (one.id, one.seed, keys(one)) == (other.id, other.seed, keys(other))
}

/// Those of the genesis and of hosts that joined, with this run's ports, links and log level.
fn bundles(
    dir: &RunFolder,
    config: &Config,
    mut planned: BTreeMap<HostId, Bundle>,
    token: &str,
    ports: &mut Ports,
    damaged: &mut Vec<Damage>,
) -> Result<BTreeMap<HostId, Bundle>> {
    let mut bundles = BTreeMap::new();
    // The dashboard's comes first.
    let fixed =
        config.port.map(|first| (0..=config.processes).map(move |step| first + step as u16));
    let fixed =
        fixed.into_iter().flatten().map(|port| ports.exactly(port)).collect::<Result<Vec<_>>>()?;
    let fixed = |id: HostId| fixed.get(id.0 as usize + 1).copied();
    // The keys of a host that joined are nowhere else. Damage may also make its home look stray.
    for id in dir.homes().filter(|id| !planned.contains_key(id)) {
        require_sound(&dir.home(id).join(BUNDLE))?;
    }
    for id in dir.hosts_with(BUNDLE) {
        let path = dir.home(id).join(BUNDLE);
        let mut bundle = match (parse_json::<Bundle>(&path), planned.get(&id)) {
            (Ok(old), Some(new)) if has_same_keys(&old, new) => old,
            (_, Some(_)) => {
                note(damaged, &path);
                continue;
            }
            (joined, None) => joined?,
        };
        planned.remove(&id);
        bundle.listen = match fixed(id) {
            Some(address) => address,
            None if require_sound(&path).is_ok() => ports.same_or_fresh(bundle.listen)?,
            None => ports.fresh()?,
        };
        bundles.insert(id, bundle);
    }
    for (id, mut bundle) in planned {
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
