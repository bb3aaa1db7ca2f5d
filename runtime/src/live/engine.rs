//! The loop on the actor thread. It keeps the contract of [`spchain_actors`].

use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::ThreadRng;
use spchain_actors::{Effect, Event, Host, Input, Role, Timer};
use spchain_proto::{Final, HostId, NodeId, ShardId};
use tokio::sync::{Notify, broadcast, mpsc, watch};

use super::debut::Debut;
use super::delivery::Coalescer;
use super::directory::Directory;
use super::events::Reporter;
use super::frames::Framer;
use super::handle::Command;
use super::identity::Identity;
use super::intake::Arrival;
use super::links::Links;
use super::nodes::{ActorId, Nodes};
use super::room::{Letter, Room};
use super::shell::{Step, Stepped};
use super::supervisor::Verdict;
use super::{Counters, Exit, HostStatus, Waiting, agenda::Agenda, limits};
use crate::byzantine::Coalition;
use crate::net::{Network, PeerState};
use crate::scenario::Fault;
use crate::store::journal::DiskSwitch;
use crate::store::{DiskStore, Ticket};
use crate::units::{Bandwidth, Latency};

pub(super) enum Alarm {
    Timer {
        actor: ActorId,
        life: u32,
        timer: Timer,
    },
    /// A delayed message.
    Deliver {
        origin: HostId,
        to: Vec<NodeId>,
        letter: Arc<Letter>,
        bytes: usize,
    },
    /// The node at this place has something to restart or resume.
    Attend(usize),
    Heal(Box<Fault>),
}

/// Effects that wait for the disk, oldest first.
#[derive(Default)]
pub(super) struct Held {
    effects: VecDeque<(ActorId, u32, Effect)>,
    /// Each ticket covers so many more of them.
    tickets: VecDeque<(Ticket, usize)>,
    /// Those that no ticket covers yet, and since when the first has waited.
    uncovered: usize,
    since: Option<Duration>,
}

/// The engine's ends of its channels.
pub(super) struct Wires {
    pub commands: mpsc::Receiver<Command>,
    pub arrivals: mpsc::UnboundedReceiver<Arrival>,
    pub status: watch::Sender<Arc<HostStatus>>,
    pub stop: Arc<Notify>,
}

pub(super) struct Engine {
    pub host: Rc<Host>,
    pub nodes: Nodes,
    pub directory: Directory,
    pub clock: Instant,
    pub started_at_ms: u64,
    pub agenda: Agenda<Alarm>,
    pub room: Room,
    pub held: Held,
    pub finals: broadcast::Sender<Arc<Final>>,

    pub store: Rc<DiskStore>,
    pub identity: Arc<Identity>,
    pub debut: Debut,
    /// Whether this start found the records of votes lost.
    pub amnesia: bool,
    pub is_vouched: bool,
    /// By shard: the last overdue census of a node that lost its record of votes.
    pub stalls: BTreeMap<ShardId, Waiting>,
    pub disk_failure: Option<Arc<str>>,
    pub disk_switch: DiskSwitch,
    pub disk_broken_until: Option<Duration>,

    pub network: Network,
    pub framer: Framer,
    pub links: Links,
    pub latency: Option<Latency>,
    pub uplink: Option<Bandwidth>,
    pub address_failure: watch::Receiver<Option<String>>,
    /// Until then, or until all peers are connected, nothing is released: a first round that began
    /// without them would only be skipped.
    pub awaits_peers_until: Option<Duration>,

    pub reporter: Reporter,
    pub counters: Counters,
    pub coalition: Rc<Coalition>,
    pub random: ThreadRng,
    pub turn: usize,
}

impl Engine {
    pub fn now(&self) -> Duration {
        self.clock.elapsed()
    }

    pub fn is_ready(&self) -> bool {
        self.awaits_peers_until.is_none() && self.disk_failure.is_none()
    }

    pub async fn run(mut self, mut wires: Wires) -> Exit {
        let mut durability = self.store.watch();
        let stop = wires.stop.clone();
        let mut stop = std::pin::pin!(stop.notified());
        let mut status_due = Duration::ZERO;
        let exit = loop {
            self.disk_failure = durability.borrow_and_update().failure.clone();
            self.make_debut();
            self.take_in(&mut wires);
            if self.may_step() && !self.step_slice().await {
                break Exit::Escalated;
            }
            self.follow_table();
            self.commit_if_due();
            self.release();
            if self.now() >= status_due {
                self.check_peers();
                wires.status.send_replace(Arc::new(self.status()));
                status_due = self.now() + limits::STATUS_INTERVAL;
            }
            if self.may_step() && !self.nodes.is_dry() {
                match stop.as_mut().enable() {
                    true => break Exit::Stopped,
                    false => continue,
                }
            }
            let due = self.agenda.next_due().map_or(status_due, |due| due.min(status_due));
            tokio::select! {
                biased;
                () = &mut stop => break Exit::Stopped,
                Some(arrival) = wires.arrivals.recv() => self.receive(arrival),
                Some(command) = wires.commands.recv() => self.obey(command),
                Ok(()) = durability.changed() => {}
                () = tokio::time::sleep_until((self.clock + due).into()) => {}
            }
        };
        self.finish(&wires).await;
        exit
    }

    fn may_step(&self) -> bool {
        self.debut == Debut::Over
            && self.disk_failure.is_none()
            && self.held.effects.len() < limits::UNSYNCED_EFFECTS
    }

    /// Takes what is there now and no more, so that a flood cannot keep the actors from running.
    fn take_in(&mut self, wires: &mut Wires) {
        for _ in 0..wires.commands.len() {
            wires.commands.try_recv().into_iter().for_each(|command| self.obey(command));
        }
        // Read first: whatever arrived before a timer was due is then in the same step, or earlier.
        let now = self.now();
        for _ in 0..wires.arrivals.len() {
            wires.arrivals.try_recv().into_iter().for_each(|arrival| self.receive(arrival));
        }
        while let Some(alarm) = self.agenda.pop_due(now) {
            self.ring(alarm, now);
        }
        self.send_frames();
    }

    /// A client's question that panics is logged by the hook, and must not take the nodes with it.
    fn obey(&mut self, command: Command) {
        let _ = catch_unwind(AssertUnwindSafe(|| command(self)));
    }

    fn ring(&mut self, alarm: Alarm, now: Duration) {
        match alarm {
            Alarm::Timer { actor, life, timer } => {
                if self.nodes.life(actor) == life
                    && let Some(mailbox) = self.nodes.mailbox(actor)
                {
                    mailbox.timers.push(timer);
                }
            }
            Alarm::Deliver { origin, to, letter, bytes } => {
                if let Input::Message { from, message } = &letter.input {
                    self.dispatch(origin, *from, &to, message, bytes);
                }
            }
            Alarm::Attend(place) => self.nodes.attend(place, now),
            Alarm::Heal(fault) => self.heal(&fault, now),
        }
    }

    /// Gives some actors a step each. Returns false if a failure has escalated to the host.
    async fn step_slice(&mut self) -> bool {
        let (began, mut steps) = (self.now(), Vec::new());
        while steps.len() < limits::SLICE_STEPS
            && let Some((actor, shell, mail)) = self.nodes.next_step()
        {
            self.counters.inputs += mail.len() as u64;
            steps.push((
                actor,
                self.nodes.life(actor),
                shell.send(Step { mail, clock: self.clock }),
            ));
        }
        self.counters.steps += steps.len() as u64;
        let mut goes_on = true;
        for (actor, life, step) in steps {
            let stopped = |_| Stepped { failure: Some("it stopped".into()), ..Stepped::default() };
            let Stepped { effects, failure } = step.await.unwrap_or_else(stopped);
            effects.into_iter().for_each(|effect| self.collect(actor, life, effect));
            // An actor whose node went down earlier in this slice is being restarted already.
            if let Some(reason) = failure.filter(|_| self.nodes.life(actor) == life) {
                self.counters.actor_failures += 1;
                let now = self.now();
                match self.nodes.at_mut(actor.place).on_failure(actor.role, &reason, now) {
                    Verdict::RestartAt(due) => self.agenda.add(due, Alarm::Attend(actor.place)),
                    Verdict::EndHost => goes_on = false,
                }
            }
        }
        if self.held.uncovered > 0 {
            self.held.since.get_or_insert(began);
        }
        self.counters.step_micros += (self.now() - began).as_micros() as u64;
        goes_on
    }

    /// Carries out what stays inside the host, and holds the rest until the disk has caught up.
    fn collect(&mut self, actor: ActorId, life: u32, effect: Effect) {
        match effect {
            Effect::Tell(role, note) => {
                if let Some(mailbox) = self.nodes.mailbox(ActorId { role, ..actor }) {
                    mailbox.tell(note);
                }
            }
            Effect::Wake(nodes) => {
                for place in nodes.into_iter().flat_map(|node| self.directory.place_of(node)) {
                    let member = ActorId { place, role: Role::ShardMember };
                    if let Some(mailbox) = self.nodes.mailbox(member) {
                        mailbox.woken = true;
                    }
                }
            }
            // The log shows no vote and no block that a crash could take back.
            Effect::Send { .. }
            | Effect::Timer { .. }
            | Effect::Event(Event::Final(_) | Event::Voted(_) | Event::Proposed { .. }) => {
                self.held.effects.push_back((actor, life, effect));
                self.held.uncovered += 1;
            }
            Effect::Event(event) => self.report(actor, &event),
        }
    }

    fn report(&mut self, actor: ActorId, event: &Event) {
        let node = self.nodes.at(actor.place).id();
        self.note_stall(node, event);
        self.reporter.report(node, actor.role, event, &mut self.counters);
    }

    /// One sync covers all nodes. It waits until the actors have run dry, so that their sends
    /// coalesce, but not for long.
    fn commit_if_due(&mut self) {
        let delta = Duration::from_millis(self.host.verifier().params().delta_ms().into());
        let hold = (delta / limits::HOLDS_PER_DELTA).min(limits::LONGEST_HOLD);
        let is_overdue = self.held.since.is_some_and(|since| self.now() >= since + hold);
        if is_overdue || self.nodes.is_dry() || !self.may_step() {
            self.commit();
        }
    }

    fn commit(&mut self) -> Ticket {
        let ticket = self.store.commit();
        if self.held.since.take().is_some() {
            self.held.tickets.push_back((ticket, std::mem::take(&mut self.held.uncovered)));
        }
        ticket
    }

    /// Carries out the effects whose writes are durable.
    fn release(&mut self) {
        let (mut sends, mut timers) = (Coalescer::default(), Vec::new());
        while self.awaits_peers_until.is_none()
            && let Some((_, count)) =
                self.held.tickets.pop_front_if(|(ticket, _)| self.store.is_durable(*ticket))
        {
            for (actor, life, effect) in self.held.effects.drain(..count).collect::<Vec<_>>() {
                match effect {
                    Effect::Send { to, message } => {
                        let node = self.nodes.at(actor.place);
                        let class = self.links.class(node.id()).filter(|_| node.is_honest());
                        let absorbed = sends.add(node.id(), class, to, message);
                        self.counters.messages_absorbed += u64::from(absorbed);
                    }
                    Effect::Timer { after, timer } => {
                        timers.push((after, Alarm::Timer { actor, life, timer }));
                    }
                    Effect::Event(event) => {
                        self.report(actor, &event);
                        if let Event::Final(done) = event {
                            // Fails only if nobody listens.
                            let _ = self.finals.send(done);
                        }
                    }
                    Effect::Tell(..) | Effect::Wake(_) => unreachable!("these are never held"),
                }
            }
        }
        sends.sends.into_iter().for_each(|send| self.send(send));
        self.send_frames();
        // Timers count from when the sends have left. Equal ones ring together, and so coalesce.
        let now = self.now();
        timers.into_iter().for_each(|(after, alarm)| self.agenda.add(now + after, alarm));
    }

    fn follow_table(&mut self) {
        let latest = self.host.tables().latest().clone();
        if latest.epoch != self.directory.epoch() {
            self.room.divide_among(latest.hosts().len());
            self.directory.follow(latest);
            self.network.set_peers(self.directory.peers());
        }
    }

    pub fn readdress(&mut self, addresses: BTreeMap<HostId, String>) {
        self.directory.addresses.extend(addresses);
        self.network.set_peers(self.directory.peers());
    }

    fn check_peers(&mut self) {
        let Some(deadline) = self.awaits_peers_until.filter(|_| self.debut == Debut::Over) else {
            return;
        };
        let mut missing = self.network.peer_status();
        missing.retain(|peer| {
            let has_members = self.directory.table().members().any(|one| one.host.0 == peer.id);
            has_members && !matches!(peer.state, PeerState::Connected { .. })
        });
        if missing.is_empty() || self.now() >= deadline {
            for peer in &missing {
                let (address, reason) = (&peer.address, peer.state.to_string());
                tracing::warn!(event = "peer_missing", peer = peer.id, address, reason);
            }
            tracing::info!(event = "host_ready", peers_missing = missing.len());
            self.awaits_peers_until = None;
            self.release();
        }
    }

    async fn finish(mut self, wires: &Wires) {
        let ticket = self.commit();
        let flushed = self.store.wait(ticket, limits::STOP_WAIT);
        self.release();
        wires.status.send_replace(Arc::new(self.status()));
        self.network.close().await;
        self.store.close();
        let Counters { blocks_final, steps, inputs, step_micros, .. } = self.counters;
        let step_ms = step_micros / 1000;
        tracing::info!(event = "host_stopped", flushed, blocks_final, steps, inputs, step_ms);
    }
}
