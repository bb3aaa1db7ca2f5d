//! `cluster dashboard`: the dashboard of a cluster that runs elsewhere.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::ValueHint;
use spchain_runtime::api;
use spchain_runtime::load::Rate;
use spchain_runtime::summary::{Mode, Setup};
use spchain_runtime::timeline::Timeline;
use tokio::net::TcpListener;

use crate::client::{Client, ClientError, Wait, contacts};
use crate::drive;
use crate::folder::{REPORT, RunFolder};
use crate::output::say;

/// A paused host accepts connections and never answers.
const HOST_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct DashboardArgs {
    /// A folder whose hosts.json lists the cluster's hosts
    #[arg(value_hint = ValueHint::DirPath)]
    dir: RunFolder,
    /// Where to serve the page, which asks for no token; port 0 takes a free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:0")]
    listen: SocketAddr,
    #[command(flatten)]
    wait: Wait,
}

/// Serves until it is interrupted.
pub(crate) fn run(DashboardArgs { dir, listen, wait }: &DashboardArgs) -> Result<()> {
    wait.until_ready(dir)?;
    let setup = ask_setup(dir)?;
    let (shards, timeline) = (setup.shards, Timeline::watching(setup));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let listener = runtime.block_on(TcpListener::bind(listen));
    let listener = listener.with_context(|| format!("cannot listen on {listen}"))?;
    say(format_args!("dashboard http://{}/", listener.local_addr()?));
    runtime.spawn(api::serve_routes(listener, super::router(timeline.clone())));
    drive::watch(&timeline, shards, dir)
}

fn ask_setup(dir: &RunFolder) -> Result<Setup> {
    let hosts = contacts(dir)?;
    let ask = |client: Client| -> Result<Setup, ClientError> {
        let (facts, table) = (client.genesis()?, client.table(None)?);
        Ok(Setup {
            mode: Mode::Live,
            nodes: table.shards.iter().map(Vec::len).sum::<usize>() as u32,
            shards: table.shards.len() as u32,
            processes: hosts.len() as u32,
            seed: 0,
            delta_ms: facts.params.delta_ms(),
            rate: Rate::PerSecond(0),
            workload: String::new(),
            notes: vec!["Times and counts start when this dashboard did.".to_owned()],
        })
    };
    let mut cause = String::new();
    for (_, client) in &hosts {
        match ask(client.clone().with_timeout(HOST_TIMEOUT)) {
            Ok(setup) => return Ok(setup),
            Err(error) => cause = error.to_string(),
        }
    }
    let report = dir.join(REPORT);
    Err(match report.exists() {
        true => anyhow!("this run has ended; its plots are in {}", report.display()),
        false => anyhow!("no host of {} answers; is the cluster running? {cause}", dir.display()),
    })
}
