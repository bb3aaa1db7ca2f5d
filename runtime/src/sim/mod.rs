//! The production actors in virtual time, each node with its own host, disk and link.
//!
//! One seed gives one result: a run has one thread, reads no clock, and draws everything from
//! ChaCha streams of its seed. `docs/simulator.md` states the model.

mod calendar;
pub mod campaign;
mod checker;
mod clients;
mod computer;
mod costs;
mod disk;
mod faults;
mod flight;
mod link;
mod membership;
mod network;
mod observer;
mod outcome;
mod process;
mod proofs;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod trace;
mod traffic;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use calendar::{Nanos, TICK, nanos};
use checker::Checker;
pub use checker::{Breach, Violation};
use clients::{Clients, Surroundings};
use computer::Computer;
pub use costs::Costs;
use network::Network;
pub use network::{Passage, Route};
use observer::Observer;
pub use outcome::{Measures, Outcome};
pub use proofs::Proofs;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
pub use settings::{Links, Settings};
use spchain_actors::{Effect, Event, Host, Input, Machine, Node, Role, To};
use spchain_proto::{
    Committee, Genesis, Message, NodeId, NodeKey, Scheme, ShardId, Tables, Transfer, Verifier,
};
pub use traffic::{Delays, Volume};

use crate::load::{LoadConfig, Source, Workload};
use crate::scenario::Fault;
use crate::summary::{Faults, Mode, Setup};
use crate::testnet::{Accounts, Seeds, Testnet};
use crate::timeline::Timeline;

/// One host with its link. Node `n` is at station `n`; twins come after all nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Station(pub u32);

impl Station {
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// Stands in for [`spchain_actors::start`] on a Byzantine node.
pub type Starter = Rc<dyn Fn(Role, &Node, Duration, &mut Vec<Effect>) -> Box<dyn Machine>>;

/// What happens to the cluster from outside.
enum Chore {
    Boot,
    Begin(Fault),
    End(usize),
    Petition(NodeId),
}

pub struct Simulation {
    settings: Settings,
    verifier: Rc<Verifier>,
    computers: Vec<Computer>,
    network: Network,
    clients: Clients,
    observer: Observer,
    desk: process::Desk,
    active: Vec<Station>,
    /// By time, then in the order planned.
    agenda: BTreeMap<(Nanos, u64), Chore>,
    chores: u64,
    ongoing: BTreeMap<usize, faults::Ongoing>,
    /// The nodes whose join or leave is not decided yet.
    petitions: BTreeSet<NodeId>,
    faults: Faults,
    count_acts: Box<dyn Fn() -> u64>,
    last_fault_at: Option<Duration>,
    unsynced_writes_lost: u64,
    /// The first waste that an attack has caused: work, memory or time past its bound, or a body
    /// that its own leader had to throw away.
    excess: Option<String>,
    vouched_for: bool,
    random: ChaCha8Rng,
}

/// Each user of chance has its own stream, so that a change in one leaves the others' draws alone.
fn stream(seed: u64, number: u64) -> ChaCha8Rng {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(number);
    random
}

impl Simulation {
    /// A cluster under synthetic load. Its nodes start, and the load begins, at time zero.
    pub fn new(settings: &Settings) -> Result<Self, String> {
        Self::with_keys(settings, &BTreeMap::new())
    }

    /// Like [`Self::new`], where these nodes of the genesis have chosen their own keys.
    pub(crate) fn with_keys(
        settings: &Settings,
        keys: &BTreeMap<NodeId, NodeKey>,
    ) -> Result<Self, String> {
        if !(1..=settings.nodes).contains(&settings.shards) {
            return Err(format!("{} nodes cannot fill {} shards", settings.nodes, settings.shards));
        }
        let Settings { seed, scheme, shards, accounts, .. } = *settings;
        let accounts = Accounts::synthetic(Seeds::from_number(seed), scheme, shards, accounts);
        Self::build(settings, keys, accounts, (Source::Synthetic, "synthetic"))
    }

    /// Like [`Self::new`], under the load that `source` draws between these accounts.
    pub fn with_load(
        settings: &Settings,
        accounts: Accounts,
        source: Source,
        name: &str,
    ) -> Result<Self, String> {
        Self::build(settings, &BTreeMap::new(), accounts, (source, name))
    }

    fn build(
        settings: &Settings,
        keys: &BTreeMap<NodeId, NodeKey>,
        accounts: Accounts,
        (source, name): (Source, &str),
    ) -> Result<Self, String> {
        settings.check()?;
        let Settings { nodes, shards, processes, seed, scheme, rate, duration, .. } = *settings;
        let (seeds, params) = (Seeds::from_number(seed), &settings.params);
        let testnet =
            Testnet { seeds, scheme, nodes, shards, hosts: nodes, params: params.clone() };
        let mut genesis = testnet.genesis(&accounts, |_| String::new())?;
        for member in genesis.shards.iter_mut().flatten() {
            if let Some(key) = keys.get(&member.id) {
                Arc::make_mut(member).key = key.public();
            }
        }
        let genesis = Arc::new(genesis);
        let verifier = Rc::new(Verifier::shared(genesis.clone()));

        let (mode, delta_ms, workload) = (Mode::Sim, params.delta_ms(), name.to_owned());
        let notes = notes(settings);
        let setup = Setup { mode, nodes, shards, processes, seed, delta_ms, rate, workload, notes };
        let duration = (duration < Duration::MAX).then_some(duration);
        let mut load = LoadConfig::new(verifier.chain(), params, seed, rate, duration);
        load.transfer_bytes = settings.transfer_bytes;
        load.first_window = params.block_transfers as usize / 2;
        let workload = Workload::new(load, Arc::new(accounts), source, Timeline::new(setup));
        let roots = ShardId::all(shards).map(|shard| verifier.genesis_ledger(shard).state().hash());
        let checker = Checker::new(&genesis, Tables::new(&verifier).latest().clone(), roots);

        let mut simulation = Self {
            settings: settings.clone(),
            verifier,
            computers: Vec::new(),
            network: Network::new(settings.links, nodes, stream(seed, 1)),
            clients: Clients::new(settings, stream(seed, 2)),
            observer: Observer::new(checker, workload, params.clone(), shards),
            desk: process::Desk::default(),
            active: Vec::new(),
            agenda: BTreeMap::new(),
            chores: 0,
            ongoing: BTreeMap::new(),
            petitions: BTreeSet::new(),
            faults: Faults::default(),
            count_acts: Box::new(|| 0),
            last_fault_at: None,
            unsynced_writes_lost: 0,
            excess: None,
            vouched_for: false,
            random: stream(seed, 3),
        };
        for node in (0..nodes + settings.joins.len() as u32).map(NodeId) {
            let key = keys.get(&node).cloned();
            let key = key.unwrap_or_else(|| NodeKey::from_seed(scheme, &seeds.node(node)));
            simulation.computers.push(Computer::new(node, key));
            simulation.network.add_port(node);
        }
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
    pub fn corrupt(&mut self, node: NodeId, starter: Starter) {
        self.observer.checker.corrupt(node);
        let computer = &mut self.computers[node.0 as usize];
        (computer.honest, computer.starter) = (false, Some(starter));
    }

    /// Before the run: adds a second host with a node's key and id, which makes it Byzantine.
    pub fn twin(&mut self, node: NodeId) -> Station {
        self.observer.checker.corrupt(node);
        let first = &mut self.computers[node.0 as usize];
        first.honest = false;
        let (key, starter) = (first.key.clone(), first.starter.clone());
        self.computers.push(Computer { honest: false, starter, ..Computer::new(node, key) });
        self.network.add_port(node)
    }

    /// Gives every host an operator's word from now on: see [`Host::vouch`].
    pub fn vouch(&mut self) {
        self.vouched_for = true;
        self.computers.iter().flat_map(|one| &one.process).for_each(|one| one.host.vouch());
    }

    /// Lets `script` route every copy between two stations, until the load ends.
    pub fn script(&mut self, script: impl FnMut(&Passage) -> Route + 'static) {
        self.network.script = Some(Box::new(script));
    }

    /// Says where the summary gets its count of Byzantine acts.
    pub fn count_acts(&mut self, count: impl Fn() -> u64 + 'static) {
        self.count_acts = Box::new(count);
    }

    /// Shows `watcher` every event of every node. In a large cluster, those of different nodes may
    /// be out of order by half the latency.
    pub fn watch(&mut self, watcher: impl FnMut(Duration, Station, &Event) + 'static) {
        self.observer.watchers.push(Box::new(watcher));
    }

    /// Writes a line for every send, event and fault. It changes nothing in the run.
    pub fn trace(&mut self, out: impl std::io::Write + 'static) {
        self.observer.trace.0 = Some(Box::new(out));
    }

    /// Hands a running node transfers that the workload knows nothing of.
    pub fn submit(&mut self, node: NodeId, transfers: Vec<Transfer>) {
        self.hand(Station(node.0), Role::CrossShardRouter, Input::Submit(transfers));
    }

    /// Sends a message over a node's link in its name. Neither it nor the checker knows.
    pub fn post(&mut self, from: NodeId, to: NodeId, message: Message) {
        let (station, now) = (Station(from.0), self.network.now());
        if let Some(message) = self.network.send((station, from, now), To::Node(to), message, None)
        {
            self.hand(station, Role::of(&message), Input::Message { from, message });
        }
        self.network.visit(station, now);
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        self.verifier.genesis()
    }

    pub fn verifier(&self) -> &Rc<Verifier> {
        &self.verifier
    }

    pub fn key(&self, node: NodeId) -> &NodeKey {
        &self.computers[node.0 as usize].key
    }

    /// None before the first tick, and while the node is down.
    pub fn host(&self, node: NodeId) -> Option<&Rc<Host>> {
        Some(&self.computers.get(node.0 as usize)?.process.as_ref()?.host)
    }

    /// The committee of a shard's next undecided block.
    pub fn committee(&self, shard: ShardId) -> &Arc<Committee> {
        self.observer.checker.committee(shard)
    }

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
        Duration::from_nanos(self.network.now())
    }

    /// Runs every tick before `time`.
    pub fn run_until(&mut self, time: Duration) {
        let time = nanos(time);
        while self.network.now() < time {
            self.stride(time);
        }
    }

    fn plan(&mut self, time: Nanos, chore: Chore) {
        self.chores += 1;
        self.agenda.insert((time, self.chores), chore);
    }

    /// Runs at least one tick, and at most those before `limit` and before the next chore.
    fn stride(&mut self, limit: Nanos) {
        let now = self.network.now();
        self.observer.checker.now = Duration::from_nanos(now);
        while let Some(first) = self.agenda.first_entry().filter(|first| first.key().0 <= now) {
            match first.remove() {
                Chore::Boot => self.boot(),
                Chore::Begin(fault) => self.begin_fault(fault),
                Chore::End(fault) => self.end_fault(fault),
                Chore::Petition(node) => self.petition(node),
            }
        }
        let end = self.agenda.keys().next().map_or(limit, |(time, _)| limit.min(*time));
        let ticks = end.saturating_sub(now).div_ceil(TICK).clamp(1, self.network.stride());
        // What a test or a petition asked of the shared verifier is no node's work.
        self.verifier.take_work();
        let mut active = std::mem::take(&mut self.active);
        for team in 0..self.network.teams() {
            for _ in 0..ticks {
                let now = self.network.tick(team, &mut active);
                self.observer.checker.now = Duration::from_nanos(now);
                active.drain(..).for_each(|station| self.visit(station, now));
            }
        }
        self.active = active;
        for _ in 0..ticks {
            let (now, answers) = self.network.tick_clients();
            self.observer.tell_workload(now + TICK);
            let (network, observer) = (&mut self.network, &mut self.observer);
            self.clients.tick(&answers, &mut Surroundings { now, network, observer });
        }
    }

    fn boot(&mut self) {
        for station in (0..self.computers.len() as u32).map(Station) {
            if self.computers[station.index()].node.0 < self.settings.nodes {
                self.power_on(station);
            }
        }
    }
}

fn notes(settings: &Settings) -> Vec<String> {
    let Links { latency, bandwidth } = settings.links;
    let cores = settings.costs.cores;
    let signatures = match settings.scheme {
        Scheme::Real => "Signatures are real.",
        Scheme::StandIn => "Signatures are stand-ins of the real size, charged at the real cost.",
    };
    vec![
        format!(
            "Simulated in virtual time: each node has its own link of {latency} and {bandwidth} each way."
        ),
        format!("Computation is memoised, and charged by a cost model at {cores} cores a node."),
        signatures.to_owned(),
    ]
}
