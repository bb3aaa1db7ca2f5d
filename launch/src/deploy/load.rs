//! `cluster load`: a run on a cluster that something else starts and keeps alive.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use clap::ValueHint;
use spchain_proto::Genesis;
use spchain_runtime::scenario::Action;
use spchain_runtime::testnet::Accounts;
use spchain_runtime::units::HumanDuration;

use super::operator;
use super::preflight::{self, Survey};
use crate::client::NoProgress;
use crate::config::{Config, Layers, Length, Rate, Settings};
use crate::drive::{self, Injector, Material};
use crate::folder::operator::{Operator, RECORD};
use crate::folder::{self, Access, LABELS, RunFolder};
use crate::output::{say, say_at};
use crate::run::{self, Auditor, Conclusion, Control};
use crate::web;

#[derive(clap::Args)]
pub(crate) struct LoadArgs {
    /// The `operator` folder that `cluster deploy` wrote
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// How long load is offered [default: 60s; with a trace, until it ends]
    #[arg(long, value_name = "60s|forever")]
    duration: Option<Length>,
    /// Transfers offered a second; 0 to watch only [default: fitted to the cluster]
    #[arg(long, value_name = "N|max")]
    rate: Option<Rate>,
    /// How long to wait for open transfers after the load and the last fault
    #[arg(long, value_name = "TIME")]
    drain: Option<HumanDuration>,
    /// The trace that the deployment was funded for [default: its copy in the folder]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::AnyPath)]
    trace: Vec<PathBuf>,
    /// Timed faults, from a file or a named scenario
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    scenario: Option<PathBuf>,
    /// Fixes the synthetic load [default: drawn]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// A new folder for the summary, the report and the stores [default: one under DIR/runs/]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    /// Where the dashboard listens
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:0")]
    dashboard: SocketAddr,
    /// How long to wait for every host to be ready
    #[arg(long, value_name = "TIME", default_value = "60s")]
    wait: HumanDuration,
    /// After that wait, go on without the hosts that are not ready
    #[arg(long)]
    partial: bool,
    /// The cluster's genesis [default: genesis.json in the folder]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    genesis: Option<PathBuf>,
    /// Print the summary as one JSON document
    #[arg(long)]
    json: bool,
}

/// A load that has passed every check which needs no host.
struct Load<'a> {
    args: &'a LoadArgs,
    operator: Operator,
    config: Config,
    genesis: Genesis,
    material: Material,
    accounts: Arc<Accounts>,
}

pub(crate) fn run(args: &LoadArgs) -> Result<ExitCode> {
    let operator = Operator::open(&args.dir)?;
    ensure!(
        !operator.dir.is_in_use(),
        "another load runs from {}, and two would use the same nonces",
        args.dir.display()
    );
    let _claim = RunFolder::claim(Some(&args.dir))?;
    Load::check(args, operator)?.run()?.print(args.json)
}

impl<'a> Load<'a> {
    fn check(args: &'a LoadArgs, operator: Operator) -> Result<Self> {
        if let Some(out) = &args.out {
            ensure!(
                RunFolder::from(out).is_blank(),
                "{} is not empty; give another --out",
                out.display()
            );
        }
        let config = config(args, &operator)?;
        let genesis = operator.genesis(args.genesis.as_deref())?;
        let material = Material::open(&config)?;
        let accounts = material.accounts(&config, operator.seeds(), genesis.scheme);
        let source = config.trace.clone().unwrap_or(args.dir.join(RECORD).into());
        let funded = &genesis.funded()[..genesis.funded().len().saturating_sub(config.fund.len())];
        let doubt = match args.trace.is_empty() {
            true => "it is damaged or was edited, so restore it from a copy",
            false => "a deployment replays only the trace that `cluster deploy --trace` was given",
        };
        ensure!(
            accounts.funded() == funded,
            "the genesis does not fund the senders of {source}; {doubt}"
        );
        ensure!(
            operator.record.trace_digest.is_none_or(|began| material.trace_digest() == Some(began)),
            "{source} has other transfers than the deployment was made for, or has them in another \
             order; {doubt}"
        );
        // Not only after the load, when they are copied.
        folder::check(&args.dir.join(LABELS))?;
        Ok(Self { args, operator, config, genesis, material, accounts: Arc::new(accounts) })
    }

    fn run(self) -> Result<Conclusion> {
        let Self { args, operator, config, genesis, material, accounts } = self;
        config.describe().into_iter().for_each(say);
        material.notes().iter().for_each(|note| say(format_args!("note      {note}")));
        let control = Control::start()?;
        let Survey { answering, missing, mut warnings } =
            preflight::survey(&operator, args.wait.0, || control.interrupts() > 0)?;
        if !missing.is_empty() && (!args.partial || answering.is_empty()) {
            let advice = if answering.is_empty() { "" } else { "; --partial goes on without them" };
            let lines = [missing, warnings].concat().join("\n  ");
            bail!(NoProgress(format!(
                "hosts are not ready after {}{advice}:\n  {lines}",
                args.wait
            )));
        }
        let greeting = if missing.is_empty() { "all hosts are up" } else { "some hosts are up" };
        warnings.extend(missing);
        warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));

        let mut setup = run::setup(&config, "The hosts ran as a deployment, apart from the load.");
        if let Some(name) = &operator.record.settings.trace {
            setup.workload = name.name();
        }
        setup.notes.extend(warnings.iter().map(|warning| format!("At the start, {warning}.")));
        let roster = operator.roster(&answering, setup)?;
        let (injector, timeline) = (Injector::new(roster.clone(), None), &roster.timeline);
        let chain = operator.record.chain;
        let mut workload =
            material.into_workload(&config, chain, accounts.clone(), timeline.clone());
        drive::resume(&roster, &accounts, &mut workload)?;

        let pages = web::router(timeline.clone(), &operator.dir);
        let url = control.serve(args.dashboard, &operator.token, injector.clone(), pages)?;
        let dir = &match &args.out {
            Some(out) => RunFolder::claim(Some(out))?,
            None => operator.dir.claim_new()?,
        };
        say(format_args!("folder    {}\ndashboard {url}/", dir.display()));
        let _notice = Notice::post(&args.dir, &url);
        say_at(roster.now(), greeting);

        let auditor = Auditor::start(dir, &[]);
        let (load, marker) = ((&config, &mut workload), &auditor.marker);
        let ending = drive::drive(load, &injector, marker, || control.interrupts(), || false);
        say_at(ending.outcome.ended_at, "fetching the hosts' stores and auditing them");
        let fetched = operator.fetch_stores_into(dir, &genesis);
        auditor.conclude((&roster, &workload), ending, fetched, |_| None)
    }
}

/// The flags over what the deployment was made with. No config file is read.
fn config(args: &LoadArgs, operator: &Operator) -> Result<Config> {
    let LoadArgs { duration, rate, drain, seed, .. } = *args;
    let mut kept = operator.record.settings.clone();
    kept.trace = kept.trace.map(|_| args.dir.join(operator::TRACE).into());
    let (trace, scenario) = (spchain_traces::Paths::new(args.trace.clone()), args.scenario.clone());
    let flags = Settings { duration, rate, drain, seed, trace, scenario, ..Settings::default() };
    let mut config = Layers::flags_over(kept, flags)?.resolve(super::MODE)?;
    config.began = spchain_traces::Began::earlier(operator.record.trace_digest);
    if let Some(fault) = config.scenario.faults.iter().find(|it| it.action == Action::Damage) {
        bail!("--scenario: cannot {fault}: only a local run can damage a host's files");
    }
    Ok(config)
}

/// Tells `cluster fault` where the load takes faults, so that they show in its report.
struct Notice(PathBuf);

impl Notice {
    /// A folder that cannot be written costs only that.
    fn post(dir: &Path, url: &str) -> Self {
        let path = dir.join(operator::CONTROL);
        let _ = folder::write(&path, url.as_bytes(), Access::Shared);
        Self(path)
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
