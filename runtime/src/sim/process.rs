//! One node while it runs: its actors and timers, and the effects that wait for its disk.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use spchain_actors::{Admission, Effect, Host, Input, Machine, Node, Role, Timer, Write};
use spchain_proto::{Transfer, Work};

use super::calendar::{Nanos, nanos};
use super::checker;
use super::disk::Cache;
use super::flight::{Answer, Flight, Payload};
use super::{Costs, Starter};

/// The member comes after those whose notes it must have read before it signs.
const ORDER: [Role; 5] = [
    Role::VoteCollector,
    Role::BeaconCommittee,
    Role::CrossShardRouter,
    Role::ShardMember,
    Role::Leader,
];

/// Actors that are still telling each other things after so many passes will never stop.
const MOST_PASSES: usize = 10_000;

/// An actor, and how often it had been restarted. A timer dies with the actor that set it.
#[derive(Clone, Copy)]
pub(super) struct Owner(Role, u32);

/// What a step has made, and what takes effect in order.
pub(super) enum Output {
    Write(Write),
    Effect(Owner, Effect),
    Answer(Payload),
}

/// Room for a step. All nodes use the same, so that it stays in the processor's cache.
#[derive(Default)]
pub(super) struct Desk {
    pub inbox: Vec<Rc<Flight>>,
    /// What was too much about a message of the last step.
    pub excess: Option<String>,
    touched: [bool; 5],
    notes: [Vec<Input>; 5],
    timers: [Vec<Timer>; 5],
    effects: [Vec<Effect>; 5],
    outputs: Vec<Output>,
}

pub(super) struct Process {
    pub busy_until: Nanos,
    /// The first of `timers`, which most steps need not look at otherwise.
    next_timer: Nanos,
    actors: [Option<Box<dyn Machine>>; 5],
    /// Inputs that crossed no link.
    pub local: Vec<(Role, Input)>,
    /// Each with the moment when the processor and the disk are done with it.
    pub held: VecDeque<(Nanos, Output)>,
    pub host: Rc<Host>,
    cache: Rc<Cache>,
    node: Node,
    starter: Option<Starter>,
    restarts: [u32; 5],
    timers: BTreeMap<(Nanos, u64), (Owner, Timer)>,
    timers_set: u64,
    /// When the last sync begins and ends.
    sync: (Nanos, Nanos),
}

impl Process {
    /// The actors start in its first step.
    pub fn new(node: Node, host: Rc<Host>, cache: Rc<Cache>, starter: Option<Starter>) -> Self {
        Self {
            busy_until: 0,
            next_timer: 0,
            actors: Default::default(),
            local: Vec::new(),
            held: VecDeque::new(),
            host,
            cache,
            node,
            starter,
            restarts: [0; 5],
            timers: BTreeMap::new(),
            timers_set: 0,
            sync: (0, 0),
        }
    }

    /// The actor loses its memory and its timers, and starts again in the next step.
    pub fn panic(&mut self, role: Role) {
        self.actors[role as usize] = None;
        self.restarts[role as usize] += 1;
        self.next_timer = 0;
    }

    pub fn set_timer(&mut self, now: Nanos, after: Duration, owner: Owner, timer: Timer) {
        let due = now + nanos(after);
        self.timers_set += 1;
        self.timers.insert((due, self.timers_set), (owner, timer));
        self.next_timer = self.next_timer.min(due);
    }

    /// When there is something to do even if no message comes.
    pub fn next_work(&self) -> Nanos {
        if self.local.is_empty() { self.next_timer } else { 0 }
    }

    /// Handles the desk's inbox and all else that is due. With `crowded`, the node's uplink has
    /// too many transfers to spread already.
    pub fn step(&mut self, now: Nanos, desk: &mut Desk, costs: &Costs, crowded: bool) {
        let clock = Duration::from_nanos(now);
        if self.next_timer <= now {
            self.start_missing_actors(clock, desk);
            self.take_due_timers(now, desk);
        }
        let (messages, mut inbox) = (desk.inbox.len() as u64, std::mem::take(&mut desk.inbox));
        let mut work = self.host.verifier().take_work();
        for flight in inbox.drain(..) {
            match &flight.payload {
                Payload::Message { from, role, message } => {
                    let input = Input::Message { from: *from, message: message.clone() };
                    self.handle(clock, *role, input, desk);
                    let caused = self.host.verifier().take_work();
                    if caused != Work::default() {
                        desk.excess = desk
                            .excess
                            .take()
                            .or_else(|| checker::excess(message, caused, &self.host));
                        work = add(work, caused);
                    }
                }
                Payload::Call { call, transfers, asks_only } => {
                    let answer = match asks_only {
                        true => Answer::Known(transfers.iter().all(|one| self.knows(one))),
                        false => Answer::Admissions(self.admit(transfers, crowded)),
                    };
                    desk.outputs.push(Output::Answer(Payload::Answer { call: *call, answer }));
                    work = add(work, self.host.verifier().take_work());
                }
                Payload::Answer { .. } => {}
            }
        }
        desk.inbox = inbox;
        for (role, input) in std::mem::take(&mut self.local) {
            self.handle(clock, role, input, desk);
        }
        self.settle(clock, desk);
        self.busy_until = now + costs.step(messages, add(work, self.host.verifier().take_work()));
        self.hold(desk, costs);
    }

    fn start_missing_actors(&mut self, clock: Duration, desk: &mut Desk) {
        for role in Role::ALL {
            let effects = &mut desk.effects[role as usize];
            self.actors[role as usize].get_or_insert_with(|| {
                desk.touched[role as usize] = true;
                match &self.starter {
                    Some(start) => start(role, &self.node, clock, effects),
                    None => spchain_actors::start(role, &self.node, clock, effects),
                }
            });
        }
    }

    fn take_due_timers(&mut self, now: Nanos, desk: &mut Desk) {
        while let Some(first) = self.timers.first_entry().filter(|first| first.key().0 <= now) {
            let (Owner(role, restarts), timer) = first.remove();
            if self.restarts[role as usize] == restarts {
                desk.timers[role as usize].push(timer);
                desk.touched[role as usize] = true;
            }
        }
        self.next_timer = self.timers.keys().next().map_or(Nanos::MAX, |(due, _)| *due);
    }

    #[inline]
    fn handle(&mut self, clock: Duration, role: Role, input: Input, desk: &mut Desk) {
        if let Some(actor) = &mut self.actors[role as usize] {
            actor.handle(clock, input, &mut desk.effects[role as usize]);
            desk.touched[role as usize] = true;
        }
    }

    fn admit(&mut self, transfers: &[Transfer], crowded: bool) -> Vec<Admission> {
        if crowded {
            return vec![Admission::Busy; transfers.len()];
        }
        let admissions = self.host.screen(transfers);
        let taken =
            transfers.iter().zip(&admissions).filter(|(_, one)| **one == Admission::Accepted);
        let taken = taken.map(|(transfer, _)| transfer.clone()).collect();
        self.local.push((Role::CrossShardRouter, Input::Submit(taken)));
        admissions
    }

    fn knows(&self, transfer: &Transfer) -> bool {
        let (sender, shards) = (transfer.sender(), self.host.verifier().shards());
        self.host.is_pooled(&transfer.short_id())
            || (self.host.ledger(sender.shard(shards)))
                .is_some_and(|ledger| ledger.state().account(&sender).nonce > transfer.nonce)
    }

    /// Lets each actor that had input act on it, until none has any.
    fn settle(&mut self, clock: Duration, desk: &mut Desk) {
        for _ in 0..MOST_PASSES {
            let Some(role) = ORDER.into_iter().find(|role| desk.touched[*role as usize]) else {
                return;
            };
            let index = role as usize;
            desk.touched[index] = false;
            let Some(actor) = &mut self.actors[index] else { continue };
            let effects = &mut desk.effects[index];
            desk.notes[index].drain(..).for_each(|note| actor.handle(clock, note, effects));
            desk.timers[index]
                .drain(..)
                .for_each(|one| actor.handle(clock, Input::Timer(one), effects));
            actor.settle(clock, effects);
            for effect in effects.drain(..) {
                let (to, input) = match effect {
                    Effect::Tell(to, note) => (to, Input::Note(note)),
                    Effect::Wake(_) => (Role::ShardMember, Input::Wake),
                    effect => {
                        desk.outputs
                            .push(Output::Effect(Owner(role, self.restarts[index]), effect));
                        continue;
                    }
                };
                desk.notes[to as usize].push(input);
                desk.touched[to as usize] = true;
            }
        }
        panic!("the actors of node {} keep each other busy for ever", self.node.id());
    }

    /// One sync covers all writes made before it begins, and the disk does one at a time.
    fn hold(&mut self, desk: &mut Desk, costs: &Costs) {
        let writes = self.cache.take_writes();
        if !writes.is_empty() {
            if self.busy_until > self.sync.0 || self.sync.1 == 0 {
                let begins = self.busy_until.max(self.sync.1);
                self.sync = (begins, begins + costs.sync_ns);
            }
            self.sync.1 += writes.iter().map(stored_bytes).sum::<u64>() * costs.stored_byte_ns;
        }
        if !writes.is_empty() || !desk.outputs.is_empty() {
            let ready = self.busy_until.max(self.sync.1);
            let outputs = writes.into_iter().map(Output::Write).chain(desk.outputs.drain(..));
            self.held.extend(outputs.map(|output| (ready, output)));
        }
    }
}

fn add(one: Work, other: Work) -> Work {
    Work {
        bls_signatures: one.bls_signatures + other.bls_signatures,
        bls_verifications: one.bls_verifications + other.bls_verifications,
        bls_additions: one.bls_additions + other.bls_additions,
        transfer_verifications: one.transfer_verifications + other.transfer_verifications,
        account_updates: one.account_updates + other.account_updates,
        coded_bytes: one.coded_bytes + other.coded_bytes,
    }
}

/// Only blocks are large enough to matter, and their transfers are alike.
fn stored_bytes(write: &Write) -> u64 {
    let Write::Block(block) = write else { return 0 };
    let transfers = &block.body().transfers;
    let each = transfers.first().map_or(0, |one| Transfer::OVERHEAD_BYTES + one.payload.len());
    (transfers.len() * each) as u64
}
