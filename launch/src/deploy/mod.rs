//! Clusters on other machines. `cluster deploy` writes their files, an existing engine runs the
//! hosts, and the operator's folder drives them over their API.

mod engines;
pub(crate) mod load;
mod names;
mod operator;
mod output;
mod plan;
mod preflight;
mod stores;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::ValueHint;
use serde_json::json;
use spchain_proto::HostId;
use spchain_runtime::units::HumanDuration;
use spchain_traces::{Paths, Reading};

use engines::Engines;
use names::{Image, Name};
use output::File;
use plan::Plan;

use crate::config::{Layers, Mode, Settings};
use crate::folder::operator::{FOLDER, RECORD, Record};
use crate::folder::{
    Access, BUNDLE, GENESIS, HOST_LIST, HOSTS, LABELS, OPERATOR_KEY, TOKEN, json_bytes,
};
use crate::input::machine::Machine;
use crate::output::say;

/// Defaults count on a core for each host, whatever the machine that deploys has.
const MODE: Mode = Mode::Live { cores: u32::MAX };

#[derive(clap::Args)]
pub(crate) struct DeployArgs {
    /// A new or empty folder for the deployment
    #[arg(default_value = "deployment", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// The settings, with a [[machine]] entry for each host [default: cluster.toml]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
    /// Names the units, volumes, Kubernetes objects and the Prometheus job
    #[arg(long, default_value = "spchain")]
    name: Name,
    /// The container image for Compose and Kubernetes
    #[arg(long, default_value = "spchain")]
    image: Image,
    /// Nodes in all; machines without a count of their own share them [default: one each]
    #[arg(long, value_name = "N")]
    nodes: Option<u32>,
    /// Shards [default: as `cluster plan` gives]
    #[arg(long, value_name = "M")]
    shards: Option<u32>,
    /// Δ, the longest that a digest or a vote takes [default: fitted to a local network]
    #[arg(long, value_name = "TIME")]
    delta: Option<HumanDuration>,
    /// About so many blocks per shard make an epoch; 0 for no reshuffles
    #[arg(long, value_name = "N")]
    epoch_blocks: Option<u64>,
    /// Fund the senders of this trace, so that `cluster load` replays it
    #[arg(long, value_name = "FILE", value_hint = ValueHint::AnyPath)]
    trace: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    /// Set any key of the config file; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &DeployArgs) -> Result<()> {
    let DeployArgs { ref dir, nodes, shards, delta, epoch_blocks, .. } = *args;
    output::check_unused(dir)?;
    let (trace, reading) =
        (Paths::new(args.trace.clone()), Settings::from_reading(args.reading.clone()));
    let flags = Settings { nodes, shards, delta, epoch_blocks, trace, ..reading };
    let layers = Layers::read(args.config.as_deref(), flags, &args.set)?;
    let asked = layers.settings().clone();
    let plan = Plan::draw(layers)?;
    let engines = Engines { plan: &plan, name: &args.name, image: &args.image };
    let (files, note) = files(&engines, &asked)?;
    output::write_all(dir, &files)?;

    let of_a_run = |line: &String| line.starts_with("cluster ") || line.starts_with("load ");
    plan.config.describe().into_iter().filter(|line| !of_a_run(line)).for_each(say);
    plan.notes.iter().chain(&note).for_each(|note| say(format_args!("note      {note}")));
    let text = if args.json { format!("{:#}", facts(&plan, dir)) } else { next_steps(&plan, dir) };
    crate::output::print(text)
}

/// Every file of the deployment, and a note on what is left to the user.
fn files(engines: &Engines, asked: &Settings) -> Result<(Vec<File>, Option<String>)> {
    let plan = engines.plan;
    let api = |id: HostId| plan.machines[id.0 as usize].api_advertised();
    let operator = Path::new(FOLDER);
    let secrets = [
        (RECORD, json_bytes(&Record::of(plan, asked))),
        (TOKEN, format!("{}\n", plan.token).into_bytes()),
    ];
    let (mut files, note) = engines.kubernetes(&secrets)?;
    files.extend(
        secrets.map(|(name, bytes)| {
            File::new(operator.join(name), bytes, Access::Secret).with_digest()
        }),
    );
    // Not among those that Kubernetes gets: its load admits nobody.
    files.extend(plan.operator_key.as_ref().map(|secret| {
        File::new(operator.join(OPERATOR_KEY), secret.text(), Access::Secret).with_digest()
    }));
    files.extend([
        File::shared(".gitignore", "# This folder holds secret keys.\n*\n"),
        File::shared("prometheus.yml", engines.prometheus(api)),
        File::shared("alerts.yml", engines.alerts()),
        File::shared(GENESIS, json_bytes(&plan.genesis)).with_digest(),
        File::copy(operator.join(GENESIS), GENESIS).with_digest(),
        File::shared(operator.join(HOST_LIST), json_bytes(&plan.hosts_at(api))).with_digest(),
    ]);
    if let Some(trace) = &plan.config.trace {
        let (parts, copy) = (trace.files()?, operator.join(operator::TRACE));
        for (number, part) in parts.iter().enumerate() {
            let place = if parts.len() == 1 { copy.clone() } else { copy.join(number.to_string()) };
            files.push(File::copy(place, std::path::absolute(part)?));
        }
        files.push(File::shared(operator.join(LABELS), plan.accounts.labels_csv()).with_digest());
    }
    for bundle in &plan.bundles {
        let home = Path::new(HOSTS).join(bundle.id.to_string());
        files.push(File::new(home.join(BUNDLE), json_bytes(bundle), Access::Secret).with_digest());
        files.push(File::copy(home.join(GENESIS), GENESIS).with_digest());
    }
    files.extend([engines.systemd(), engines.compose(), Engines::image()].into_iter().flatten());
    Ok((files, note))
}

fn facts(plan: &Plan, dir: &Path) -> serde_json::Value {
    let host = |(bundle, machine): (&spchain_runtime::live::Bundle, &Machine)| {
        json!({
            "id": bundle.id,
            "address": machine.advertised(),
            "api": format!("http://{}", machine.api_advertised()),
            "nodes": bundle.nodes.len(),
        })
    };
    json!({
        "dir": dir.to_string_lossy(),
        "chain": plan.genesis.chain_id(),
        "nodes": plan.config.nodes,
        "shards": plan.config.shards,
        "closed": plan.config.closed,
        "delta_ms": plan.config.params.delta_ms(),
        "hosts": Vec::from_iter(plan.bundles.iter().zip(&plan.machines).map(host)),
    })
}

fn next_steps(plan: &Plan, dir: &Path) -> String {
    let (config, dir) = (&plan.config, dir.display());
    format!(
        "Wrote {dir}: {} nodes in {} shards on {} hosts, chain {}\n  \
         hosts/ID/       copy each to its machine; run `cluster host bundle.json`, or its systemd unit\n  \
         compose/        or run all hosts on one Docker engine\n  \
         kubernetes/     or run them on Kubernetes\n  \
         image/          builds the container image for those two\n  \
         prometheus.yml  scrapes the machines, and alerts.yml has the rules for them\n  \
         operator/       drives the cluster from anywhere: cluster load {dir}/operator",
        config.nodes,
        config.shards,
        config.processes,
        plan.genesis.chain_id(),
    )
}
