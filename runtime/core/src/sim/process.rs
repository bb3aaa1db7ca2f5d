//! One host while it runs: its core, its processor, and the syncs that its disk is busy with.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use spchain_actors::internal::{Child, ChildFailed, Delivery, Failpoint, Mail, NodeSupervisor};
use spchain_actors::{Host, Write};
use spchain_proto::internal::Message;
use spchain_proto::{NodeId, Transfer, Work};

use super::Costs;
use super::calendar::{Nanos, TICK, nanos};
use super::disk::Cache;
use super::flight::{Answer, Flight, Payload};
use crate::fault::Injection;
use crate::host::{Children, Core, Order};

/// Actors that are still busy after so many slices a node within one tick will never stop.
const MOST_SLICES: usize = 10_000;

/// Room for a turn. All hosts use the same, so that it stays in the processor's cache.
#[derive(Default)]
pub(super) struct Desk {
    pub inbox: Vec<Rc<Flight>>,
    orders: Vec<Order>,
}

/// What takes effect when the processor and the disk are done with it.
pub(super) struct Commit {
    pub ready: Nanos,
    pub ticket: u64,
    pub writes: Vec<Write>,
    pub answers: Vec<Payload>,
}

pub(super) struct Process {
    pub core: Core,
    pub busy_until: Nanos,
    pub commits: VecDeque<Commit>,
    pub supervisors: Vec<NodeSupervisor>,
    children: Children<Child>,
    cache: Rc<Cache>,
    answers: Vec<Payload>,
    tickets: u64,
    /// When the last sync begins and ends.
    sync: (Nanos, Nanos),
}

impl Process {
    pub fn new(core: Core, cache: Rc<Cache>) -> Self {
        let supervisors = core.nodes.iter().map(|node| node.supervisor()).collect();
        let children = Children::new(core.nodes.count());
        let (busy_until, commits, answers, tickets, sync) = Default::default();
        Self { core, busy_until, commits, supervisors, children, cache, answers, tickets, sync }
    }

    /// For what is left of the fault's time. A step under way has read the clock already.
    pub fn change_speed(&mut self, mut fault: Injection, nodes: &[NodeId], now: Duration) {
        let now = now.max(Duration::from_nanos(self.busy_until));
        fault.fault.lasts = Some(fault.ends_at().saturating_sub(now));
        // As live, a host may have too many faults in force to take another.
        _ = self.core.inject(fault, (nodes, None), now);
    }

    /// When there is something to do even if no message comes.
    pub fn next_work(&self) -> Nanos {
        if self.core.has_work() { 0 } else { self.core.next_due().map_or(Nanos::MAX, nanos) }
    }

    /// The writes that have not reached the disk, oldest first.
    pub fn unsynced(&mut self) -> Vec<Write> {
        let committed = self.commits.drain(..).flat_map(|commit| commit.writes);
        committed.chain(self.cache.take_writes()).collect()
    }

    /// Takes in the desk's inbox and all that is due, and runs actors until the tick is over. With
    /// `crowded`, the host's uplink has too many transfers to spread already.
    pub fn turn(
        &mut self,
        (now, crowded): (Nanos, bool),
        desk: &mut Desk,
        costs: &Costs,
        read: &mut impl FnMut(NodeId, &Host, &Message, Work),
    ) {
        self.busy_until = now + costs.step(desk.inbox.len() as u64, Work::default());
        let own = [self.core.nodes.at(0).id()];
        desk.inbox.retain(|flight| {
            let Payload::Message { host, from, to, message } = &flight.payload else { return true };
            let to = to.as_deref().unwrap_or(&own);
            self.core.receive((*host, *from, message), to, flight.bytes as usize);
            false
        });
        self.core.ring(Duration::from_nanos(now));
        let end = now - now % TICK + TICK;
        self.run(end, &mut desk.orders, costs, read);
        if !desk.inbox.is_empty() {
            desk.inbox.drain(..).for_each(|flight| self.answer(&flight.payload, crowded));
            self.busy_until += costs.step(0, self.core.host.verifier().take_work());
            self.run(end, &mut desk.orders, costs, read);
        }
        self.core.follow_table();
        if self.core.should_commit(Duration::from_nanos(self.busy_until)) {
            self.commit(costs);
        }
    }

    /// At least one slice, if there is work.
    fn run(
        &mut self,
        end: Nanos,
        orders: &mut Vec<Order>,
        costs: &Costs,
        read: &mut impl FnMut(NodeId, &Host, &Message, Work),
    ) {
        let (host, mut results) = (self.core.host.clone(), Vec::new());
        for _ in 0..MOST_SLICES * self.core.nodes.count() {
            let began = Duration::from_nanos(self.busy_until);
            self.core.slice(began, orders);
            for order in orders.drain(..) {
                let (node, supervisor) = (
                    self.core.nodes.at(order.actor.place).id(),
                    &self.supervisors[order.actor.place],
                );
                let (_, child) = self
                    .children
                    .slot(&order)
                    .get_or_insert_with(|| (order.life, supervisor.child(order.actor.role)));
                let mut spent = 0;
                let mut charge = |delivery: Option<&Delivery<Mail>>| {
                    let checks = host.verifier().checks_for_message();
                    let work = host.verifier().take_work();
                    if work != Work::default() {
                        spent += costs.step(0, work);
                        if let Some(Delivery::Peer { message, .. }) = delivery {
                            read(node, &host, message, checks);
                        }
                    }
                };
                let failpoint = order.failpoint.map(|one| Failpoint { is_quiet: true, ..one });
                let now = self.core.clock.read(Duration::from_nanos(self.busy_until));
                let stepped = child.step((now, failpoint), |deliver| {
                    // What the actor did to start is no message's doing.
                    charge(None);
                    order.mail.read(|delivery| {
                        deliver(delivery);
                        charge(Some(delivery));
                    });
                });
                spent += costs.step(0, host.verifier().take_work());
                self.busy_until += spent;
                let [took, now] = [spent, self.busy_until].map(Duration::from_nanos);
                self.core.charge(order.actor.place, took, now);
                // A supervisor would hide the bug that the run is there to find.
                if let Some(failure) = stepped.failure.as_ref().filter(|one| !one.is_injected()) {
                    std::panic::resume_unwind(Box::new(failure.reason.clone()));
                }
                results.push(((order.actor, order.life), stepped));
            }
            for ((actor, life), stepped) in results.drain(..) {
                if let Some(failure) = self.core.stepped((actor, life), stepped, began) {
                    let failed =
                        ChildFailed { role: actor.role, is_fatal: failure.is_fatal, at: began };
                    let directive = self.supervisors[actor.place].on_failure(failed);
                    self.core.obey(actor, failure, directive, began);
                }
            }
            if !self.core.has_work() || self.core.has_escalated() || self.busy_until >= end {
                return;
            }
        }
        panic!("the actors of host {} keep each other busy for ever", self.core.directory.own);
    }

    fn answer(&mut self, call: &Payload, crowded: bool) {
        let Payload::Call { call, transfers, asks_only } = call else { return };
        let answer = match asks_only {
            true => Answer::Known(transfers.iter().all(|one| knows(&self.core.host, one))),
            false => Answer::Admissions(self.core.submit(transfers, crowded, |_, _, _| {})),
        };
        self.answers.push(Payload::Answer { call: *call, answer });
    }

    /// One sync covers all writes made before it begins, and the disk does one at a time.
    fn commit(&mut self, costs: &Costs) {
        let (writes, answers) = (self.cache.take_writes(), std::mem::take(&mut self.answers));
        if !writes.is_empty() {
            if self.busy_until > self.sync.0 || self.sync.1 == 0 {
                let begins = self.busy_until.max(self.sync.1);
                self.sync = (begins, begins + costs.sync_ns);
            }
            self.sync.1 += writes.iter().map(stored_bytes).sum::<u64>() * costs.stored_byte_ns;
        }
        self.tickets += 1;
        if self.core.seal(self.tickets) || !writes.is_empty() || !answers.is_empty() {
            let ready = self.busy_until.max(self.sync.1);
            self.commits.push_back(Commit { ready, ticket: self.tickets, writes, answers });
        }
    }
}

fn knows(host: &Host, transfer: &Transfer) -> bool {
    let (sender, shards) = (transfer.sender(), host.verifier().shards());
    host.is_pooled(&transfer.short_id())
        || (host.ledger(sender.shard(shards)))
            .is_some_and(|ledger| ledger.state().account(&sender).nonce > transfer.nonce)
}

/// Only blocks are large enough to matter, and their transfers are alike.
fn stored_bytes(write: &Write) -> u64 {
    let Write::Block(block) = write else { return 0 };
    let transfers = &block.body().transfers;
    let each = transfers.first().map_or(0, |one| Transfer::OVERHEAD_BYTES + one.payload.len());
    (transfers.len() * each) as u64
}
