//! The settings of a local cluster, and its start.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use spchain_runtime::byzantine::Custom;
use spchain_runtime::live::LiveHost;
use spchain_runtime::locking::lock;
use spchain_runtime::testnet::Seeds;
use spchain_runtime::timeline::Timeline;
use tempfile::TempDir;

use super::{Cluster, Host, PATIENCE, Threads, Wallet};
use crate::Error;
use crate::client::Client;
use crate::config::{Config, Layers, Mode};
use crate::drive::{Injector, Material, Roster};
use crate::folder::{HostEntry, RunFolder};
use crate::keeper::{Keeper, Kept};
use crate::run::{self, Prepared};

/// They steer the load, faults and logs of the `cluster` command, and would do nothing here.
const COMMAND_KEYS: [&str; 12] = [
    "duration",
    "rate",
    "drain",
    "transfer_bytes",
    "trace",
    "trace_unit",
    "scenario",
    "chaos",
    "log_level",
    "machine",
    "regions",
    "bandwidth_classes",
];

/// What is not set has the default of the `cluster` command. No config file is read.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ClusterBuilder {
    assignments: Vec<String>,
    dir: Option<PathBuf>,
    custom: Option<Custom>,
}

impl ClusterBuilder {
    /// The nodes of all shards together.
    pub fn nodes(self, count: u32) -> Self {
        self.set("nodes", count)
    }

    /// Shard 0 is also the beacon committee.
    pub fn shards(self, count: u32) -> Self {
        self.set("shards", count)
    }

    /// Node `n` runs on host `n % count`.
    pub fn hosts(self, count: u32) -> Self {
        self.set("processes", count)
    }

    /// Sets a key of the config file, as in `set("byzantine", "0.33:silent")`.
    pub fn set(mut self, key: &str, value: impl Display) -> Self {
        self.assignments.push(format!("{key}={value}"));
        self
    }

    /// Makes this share of every shard follow a behaviour of your own.
    pub fn byzantine(self, share: f64, custom: Custom) -> Self {
        // The setting picks the nodes, and `custom` takes its behaviour's place.
        Self { custom: Some(custom), ..self.set("byzantine", format_args!("{share}:mixed")) }
    }

    /// A new or empty folder that is kept, in place of a temporary one.
    pub fn dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.dir = Some(dir.into());
        self
    }

    /// Returns when every host is ready.
    pub fn start(self) -> Result<Cluster, Error> {
        let config = self.config().map_err(Error::of(Error::Setting))?;
        let material = Material::open(&config).map_err(Error::of(Error::Setting))?;
        let (temporary, dir) = self.folder().map_err(Error::of(Error::Folder))?;
        let Prepared { genesis, bundles, byzantine, token, ports, .. } =
            run::prepare(&dir, &config, &material).map_err(Error::of(Error::Folder))?;
        let listed: Vec<_> = bundles.values().map(|it| HostEntry::of(it, it.api)).collect();
        dir.write_hosts(listed.clone()).map_err(Error::of(Error::Folder))?;

        let (folder, chain, custom) = (RunFolder::from(dir.path()), genesis.clone(), self.custom);
        let hosts = Vec::from_iter(bundles.keys().copied().map(Host::new));
        let start = move |id| {
            let (bundle, home) = (bundles[&id].clone(), folder.home(id));
            let mut host = LiveHost::start_with(bundle, chain.clone(), &home, custom.clone())?;
            host.serve(spchain_runtime::api::serve);
            Ok(host)
        };
        let kept = hosts.iter().map(|host| (host.id, Kept::new((host.clone(), None)))).collect();
        let keeper = Keeper::start(Threads(Arc::new(start)), kept, |fleet| lock(fleet).tend());

        let roster = Roster::new(token, byzantine, Timeline::new(run::setup(&config, "")));
        listed.iter().for_each(|host| roster.add(host.id, Client::new(&host.api)));
        let cluster = Cluster {
            keeper,
            hosts,
            injector: Injector::new(roster.clone(), None),
            roster,
            wallet: Wallet::new(Seeds::from_number(config.seed), &genesis),
            genesis,
            urls: listed.into_iter().map(|host| host.api).collect(),
            awaited: Default::default(),
            dir,
            _ports: ports,
            _temporary: temporary,
        };
        cluster.wait_until_ready(PATIENCE).map(|()| cluster)
    }

    fn config(&self) -> anyhow::Result<Config> {
        let mut layers = Layers::default();
        // No load uses them, and each costs a key.
        layers.set("accounts=2")?;
        self.assignments.iter().try_for_each(|assignment| layers.set(assignment))?;
        if let Some(key) = COMMAND_KEYS.into_iter().find(|key| layers.given(key)) {
            anyhow::bail!("`{key}` is a key of the `cluster` command only");
        }
        layers.resolve(Mode::live_on_this_machine())
    }

    fn folder(&self) -> anyhow::Result<(Option<TempDir>, RunFolder)> {
        let Some(dir) = &self.dir else {
            let temporary = TempDir::with_prefix("spchain-")?;
            let folder = RunFolder::from(temporary.path());
            return Ok((Some(temporary), folder));
        };
        anyhow::ensure!(RunFolder::from(dir).is_blank(), "{} is not empty", dir.display());
        Ok((None, RunFolder::claim(Some(dir))?))
    }
}
