//! `cluster fault`: one fault, now, on a running cluster.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use spchain_proto::NodeId;
use spchain_runtime::scenario::{
    ActorName, AnyAction, Injection, InjectionEntry, Share, StoreFile, Targets,
};
use spchain_runtime::units::HumanDuration;
use ureq::Agent;
use ureq::http::header;

use crate::client::Wait;
use crate::folder::RunFolder;
use crate::folder::operator::Operator;
use crate::input::escape_controls;
use crate::output;
use crate::run::FAULT_ROUTE;

/// The launcher may itself wait for a host that hangs.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct FaultArgs {
    /// The folder of a running cluster, or a deployment's operator folder
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    /// kill, pause, isolate, panic, partition, loss, delay, disk-full, disk-fail, damage, flip,
    /// lost-write, rollback, clock or slow
    action: AnyAction,
    /// node:N, host:N, shard:N, leader:SHARD or all; or a range, as in node:0..=9
    target: Targets,
    /// When the target is restarted, resumed or healed; without it a kill is left to the supervisor
    #[arg(long = "for", value_name = "TIME")]
    lasts: Option<HumanDuration>,
    /// With panic: the actor [default: ShardMember]
    #[arg(long)]
    actor: Option<ActorName>,
    /// With partition: the other side [default: all the rest]
    #[arg(long, value_name = "TARGET")]
    from: Option<Targets>,
    /// With loss: the share of messages, as in 0.2 or 20%
    #[arg(long)]
    share: Option<Share>,
    /// With delay: how much later messages arrive
    #[arg(long, value_name = "TIME")]
    by: Option<HumanDuration>,
    /// With flip, lost-write or rollback: blocks, snapshot, ids, ledger, decisions, evidence, votes
    /// or format [default: any]
    #[arg(long, value_name = "KIND")]
    file: Option<StoreFile>,
    /// With clock or slow: how fast it runs, where 1 is as ever
    #[arg(long)]
    rate: Option<f64>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    wait: Wait,
}

pub(crate) fn run(args: &FaultArgs) -> Result<()> {
    let mut entry = InjectionEntry::new(args.action, args.target);
    (entry.lasts, entry.actor, entry.from) = (args.lasts, args.actor, args.from);
    (entry.share, entry.by, entry.file, entry.rate) = (args.share, args.by, args.file, args.rate);
    let fault = entry.check().map_err(anyhow::Error::msg)?;
    let dir = RunFolder::from(&args.dir);
    dir.refuse_simulated()?;
    args.wait.until_ready(&dir)?;
    let nodes = inject(&dir, fault).with_context(|| format!("cannot {fault}"))?;
    let text = match (args.json, nodes.as_slice()) {
        (true, _) => format!("{:#}", json!({ "fault": fault, "nodes": nodes })),
        (false, [node]) => format!("{fault}: hit node {node}"),
        (false, nodes) => format!("{fault}: hit {} nodes", nodes.len()),
    };
    output::print(text)
}

fn inject(dir: &RunFolder, fault: Injection) -> Result<Vec<NodeId>> {
    if let Some(operator) = Operator::find(dir)? {
        // A load puts the fault in its report. One in another container is out of reach.
        return match operator.control().map(|url| ask_launcher(dir, &url, fault)) {
            Some(Err(error)) if is_refused(&error) => operator.inject(fault),
            Some(outcome) => outcome,
            None => operator.inject(fault),
        };
    }
    // A launcher that was killed leaves its URL behind, and another program may have that port now.
    let url = dir.run_file()?.control.filter(|_| dir.is_in_use());
    let url = url.with_context(|| format!("the cluster in {} is not running", dir.display()))?;
    ask_launcher(dir, &url, fault)
}

fn is_refused(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ureq::Error::Io(cause)) if cause.kind() == io::ErrorKind::ConnectionRefused)
}

fn ask_launcher(dir: &RunFolder, url: &str, fault: Injection) -> Result<Vec<NodeId>> {
    let settings = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    let agent = settings.timeout_global(Some(TIMEOUT)).build().new_agent();
    let mut answer = agent
        .post(format!("{url}{FAULT_ROUTE}"))
        .header(header::AUTHORIZATION, format!("Bearer {}", dir.token()?))
        .send(serde_json::to_vec(&fault)?)
        .with_context(|| format!("the launcher at {url} does not answer"))?;
    let body = answer.body_mut().read_to_string()?;
    ensure!(answer.status().is_success(), "{}", escape_controls(&body));
    serde_json::from_str(&body).with_context(|| format!("{url} does not answer as a launcher does"))
}
