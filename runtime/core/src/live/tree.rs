//! The host's actix actors: a supervisor for each node, and the addresses of their children.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use actix::{Actor, Addr};
use spchain_actors::Role;
use spchain_actors::internal::{
    Address, ChildFailed, Clock, Directive, Kill, NodeSupervisor, StartChild, Step, Stepped,
};
use spchain_proto::NodeId;

use super::watchdog::Pulse;
use crate::host::{Children, Core, LocalClock, Order};
use crate::locking::lock;

pub(super) struct Tree {
    supervisors: Vec<Addr<NodeSupervisor>>,
    children: Children<Address>,
    zero: Instant,
    pulse: Arc<Pulse>,
}

/// For one slice.
struct WatchedClock {
    zero: Instant,
    pulse: Arc<Pulse>,
    local: LocalClock,
    /// While some node is slow: whose each step was, when it began, and how long it took.
    steps: Option<Mutex<Vec<(NodeId, Duration, Duration)>>>,
}

impl Clock for WatchedClock {
    fn begin(&self, actor: (NodeId, Role)) -> Duration {
        self.pulse.begin_step(actor);
        let now = self.zero.elapsed();
        self.steps.iter().for_each(|steps| lock(steps).push((actor.0, now, Duration::ZERO)));
        self.local.read(now)
    }

    fn end(&self) {
        self.pulse.beat();
        if let Some(steps) = &self.steps
            && let Some((_, began, took)) = lock(steps).last_mut()
        {
            *took = self.zero.elapsed() - *began;
        }
    }
}

impl Tree {
    /// Must run inside an actix system. `zero` is that of the actors' time.
    pub fn start(core: &Core, zero: Instant, pulse: Arc<Pulse>) -> Self {
        Self {
            supervisors: core.nodes.iter().map(|node| node.supervisor().start()).collect(),
            children: Children::new(core.nodes.count()),
            zero,
            pulse,
        }
    }

    /// Runs one slice. Each step is one message to an actix actor.
    pub async fn step(&mut self, core: &mut Core, began: Duration) {
        let (mut orders, mut answers) = (Vec::new(), Vec::new());
        let steps = core.has_slow_nodes().then(Mutex::default);
        let (zero, pulse) = (self.zero, self.pulse.clone());
        let clock = Arc::new(WatchedClock { zero, pulse, local: core.clock, steps });
        core.slice(began, &mut orders);
        for order in orders {
            answers.push(((order.actor, order.life), self.send(order, clock.clone()).await));
        }
        for ((actor, life), answer) in answers {
            let stepped = match answer {
                Some(answer) => answer.await,
                None => Stepped::stopped(),
            };
            if let Some(failure) = core.stepped((actor, life), stepped, began) {
                let failed =
                    ChildFailed { role: actor.role, is_fatal: failure.is_fatal, at: began };
                let directive = self.supervisors[actor.place].send(failed).await;
                // Nobody but the host stands above a supervisor that has gone.
                let directive = directive.unwrap_or(Directive::EndHost { restarts: 0 });
                core.obey(actor, failure, directive, began);
            }
        }
        for (node, began, took) in clock.steps.iter().flat_map(|steps| lock(steps).split_off(0)) {
            let place = core.directory.place_of(node);
            place.into_iter().for_each(|place| core.charge(place, took, began + took));
        }
    }

    async fn send(
        &mut self,
        order: Order,
        clock: Arc<dyn Clock>,
    ) -> Option<impl Future<Output = Stepped> + use<>> {
        let slot = self.children.slot(&order);
        if slot.is_none() {
            let started = self.supervisors[order.actor.place].send(StartChild(order.actor.role));
            *slot = Some((order.life, started.await.ok()?));
        }
        let mut mail = Vec::with_capacity(order.mail.len());
        order.mail.read(|delivery| mail.push(delivery.clone()));
        let step = Step { mail, failpoint: order.failpoint, clock };
        slot.as_ref().map(|(_, address)| address.send(step))
    }

    pub fn kill(&self, place: usize) {
        self.supervisors[place].do_send(Kill);
    }
}
