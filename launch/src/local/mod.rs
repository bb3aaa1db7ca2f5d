//! A cluster within the caller's process.

mod builder;
mod host;
mod progress;
#[cfg(test)]
mod tests;
mod wallet;

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use spchain_proto::{Address, Genesis, Hash};
use spchain_runtime::api::{AccountView, Answer, MAX_TRANSFERS};
use spchain_runtime::live::HostStatus;
use spchain_runtime::scenario::{Action, Fault, Target};
use tempfile::TempDir;

pub use builder::ClusterBuilder;
use host::{Host, Threads};
use wallet::Wallet;

use crate::awake::Moment;
use crate::client::{self, RESUBMIT};
use crate::drive::{self, Injector, Roster};
use crate::event::Event;
use crate::folder::RunFolder;
use crate::keeper::Keeper;
use crate::run::Ports;
use crate::{AuditReport, Error, audit};

/// For the hosts to start, and for some host to answer.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(20);

/// Live hosts on threads of this process, on free ports of loopback and in a temporary folder.
///
/// Dropping it, as a panic does, stops the hosts and removes the folder. Every method blocks, so in
/// an async test use it from a thread that may.
pub struct Cluster {
    keeper: Keeper<Threads>,
    hosts: Vec<Host>,
    roster: Arc<Roster>,
    injector: Arc<Injector>,
    wallet: Wallet,
    genesis: Genesis,
    urls: Vec<String>,
    /// How many waits each restart has ended, and the credits that were seen.
    awaited: HashMap<Event, u64>,
    dir: RunFolder,
    _ports: Ports,
    _temporary: Option<TempDir>,
}

impl Cluster {
    /// Begins with the defaults of the `cluster` command.
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder::default()
    }

    /// All that a [`LightClient`](crate::LightClient) of this cluster must trust.
    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// The base URL of each host's API, in order of host id.
    pub fn urls(&self) -> &[String] {
        &self.urls
    }

    /// What each running host said of itself, at most a fifth of a second ago.
    pub fn status(&self) -> Vec<Arc<HostStatus>> {
        self.hosts.iter().filter_map(Host::handle).map(|host| host.status()).collect()
    }

    /// The address of a test account, which is in shard `index % shards`. Accounts 0 to 7 are funded.
    pub fn account(&self, index: u32) -> Address {
        self.wallet.key(index).address()
    }

    /// As of the newest block that some host has of the account's shard.
    pub fn balance(&self, address: Address) -> Result<u128, Error> {
        Ok(self.look_up(address)?.balance)
    }

    /// Pays from a test account, and returns the transfer's id once a host has taken it. A fault may
    /// lose it there, so [`Self::wait_for`] submits it again until it is debited.
    pub fn send(&mut self, from: u32, to: Address, amount: u128) -> Result<Hash, Error> {
        let key = self.wallet.key(from);
        let account = self.look_up(key.address())?;
        let transfer = self.wallet.sign(&key, &account, to, amount)?;
        let (id, mut hosts) = (transfer.id(), self.api()?);
        let reason = loop {
            let answers = hosts.call(|host| host.submit(std::slice::from_ref(&transfer)));
            match answers.map_err(Error::of(Error::Unavailable))?.remove(0) {
                Answer::Accepted => return Ok(id),
                Answer::NonceUsed if is_debited(&self.hosts, id) => return Ok(id),
                Answer::NonceUsed => break "another client has used its nonce".to_owned(),
                Answer::Invalid(reason) => break reason,
                Answer::Busy => hosts.rotate(),
            }
            hosts.pause("every host is busy").map_err(Error::of(Error::Unavailable))?;
        };
        self.wallet.withdraw(&transfer);
        Err(Error::Refused(format!("the transfer is refused: {reason}")))
    }

    /// Starts a fault, which is healed after `lasts`. A kill or a pause of a host hits all its
    /// nodes, and leaves its threads running. [`Action::Damage`] needs a process, and is refused.
    pub fn inject(
        &self,
        action: Action,
        target: Target,
        lasts: Option<Duration>,
    ) -> Result<(), Error> {
        let fault = Fault { at: Duration::ZERO, action, target, lasts };
        let nodes = self.genesis.shards.iter().map(Vec::len).sum::<usize>() as u32;
        fault.check(nodes, self.hosts.len() as u32, self.genesis.shard_count())?;
        // The roster may not have heard yet from a host that has just started.
        let ready = self.hosts.iter().filter(|host| host.is_ready()).map(|host| host.id);
        drive::wait_for_reports(&self.roster, &Vec::from_iter(ready), PATIENCE)
            .map_err(Error::of(Error::Unavailable))?;
        self.injector.deliver(fault.into()).map(drop).map_err(Error::of(Error::Refused))
    }

    /// Returns when the event has happened, or with [`Error::Timeout`] after `limit`.
    pub fn wait_for(&mut self, event: Event, limit: Duration) -> Result<(), Error> {
        let (began_at, shards, mut api) = (Moment::now(), self.genesis.shard_count(), self.api()?);
        let before = match event {
            Event::Block(_) => event.progress(&self.hosts, shards),
            Event::Credit(_) | Event::Epoch(_) => 0,
            _ => self.awaited.get(&event).copied().unwrap_or(0),
        };
        let mut submitted_at = began_at;
        while event.progress(&self.hosts, shards) <= before {
            self.hosts.iter().try_for_each(Host::check)?;
            if began_at.elapsed() >= limit {
                return Err(Error::Timeout { event, waited: limit });
            }
            if submitted_at.elapsed() >= RESUBMIT {
                submitted_at = Moment::now();
                self.resubmit(&mut api);
            }
            thread::sleep(POLL);
        }
        self.awaited.insert(event, before + 1);
        Ok(())
    }

    /// Stops the hosts and audits their stores, which must hold every credit that was waited for.
    /// What is wrong with the chain is in the report, and no error.
    pub fn stop(mut self) -> Result<AuditReport, Error> {
        self.keeper.stop();
        let credit = |event: &Event| if let Event::Credit(id) = event { Some(*id) } else { None };
        let credits: Vec<_> = self.awaited.keys().filter_map(credit).collect();
        audit::audit_expecting(&self.dir, &credits).map_err(Error::of(Error::Folder))
    }

    fn wait_until_ready(&self, limit: Duration) -> Result<(), Error> {
        let began_at = Moment::now();
        while let Some(Host { id, .. }) = self.hosts.iter().find(|host| !host.is_ready()) {
            self.hosts.iter().try_for_each(Host::check)?;
            if began_at.elapsed() >= limit {
                return Err(Error::Unavailable(format!("host {id} is not ready after {limit:?}")));
            }
            thread::sleep(POLL);
        }
        Ok(())
    }

    fn api(&self) -> Result<client::Cluster, Error> {
        client::Cluster::open(&self.dir, PATIENCE).map_err(Error::of(Error::Folder))
    }

    /// Asks the host that is furthest first, so that the answer has every credit that was seen.
    fn look_up(&self, address: Address) -> Result<AccountView, Error> {
        let (shard, mut api) = (address.shard(self.genesis.shard_count()), self.api()?);
        let height = |host: &&Host| Some(*host.handle()?.store().heights(shard)?.end());
        api.prefer(self.hosts.iter().max_by_key(height).map(|host| host.id).as_slice());
        api.call(|host| host.account(&address)).map_err(Error::of(Error::Unavailable))
    }

    fn resubmit(&mut self, api: &mut client::Cluster) {
        self.wallet.open.retain(|transfer| !is_debited(&self.hosts, transfer.id()));
        api.rotate();
        for transfers in self.wallet.open.chunks(MAX_TRANSFERS) {
            let _ = api.once(|host| host.submit(transfers));
        }
    }
}

impl Drop for Cluster {
    /// The hosts stop before their ports and their folder are given up.
    fn drop(&mut self) {
        self.keeper.stop();
    }
}

fn is_debited(hosts: &[Host], id: Hash) -> bool {
    hosts.iter().filter_map(Host::handle).any(|host| host.store().locate(id).debited.is_some())
}
