//! Fills the run's folder. Everything follows from the settings and the seed, so one path makes a
//! new run, resumes an old one, and completes one whose making was cut short.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use spchain_proto::{Genesis, Hash, HostId, NodeId, Scheme};
use spchain_runtime::live::{Bundle, BundleNode, Started};
use spchain_runtime::testnet::{Accounts, Seeds, Testnet};

use super::Ports;
use super::layout::{self, RunFile};
use crate::client::HostsFile;
use crate::config::Config;
use crate::drive::Material;
use crate::folder::{self, Access};

pub(super) struct Prepared {
    pub(super) run_file: RunFile,
    pub(super) chain: Hash,
    pub(super) accounts: Accounts,
    pub(super) byzantine: BTreeSet<NodeId>,
    pub(super) token: String,
}

/// What an earlier run in this folder began with. A folder that holds a run's files and no such
/// record is somebody else's.
pub(super) fn earlier_run(dir: &Path) -> Result<Option<RunFile>> {
    if dir.join(layout::RUN).exists() {
        return RunFile::read(dir).map(Some);
    }
    let ours = [layout::GENESIS, layout::TOKEN, layout::LABELS, layout::HOSTS, HostsFile::NAME];
    match ours.into_iter().chain(layout::RESULTS).find(|name| dir.join(name).exists()) {
        Some(name) => bail!(
            "{} holds {name} but no {}, so it is not a live run that can be resumed; give another \
             --dir",
            dir.display(),
            layout::RUN
        ),
        None => Ok(None),
    }
}

/// Writes nothing unless the settings agree with what is there.
pub(super) fn prepare(dir: &Path, config: &Config, material: &Material) -> Result<Prepared> {
    let (seeds, scheme) = (Seeds::from_number(config.seed), Scheme::Real);
    let accounts = material.accounts(config, seeds, scheme);
    let Config { nodes, shards, processes: hosts, .. } = *config;
    let testnet = Testnet { seeds, scheme, nodes, shards, hosts, params: config.params.clone() };
    let mut genesis = testnet.genesis(&accounts, |_| String::new()).map_err(|why| anyhow!(why))?;
    keep_same_chain(dir, config, &mut genesis)?;
    let chain = genesis.chain_id();

    let token = match fs::read_to_string(dir.join(layout::TOKEN)) {
        Ok(token) if !token.trim().is_empty() => token.trim().to_owned(),
        _ => hex::encode(rand::random::<[u8; 32]>()),
    };
    let chosen = config.byzantine.iter().flat_map(|it| it.choose(&genesis, config.seed));
    let byzantine: BTreeSet<_> = chosen.collect();
    let bundles = bundles(dir, config, &genesis, &byzantine, &token)?;
    for host in &mut genesis.hosts {
        host.address = bundles[&host.id].listen.to_string();
    }

    let run_file = RunFile::new(config.seed, config.kept());
    run_file.write(dir)?;
    folder::write_json(&dir.join(layout::GENESIS), &genesis, Access::Shared)?;
    folder::write(&dir.join(layout::TOKEN), format!("{token}\n").as_bytes(), Access::Secret)?;
    if config.trace.is_some() {
        folder::write(&dir.join(layout::LABELS), accounts.labels_csv().as_bytes(), Access::Shared)?;
    }
    let earlier_hosts = HostsFile::read(dir).map_or(Vec::new(), |file| file.hosts);
    for (id, bundle) in &bundles {
        let path = layout::host_folder(dir, *id);
        fs::create_dir_all(&path).with_context(|| format!("cannot make {}", path.display()))?;
        if earlier_hosts.iter().any(|host| host.id == *id) && !path.join(layout::BUNDLE).exists() {
            // Its folder was deleted. This tells it so, also if no peer remembers it.
            folder::write(&path.join(Started::FILE), b"", Access::Secret)?;
        }
        folder::write_json(&path.join(layout::BUNDLE), bundle, Access::Secret)?;
    }
    set_aside(dir, &layout::RESULTS)?;
    if config.chaos {
        set_aside(dir, &[layout::SCENARIO])?;
        let text = config.scenario.to_toml();
        folder::write(&dir.join(layout::SCENARIO), text.as_bytes(), Access::Shared)?;
    }
    Ok(Prepared { run_file, chain, accounts, byzantine, token })
}

/// A chain keeps the format that it began with.
fn keep_same_chain(dir: &Path, config: &Config, genesis: &mut Genesis) -> Result<()> {
    let path = dir.join(layout::GENESIS);
    if !path.exists() {
        return Ok(());
    }
    let earlier: Genesis = folder::read_json(&path)?;
    genesis.version = earlier.version;
    genesis.check().with_context(|| path.display().to_string())?;
    if earlier.chain_id() == genesis.chain_id() {
        return Ok(());
    }
    match &config.trace {
        Some(trace) => bail!(
            "{} is not what the run in {} began with: it needs other accounts or funds; give \
             another --dir",
            trace.display(),
            dir.display()
        ),
        None => bail!("{} does not follow from the settings in {}", path.display(), layout::RUN),
    }
}

/// Those of the genesis and of hosts that joined, with this run's ports, links and log level.
fn bundles(
    dir: &Path,
    config: &Config,
    genesis: &Genesis,
    byzantine: &BTreeSet<NodeId>,
    token: &str,
) -> Result<BTreeMap<HostId, Bundle>> {
    let (seeds, mut ports) = (Seeds::from_number(config.seed), Ports::default());
    let mut bundles = BTreeMap::new();
    for id in layout::host_ids(dir) {
        let mut bundle: Bundle =
            folder::read_json(&layout::host_folder(dir, id).join(layout::BUNDLE))?;
        bundle.listen = ports.same_or_fresh(bundle.listen)?;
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
        bundle.listen = ports.fresh()?;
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

/// Renames `summary.json` and its like to `summary.1.json`, with the first number that is free.
fn set_aside(dir: &Path, names: &[&str]) -> Result<()> {
    let numbered =
        |name: &str, number: u32| dir.join(name.replacen('.', &format!(".{number}."), 1));
    let is_free = |number: &u32| names.iter().all(|name| !numbered(name, *number).exists());
    let number = (1..u32::MAX).find(is_free).unwrap_or(0);
    for name in names.iter().filter(|name| dir.join(name).exists()) {
        fs::rename(dir.join(name), numbered(name, number))
            .with_context(|| format!("cannot set {name} aside in {}", dir.display()))?;
    }
    Ok(())
}
