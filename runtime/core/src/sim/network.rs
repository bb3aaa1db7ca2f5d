//! Carries copies from uplinks to downlinks, and says which stations have something to do.
//!
//! Nothing that a station does reaches another sooner than the least latency. So in a large cluster
//! each team of a few stations runs a whole stride of ticks on its own, while its data is in the
//! processor's cache, and then the next team runs the same ticks.

use std::rc::Rc;
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use spchain_actors::To;
use spchain_proto::internal::Message;
use spchain_proto::{HostId, Lane, NodeId};

use super::calendar::{Calendar, Nanos, TICK, nanos};
use super::flight::{Bound, Flight, Payload};
use super::link::{Copies, Destination, Downlink, Uplink};
use super::traffic::Traffic;
use super::{Links, Shape, Station};
use crate::host;
use crate::topology::Topology;
use crate::units::Bandwidth;

/// What may wait for a node that is paused or busy.
const INBOX_MESSAGES: usize = 1 << 16;
/// A cluster of up to so many stations fits the cache, and is one team with strides of one tick.
const SMALL_CLUSTER: u32 = 128;
/// A team has 2 to this power stations. Their ids are in a row, so most are of one shard.
const TEAM_BITS: u32 = 5;

/// One copy of a message, about to be sent.
pub struct Passage<'a> {
    pub now: Duration,
    pub from: Station,
    pub to: Station,
    pub sender: NodeId,
    pub recipient: NodeId,
    pub message: &'a spchain_proto::Message,
}

/// What a script makes of a [`Passage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Over the links, like any other.
    Link,
    /// Past the links and their faults, with just this delay, rounded up to the next tick.
    After(Duration),
    Lose,
}

pub type Script = Box<dyn FnMut(&Passage) -> Route>;

enum Entry {
    Arrival(Station, Rc<Flight>),
    /// An arrival that does not cross the downlink.
    Direct(Station, Rc<Flight>),
    Visit(Station),
}

#[derive(Default)]
struct Port {
    open: bool,
    active: bool,
    /// The earliest visit that is in the calendar and has not come yet.
    visit: Option<Nanos>,
    inbox: Vec<Rc<Flight>>,
    /// How much of the inbox has been timed, and since when the first of it has waited.
    timed: usize,
    waits_since: Nanos,
    downlink: Downlink,
    uplink: Uplink,
}

/// What lies between the links.
struct Wires {
    /// By team.
    calendars: Vec<Calendar<Entry>>,
    team_bits: u32,
    answers: Calendar<Rc<Flight>>,
    /// The tick that comes next for whoever is running.
    next: Nanos,
    least_latency: Nanos,
    most_latency: Nanos,
    topology: Topology,
    /// In force between computers of one node each.
    faults: host::Links,
    /// The second stations of nodes that have two.
    twins: Vec<(NodeId, Station)>,
    random: ChaCha8Rng,
}

impl Wires {
    #[inline(always)]
    fn add(&mut self, station: Station, time: Nanos, entry: Entry) {
        if let Some(calendar) = self.calendars.get_mut(station.index() >> self.team_bits) {
            calendar.add(time.max(self.next), entry);
        }
    }

    #[inline]
    fn latency(&mut self, from: Station, to: Station) -> Nanos {
        let regional = (!self.topology.is_plain())
            .then(|| self.topology.delay(self.host(from), self.host(to)));
        let (least, most) = match regional.flatten() {
            Some(range) => (nanos(range.min), nanos(range.max)),
            None => (self.least_latency, self.most_latency),
        };
        if least == most { least } else { self.random.gen_range(least..=most) }
    }

    /// A twin has the id of its node's host, which is that of the node.
    fn host(&self, station: Station) -> HostId {
        let twin = self.twins.iter().find(|(_, second)| *second == station);
        HostId(twin.map_or(station.0, |(node, _)| node.0))
    }

    #[inline]
    fn carry(&mut self, from: Station, left: Nanos, flight: &Rc<Flight>, to: Destination) {
        let Destination::Station(to) = to else {
            let arrival = left + self.latency(from, from);
            return self.answers.add(arrival.max(self.next), flight.clone());
        };
        let mut arrival = left + self.latency(from, to);
        if !self.faults.are_sound() {
            let node = |station| NodeId(self.host(station).0);
            let passage = host::Passage { from: node(from), to: node(to), leaves_here: true };
            let Some(delay) = self.faults.fate(passage, &mut self.random) else { return };
            arrival += nanos(delay);
        }
        self.add(to, arrival, Entry::Arrival(to, flight.clone()));
    }
}

pub struct Network {
    links: Links,
    ports: Vec<Port>,
    /// By host, if they differ.
    speeds: Vec<Bandwidth>,
    wires: Wires,
    /// The most ticks in a stride.
    stride: u64,
    /// By station: its computer.
    pub homes: Vec<Station>,
    pub script: Option<Script>,
    pub traffic: Traffic,
}

impl Network {
    pub fn new(links: Links, computers: u32, random: ChaCha8Rng) -> Self {
        // The other half of the latency is for uplinks, which are brought up to date late.
        let stride =
            if computers > SMALL_CLUSTER { nanos(links.latency.min) / 2 / TICK } else { 1 };
        let wires = Wires {
            calendars: Vec::new(),
            team_bits: if stride > 1 { TEAM_BITS } else { u32::BITS - 1 },
            answers: Calendar::default(),
            next: 0,
            least_latency: nanos(links.latency.min),
            most_latency: nanos(links.latency.max),
            topology: Topology::default(),
            faults: host::Links::default(),
            twins: Vec::new(),
            random,
        };
        let (ports, speeds, homes, traffic) = Default::default();
        Self { links, ports, speeds, wires, stride: stride.max(1), homes, script: None, traffic }
    }

    /// The topology's delays must lie within the links' range of latencies.
    pub fn place(&mut self, topology: Topology, speeds: Vec<Bandwidth>) {
        (self.wires.topology, self.speeds) = (topology, speeds);
    }

    pub fn topology(&self) -> &Topology {
        &self.wires.topology
    }

    #[inline]
    fn speed(&self, station: Station) -> Option<Bandwidth> {
        self.speeds
            .first()
            .and_then(|_| self.speeds.get(self.wires.host(station).0 as usize))
            .copied()
    }

    /// That of a computer's link, each way.
    pub fn speed_of(&self, station: Station) -> Bandwidth {
        self.speed(station).unwrap_or(self.links.bandwidth)
    }

    /// Adds a closed port for a node. One whose number is not the node's id is its twin.
    pub fn add_port(&mut self, node: NodeId) -> Station {
        let station = Station(self.ports.len() as u32);
        self.ports.push(Port::default());
        let teams = (station.index() >> self.wires.team_bits) + 1;
        self.wires.calendars.resize_with(teams, Calendar::default);
        if station.0 != node.0 {
            self.wires.twins.push((node, station));
        }
        station
    }

    pub fn open(&mut self, station: Station) {
        self.ports[station.index()].open = true;
    }

    /// Loses all that has not left the station, and all that it has not handled.
    pub fn close(&mut self, station: Station, now: Nanos) {
        self.drain(station, now);
        self.ports[station.index()] = Port::default();
    }

    /// Uplinks lag behind the clock, and a copy must meet the faults of the moment when it left.
    pub fn faults(&mut self) -> &mut host::Links {
        (0..self.ports.len() as u32).for_each(|station| self.drain(Station(station), self.now()));
        &mut self.wires.faults
    }

    #[inline]
    fn drain(&mut self, station: Station, until: Nanos) {
        let (uplink, wires) = (&mut self.ports[station.index()].uplink, &mut self.wires);
        uplink.advance(until, |left, flight, to| wires.carry(station, left, flight, to));
    }

    fn flight(
        &self,
        (sent, over, to): (Nanos, Station, NodeId),
        payload: Payload,
        bound: Option<Bound>,
    ) -> Rc<Flight> {
        let bytes = payload.wire_bytes(to);
        let link_time = nanos(self.speed(over).unwrap_or(self.links.bandwidth).time_to_send(bytes));
        Rc::new(Flight { lane: payload.lane(), bytes, link_time, sent, bound, payload })
    }

    fn push(&mut self, from: Station, flight: &Rc<Flight>, copies: Copies) {
        let count = copies.count() as u64;
        match self.ports[from.index()].uplink.push(flight.clone(), copies) {
            true => self.traffic.count(flight, count),
            false => self.traffic.overflows += 1,
        }
    }

    /// For those of the recipients that are on other computers.
    pub fn send(
        &mut self,
        (from, host, sender, now): (Station, HostId, NodeId, Nanos),
        shape: Shape,
        to: To,
        message: Message,
        bound: Option<Bound>,
    ) {
        let Some(last) = to.nodes().last().copied() else { return };
        let flight = |network: &Self, to| {
            let payload = Payload::Message { host, from: sender, to, message: message.clone() };
            network.flight((now, from, last), payload, bound)
        };
        self.drain(from, now);
        if let (To::Group(nodes), Shape::HostPerNode) = (&to, shape)
            && self.script.is_none()
            && self.wires.twins.is_empty()
        {
            let own = nodes.iter().position(|node| *node == sender);
            let others = (nodes.len() - usize::from(own.is_some())).max(1) as u32;
            let next = self.wires.random.gen_range(0..others) as usize;
            let copies =
                Copies::Group { own: own.unwrap_or(nodes.len()), next, nodes: nodes.clone() };
            return self.push(from, &flight(self, None), copies);
        }
        let routes = self.route((from, sender, now), shape, to.nodes(), &message);
        if shape == Shape::HostPerNode {
            let flight = flight(self, None);
            return routes
                .into_iter()
                .for_each(|(to, route, _)| self.take((from, to), route, &flight));
        }
        let mut envelopes: Vec<(Station, Route, Vec<NodeId>)> = Vec::new();
        for (to, route, node) in routes {
            match envelopes.iter_mut().find(|one| (one.0, one.1) == (to, route)) {
                Some((.., nodes)) => nodes.push(node),
                None => envelopes.push((to, route, vec![node])),
            }
        }
        for (to, route, nodes) in envelopes {
            self.take((from, to), route, &flight(self, Some(nodes)));
        }
    }

    /// The computer and the route of each copy that leaves `from`, from a random one on.
    fn route(
        &mut self,
        (from, sender, now): (Station, NodeId, Nanos),
        shape: Shape,
        nodes: &[NodeId],
        message: &Message,
    ) -> Vec<(Station, Route, NodeId)> {
        let mut copies: Vec<_> = nodes.iter().map(|node| (*node, Station(node.0))).collect();
        copies.extend(self.wires.twins.iter().filter(|(node, _)| nodes.contains(node)));
        let first = self.wires.random.gen_range(0..copies.len() as u32);
        copies.rotate_left(first as usize);
        let (now, station) = (
            Duration::from_nanos(now),
            if shape == Shape::HostPerNode { from } else { Station(sender.0) },
        );
        let message = self.script.is_some().then(|| message.clone().into());
        let route = |(recipient, to): (NodeId, Station)| {
            let computer = *self.homes.get(to.index()).filter(|computer| **computer != from)?;
            let passage = |message| Passage { now, from: station, to, sender, recipient, message };
            let script = self.script.as_mut().zip(message.as_ref());
            Some((
                computer,
                script.map_or(Route::Link, |(script, one)| script(&passage(one))),
                recipient,
            ))
        };
        copies.into_iter().filter_map(route).collect()
    }

    fn take(&mut self, (from, to): (Station, Station), route: Route, flight: &Rc<Flight>) {
        match route {
            Route::Link => self.push(from, flight, Copies::One(Destination::Station(to))),
            Route::After(delay) => {
                self.traffic.count(flight, 1);
                self.wires.add(to, flight.sent + nanos(delay), Entry::Direct(to, flight.clone()));
            }
            Route::Lose => {}
        }
    }

    /// From a client in the node's region, whose own link is no limit, and whom the network's faults spare.
    pub fn call(&mut self, now: Nanos, node: NodeId, payload: Payload) {
        let computer = self.homes[node.0 as usize];
        let flight = self.flight((now, computer, node), payload, None);
        self.traffic.count(&flight, 1);
        let arrival = now + flight.link_time + self.wires.latency(computer, computer);
        self.wires.add(computer, arrival, Entry::Arrival(computer, flight));
    }

    pub fn answer(&mut self, now: Nanos, from: Station, payload: Payload) {
        let flight = self.flight((now, from, NodeId(from.0)), payload, None);
        self.drain(from, now);
        self.push(from, &flight, Copies::One(Destination::Clients));
    }

    /// What the station has yet to send of clients' transfers.
    pub fn spreading_bytes(&self, station: Station) -> u64 {
        self.ports[station.index()].uplink.waiting_bytes(Lane::Bulk)
    }

    /// The time of the tick that comes next.
    pub fn now(&self) -> Nanos {
        self.wires.next
    }

    pub fn teams(&self) -> usize {
        self.wires.calendars.len()
    }

    /// How many ticks a team may run ahead of the others. A script can deliver at once.
    pub fn stride(&self) -> u64 {
        if self.script.is_some() { 1 } else { self.stride }
    }

    /// Has the station visited at the first coming tick that is not before `time`.
    #[inline]
    pub fn visit(&mut self, station: Station, time: Nanos) {
        let (time, now) = (time.next_multiple_of(TICK).max(self.now()), self.now());
        let port = &mut self.ports[station.index()];
        // A visit that fell due while the station was down never came.
        if port.visit.is_none_or(|planned| time < planned || planned < now) {
            port.visit = Some(time);
            self.wires.add(station, time, Entry::Visit(station));
        }
    }

    /// Begins the clients' next tick. Returns its time, and what has reached them.
    pub fn tick_clients(&mut self) -> (Nanos, Vec<Rc<Flight>>) {
        let now = self.wires.answers.next_time();
        self.wires.next = now + TICK;
        (now, self.wires.answers.take())
    }

    /// Begins a team's next tick, and returns its time. Lets its copies arrive, and lists the
    /// stations to visit in it.
    pub fn tick(&mut self, team: usize, active: &mut Vec<Station>) -> Nanos {
        let now = self.wires.calendars[team].next_time();
        self.wires.next = now + TICK;
        let mut bucket = self.wires.calendars[team].take();
        for entry in bucket.drain(..) {
            let (station, flight, direct) = match entry {
                Entry::Arrival(station, flight) => (station, Some(flight), false),
                Entry::Direct(station, flight) => (station, Some(flight), true),
                Entry::Visit(station) => (station, None, false),
            };
            let speed = self.speed(station);
            let Some(port) = self.ports.get_mut(station.index()).filter(|port| port.open) else {
                continue;
            };
            match flight {
                Some(_) if port.inbox.len() >= INBOX_MESSAGES => self.traffic.overflows += 1,
                Some(flight) if direct => port.inbox.push(flight),
                Some(flight) => {
                    let taken = port.downlink.receive((now, speed), flight, &mut port.inbox);
                    self.traffic.overflows += u64::from(!taken);
                }
                None => port.visit = port.visit.filter(|planned| *planned > now),
            }
            if !std::mem::replace(&mut port.active, true) {
                active.push(station);
            }
        }
        self.wires.calendars[team].recycle(bucket);
        now
    }

    /// Whether clients' transfers have held up a digest or a vote on its downlink.
    pub fn was_overloaded(&self, station: Station) -> bool {
        self.ports[station.index()].downlink.was_overloaded
    }

    /// Begins a visit. Returns whether anything is in the inbox.
    #[inline]
    pub fn receive(&mut self, station: Station, now: Nanos, honest: bool) -> bool {
        let port = &mut self.ports[station.index()];
        port.active = false;
        let next = port.downlink.advance(now, &mut port.inbox);
        let waiting = !port.inbox.is_empty();
        if port.timed == 0 {
            port.waits_since = now;
        }
        self.traffic.arrived(now, &port.inbox[port.timed..], honest.then_some(station));
        port.timed = port.inbox.len();
        next.into_iter().for_each(|through| self.visit(station, through));
        waiting
    }

    /// Swaps the station's inbox with an empty one. Returns since when it has held anything.
    pub fn take_inbox(&mut self, station: Station, empty: &mut Vec<Rc<Flight>>) -> Nanos {
        let port = &mut self.ports[station.index()];
        port.timed = 0;
        std::mem::swap(&mut port.inbox, empty);
        port.waits_since
    }

    /// Ends a visit: nothing more is sent in this tick, so the uplink can run to the end of it.
    #[inline]
    pub fn transmit(&mut self, station: Station) {
        self.drain(station, self.now());
        if let Some(departure) = self.ports[station.index()].uplink.next_departure() {
            // The copy must be on the wire a whole stride before it can arrive.
            let arrival = departure + self.wires.least_latency;
            self.visit(station, arrival.saturating_sub(self.stride * TICK));
        }
    }
}
