//! One step of one actor, and what becomes of a panic in it.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::Duration;

use spchain_actors::{Effect, Input, Machine, Node, Role};
use spchain_proto::ShardId;

use super::mailbox::Mailbox;
use super::{ActorId, Core};

const INJECTED: &str = "injected panic";

/// Stands in for [`spchain_actors::start`] on a Byzantine node.
pub type Starter = Rc<dyn Fn(Role, &Node, Duration, &mut Vec<Effect>) -> Box<dyn Machine>>;

/// A node that is not honest. It gets no job for its whole host, and its sends are not folded.
#[derive(Clone)]
pub struct Cast {
    pub name: &'static str,
    pub starter: Starter,
    /// If not, no message need be delivered to it.
    pub listens: bool,
}

pub(crate) struct Order {
    pub actor: ActorId,
    pub life: u32,
    pub step: Step,
}

/// Everything that waited for the actor.
pub(crate) struct Step {
    pub(super) mail: Mailbox,
    /// An injected panic: after so many points, and whether at the end of this step at the latest.
    pub(super) failpoint: Option<(u32, bool)>,
}

#[derive(Default)]
pub(crate) struct Stepped {
    pub(super) effects: Vec<Effect>,
    /// After it, the runner must take no other step.
    pub failure: Option<Failure>,
    pub(super) points_left: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Failure {
    pub reason: String,
    /// The shards whose shared state the step had half changed.
    pub rebuilt: Vec<ShardId>,
    /// Rebuilding it panicked too, so no node of the host may go on.
    pub is_fatal: bool,
}

impl Failure {
    pub fn is_injected(&self) -> bool {
        self.reason == INJECTED && !self.is_fatal
    }
}

impl Stepped {
    /// For an actor that has gone without a panic.
    pub fn stopped() -> Self {
        let failure = Failure { reason: "it stopped".into(), ..Failure::default() };
        Self { failure: Some(failure), ..Self::default() }
    }
}

pub fn panic_text(payload: &(dyn Any + Send)) -> Option<&str> {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or(payload.downcast_ref::<&str>().copied())
}

/// One life of one actor.
pub(crate) struct Runner {
    role: Role,
    node: Node,
    starter: Option<Starter>,
    /// Made in the first step, so that a panic while it starts is caught like any other.
    machine: Option<Box<dyn Machine>>,
    blow: fn() -> !,
}

impl Runner {
    /// Its injected panics pass the panic hook by, which would print each.
    pub fn quiet(self) -> Self {
        Self { blow: || resume_unwind(Box::new(INJECTED)), ..self }
    }

    /// `read` is called after each input.
    pub fn step(&mut self, step: Step, now: Duration, read: impl FnMut(&Input)) -> Stepped {
        let mut effects = Vec::new();
        self.node.host().set_fuse(step.failpoint.map(|(points, _)| (points, self.blow)));
        let outcome = catch_unwind(AssertUnwindSafe(|| self.run(step, now, read, &mut effects)));
        let host = self.node.host();
        let points_left = host.set_fuse(None);
        let failure = outcome.err().map(|panic| {
            // A vote of a broken step may lack its record. What it did to the host's shared state
            // has happened, though, and the other nodes and the clients must hear of it.
            effects.retain(|effect| matches!(effect, Effect::Event(_) | Effect::Wake(_)));
            let rebuilt = catch_unwind(AssertUnwindSafe(|| host.recover(&mut effects))).ok();
            Failure {
                reason: panic_text(&*panic).unwrap_or("a panic").to_owned(),
                is_fatal: rebuilt.is_none(),
                rebuilt: rebuilt.unwrap_or_default(),
            }
        });
        Stepped { effects, failure, points_left }
    }

    fn run(
        &mut self,
        Step { mail, failpoint }: Step,
        now: Duration,
        mut read: impl FnMut(&Input),
        effects: &mut Vec<Effect>,
    ) {
        let machine = self.machine.get_or_insert_with(|| {
            let machine = match &self.starter {
                Some(start) => start(self.role, &self.node, now, effects),
                None => spchain_actors::start(self.role, &self.node, now, effects),
            };
            read(&Input::Wake);
            machine
        });
        mail.read(|input| {
            machine.handle(now, input.clone(), effects);
            read(input);
        });
        machine.settle(now, effects);
        if let Some((_, true)) = failpoint {
            (self.blow)();
        }
    }
}

/// What a driver has made of each actor's [`Runner`].
pub(crate) struct Runners<T>(Vec<[Option<(u32, T)>; Role::ALL.len()]>);

impl<T> Runners<T> {
    pub fn new(core: &Core) -> Self {
        Self((0..core.nodes.count()).map(|_| Default::default()).collect())
    }

    /// That of the order's actor. Each of its lives gets a new one.
    pub fn of(&mut self, core: &Core, order: &Order, make: impl FnOnce(Runner) -> T) -> &mut T {
        let ActorId { place, role } = order.actor;
        let slot = &mut self.0[place][role as usize];
        slot.take_if(|(life, _)| *life != order.life);
        let start = || {
            let supervisor = core.nodes.at(place);
            let (node, starter) = (supervisor.node.clone(), supervisor.cast.clone());
            let (starter, blow) = (starter.map(|cast| cast.starter), || panic!("{INJECTED}"));
            (order.life, make(Runner { role, node, starter, machine: None, blow }))
        };
        &mut slot.get_or_insert_with(start).1
    }
}
