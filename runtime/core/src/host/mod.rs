//! What a host decides: mailboxes and their bounds, the order of steps, pauses and restarts,
//! store-then-send, folding, and what a fault does. It keeps the contract of [`spchain_actors`].
//!
//! It has no I/O and no clock. A driver goes round these calls, each with the time:
//!
//! 1. [`Core::receive`] and [`Core::submit`] for what has arrived, and then [`Core::ring`].
//! 2. [`Core::slice`], an actor's step for each order by [`Core::clock`], and [`Core::stepped`] with each
//!    result. A failure goes to the node's supervisor, and its directive to [`Core::obey`].
//! 3. If [`Core::should_commit`]: a sync of the store, and [`Core::seal`] with its ticket.
//! 4. [`Core::release`], [`Core::take_output`] until there is none, and [`Core::start_timers`].

mod agenda;
mod bearable;
mod bulk;
mod clients;
mod delivery;
mod directory;
mod faults;
mod hosted;
pub(crate) mod limits;
mod links;
mod mailbox;
mod nodes;
mod order;
mod report;
mod room;
mod speed;
mod target;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use agenda::Agenda;
use bulk::Bulk;
use delivery::Coalescer;
use directory::Directory;
pub(crate) use directory::Homes;
pub use links::{Links, Passage};

use hosted::Hosted;
use nodes::Nodes;
pub use order::Cast;
pub(crate) use order::{ActorId, Children, Order};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
pub(crate) use report::Output;
pub use report::{Counters, NodeState, Notice};
use room::{Letter, Room};
use spchain_actors::internal::{Directive, Effect, Failure, Linked, Stepped};
pub use spchain_actors::internal::{Starter, panic_text};
use spchain_actors::{Event, Host, Node, Role, Timer};
use spchain_proto::{HostId, NodeId, NodeKey};
pub(crate) use speed::LocalClock;
use speed::Speed;
pub use target::ClusterView;

use crate::fault::Injection;
use crate::units::Latency;

enum Alarm {
    Timer {
        actor: ActorId,
        life: u32,
        timer: Timer,
    },
    /// A delayed message.
    Deliver {
        to: Arc<[NodeId]>,
        letter: Rc<Letter>,
        sent: Duration,
    },
    /// The node at this place has something to restart or resume.
    Attend(usize),
    Heal(Box<Injection>),
    /// A slice is due, or overdue.
    Bulk,
}

/// Effects that wait for the disk, oldest first.
#[derive(Default)]
struct Held {
    effects: VecDeque<(ActorId, u32, Effect)>,
    /// Each ticket covers so many more of them.
    tickets: VecDeque<(u64, usize)>,
    /// Those that no ticket covers yet, and since when the first has waited.
    uncovered: usize,
    since: Option<Duration>,
    /// Released, and not started yet.
    timers: Vec<(Duration, Alarm)>,
}

pub(crate) struct Core {
    pub host: Rc<Host>,
    pub nodes: Nodes,
    pub directory: Directory,
    pub room: Room,
    pub links: Links,
    pub counters: Counters,
    /// Added to every message between two of its own nodes.
    pub latency: Option<Latency>,
    /// Whether its driver wants [`Output::Spoke`].
    pub is_watched: bool,
    /// An injected panic strikes at one of so many next points of its actor's steps, and at the end
    /// of a step if none comes within this time.
    pub failpoint: (u32, Duration),
    pub clock: LocalClock,
    speeds: Vec<Speed>,
    agenda: Agenda<Alarm>,
    bulk: Bulk,
    held: Held,
    outputs: VecDeque<Output>,
    random: ChaCha8Rng,
    turn: usize,
    /// Room for the places of one message's recipients.
    places: Vec<usize>,
    has_escalated: bool,
    stands_still: bool,
}

impl Core {
    /// A node with no [`Cast`] is honest. All actors start in their first steps.
    pub fn new(
        (id, host): (HostId, Rc<Host>),
        nodes: impl IntoIterator<Item = (NodeId, NodeKey, Option<Cast>)>,
        homes: Homes,
        seed: u64,
    ) -> Self {
        let host_node = |(node, key, cast)| Hosted::new(Node::new(&host, node, key), cast);
        let nodes: Vec<_> = nodes.into_iter().map(host_node).collect();
        let honest = nodes.iter().filter(|one| one.is_honest() && nodes.len() > 1);
        honest.for_each(|one| host.sign_votes_for(&one.node));
        let (table, ids) = (host.tables().latest().clone(), nodes.iter().map(Hosted::id));
        Self {
            room: Room::new(id, table.hosts().len()),
            directory: Directory::new(id, ids.collect(), homes, table),
            nodes: Nodes::new(nodes),
            host,
            links: Links::default(),
            counters: Counters::default(),
            latency: None,
            is_watched: false,
            failpoint: limits::FAILPOINT,
            clock: LocalClock::TRUE,
            speeds: Vec::new(),
            agenda: Agenda::new(),
            bulk: Bulk::default(),
            held: Held::default(),
            outputs: VecDeque::new(),
            random: ChaCha8Rng::seed_from_u64(seed),
            turn: 0,
            places: Vec::new(),
            has_escalated: false,
            stands_still: false,
        }
    }

    /// Whether restarting a node did not help, so that the host must end.
    pub fn has_escalated(&self) -> bool {
        self.has_escalated
    }

    /// Whether the driver gives no steps for now, as on a failing disk.
    pub fn stand_still(&mut self, still: bool, now: Duration) {
        if std::mem::replace(&mut self.stands_still, still) && !still {
            self.attend_all(now);
        }
    }

    /// When steps begin again, so that a member which has lost mail meanwhile starts anew.
    fn attend_all(&mut self, now: Duration) {
        (0..self.nodes.count()).for_each(|place| self.nodes.attend(place, now, &mut self.outputs));
    }

    /// Whether an actor has mail, and the disk is not too far behind.
    pub fn has_work(&self) -> bool {
        !self.nodes.is_dry() && !self.awaits_disk()
    }

    fn awaits_disk(&self) -> bool {
        self.held.effects.len() >= limits::UNSYNCED_EFFECTS
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.agenda.next_due()
    }

    pub fn take_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn notice(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }

    /// Does all that is due. Whatever arrived before `now` must have been received.
    pub fn ring(&mut self, now: Duration) {
        while let Some(alarm) = self.agenda.pop_due(now) {
            match alarm {
                Alarm::Timer { actor, life, timer } => {
                    if self.nodes.life(actor) == life
                        && let Some(mailbox) = self.nodes.mailbox(actor)
                    {
                        mailbox.timers.push(timer);
                    }
                }
                Alarm::Deliver { to, letter, sent } => self.deliver_late(to, letter, sent),
                Alarm::Attend(place) => self.nodes.attend(place, now, &mut self.outputs),
                Alarm::Heal(fault) => {
                    self.links.heal(now);
                    self.follow_speeds(now);
                    self.notice(Notice::FaultEnded(fault));
                }
                Alarm::Bulk => {}
            }
        }
        self.tend_bulk(now);
    }

    /// The next steps. Run them in order, and hand in all results before any other call.
    pub fn slice(&mut self, now: Duration, orders: &mut Vec<Order>) {
        while orders.len() < limits::SLICE_STEPS
            && self.has_work()
            && let Some(order) = self.nodes.next_step(now)
        {
            self.counters.inputs += order.mail.len() as u64;
            self.counters.steps += 1;
            orders.push(order);
        }
    }

    /// `now` is when the slice began. Returns a failure that the node's supervisor must judge.
    #[must_use]
    pub fn stepped(
        &mut self,
        (actor, life): (ActorId, u32),
        stepped: Stepped,
        now: Duration,
    ) -> Option<Failure> {
        let Stepped { effects, failure, points_left } = stepped;
        effects.into_iter().for_each(|effect| self.collect(actor, life, effect));
        if self.held.uncovered > 0 {
            self.held.since.get_or_insert(now);
        }
        // An actor whose node went down earlier in this slice is being restarted already.
        let is_alive = self.nodes.life(actor) == life;
        if let Some(points) = points_left.filter(|_| is_alive) {
            self.nodes.at_mut(actor.place).count_down_failpoint(actor.role, points);
        }
        failure.filter(|one| is_alive || one.is_fatal)
    }

    pub fn obey(&mut self, actor: ActorId, failure: Failure, directive: Directive, now: Duration) {
        self.counters.actor_failures += 1;
        let node = self.nodes.at_mut(actor.place);
        match node.obey((actor.role, failure), directive, now, &mut self.outputs) {
            Some(due) => self.agenda.add(due, Alarm::Attend(actor.place)),
            None => self.has_escalated = true,
        }
    }

    /// Carries out what stays inside the host, and holds the rest until the disk has caught up.
    fn collect(&mut self, actor: ActorId, life: u32, effect: Effect) {
        match effect {
            Effect::Tell(note) => {
                if let Some(mailbox) = self.nodes.mailbox(ActorId { role: note.role(), ..actor }) {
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
            // Nobody hears of a vote or a block that a crash could take back.
            Effect::Send { .. }
            | Effect::Timer { .. }
            | Effect::Event(Event::Final(_) | Event::Voted(_) | Event::Proposed { .. }) => {
                self.held.effects.push_back((actor, life, effect));
                self.held.uncovered += 1;
            }
            Effect::Event(event) => self.report(actor, event),
        }
    }

    fn report(&mut self, ActorId { place, role }: ActorId, event: Event) {
        self.outputs.push_back(Output::Event { node: self.nodes.at(place).id(), role, event });
    }

    /// Returns whether the host has a new member table.
    pub fn follow_table(&mut self) -> bool {
        let tables = self.host.tables();
        let is_new = tables.latest().epoch != self.directory.epoch();
        if is_new {
            self.room.divide_among(tables.latest().hosts().len());
            self.directory.follow(tables.latest().clone());
        }
        is_new
    }

    /// One sync covers all nodes. It waits until the actors have run dry, so that their sends
    /// fold, but not for long.
    pub fn should_commit(&self, now: Duration) -> bool {
        let delta = Duration::from_millis(self.host.verifier().params().delta_ms().into());
        let hold = || (delta / limits::HOLDS_PER_DELTA).min(limits::LONGEST_HOLD);
        !self.has_work() || self.held.since.is_some_and(|since| now >= since + hold())
    }

    /// The ticket stands for all writes so far. Returns whether any effect waits for it.
    pub fn seal(&mut self, ticket: u64) -> bool {
        let count = std::mem::take(&mut self.held.uncovered);
        self.held.since = None;
        self.held.tickets.extend((count > 0).then_some((ticket, count)));
        count > 0
    }

    /// Carries out the effects whose writes are durable.
    pub fn release(&mut self, is_durable: impl Fn(u64) -> bool, now: Duration) {
        let mut count = 0;
        while let Some((_, more)) = self.held.tickets.pop_front_if(|first| is_durable(first.0)) {
            count += more;
        }
        if count > 0 && self.awaits_disk() {
            self.attend_all(now);
        }
        let mut sends = Coalescer::default();
        for _ in 0..count {
            let Some((actor, life, effect)) = self.held.effects.pop_front() else { break };
            match effect {
                Effect::Send { to, message } => {
                    let node = self.nodes.at(actor.place);
                    let (from, folds) = (node.id(), node.is_honest() && self.nodes.count() > 1);
                    if self.is_watched {
                        // Whoever watches sees each node's own signature.
                        let (to, mut message) = (to.clone(), message.clone());
                        if folds {
                            self.host.verifier().uncounted(|| self.host.sign(&mut message));
                        }
                        self.outputs.push_back(Output::Spoke { from, to, message });
                    }
                    let class = self.links.class(from).filter(|_| folds);
                    self.counters.messages_absorbed +=
                        u64::from(sends.add(from, class, to, message));
                }
                Effect::Timer { after, timer } => {
                    self.held.timers.push((after, Alarm::Timer { actor, life, timer }));
                }
                Effect::Event(event) => self.report(actor, event),
                Effect::Tell(..) | Effect::Wake(_) => unreachable!("these are never held"),
            }
        }
        for mut send in sends.sends {
            if self.directory.place_of(send.from).is_some_and(|at| self.nodes.at(at).is_honest()) {
                self.host.sign(&mut send.message);
            }
            self.offer(&mut send, now);
            self.send(send, now);
        }
    }

    /// Timers count from when the sends before them have left. Equal ones ring together, and so fold.
    pub fn start_timers(&mut self, now: Duration) {
        for (after, alarm) in self.held.timers.drain(..) {
            self.agenda.add(now + self.clock.time_for(after), alarm);
        }
    }
}
