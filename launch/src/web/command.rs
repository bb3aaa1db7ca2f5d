//! `cluster dashboard`: the dashboard of a cluster that runs elsewhere, or the explorer of a run that has ended.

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
use crate::explorer::Explorer;
use crate::folder::{self, GENESIS, HOST_LIST, RunFolder, STORE};
use crate::output::say;

/// A paused host accepts connections and never answers.
const HOST_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct DashboardArgs {
    /// A folder whose hosts.json lists the cluster's hosts, or a stopped or a simulated run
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
    let serve = |pages| -> Result<_> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listener = runtime.block_on(TcpListener::bind(listen));
        let listener = listener.with_context(|| format!("cannot listen on {listen}"))?;
        say(format_args!("dashboard http://{}/", listener.local_addr()?));
        Ok((runtime.spawn(api::serve_routes(listener, pages)), runtime))
    };
    match ask_setup(dir) {
        Ok(setup) => {
            let (shards, timeline) = (setup.shards, Timeline::watching(setup));
            let _serving = serve(super::router(timeline.clone(), dir))?;
            drive::watch(&timeline, shards, dir)
        }
        Err(_) if has_ended(dir) => {
            say("this run has ended; reading its chain");
            let (serving, runtime) = serve(super::router_after(dir, Explorer::ended(dir)?))?;
            Ok(runtime.block_on(serving)?)
        }
        Err(error) => Err(error),
    }
}

fn has_ended(dir: &RunFolder) -> bool {
    let has_stores =
        || dir.has(GENESIS) && (!dir.hosts_with(STORE).is_empty() || !dir.has(HOST_LIST));
    !dir.is_in_use() && (folder::is_simulated(dir) || has_stores())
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
    Err(anyhow!("no host of {} answers; is the cluster running? {cause}", dir.display()))
}
