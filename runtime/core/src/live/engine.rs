//! The loop on the actor thread: it gives the [`Core`] its time, its disk and its network.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spchain_actors::Event;
use spchain_proto::wire::{self, Envelope};
use spchain_proto::{Final, HostId, Lane, ShardId};
use tokio::sync::{Notify, broadcast, mpsc, watch};

use super::events::Reporter;
use super::first_start::FirstStart;
use super::frames::{Framer, encode_repair, net_lane};
use super::handle::Command;
use super::health::Health;
use super::home::Home;
use super::identity::Identity;
use super::intake::{Arrival, Decoded};
use super::lateness::Lateness;
use super::repair::{self, Mender};
use super::tree::Tree;
use super::watchdog::Pulse;
use super::{Exit, HostStatus, Waiting, limits};
use crate::host::{Core, Counters, Notice, Output};
use crate::net::{Network, Peer, PeerState, PeerStatus};
use crate::store::journal::{DiskFault, DiskSwitch};
use crate::store::{DiskStore, Ticket};
use crate::units::Bandwidth;

/// The engine's ends of its channels.
pub(super) struct Wires {
    pub commands: mpsc::Receiver<Command>,
    pub arrivals: mpsc::UnboundedReceiver<Arrival>,
    pub status: watch::Sender<(Arc<HostStatus>, Arc<Health>)>,
    pub stop: Arc<Notify>,
}

pub(super) struct Engine {
    pub core: Core,
    pub tree: Tree,
    pub pulse: Arc<Pulse>,
    pub clock: Instant,
    pub started_at_ms: u64,
    pub finals: broadcast::Sender<Arc<Final>>,

    pub home: Home,
    pub store: Rc<DiskStore>,
    /// The save of the ledgers that was last seen under way, and how often.
    pub save: (Option<u64>, u32),
    pub identity: Arc<Identity>,
    pub first_start: FirstStart,
    pub mender: Mender,
    /// A store that lacks something keeps the actors from their first step, at most until then.
    pub mends_until: Option<Duration>,
    /// Whether this start found the records of votes lost.
    pub amnesia: bool,
    pub is_vouched: bool,
    /// By shard: the last report of a node that lost its record of votes and cannot pass its fence.
    pub stalls: BTreeMap<ShardId, Waiting>,
    pub disk_failure: Option<Arc<str>>,
    pub disk_switch: DiskSwitch,
    pub disk_broken_until: Option<Duration>,

    pub network: Network,
    pub framer: Framer,
    /// When a message of each peer last got through.
    pub heard: BTreeMap<HostId, Instant>,
    pub lateness: Lateness,
    /// Addresses that replace the member table's.
    pub addresses: BTreeMap<HostId, String>,
    pub uplink: Option<Bandwidth>,
    pub address_failure: watch::Receiver<Option<String>>,
    /// Until then, or until all peers are connected, nothing is released: a first round that began
    /// without them would only be skipped.
    pub awaits_peers_until: Option<Duration>,
    pub first_wait: Duration,

    pub reporter: Reporter,
    pub count_acts: Box<dyn Fn() -> u64>,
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
            self.pulse.beat();
            self.disk_failure = durability.borrow_and_update().failure.clone();
            self.advance_first_start();
            self.core.stand_still(self.disk_failure.is_some(), self.now());
            self.take_in(&mut wires);
            self.mend();
            if self.may_step() {
                self.step_slice().await;
            }
            if self.core.has_escalated() {
                break Exit::Escalated;
            }
            if self.core.follow_table() {
                self.readdress(BTreeMap::new());
            }
            if !self.may_step() || self.core.should_commit(self.now()) {
                self.commit();
            }
            self.release();
            if self.now() >= status_due {
                if self.is_store_lost() {
                    break Exit::Escalated;
                }
                self.check_peers();
                self.probe_peers();
                wires.status.send_replace(self.report());
                status_due = self.now() + limits::STATUS_INTERVAL;
            }
            if self.may_step() && self.core.has_work() {
                match stop.as_mut().enable() {
                    true => break Exit::Stopped,
                    false => continue,
                }
            }
            let turn = self.mender.wants_a_turn(&self.store).then(|| self.now() + repair::TURN);
            let due = self.core.next_due().into_iter().chain(turn).fold(status_due, Ord::min);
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

    pub fn report(&self) -> (Arc<HostStatus>, Arc<Health>) {
        let status = self.status();
        let health = self.health(&status);
        (status.into(), health.into())
    }

    fn is_store_lost(&mut self) -> bool {
        if self.home.is_gone() {
            tracing::error!(event = "folder_lost", path = %self.home.path.display());
            // What has its path now is somebody else's.
            self.disk_switch.set(Some(DiskFault::Failing));
            return true;
        }
        let (now, (before, times)) = (self.store.save_under_way(), self.save);
        self.save = (now, if now.is_some() && now == before { times + 1 } else { 0 });
        let has_hung = self.save.1 > limits::SAVE_STATUSES || self.store.has_lost_a_thread();
        if has_hung {
            tracing::error!(event = "store_stuck");
        }
        has_hung
    }

    fn may_step(&self) -> bool {
        self.first_start == FirstStart::Over
            && self.disk_failure.is_none()
            && self.mends_until.is_none()
    }

    fn mend(&mut self) {
        let (host, store, now) = (&*self.core.host, &*self.store, self.now());
        let peers = || {
            let all = self.core.directory.table().hosts().iter().map(|peer| peer.id);
            all.filter(|peer| self.network.is_connected(peer.0)).collect()
        };
        for (peer, message) in self.mender.step((host, store), peers, now) {
            self.network.send(peer.0, net_lane(Lane::Bulk), encode_repair(&message));
        }
    }

    /// Lets the first pass of the mender go before the actors, whose first step replays the store.
    fn is_mended_enough(&mut self) -> bool {
        let (now, Some(until)) = (self.now(), self.mends_until) else { return true };
        if !self.mender.has_begun() {
            self.mender.begin_pass(&self.store, now);
            self.mends_until = Some(now + repair::HOLD);
            return false;
        } else if self.mender.is_busy(&self.store) && now < until {
            return false;
        }
        self.store.rewind(|shard| self.core.host.verifier().genesis_ledger(shard));
        self.mends_until = None;
        true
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
        self.core.ring(now);
        self.carry_out();
    }

    /// A client's question that panics is logged by the hook, and must not take the nodes with it.
    fn obey(&mut self, command: Command) {
        let _ = catch_unwind(AssertUnwindSafe(|| command(self)));
    }

    fn receive(&mut self, arrival: Arrival) {
        for Decoded { host, envelopes, repair, probe } in arrival.frames {
            if let Some(probe) = probe {
                self.receive_probe(host, probe);
            }
            if let Some(message) = repair {
                let now = self.now();
                self.mender.receive(host, message, (&self.core.host, &self.store), now);
            }
            let (lost_before, mut copies) = (self.core.counters.messages_lost, 0);
            match envelopes {
                Ok(all) => all.into_iter().for_each(|(Envelope { from, to, message }, bytes)| {
                    self.core.receive((host, from, &message.into()), &to, bytes);
                    copies += to.len() as u64;
                }),
                Err(reason) => self.core.refuse(host, &reason.to_string()),
            }
            if self.core.counters.messages_lost - lost_before < copies {
                self.heard.insert(host, Instant::now());
            }
        }
    }

    async fn step_slice(&mut self) {
        let began = self.now();
        self.tree.step(&mut self.core, began).await;
        self.core.counters.step_micros += (self.now() - began).as_micros() as u64;
    }

    fn commit(&mut self) -> Ticket {
        let ticket = self.store.commit();
        self.core.seal(ticket.0);
        ticket
    }

    fn release(&mut self) {
        if self.awaits_peers_until.is_none() {
            let now = self.now();
            self.core.release(|ticket| self.store.is_durable(Ticket(ticket)), now);
        }
        self.carry_out();
        self.core.start_timers(self.now());
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.core.take_output() {
            match output {
                Output::Carry { from, to, message, .. } => {
                    let encoded = wire::encode(&message);
                    for (host, to) in self.core.directory.elsewhere(to.nodes()) {
                        self.framer.add(host, message.lane(), from, &to, &encoded);
                    }
                }
                Output::Event { node, role, event } => {
                    self.note_stall(node, &event);
                    self.reporter.report(node, role, &event, &mut self.core.counters);
                    if let Event::Final(done) = event {
                        // Fails only if nobody listens.
                        let _ = self.finals.send(done);
                    }
                }
                Output::Notice(notice) => {
                    if let Notice::FaultEnded(_) = notice {
                        self.heal_disk();
                    }
                    self.reporter.notice(notice);
                }
                Output::Killed { place } => self.tree.kill(place),
                Output::Spoke { .. } => {}
            }
        }
        for (lane, host, frame) in self.framer.take() {
            // The transport counts what it drops, and the protocol asks again for what it needs.
            self.network.send(host.0, net_lane(lane), frame);
        }
    }

    pub fn readdress(&mut self, addresses: BTreeMap<HostId, String>) {
        self.addresses.extend(addresses);
        self.network.set_peers(peers(&self.core, &self.addresses));
    }

    fn check_peers(&mut self) {
        let Some(deadline) =
            self.awaits_peers_until.filter(|_| self.first_start == FirstStart::Over)
        else {
            return;
        };
        let mut missing = self.network.peer_status();
        missing.retain(|peer| {
            let has_members =
                self.core.directory.table().members().any(|one| one.host.0 == peer.id);
            has_members && !matches!(peer.state, PeerState::Connected { .. })
        });
        // A resync would pass by a peer that is there, and whose turn to be dialled has not come.
        let is_untried = |peer: &PeerStatus| peer.state == PeerState::Connecting;
        let deadline = if missing.iter().any(is_untried) { self.first_wait } else { deadline };
        if (missing.is_empty() || self.now() >= deadline) && self.is_mended_enough() {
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
        wires.status.send_replace(self.report());
        self.network.close().await;
        self.store.close();
        let Counters { blocks_final, steps, inputs, step_micros, .. } = self.core.counters;
        let step_ms = step_micros / 1000;
        tracing::info!(event = "host_stopped", flushed, blocks_final, steps, inputs, step_ms);
    }
}

pub(super) fn peers(core: &Core, addresses: &BTreeMap<HostId, String>) -> Vec<Peer> {
    let hosts = core.directory.table().hosts().iter();
    hosts
        .map(|host| Peer {
            id: host.id.0,
            key: host.key.0,
            address: addresses.get(&host.id).unwrap_or(&host.address).clone(),
        })
        .collect()
}
