//! One node: its five actors, and the rules by which they are restarted.

use std::rc::Rc;
use std::time::Duration;

use actix::{Actor, Addr};
use spchain_actors::{Node, Role};
use spchain_proto::NodeId;

use super::NodeState;
use super::mailbox::Mailbox;
use super::shell::Shell;
use crate::byzantine::{Behaviour, Coalition};

/// How many failures are borne within a window, and the first pause, which doubles with each.
struct Policy {
    restarts: usize,
    window: Duration,
    first_pause: Duration,
}

/// The window spans several heights of the largest cluster, so a panic at every height escalates.
const ACTOR: Policy =
    Policy { restarts: 3, window: Duration::from_secs(60), first_pause: Duration::from_millis(20) };
const NODE: Policy = Policy {
    restarts: 2,
    window: Duration::from_secs(300),
    first_pause: Duration::from_millis(500),
};

#[derive(Default)]
struct Failures(Vec<Duration>);

impl Failures {
    /// The pause before the restart, or `None` if this failure is one too many.
    fn add(&mut self, now: Duration, policy: &Policy) -> Option<Duration> {
        self.0.retain(|failed| now - *failed < policy.window);
        let earlier = self.0.len();
        self.0.push(now);
        (earlier < policy.restarts).then(|| policy.first_pause * (1 << earlier))
    }
}

pub(super) enum Verdict {
    /// Call [`Supervisor::attend`] at this time.
    RestartAt(Duration),
    EndHost,
}

#[derive(Default)]
pub(super) struct Child {
    pub shell: Option<Addr<Shell>>,
    pub mailbox: Mailbox,
    /// Whether it stands in the queue of actors that have something to do.
    pub queued: bool,
    /// Rises whenever it stops, which voids its timers.
    pub life: u32,
    restart_at: Duration,
    failures: Failures,
    restarts: u64,
}

impl Child {
    fn stop(&mut self) {
        self.shell = None;
        self.life = self.life.wrapping_add(1);
        self.mailbox.timers.clear();
    }
}

pub(super) struct Supervisor {
    node: Node,
    coalition: Rc<Coalition>,
    behaviour: Option<Behaviour>,
    pub children: [Child; Role::ALL.len()],
    down_until: Option<Duration>,
    paused_until: Option<Duration>,
    failures: Failures,
    restarts: u64,
}

impl Supervisor {
    /// Must be called on the actor thread, within its actix system.
    pub fn start(node: Node, coalition: Rc<Coalition>, behaviour: Option<Behaviour>) -> Self {
        let mut supervisor = Self {
            node,
            coalition,
            behaviour,
            children: Default::default(),
            down_until: None,
            paused_until: None,
            failures: Failures::default(),
            restarts: 0,
        };
        Role::ALL.into_iter().for_each(|role| supervisor.start_child(role));
        supervisor
    }

    fn start_child(&mut self, role: Role) {
        let shell = Shell::new(role, self.node.clone(), self.coalition.clone());
        self.children[role as usize].shell = Some(shell.start());
    }

    pub fn id(&self) -> NodeId {
        self.node.id()
    }

    pub fn behaviour(&self) -> Option<Behaviour> {
        self.behaviour
    }

    pub fn is_honest(&self) -> bool {
        self.behaviour.is_none()
    }

    pub fn is_down(&self) -> bool {
        self.down_until.is_some()
    }

    pub fn can_step(&self, role: Role) -> bool {
        self.paused_until.is_none() && self.children[role as usize].shell.is_some()
    }

    pub fn state(&self) -> NodeState {
        if self.is_down() {
            NodeState::Down
        } else if self.paused_until.is_some() {
            NodeState::Paused
        } else if self.children.iter().any(|child| child.shell.is_none()) {
            NodeState::Restarting
        } else {
            NodeState::Running
        }
    }

    /// Those of the node, and those of each actor alone.
    pub fn restarts(&self) -> (u64, [u64; Role::ALL.len()]) {
        (self.restarts, self.children.each_ref().map(|child| child.restarts))
    }

    /// An actor has panicked or stopped. Its mail waits for its successor.
    pub fn on_failure(&mut self, role: Role, reason: &str, now: Duration) -> Verdict {
        let (node, actor) = (self.id().0, role.name());
        tracing::error!(event = "actor_failed", node, actor, reason);
        let child = &mut self.children[role as usize];
        child.stop();
        if let Some(pause) = child.failures.add(now, &ACTOR) {
            child.restart_at = now + pause;
            return Verdict::RestartAt(child.restart_at);
        }
        let Some(pause) = self.failures.add(now, &NODE) else {
            tracing::error!(event = "host_escalated", node, actor, restarts = NODE.restarts);
            return Verdict::EndHost;
        };
        let pause_ms = pause.as_millis() as u64;
        tracing::error!(event = "node_escalated", node, actor, restarts = ACTOR.restarts, pause_ms);
        Verdict::RestartAt(self.kill(now, Some(pause)))
    }

    /// Stops all five actors and drops their mail. Returns when to call [`Self::attend`].
    pub fn kill(&mut self, now: Duration, lasts: Option<Duration>) -> Duration {
        let until = now + lasts.unwrap_or(NODE.first_pause);
        self.down_until = self.down_until.max(Some(until));
        for child in &mut self.children {
            child.stop();
            child.mailbox = Mailbox::default();
            child.failures = Failures::default();
        }
        until
    }

    pub fn pause(&mut self, until: Duration) {
        self.paused_until = self.paused_until.max(Some(until));
    }

    /// Restarts or resumes whatever has waited long enough.
    pub fn attend(&mut self, now: Duration) {
        let node = self.id().0;
        self.paused_until.take_if(|until| *until <= now);
        if self.down_until.take_if(|until| *until <= now).is_some() {
            self.restarts += 1;
            Role::ALL.into_iter().for_each(|role| self.start_child(role));
            tracing::info!(event = "node_restarted", node, restarts = self.restarts);
        }
        for role in Role::ALL {
            let child = &mut self.children[role as usize];
            if self.down_until.is_none() && child.shell.is_none() && child.restart_at <= now {
                child.restarts += 1;
                let restarts = child.restarts;
                self.start_child(role);
                tracing::info!(event = "actor_restarted", node, actor = role.name(), restarts);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_and_old_failures_are_forgotten() {
        let mut failures = Failures::default();
        let pauses = [0, 1, 2, 3, 62, 200]
            .map(|at| failures.add(Duration::from_secs(at), &ACTOR).map(|one| one.as_millis()));
        assert_eq!(pauses, [Some(20), Some(40), Some(80), None, Some(40), Some(20)]);
    }
}
