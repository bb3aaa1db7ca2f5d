//! The computers of a run, the nodes that live on them, and their power.

use std::collections::BTreeMap;
use std::rc::Rc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use spchain_actors::internal::{Delivery, Mail};
use spchain_actors::{Event, Host, Role, To, Write};
use spchain_proto::internal::Message;
use spchain_proto::{HostId, NodeId, NodeKey, Verifier, Work, wire};

use super::calendar::Nanos;
use super::disk::{Cache, Disk, Loss};
use super::flight::{Timed, keep_alive_bytes};
use super::network::Network;
use super::process::{Desk, Process};
use super::traffic::Delay;
use super::{Costs, Links};
use crate::host::{Cast, Core, Homes, Notice};
use crate::topology::Topology;
use crate::units::Bandwidth;

/// How a simulation's nodes are dealt to hosts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shape {
    /// As in the paper.
    #[default]
    HostPerNode,
    /// As in a live run of `processes` hosts.
    SharedHosts,
}

/// Where a node runs. Node `n` is at station `n`; twins come after all nodes.
///
/// Within the driver it also numbers the computers, which with a host for each node is the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Station(pub u32);

impl Station {
    #[doc(hidden)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A node, and whether it is honest.
pub type Who = (NodeId, bool);

/// Whoever watches a run.
pub trait Witness {
    /// A message has left a node, for its own host or for others.
    fn spoke(&mut self, now: Nanos, node: NodeId, to: &To, message: &Message);
    /// The bound on an honest node's message's delay, if it has one.
    fn bound(&self, message: &Message) -> Option<(Timed, Nanos)>;
    /// An honest node has read a message, which cost it this work.
    fn read(&mut self, node: NodeId, host: &Host, message: &Message, work: Work);
    /// A write has reached the disk. For a body, returns how long it took to get there.
    fn stored(&mut self, now: Nanos, who: Who, host: &Host, write: &Write) -> Option<Delay>;
    fn event(&mut self, now: Nanos, station: Station, who: Who, event: &Event);
    fn notice(&mut self, now: Nanos, computer: Station, notice: Notice);
}

pub struct Resident {
    pub node: NodeId,
    pub key: NodeKey,
    pub honest: bool,
    pub cast: Option<Cast>,
    pub computer: Station,
}

pub struct Computer {
    pub(super) process: Option<Process>,
    pub(super) id: HostId,
    pub(super) residents: Vec<Station>,
    /// In whose name it stores: an honest node, if it has one.
    pub who: Who,
    /// How many faults hold it down, hold it still, or block its disk. Faults may overlap.
    downs: u32,
    pub(super) pauses: u32,
    pub(super) disk_faults: u32,
    /// The faults of its clock and processor, which outlast a restart, each with its nodes.
    pub(super) speeds: Vec<(crate::fault::Injection, Vec<NodeId>)>,
    verifier: Rc<Verifier>,
    /// What is durable.
    pub disk: Disk,
}

pub struct World {
    pub shape: Shape,
    pub network: Network,
    pub computers: Vec<Computer>,
    /// By station.
    pub residents: Vec<Resident>,
    /// A host that has more than this left to spread tells clients to slow down.
    pub crowded_bytes: u64,
    /// See [`Core::failpoint`].
    pub failpoint: Option<(u32, std::time::Duration)>,
    pub unsynced_writes_lost: u64,
    /// What faults have taken from the computers' disks, in order.
    pub losses: Vec<(Station, Loss)>,
    pub random: ChaCha8Rng,
    pub(super) costs: Costs,
    pub(super) desk: Desk,
    pub(super) active: Vec<Station>,
    links: Links,
    pub(super) verifier: Rc<Verifier>,
    homes: Homes,
    is_vouched: bool,
}

/// Each user of chance has its own stream, so that a change in one leaves the others' draws alone.
pub fn stream(seed: u64, number: u64) -> ChaCha8Rng {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(number);
    random
}

/// That of as many nodes as hosts have on average, less its keep-alives.
fn host_speed(verifier: &Verifier, each_node: Bandwidth) -> Bandwidth {
    let genesis = verifier.genesis();
    let (nodes, hosts) = (genesis.shards.iter().flatten().count(), genesis.hosts.len());
    let speed = each_node.bits_per_second.saturating_mul((nodes / hosts) as u64);
    Bandwidth { bits_per_second: speed - (8 * keep_alive_bytes(hosts)).min(speed / 2) }
}

impl World {
    /// `links` are each node's.
    pub fn new(
        verifier: Rc<Verifier>,
        (shape, mut links, costs): (Shape, Links, Costs),
        seed: u64,
    ) -> Self {
        let hosts = verifier.genesis().hosts.len();
        links.bandwidth = host_speed(&verifier, links.bandwidth);
        Self {
            shape,
            network: Network::new(links, hosts as u32, stream(seed, 1)),
            computers: Vec::new(),
            residents: Vec::new(),
            crowded_bytes: u64::MAX,
            failpoint: None,
            unsynced_writes_lost: 0,
            losses: Vec::new(),
            random: stream(seed, 3),
            costs,
            desk: Desk::default(),
            active: Vec::new(),
            links,
            verifier,
            homes: Homes::default(),
            is_vouched: false,
        }
    }

    pub fn place(&mut self, topology: Topology) {
        let classes = self.computers.iter().filter_map(|computer| topology.bandwidth(computer.id));
        let (mut known, verifier) = (BTreeMap::new(), &self.verifier);
        let speeds = classes
            .map(|each| *known.entry(each).or_insert_with(|| host_speed(verifier, each)))
            .collect();
        self.network.place(topology, speeds);
    }

    /// It is down until [`Self::power_on`]. One whose number is not its host's id is a twin.
    pub fn add_computer(&mut self, id: HostId) -> Station {
        let verifier = match self.shape {
            Shape::HostPerNode => self.verifier.clone(),
            Shape::SharedHosts => {
                Rc::new(Verifier::new(self.verifier.genesis().clone()).counting_once())
            }
        };
        self.computers.push(Computer {
            process: None,
            id,
            residents: Vec::new(),
            who: (NodeId(id.0), true),
            downs: 1,
            pauses: 0,
            disk_faults: 0,
            speeds: Vec::new(),
            verifier,
            disk: Disk::default(),
        });
        self.network.add_port(NodeId(id.0))
    }

    pub fn add_resident(&mut self, node: NodeId, key: NodeKey, computer: Station) -> Station {
        let station = Station(self.residents.len() as u32);
        self.residents.push(Resident { node, key, honest: true, cast: None, computer });
        self.network.homes.push(computer);
        let computer = &mut self.computers[computer.index()];
        computer.residents.push(station);
        computer.who.0 = self.residents[computer.residents[0].index()].node;
        station
    }

    /// Without a cast, it goes on with the actors that it has.
    pub fn corrupt(&mut self, station: Station, cast: Option<Cast>) {
        let resident = &mut self.residents[station.index()];
        (resident.honest, resident.cast) = (false, cast.or(resident.cast.take()));
        let computer = &mut self.computers[resident.computer.index()];
        let mut residents = computer.residents.iter().map(|one| &self.residents[one.index()]);
        let honest = residents.find(|resident| resident.honest);
        computer.who = honest.map_or((computer.who.0, false), |resident| (resident.node, true));
    }

    pub fn residents_of(&self, computer: Station) -> impl Iterator<Item = &Resident> {
        self.computers[computer.index()].residents.iter().map(|one| &self.residents[one.index()])
    }

    pub fn vouch(&mut self) {
        self.is_vouched = true;
        self.computers.iter().flat_map(|one| &one.process).for_each(|one| one.core.host.vouch());
    }

    /// None while the node or its computer is down.
    pub fn host(&self, node: NodeId) -> Option<&Rc<Host>> {
        let computer = self.residents.get(node.0 as usize)?.computer;
        let core = &self.computers[computer.index()].process.as_ref()?.core;
        (!core.nodes.at(core.directory.place_of(node)?).is_down()).then_some(&core.host)
    }

    /// Takes away one cause of being down. Returns whether that started the process.
    pub fn power_on(&mut self, station: Station) -> bool {
        let computer = &mut self.computers[station.index()];
        computer.downs -= 1;
        if computer.downs > 0 {
            return false;
        }
        let cache = Rc::new(Cache::over(&computer.disk));
        let host = Host::new(computer.verifier.clone(), cache.clone(), self.random.r#gen())
            .expect("a host stores only decisions that it has verified");
        if self.is_vouched {
            host.vouch();
        }
        let residents = computer.residents.iter().map(|one| &self.residents[one.index()]);
        let nodes = residents.map(|one| (one.node, one.key.clone(), one.cast.clone()));
        let (homes, latency) = match self.shape {
            Shape::HostPerNode => (self.homes.clone(), None),
            Shape::SharedHosts => {
                let regional = self.network.topology().delay(computer.id, computer.id);
                (Homes::default(), regional.or(Some(self.links.latency)))
            }
        };
        let mut core = Core::new((computer.id, host), nodes, homes, self.random.r#gen());
        (core.is_watched, core.latency, core.failpoint) =
            (true, latency, self.failpoint.unwrap_or(core.failpoint));
        core.know_link(self.network.speed_of(station));
        // Shared hosts start as live ones do, which cannot know this.
        if self.shape == Shape::HostPerNode && self.network.now() == 0 {
            core.host.begins_the_chain();
        }
        let process = computer.process.insert(Process::new(core, cache));
        let now = std::time::Duration::from_nanos(self.network.now());
        computer.speeds.iter().for_each(|(fault, nodes)| process.change_speed(*fault, nodes, now));
        self.network.open(station);
        self.network.visit(station, 0);
        true
    }

    /// Of the writes that were not synced, some first ones reach the disk all the same. Nothing
    /// that waited for them is sent.
    pub fn power_off(&mut self, station: Station, witness: &mut impl Witness) {
        let (now, computer) = (self.network.now(), &mut self.computers[station.index()]);
        computer.downs += 1;
        let Some(mut process) = computer.process.take() else { return };
        self.network.close(station, now);
        let writes = if computer.disk_faults == 0 { process.unsynced() } else { Vec::new() };
        let kept = self.random.gen_range(0..=writes.len() as u32) as usize;
        self.unsynced_writes_lost += (writes.len() - kept) as u64;
        for write in writes.into_iter().take(kept) {
            witness.stored(now, computer.who, &process.core.host, &write);
            computer.disk.write(write);
        }
    }

    /// The core of a node's host, which is then visited.
    fn reach(&mut self, node: NodeId) -> Option<&mut Core> {
        let station = self.residents.get(node.0 as usize)?.computer;
        let process = self.computers[station.index()].process.as_mut()?;
        self.network.visit(station, 0);
        Some(&mut process.core)
    }

    /// Hands a running node a client's message that crosses no link.
    pub fn hand(&mut self, node: NodeId, mail: Mail) {
        self.reach(node).map(|core| core.hand((node, mail.role()), 0, Delivery::Local(mail)));
    }

    /// Hands it a peer's message, past the links and the script.
    pub fn whisper(&mut self, from: NodeId, to: NodeId, message: Message) {
        let actor = (to, Role::from(&message));
        self.reach(to).map(|core| core.hand(actor, 0, Delivery::Peer { from, message }));
    }

    /// Sends a message from a node's host in its name. Neither knows.
    pub fn post(&mut self, from: NodeId, to: NodeId, message: Message) {
        let (station, now) = (self.residents[from.0 as usize].computer, self.network.now());
        let (host, Some(recipient)) = (HostId(station.0), self.residents.get(to.0 as usize)) else {
            return;
        };
        if recipient.computer == station
            && let Some(core) = self.reach(to)
        {
            core.receive((host, from, &message), &[to], wire::encoded_len(&message));
        }
        self.network.send((station, host, from, now), self.shape, To::Node(to), message, None);
        self.network.visit(station, now);
    }
}
