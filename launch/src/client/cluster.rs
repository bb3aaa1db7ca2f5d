//! All hosts of a running cluster as one: a call goes to the first that can answer it.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use spchain_proto::HostId;
use spchain_runtime::units::HumanDuration;

use super::{Client, ClientError};
use crate::folder::RunFolder;

/// A paused host accepts connections and never answers. It costs a command this much, once.
const HOST_TIMEOUT: Duration = Duration::from_secs(5);
/// Hosts that were all killed at once are back within this time. After it the cluster has stopped.
const SILENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(200);

/// The input was good and the cluster did not do its part: exit status 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct NoProgress(pub String);

pub(crate) struct Cluster {
    dir: RunFolder,
    /// The host that answered last comes first, and those that did not answer come last.
    hosts: VecDeque<(HostId, Client)>,
    started: Instant,
    limit: Duration,
}

impl Cluster {
    /// All waiting together takes at most about `limit`.
    pub fn open(dir: &RunFolder, limit: Duration) -> Result<Self> {
        let mut cluster =
            Self { dir: dir.clone(), hosts: VecDeque::new(), started: Instant::now(), limit };
        cluster.reload()?;
        Ok(cluster)
    }

    fn reload(&mut self) -> Result<()> {
        let listed = self.dir.hosts()?.into_iter();
        let client = |api| Client::new(api).with_timeout(HOST_TIMEOUT);
        self.hosts = listed.map(|host| (host.id, client(host.api))).collect();
        Ok(())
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
        let mut heard = Instant::now();
        loop {
            let error = match self.once(&call) {
                Err(error) if error.may_pass() => error,
                outcome => return Ok(outcome?),
            };
            if error.code().is_some() {
                heard = Instant::now();
            } else if heard.elapsed() > SILENCE || self.is_late() {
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
        Ok(())
    }

    fn is_late(&self) -> bool {
        self.started.elapsed() > self.limit
    }
}

pub(crate) fn not_running(dir: &Path, cause: &dyn std::fmt::Display) -> NoProgress {
    NoProgress(format!("no host of {} answers; is the cluster running? {cause}", dir.display()))
}
