//! Whole hosts in one process, on loopback and real disks.

mod faults;
mod hosts;
mod lateness;
mod parts;
mod peers;
mod repair;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use spchain_actors::Admission;
use spchain_proto::{Genesis, HostId, NodeId, Params, Scheme, ShardId, Transfer};
use tempfile::TempDir;

use super::{
    Bundle, BundleNode, Casting, HostFault, HostStatus, Options, RunError, RunningHost, StartError,
    Troupe,
};
use crate::fault::{Action, Fault, Target};
use crate::host::Cast;
use crate::testnet::{self, Accounts, Seeds, Testnet};

fn seeds() -> Seeds {
    Seeds::from_number(7)
}

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn casting(casts: impl FnOnce() -> BTreeMap<NodeId, Cast> + Send + 'static) -> Casting {
    Box::new(|_| Troupe { casts: casts(), count_acts: Box::new(|| 0) })
}

/// With honest nodes only.
/// Longer than a dial to a dead peer takes.
const FIRST_WAIT: Duration = Duration::from_secs(10);

fn start(bundle: Bundle, genesis: Genesis, folder: &Path) -> Result<RunningHost, StartError> {
    RunningHost::launch(
        (bundle, genesis, folder),
        Options { first_wait: Some(FIRST_WAIT), ..Options::default() },
        casting(BTreeMap::new),
        false,
    )
    .map_err(RunError::into_start_error)
}

struct Cluster {
    /// Before the folder, so that they stop before it is removed.
    hosts: BTreeMap<u32, RunningHost>,
    genesis: Genesis,
    bundles: Vec<Bundle>,
    folder: TempDir,
}

impl Cluster {
    /// With no host running.
    fn plan(nodes: u32, shards: u32, hosts: u32) -> Self {
        let params = Params { epoch_blocks: 0, ..Params::default() };
        let accounts = Accounts::synthetic(seeds(), Scheme::Real, shards, 2 * shards);
        let testnet =
            Testnet { seeds: seeds(), scheme: Scheme::Real, nodes, shards, hosts, params };
        // No port, so nothing is dialled until the real addresses are known.
        let genesis = testnet.genesis(&accounts, |_| "127.0.0.1:0".to_owned()).unwrap();
        let bundle = |host| {
            let members = genesis.shards.iter().flatten().filter(|member| member.host == host);
            let node = |id| BundleNode { id, seed: seeds().node(id), byzantine: None };
            let nodes = members.map(|member| node(member.id)).collect();
            Bundle::new(host, seeds().host(host), nodes, "token".to_owned())
        };
        let bundles = (0..hosts).map(HostId).map(bundle).collect();
        Self { hosts: BTreeMap::new(), genesis, bundles, folder: tempfile::tempdir().unwrap() }
    }

    fn start_all(mut self) -> Self {
        (0..self.bundles.len() as u32).for_each(|host| self.start(host));
        self
    }

    fn folder_of(&self, host: u32) -> PathBuf {
        self.folder.path().join(host.to_string())
    }

    fn start(&mut self, host: u32) {
        let bundle = self.bundles[host as usize].clone();
        let started = start(bundle, self.genesis.clone(), &self.folder_of(host));
        self.hosts.insert(host, started.unwrap());
        let address =
            |(id, host): (&u32, &RunningHost)| (HostId(*id), host.started().listen.to_string());
        let addresses: BTreeMap<_, _> = self.hosts.iter().map(address).collect();
        for host in self.hosts.values() {
            host.block_on(host.handle().set_peers(addresses.clone())).unwrap();
        }
    }

    fn status(&self, host: u32) -> Arc<HostStatus> {
        self.hosts[&host].handle().status()
    }

    /// The last durable block of shard 0.
    fn height(&self, host: u32) -> u64 {
        let heights = self.hosts[&host].handle().store().heights(ShardId(0));
        heights.map_or(0, |heights| heights.end().0)
    }

    #[track_caller]
    fn advances(&self, host: u32) {
        let goal = self.height(host) + 3;
        wait_until("three more blocks", || self.height(host) >= goal);
    }

    /// Tells every host, and returns the nodes of the target.
    fn inject(&self, action: Action, target: Target, lasts_ms: Option<u64>) -> Vec<NodeId> {
        let lasts = lasts_ms.map(Duration::from_millis);
        let mut order = HostFault::from(Fault { at: Duration::ZERO, action, target, lasts });
        for host in self.hosts.values() {
            order.nodes = Some(host.block_on(host.handle().fault(order.clone())).unwrap().unwrap());
        }
        order.nodes.unwrap()
    }

    /// From test account 0 to test account 1, which is in another shard if there is one.
    fn transfer(&self, nonce: u64) -> Transfer {
        let key =
            |index| testnet::test_account(seeds(), Scheme::Real, self.genesis.shard_count(), index);
        Transfer::sign(&key(0), self.genesis.chain_id(), key(1).address(), 5, nonce, Bytes::new())
    }

    fn submit(&self, host: u32, transfer: &Transfer) -> Admission {
        let host = &self.hosts[&host];
        host.block_on(host.handle().submit(vec![transfer.clone()])).unwrap().remove(0)
    }

    /// Submits it again and again, as a client would, until some host has credited it.
    #[track_caller]
    fn completes(&self, host: u32, transfer: &Transfer) {
        wait_until("the credit", || {
            self.submit(host, transfer);
            self.hosts
                .values()
                .any(|one| one.handle().store().locate(transfer.id()).credited.is_some())
        });
    }
}
