//! All hosts of a running cluster as one: a call goes to the first that can answer it.

use std::collections::VecDeque;
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use spchain_proto::{Address, HostId};
use spchain_runtime::anchor;
use spchain_runtime::units::HumanDuration;

use super::{Client, ClientError, Dated, Meant};
use crate::awake::Moment;
use crate::folder::operator::Operator;
use crate::folder::{HOST_LIST, HostEntry, RUN, RunFolder};
use crate::input::escape_controls;

/// A paused host accepts connections and never answers. It costs a command this much, once.
const HOST_TIMEOUT: Duration = Duration::from_secs(5);
/// Hosts that were all killed at once are back within this time. After it the cluster has stopped.
const SILENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(200);

/// The input was good and the cluster did not do its part: exit status 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct NoProgress(pub String);

/// The hosts that a folder lists, each with a client that reaches no other cluster.
pub(crate) fn contacts(dir: &RunFolder) -> Result<Vec<(HostEntry, Client)>> {
    let (hosts, chain) = (dir.hosts()?, Operator::chain_at(dir)?);
    let contact = |host: HostEntry| {
        let meant = match chain {
            Some(chain) => Meant::Chain(chain),
            None if dir.has(RUN) => Meant::Run((dir.path().into(), host.clone()).into()),
            None => Meant::Any,
        };
        let client = Client { meant, ..Client::new(&host.api) }.with_timeout(HOST_TIMEOUT);
        (host, client)
    };
    Ok(hosts.into_iter().map(contact).collect())
}

#[derive(clap::Args)]
pub(crate) struct Wait {
    /// First wait up to this long for the folder to appear and for every host to be ready
    #[arg(long, value_name = "TIME")]
    wait: Option<HumanDuration>,
}

impl Wait {
    pub fn until_ready(&self, dir: &RunFolder) -> Result<()> {
        wait_for(self.wait, || readiness(dir))
    }
}

/// Without a limit it does not even look.
pub(crate) fn wait_for(limit: Option<HumanDuration>, look: impl Fn() -> Result<()>) -> Result<()> {
    let (Some(limit), began_at) = (limit, Moment::now()) else { return Ok(()) };
    while let Err(cause) = look() {
        if began_at.elapsed() >= limit.0 {
            let cause = escape_controls(&format!("{cause:#}"));
            bail!(NoProgress(format!("the cluster is not ready after {limit}: {cause}")));
        }
        std::thread::sleep(POLL);
    }
    Ok(())
}

fn readiness(dir: &RunFolder) -> Result<()> {
    for (host, client) in contacts(dir)? {
        if let Some(complaint) = client.status()?.complaint() {
            bail!("host {}: {complaint}", host.id);
        }
    }
    // The library's clusters run in their launcher's process, and have no control port.
    if dir.is_in_use() && dir.hosts()?.iter().any(HostEntry::is_alive) {
        ensure!(dir.run_file()?.control.is_some(), "the launcher has not begun the run");
    }
    Ok(())
}

pub(crate) struct Cluster {
    dir: RunFolder,
    /// Another run may come to have the folder's path.
    held: Option<File>,
    /// The host that answered last comes first, and those that did not answer come last.
    hosts: VecDeque<(HostId, Client)>,
    started: Moment,
    limit: Duration,
}

impl Cluster {
    /// All waiting together takes at most about `limit`.
    pub fn open(dir: &RunFolder, limit: Duration) -> Result<Self> {
        let held = File::open(dir.path()).ok();
        let mut cluster =
            Self { dir: dir.clone(), held, hosts: VecDeque::new(), started: Moment::now(), limit };
        while cluster.is_launching() && !dir.has(HOST_LIST) {
            cluster.pause("the launcher has not started the hosts")?;
        }
        cluster.reload()?;
        Ok(cluster)
    }

    fn reload(&mut self) -> Result<()> {
        self.hosts = contacts(&self.dir)?.into_iter().map(|(host, it)| (host.id, it)).collect();
        Ok(())
    }

    /// A launcher brings its hosts back, however long they take.
    fn is_launching(&self) -> bool {
        self.dir.has(RUN) && self.dir.is_in_use()
    }

    /// From a host that is up to date if there is one, and else from the one that is furthest.
    pub fn account(&mut self, address: &Address) -> Result<Dated> {
        let mut best = self.call(|host| host.dated_account(address))?;
        for _ in 1..self.hosts.len() {
            if best.stale.is_none() || self.is_late() {
                break;
            }
            self.rotate();
            let rank = |one: &Dated| (one.stale.is_none(), one.account.height);
            match self.hosts[0].1.dated_account(address) {
                Ok(other) if rank(&other) > rank(&best) => best = other,
                _ => {}
            }
        }
        Ok(best)
    }

    /// Asks the next host first from now on.
    pub fn rotate(&mut self) {
        self.hosts.rotate_left(1);
    }

    /// Asks these hosts first from now on.
    pub fn prefer(&mut self, hosts: &[HostId]) {
        self.hosts.make_contiguous().sort_by_key(|(id, _)| !hosts.contains(id));
    }

    /// Asks each host at most once. The error is the most telling: a refusal before a silence.
    pub fn once<T>(
        &mut self,
        call: impl Fn(&Client) -> Result<T, ClientError>,
    ) -> Result<T, ClientError> {
        let mut failure: Option<ClientError> = None;
        for untried in (0..self.hosts.len()).rev() {
            let error = match call(&self.hosts[0].1) {
                Err(error) if error.may_pass() => error,
                outcome => return outcome,
            };
            self.rotate();
            if let ClientError::Refused { error, .. } = &error {
                self.hosts.make_contiguous()[..untried]
                    .sort_by_key(|(id, _)| !error.hosts.contains(id));
            }
            failure = failure.filter(|_| error.code().is_none()).or(Some(error));
            if self.is_late() {
                break;
            }
        }
        Err(failure.expect("hosts.json lists a host"))
    }

    /// Goes round the hosts until one answers or refuses for good.
    pub fn call<T>(&mut self, call: impl Fn(&Client) -> Result<T, ClientError>) -> Result<T> {
        let mut heard = Moment::now();
        loop {
            let error = match self.once(&call) {
                Err(error) if error.may_pass() => error,
                outcome => return Ok(outcome?),
            };
            if error.code().is_some() {
                heard = Moment::now();
            } else if (heard.elapsed() > SILENCE && !self.is_launching()) || self.is_late() {
                return Err(not_running(&self.dir, &error).into());
            }
            self.pause(&error.to_string())?;
            self.reload()?;
        }
    }

    /// Waits before the next try, or gives up and says how things stand.
    pub fn pause(&self, state: &str) -> Result<()> {
        if self.is_late() {
            let limit = HumanDuration(self.limit);
            return Err(NoProgress(format!("gave up after {limit}: {state}")).into());
        }
        std::thread::sleep(POLL);
        let is_gone = self.held.as_ref().is_some_and(|held| anchor::is_gone(held, &self.dir));
        ensure!(!is_gone, NoProgress(format!("{} was deleted or moved", self.dir.display())));
        Ok(())
    }

    fn is_late(&self) -> bool {
        self.started.elapsed() > self.limit
    }
}

pub(crate) fn not_running(dir: &Path, cause: &dyn std::fmt::Display) -> NoProgress {
    NoProgress(format!("no host of {} answers; is the cluster running? {cause}", dir.display()))
}
