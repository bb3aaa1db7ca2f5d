//! Puts a host together on its actor thread: store, nodes, transport, engine.

use std::net::UdpSocket;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spchain_actors::Host;
use spchain_proto::wire::WIRE_VERSION;
use spchain_proto::{Genesis, NodeId, NodeKey, Scheme, Table, Verifier};
use tokio::runtime::Handle;
use tokio::sync::{Notify, broadcast, mpsc, watch};

use super::engine::{self, Engine, Wires};
use super::events::Reporter;
use super::first_start::FirstStart;
use super::handle::Shared;
use super::home::Home;
use super::identity::Identity;
use super::repair::Mender;
use super::trail::Trail;
use super::tree::Tree;
use super::watchdog::Pulse;
use super::{
    Bundle, Casting, HostHandle, Options, RunError, StartError, Started, Troupe, intake, limits,
    status,
};
use crate::host::{Core, Homes};
use crate::net::{self, Listen, NetConfig, Network, Shaping};
use crate::store::journal::DiskSwitch;
use crate::store::{DiskStore, StoreConfig};
use crate::topology::Topology;
use crate::units::Bandwidth;

/// What the actor thread makes its engine of.
pub(super) struct Parts {
    pub bundle: Bundle,
    pub genesis: Arc<Genesis>,
    pub folder: PathBuf,
    pub socket: UdpSocket,
    pub started: Started,
    pub io: Handle,
    pub stop: Arc<Notify>,
    pub options: Options,
    pub casting: Casting,
    pub pulse: Arc<Pulse>,
}

impl Parts {
    pub fn assemble(self) -> Result<(Engine, Wires, HostHandle), RunError> {
        let Self { bundle, genesis, folder, socket, started, io, stop, options, casting, pulse } =
            self;
        let verifier = Verifier::new(genesis.clone());
        let (chain, marker) = (verifier.chain(), folder.join(Started::FILE));
        let ids: Vec<_> = bundle.nodes.iter().map(|node| node.id).collect();
        let (disk_switch, path) = (DiskSwitch::default(), folder.join("store"));
        let ran_before = marker.exists() || Identity::was_settled(&folder);
        let unwritable = |cause| StartError::Write { path: folder.clone(), cause };
        let home = Home::occupy(&folder).map_err(unwritable)?;
        let mut identity = Identity::open(&folder, &bundle.seed, chain).map_err(unwritable)?;
        let store = Rc::new(
            DiskStore::open_within(
                StoreConfig {
                    budget_bytes: bundle.store_budget_bytes,
                    switch: disk_switch.clone(),
                    ran_before,
                    ..StoreConfig::new(path, chain, ids.clone())
                },
                options.ledger_memory_bytes.unwrap_or(StoreConfig::DEFAULT_LEDGER_MEMORY_BYTES),
            )
            .map_err(StartError::Store)?,
        );
        store.note_damage(&identity.damage).map_err(StartError::Store)?;
        if store.has_records() {
            identity.adopt_store().map_err(unwritable)?;
        }
        let identity = Arc::new(identity);
        pulse.follow(store.finals());
        let verifier = Rc::new(verifier.paging(store.pager()));
        let host = Host::new(verifier, store.clone(), rand::random());
        let host = host.map_err(StartError::StoredDecision)?;
        for certified in &bundle.decisions {
            let epoch = certified.decision.epoch;
            host.adopt(certified).map_err(|reason| {
                StartError::Bundle(format!("its decision on epoch {epoch} is invalid: {reason}"))
            })?;
        }
        options.apply(&host)?;
        let table = host.tables().latest().clone();
        let keys = keys(&bundle, &table, ran_before).map_err(StartError::Bundle)?;
        if !ran_before {
            // In a large cluster this takes seconds, which the first round's deadlines do not have.
            table.members().for_each(|member| member.key.prepare());
        }
        started.write(&marker).map_err(|cause| StartError::Write { path: marker, cause })?;

        let Troupe { mut casts, count_acts } = casting(&keys);
        let nodes = keys.into_iter().map(|(id, key)| (id, key, casts.remove(&id)));
        let mut core = Core::new((bundle.id, host), nodes, Homes::default(), rand::random());
        core.latency = options.topology.delay(bundle.id, bundle.id).or(bundle.latency);
        let peers = engine::peers(&core, &bundle.peers);
        let config = NetConfig {
            id: bundle.id.0,
            seed: bundle.seed,
            chain_id: chain.0,
            wire_version: WIRE_VERSION,
            listen: Listen::Socket(socket),
            peers: peers.clone(),
        };
        let (network, inbound) =
            Network::start_with(config, identity.clone(), &io).map_err(StartError::Net)?;
        let uplink = shape(&network, &bundle, &options.topology);
        uplink.into_iter().for_each(|speed| core.know_link(speed));
        let (probed, address_failure) = watch::channel(None);
        let listed = peers.into_iter().find(|peer| peer.id == bundle.id.0);
        if let Some(address) = bundle.advertised.clone().or(listed.map(|own| own.address)) {
            io.spawn(probe(network.clone(), address, probed));
        }

        let (listen, api) = (started.listen.to_string(), started.api.to_string());
        let (epoch, nodes_here) = (table.epoch.0, ids.len());
        tracing::info!(event = "host_started", listen, api, epoch, nodes_here, ran_before, %chain);
        let first_wait = options.first_wait.unwrap_or(limits::FIRST_START_WAIT);
        let patience = if ran_before { limits::RESTART_WAIT } else { first_wait };
        let finals = broadcast::Sender::new(limits::FINALS);
        let clock = Instant::now();
        let engine = Engine {
            tree: Tree::start(&core, clock, pulse.clone()),
            core,
            pulse: pulse.clone(),
            clock,
            started_at_ms: status::unix_millis(),
            finals: finals.clone(),
            home,
            store: store.clone(),
            save: (None, 0),
            first_start: if identity.is_settled() { FirstStart::Over } else { FirstStart::Asking },
            identity,
            mender: Mender::new(uplink),
            mends_until: (!store.lacks().is_empty()).then_some(Duration::MAX),
            amnesia: store.recovery().amnesia,
            is_vouched: options.vouch,
            stalls: Default::default(),
            disk_failure: None,
            disk_switch,
            disk_broken_until: None,
            network,
            framer: Default::default(),
            heard: Default::default(),
            lateness: Default::default(),
            addresses: bundle.peers.clone(),
            uplink,
            address_failure,
            awaits_peers_until: Some(patience),
            first_wait,
            reporter: Reporter::new(Trail::new(bundle.log_transfers, genesis.shard_count())),
            count_acts,
        };
        let (commands, orders) = mpsc::channel(limits::COMMANDS);
        let (publish, status) = watch::channel(engine.report());
        let arrivals = intake::start(inbound, &io);
        let wires = Wires { commands: orders, arrivals, status: publish, stop: stop.clone() };
        let (id, store) = (bundle.id, store.reader());
        let shared = Shared { id, genesis, store, commands, finals, status, pulse, stop };
        Ok((engine, wires, HostHandle(Arc::new(shared))))
    }
}

/// Fails unless the member table has this host and its nodes, with their keys.
fn keys(
    bundle: &Bundle,
    table: &Table,
    ran_before: bool,
) -> Result<Vec<(NodeId, NodeKey)>, String> {
    let (own, epoch) = (bundle.id, table.epoch);
    let listed = table.hosts().iter().find(|one| one.id == own);
    let listed = listed.ok_or(format!("the member table of epoch {epoch} has no host {own}"))?;
    if listed.key.0 != net::public_key(&bundle.seed) {
        return Err(format!("its key is not that of host {own}; is it from another cluster?"));
    }
    let mut keys = Vec::new();
    for node in &bundle.nodes {
        let (id, key) = (node.id, NodeKey::from_seed(Scheme::Real, &node.seed));
        let member = table.member(id).or_else(|| table.retired().iter().find(|one| one.id == id));
        let member = member.filter(|member| member.host == own);
        let member = member.ok_or_else(|| format!("node {id} is not a member on host {own}"))?;
        // Deriving a thousand public keys takes half a second, which a restart can do without.
        if !ran_before && member.key != key.public() {
            return Err(format!("the key of node {id} is not the one in the member table"));
        }
        keys.push((id, key));
    }
    Ok(keys)
}

/// Returns the speed of the host's link.
fn shape(network: &Network, bundle: &Bundle, topology: &Topology) -> Option<Bandwidth> {
    let nodes = bundle.nodes.len() as u64;
    let latency = topology.delays().or(bundle.latency);
    network.place(bundle.id, topology.clone());
    let speed = topology
        .bandwidth(bundle.id)
        .or(bundle.bandwidth)
        .map(|each| each.bits_per_second.saturating_mul(nodes));
    network.set_shaping(Shaping {
        delay: latency.map_or(Duration::ZERO, |range| range.min),
        jitter: latency.map_or(Duration::ZERO, |range| range.max.saturating_sub(range.min)),
        egress_bits_per_second: speed.and_then(NonZeroU64::new),
        ingress_bits_per_second: speed.and_then(NonZeroU64::new),
    });
    speed.map(|bits_per_second| Bandwidth { bits_per_second })
}

/// Dials the host's own address until that works, since its name may come to resolve only later.
/// A failure is only a warning: behind a NAT that does not loop back, a correct address fails too.
async fn probe(network: Network, address: String, failure: watch::Sender<Option<String>>) {
    while let Err(state) = network.probe_self(&address).await {
        if failure.send_replace(Some(format!("{address}: {state}"))).is_none() {
            tracing::warn!(event = "own_address_unreachable", address, reason = %state);
        }
        tokio::time::sleep(limits::PROBE_PAUSE).await;
    }
    if failure.send_replace(None).is_some() {
        tracing::info!(event = "own_address_reachable", address);
    }
}
