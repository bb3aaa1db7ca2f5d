//! Driving a deployed cluster from its operator's folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use spchain_proto::{Genesis, HostId, NodeId};
use spchain_runtime::live::Bundle;
use spchain_runtime::scenario::Injection;
use spchain_runtime::summary::Setup;
use spchain_runtime::timeline::Timeline;

use super::plan::{self, Plan};
use super::preflight;
use crate::client::{Client, NoProgress};
use crate::config::{Config, Layers, Settings};
use crate::drive::{self, Injector, Roster};
use crate::folder::operator::{Operator, Record};
use crate::folder::{self, GENESIS, HostEntry};
use crate::run;

/// A copy of the trace whose senders the genesis funds.
pub(super) const TRACE: &str = "trace";
/// The base URL of a load's control port, while it runs.
pub(super) const CONTROL: &str = "control";

const ASKED_AT_ONCE: usize = 32;
/// For hosts that have just answered to do so again.
const REPORT_PATIENCE: Duration = Duration::from_secs(30);

impl Record {
    pub(super) fn of(plan: &Plan, asked: &Settings) -> Self {
        let nodes = plan.bundles.iter().flat_map(|bundle| &bundle.nodes);
        let Settings {
            duration,
            rate,
            drain,
            rate_shape,
            cross_shard,
            zipf,
            hot_shard,
            trace_speed,
            ..
        } = *asked;
        let trace = plan.config.trace.as_ref().map(|trace| PathBuf::from(trace.name()).into());
        Self {
            version: Self::VERSION,
            chain: plan.genesis.chain_id(),
            accounts_secret: plan.accounts_secret,
            trace_digest: plan.trace_digest,
            byzantine: nodes.filter(|it| it.byzantine.is_some()).map(|it| it.id).collect(),
            settings: Settings {
                seed: None,
                log_level: asked.log_level,
                log_transfers: asked.log_transfers,
                rate_shape,
                cross_shard,
                zipf,
                hot_shard,
                trace_speed,
                duration,
                rate,
                drain,
                trace,
                ..plan.config.kept()
            },
        }
    }
}

impl Operator {
    /// A bundle with this deployment's settings and no keys, for a host that joins.
    pub(crate) fn blank_bundle(&self) -> Result<Bundle> {
        Ok(plan::blank_bundle(&self.config()?, &self.token))
    }

    /// Adds a host that has joined to `hosts.json`.
    pub(crate) fn enlist(mut self, bundle: &Bundle, advertised: &str) -> Result<()> {
        let name = advertised.rsplit_once(':').map_or(advertised, |(name, _)| name);
        self.hosts.retain(|host| host.id != bundle.id);
        self.hosts.push(HostEntry::of(bundle, format!("{name}:{}", bundle.api.port())));
        self.dir.write_hosts(self.hosts)
    }

    fn config(&self) -> Result<Config> {
        Layers::flags_over(self.record.settings.clone(), Settings::default())?.resolve(super::MODE)
    }

    pub(super) fn client(&self, host: &HostEntry) -> Client {
        Client::new(&host.api).of_chain(self.record.chain).with_token(&self.token)
    }

    /// That of the folder, unless another file is named.
    pub(super) fn genesis(&self, path: Option<&Path>) -> Result<Genesis> {
        let path = path.map_or_else(|| self.dir.join(GENESIS), Path::to_owned);
        let genesis = folder::read_genesis(&path)?;
        let is_ours = genesis.chain_id() == self.record.chain;
        ensure!(is_ours, "{} is another cluster's genesis, or is damaged", path.display());
        Ok(genesis)
    }

    /// Asks many hosts at once. The answers are in the order of the hosts.
    pub(super) fn ask_all<T: Send>(
        &self,
        ask: impl Fn(&HostEntry) -> T + Sync,
    ) -> Vec<(&HostEntry, T)> {
        let (ask, mut answers) = (&ask, Vec::new());
        for hosts in self.hosts.chunks(ASKED_AT_ONCE) {
            thread::scope(|scope| {
                let call = |host| scope.spawn(move || (host, ask(host)));
                let calls: Vec<_> = hosts.iter().map(call).collect();
                answers
                    .extend(calls.into_iter().map(|it| it.join().expect("a call does not panic")));
            });
        }
        answers
    }

    /// Watches all hosts, once those that are known to be up have reported.
    pub(super) fn roster(&self, up: &[HostId], setup: Setup) -> Result<Arc<Roster>> {
        let byzantine = self.record.byzantine.clone();
        let roster = Roster::new(self.token.clone(), byzantine, Timeline::new(setup));
        self.hosts.iter().for_each(|host| roster.attach(host.id, self.client(host)));
        drive::wait_for_reports(&roster, up, REPORT_PATIENCE)?;
        Ok(roster)
    }

    /// The base URL at which a load from this folder takes faults, if one runs.
    pub(crate) fn control(&self) -> Option<String> {
        fs::read_to_string(self.dir.join(CONTROL)).ok().filter(|_| self.dir.is_in_use())
    }

    /// Hands the fault to the hosts themselves. Gives the nodes that it hits.
    pub(crate) fn inject(&self, fault: Injection) -> Result<Vec<NodeId>> {
        let up = preflight::survey(self, Duration::ZERO, || false)?.answering;
        ensure!(!up.is_empty(), NoProgress(format!("no host of {} answers", self.dir.display())));
        let roster = self.roster(&up, run::setup(&self.config()?, ""))?;
        Injector::new(roster, None).deliver(fault)
    }
}
