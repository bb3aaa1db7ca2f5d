//! A simulated run: the driver's world, with clients, faults, joins and a checker around it.

pub(super) mod checker;
mod clients;
mod damage;
mod faults;
mod leaders;
mod membership;
mod observations;
mod observer;
mod outcome;
mod premise;
mod proofs;
mod settings;
#[cfg(test)]
pub(super) mod tests;
mod text;
mod trace;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use checker::Checker;
pub use checker::{Breach, Violation};
use clients::{Clients, Surroundings};
use observer::Observer;
pub use outcome::{Measures, Outcome};
pub use proofs::Proofs;
pub use settings::Settings;
use spchain_actors::internal::RouterMessage;
use spchain_actors::{Event, Host, Role};
use spchain_proto::{
    Committee, Genesis, HostId, Message, NodeId, NodeKey, ShardId, Tables, Transfer, Verifier,
};
use spchain_runtime_core::host::{Cast, Starter};
use spchain_runtime_core::sim::calendar::{Nanos, TICK, nanos};
use spchain_runtime_core::sim::{Passage, Route, Shape, Station, World, stream};
use spchain_runtime_core::testnet::{Accounts, Seeds, Testnet};
use spchain_runtime_core::topology::Topology;

use crate::load::{LoadConfig, Source, Workload};
use crate::scenario::Injection;
use crate::summary::{Mode, Setup};
use crate::timeline::Timeline;

/// At the highest rate, a shard is offered at once at most what a link carries in this time.
const WINDOW_TIME: Duration = Duration::from_secs(3);

/// What happens to the cluster from outside.
enum Chore {
    Boot,
    Begin(Injection),
    End(u64),
    Petition(NodeId),
}

/// A cluster under load in virtual time, with a checker that watches every node.
pub struct Simulation {
    settings: Settings,
    verifier: Rc<Verifier>,
    pub(super) world: World,
    clients: Clients,
    pub(super) observer: Observer,
    /// By time, then in the order planned.
    agenda: BTreeMap<(Nanos, u64), Chore>,
    chores: u64,
    pub(super) ongoing: BTreeMap<u64, faults::Ongoing>,
    /// The nodes whose join or leave is not decided yet.
    petitions: BTreeSet<NodeId>,
    count_acts: Box<dyn Fn() -> u64>,
    last_fault_at: Option<Duration>,
    bears_faults: bool,
    was_scripted: bool,
    has_lost_premise: bool,
    /// Whether the run fails if an honest message is late without a fault.
    pub(super) demands_timeliness: bool,
}

impl Simulation {
    /// A cluster under synthetic load. Its nodes start, and the load begins, at time zero.
    pub fn new(settings: &Settings) -> Result<Self, String> {
        Self::shaped(settings, Shape::HostPerNode, None)
    }

    /// Like [`Self::new`], under the load that `source` draws between these accounts.
    #[doc(hidden)]
    pub fn with_load(
        settings: &Settings,
        accounts: Accounts,
        source: Source,
        name: &str,
    ) -> Result<Self, String> {
        Self::shaped(settings, Shape::HostPerNode, Some((accounts, source, name)))
    }

    /// Like [`Self::new`], or with a load like [`Self::with_load`], in either shape.
    #[doc(hidden)]
    pub fn shaped(
        settings: &Settings,
        shape: Shape,
        load: Option<(Accounts, Source, &str)>,
    ) -> Result<Self, String> {
        Self::amended(settings, shape, load, |_| Ok(()))
    }

    /// Like [`Self::shaped`], with a change to the genesis that leaves its parameters and members alone.
    #[doc(hidden)]
    pub fn amended(
        settings: &Settings,
        shape: Shape,
        load: Option<(Accounts, Source, &str)>,
        amend: impl FnOnce(&mut Genesis) -> Result<(), String>,
    ) -> Result<Self, String> {
        Self::build(settings, shape, load, &BTreeMap::new(), amend)
    }

    /// Shapes the load. Call it before the first tick.
    #[doc(hidden)]
    pub fn follow(&mut self, pattern: &crate::load::Pattern) {
        self.observer.workload.follow(pattern);
    }

    /// Puts the hosts into regions and classes. Call it before the first tick. The settings' links
    /// must have the topology's range of delays, and its slowest bandwidth.
    #[doc(hidden)]
    pub fn place(&mut self, topology: &Topology) {
        let sentences = topology.describe(self.genesis().hosts.len() as u32);
        self.timeline().amend_notes(|notes| {
            if topology.slowest().is_some() {
                notes[0] += " That is the slowest class.";
            }
            notes.extend(sentences);
        });
        self.world.place(topology.clone());
    }

    /// Like [`Self::shaped`], where these nodes of the genesis have chosen their own keys.
    pub(crate) fn with_keys(
        settings: &Settings,
        shape: Shape,
        keys: &BTreeMap<NodeId, NodeKey>,
    ) -> Result<Self, String> {
        Self::build(settings, shape, None, keys, |_| Ok(()))
    }

    fn build(
        settings: &Settings,
        shape: Shape,
        load: Option<(Accounts, Source, &str)>,
        keys: &BTreeMap<NodeId, NodeKey>,
        amend: impl FnOnce(&mut Genesis) -> Result<(), String>,
    ) -> Result<Self, String> {
        if !(1..=settings.nodes).contains(&settings.shards) {
            return Err(format!("{} nodes cannot fill {} shards", settings.nodes, settings.shards));
        }
        settings.check()?;
        let Settings { nodes, shards, processes, seed, scheme, rate, duration, .. } = *settings;
        let (seeds, params) = (Seeds::from_number(seed), &settings.params);
        let (accounts, source, name) = load.unwrap_or_else(|| {
            let accounts = Accounts::synthetic(seeds, scheme, shards, settings.accounts);
            (accounts, Source::Synthetic, "synthetic")
        });
        let hosts = if shape == Shape::SharedHosts { processes } else { nodes };
        let testnet = Testnet { seeds, scheme, nodes, shards, hosts, params: params.clone() };
        let mut genesis = testnet.genesis(&accounts, |_| String::new())?;
        for member in genesis.shards.iter_mut().flatten() {
            if let Some(key) = keys.get(&member.id) {
                Arc::make_mut(member).key = key.public();
            }
        }
        amend(&mut genesis)?;
        let genesis = Arc::new(genesis);
        let verifier = Rc::new(Verifier::shared(genesis.clone()));

        let (mode, delta_ms, workload) = (Mode::Sim, params.delta_ms(), name.to_owned());
        let notes = text::notes(settings, shape);
        let setup = Setup { mode, nodes, shards, processes, seed, delta_ms, rate, workload, notes };
        let duration = (duration < Duration::MAX).then_some(duration);
        let mut load = LoadConfig::new(verifier.chain(), params, seed, rate, duration);
        load.transfer_bytes = settings.transfer_bytes;
        let each = settings
            .links
            .bandwidth
            .time_to_send(settings.transfer_bytes.max(Transfer::OVERHEAD_BYTES) as u64);
        load.largest_window = (WINDOW_TIME.div_duration_f64(each) as usize).max(1);
        load.first_window = (params.block_transfers as usize / 2).min(load.largest_window / 6);
        let workload = Workload::new(load, Arc::new(accounts), source, Timeline::new(setup));
        let roots = ShardId::all(shards).map(|shard| verifier.genesis_ledger(shard).state().hash());
        let checker = Checker::new(&genesis, Tables::new(&verifier).latest().clone(), roots);

        let clients = Clients::new(settings, stream(seed, 2));
        let mut world = World::new(verifier.clone(), (shape, settings.links, settings.costs), seed);
        world.crowded_bytes = clients.crowded_bytes();
        // Each newcomer brings its own host.
        let newcomers = settings.joins.len() as u32;
        (0..hosts + newcomers).for_each(|host| _ = world.add_computer(HostId(host)));
        let members = genesis.shards.iter().flatten().map(|member| (member.id, member.host.0));
        let homes: BTreeMap<_, _> =
            members.chain((0..newcomers).map(|new| (NodeId(nodes + new), hosts + new))).collect();
        for (node, host) in homes {
            let key = keys.get(&node).cloned();
            let key = key.unwrap_or_else(|| NodeKey::from_seed(scheme, &seeds.node(node)));
            world.add_resident(node, key, Station(host));
        }
        let mut simulation = Self {
            settings: settings.clone(),
            verifier,
            world,
            clients,
            observer: Observer::new(checker, workload, params.clone(), shards),
            agenda: BTreeMap::new(),
            chores: 0,
            ongoing: BTreeMap::new(),
            petitions: BTreeSet::new(),
            count_acts: Box::new(|| 0),
            last_fault_at: None,
            bears_faults: false,
            was_scripted: false,
            has_lost_premise: false,
            demands_timeliness: false,
        };
        simulation.plan(0, Chore::Boot);
        settings.scenario.faults.iter().for_each(|fault| simulation.inject(*fault));
        let joins = settings.joins.iter().copied().zip((nodes..).map(NodeId));
        for (at, node) in joins.chain(settings.leaves.iter().copied()) {
            simulation.petitions.insert(node);
            simulation.plan(nanos(at), Chore::Petition(node));
        }
        Ok(simulation)
    }

    /// Gives a node to the adversary. Its actors come from `starter` at each start from now on.
    #[doc(hidden)]
    pub fn corrupt(&mut self, node: NodeId, starter: Starter) {
        self.cast(node, Cast { name: "corrupt", starter, listens: true });
    }

    pub(super) fn cast(&mut self, node: NodeId, cast: Cast) {
        self.observer.checker.corrupt(node);
        self.world.corrupt(Station(node.0), Some(cast));
    }

    /// Before the run: adds a second host with a node's key and id, which makes it Byzantine.
    ///
    /// # Panics
    /// With [`Shape::SharedHosts`].
    #[doc(hidden)]
    pub fn twin(&mut self, node: NodeId) -> Station {
        assert_eq!(self.world.shape, Shape::HostPerNode, "a twin is a second host of one node");
        self.observer.checker.corrupt(node);
        self.world.corrupt(Station(node.0), None);
        let first = &self.world.residents[node.0 as usize];
        let (key, cast) = (first.key.clone(), first.cast.clone());
        let computer = self.world.add_computer(HostId(node.0));
        let twin = self.world.add_resident(node, key, computer);
        self.world.corrupt(twin, cast);
        twin
    }

    /// Gives every host an operator's word from now on: see [`Host::vouch`].
    #[doc(hidden)]
    pub fn vouch(&mut self) {
        self.world.vouch();
    }

    /// Lets `script` route every copy between two hosts, until the load ends.
    #[doc(hidden)]
    pub fn script(&mut self, script: impl FnMut(&Passage) -> Route + 'static) {
        self.world.network.script = Some(Box::new(script));
        self.was_scripted = true;
    }

    /// Says where the summary gets its count of Byzantine acts.
    #[doc(hidden)]
    pub fn count_acts(&mut self, count: impl Fn() -> u64 + 'static) {
        self.count_acts = Box::new(count);
    }

    /// Shows `watcher` every event of every node. In a large cluster, those of different nodes may
    /// be out of order by half the latency.
    #[doc(hidden)]
    pub fn watch(&mut self, watcher: impl FnMut(Duration, Station, &Event) + 'static) {
        self.observer.watchers.push(Box::new(watcher));
    }

    /// Shows `watcher` what supervisors do, under the names of their log events.
    #[doc(hidden)]
    pub fn watch_supervisors(
        &mut self,
        watcher: impl FnMut(Duration, &str, NodeId, Option<Role>) + 'static,
    ) {
        self.observer.supervisors_watcher = Some(Box::new(watcher));
    }

    /// Writes a line for every send, event and fault. It changes nothing in the run.
    pub fn trace(&mut self, out: impl std::io::Write + 'static) {
        self.observer.trace.0 = Some(Box::new(out));
    }

    /// Hands a running node transfers that the workload knows nothing of.
    #[doc(hidden)]
    pub fn submit(&mut self, node: NodeId, transfers: Vec<Transfer>) {
        self.world.hand(node, RouterMessage::Submit(transfers).into());
    }

    /// Sends a message over a node's link in its name. Neither it nor the checker knows.
    pub fn post(&mut self, from: NodeId, to: NodeId, message: Message) {
        self.world.post(from, to, message.into());
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        self.verifier.genesis()
    }

    #[doc(hidden)]
    pub fn verifier(&self) -> &Rc<Verifier> {
        &self.verifier
    }

    #[doc(hidden)]
    pub fn key(&self, node: NodeId) -> &NodeKey {
        &self.world.residents[node.0 as usize].key
    }

    /// None before the first tick, and while the node is down.
    #[doc(hidden)]
    pub fn host(&self, node: NodeId) -> Option<&Rc<Host>> {
        self.world.host(node)
    }

    /// The committee of a shard's next undecided block.
    pub fn committee(&self, shard: ShardId) -> &Arc<Committee> {
        self.observer.checker.committee(shard)
    }

    #[doc(hidden)]
    pub fn timeline(&self) -> &Timeline {
        &self.observer.workload.timeline
    }

    /// The first few of each kind, in the order found.
    pub fn violations(&self) -> &[Violation] {
        self.observer.checker.violations()
    }

    /// Whether the load still goes on.
    pub fn is_offering(&self) -> bool {
        self.observer.workload.is_offering()
    }

    /// The time of the tick that comes next.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.world.network.now())
    }

    /// Runs every tick before `time`.
    pub fn run_until(&mut self, time: Duration) {
        let time = nanos(time);
        while self.world.network.now() < time {
            self.stride(time);
        }
    }

    fn plan(&mut self, time: Nanos, chore: Chore) {
        self.chores += 1;
        self.agenda.insert((time, self.chores), chore);
    }

    /// Runs at least one tick, and at most those before `limit` and before the next chore.
    fn stride(&mut self, limit: Nanos) {
        let now = self.world.network.now();
        while let Some(first) = self.agenda.first_entry().filter(|first| first.key().0 <= now) {
            match first.remove() {
                Chore::Boot => self.boot(),
                Chore::Begin(fault) => self.begin_fault(fault),
                Chore::End(fault) => self.end_fault(fault),
                Chore::Petition(node) => self.petition(node),
            }
        }
        let end = self.agenda.keys().next().map_or(limit, |(time, _)| limit.min(*time));
        let ticks = end.saturating_sub(now).div_ceil(TICK).clamp(1, self.world.network.stride());
        // What a test or a petition asked of the shared verifier is no node's work.
        self.verifier.take_work();
        self.world.run(ticks, &mut self.observer);
        for computer in std::mem::take(&mut self.observer.escalated) {
            self.revive(computer);
        }
        for _ in 0..ticks {
            let (now, answers) = self.world.network.tick_clients();
            self.observer.tell_workload(now + TICK);
            let (network, observer) = (&mut self.world.network, &mut self.observer);
            self.clients.tick(&answers, &mut Surroundings { now, network, observer });
        }
    }

    fn boot(&mut self) {
        // A newcomer's waits for its membership.
        let Settings { nodes, .. } = self.settings;
        let founders = self.world.residents.iter().filter(|resident| resident.node.0 < nodes);
        let computers: BTreeSet<_> = founders.map(|resident| resident.computer).collect();
        computers.into_iter().for_each(|computer| _ = self.world.power_on(computer));
    }
}
