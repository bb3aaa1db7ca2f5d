//! The host's actix actors: a supervisor for each node, and the addresses of their children.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, Addr};
use spchain_actors::Role;
use spchain_actors::internal::{
    Address, ChildFailed, Clock, Directive, Kill, NodeSupervisor, StartChild, Step, Stepped,
};
use spchain_proto::NodeId;

use super::watchdog::Pulse;
use crate::host::{Children, Core, Order};

pub(super) struct Tree {
    supervisors: Vec<Addr<NodeSupervisor>>,
    children: Children<Address>,
    clock: Arc<dyn Clock>,
}

struct WatchedClock {
    zero: Instant,
    pulse: Arc<Pulse>,
}

impl Clock for WatchedClock {
    fn begin(&self, actor: (NodeId, Role)) -> Duration {
        self.pulse.begin_step(actor);
        self.zero.elapsed()
    }

    fn end(&self) {
        self.pulse.beat();
    }
}

impl Tree {
    /// Must run inside an actix system. `zero` is that of the actors' time.
    pub fn start(core: &Core, zero: Instant, pulse: Arc<Pulse>) -> Self {
        Self {
            supervisors: core.nodes.iter().map(|node| node.supervisor().start()).collect(),
            children: Children::new(core.nodes.count()),
            clock: Arc::new(WatchedClock { zero, pulse }),
        }
    }

    /// Runs one slice. Each step is one message to an actix actor.
    pub async fn step(&mut self, core: &mut Core, began: Duration) {
        let (mut orders, mut answers) = (Vec::new(), Vec::new());
        core.slice(began, &mut orders);
        for order in orders {
            answers.push(((order.actor, order.life), self.send(order).await));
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
    }

    async fn send(&mut self, order: Order) -> Option<impl Future<Output = Stepped> + use<>> {
        let slot = self.children.slot(&order);
        if slot.is_none() {
            let started = self.supervisors[order.actor.place].send(StartChild(order.actor.role));
            *slot = Some((order.life, started.await.ok()?));
        }
        let mut mail = Vec::with_capacity(order.mail.len());
        order.mail.read(|delivery| mail.push(delivery.clone()));
        let step = Step { mail, failpoint: order.failpoint, clock: self.clock.clone() };
        slot.as_ref().map(|(_, address)| address.send(step))
    }

    pub fn kill(&self, place: usize) {
        self.supervisors[place].do_send(Kill);
    }
}
