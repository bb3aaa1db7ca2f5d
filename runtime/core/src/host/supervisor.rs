//! One node: its five actors, and the rules by which they are restarted.

use std::collections::VecDeque;
use std::time::Duration;

use spchain_actors::{Node, Role};
use spchain_proto::NodeId;

use super::mailbox::Mailbox;
use super::{Cast, Failure, NodeState, Notice, Output};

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
    pub mailbox: Mailbox,
    /// Whether it stands in the queue of actors that have something to do.
    pub queued: bool,
    /// Rises whenever it stops, which voids its timers.
    pub life: u32,
    /// Set while it is stopped.
    restart_at: Option<Duration>,
    /// Injected panics that are still to come; for the next, its points and its deadline.
    panics: u32,
    failpoint: (u32, Duration),
    failures: Failures,
    restarts: u64,
}

impl Child {
    fn stop(&mut self, until: Duration) {
        self.restart_at = Some(until);
        self.renew();
    }

    fn renew(&mut self) {
        self.life = self.life.wrapping_add(1);
        self.mailbox.timers.clear();
    }

    /// A panic does not wait while another is behind it.
    pub fn failpoint(&self, now: Duration) -> Option<(u32, bool)> {
        (self.panics > 0).then_some((self.failpoint.0, self.panics > 1 || now >= self.failpoint.1))
    }
}

pub(crate) struct Supervisor {
    pub(super) children: [Child; Role::ALL.len()],
    pub(super) node: Node,
    pub cast: Option<Cast>,
    down_until: Option<Duration>,
    paused_until: Option<Duration>,
    /// Its member has lost consensus mail while it stood still.
    pub(super) has_lost_mail: bool,
    failures: Failures,
    restarts: u64,
}

impl Supervisor {
    pub(super) fn new(node: Node, cast: Option<Cast>) -> Self {
        let (children, down_until, paused_until, failures) = Default::default();
        Self {
            children,
            node,
            cast,
            down_until,
            paused_until,
            has_lost_mail: false,
            failures,
            restarts: 0,
        }
    }

    pub fn id(&self) -> NodeId {
        self.node.id()
    }

    pub fn is_honest(&self) -> bool {
        self.cast.is_none()
    }

    pub fn is_down(&self) -> bool {
        self.down_until.is_some()
    }

    pub fn can_step(&self, role: Role) -> bool {
        self.paused_until.is_none() && self.children[role as usize].restart_at.is_none()
    }

    pub fn state(&self) -> NodeState {
        if self.is_down() {
            NodeState::Down
        } else if self.paused_until.is_some() {
            NodeState::Paused
        } else if self.children.iter().any(|child| child.restart_at.is_some()) {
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
    pub(super) fn on_failure(
        &mut self,
        role: Role,
        failure: Failure,
        now: Duration,
        outputs: &mut VecDeque<Output>,
    ) -> Verdict {
        let (node, child) = (self.id(), &mut self.children[role as usize]);
        let mut notice = |notice| outputs.push_back(Output::Notice(notice));
        child.panics = child.panics.saturating_sub(failure.is_injected().into());
        let is_fatal = failure.is_fatal;
        notice(Notice::ActorFailed { node, role, failure });
        if is_fatal {
            notice(Notice::HostEscalated { node, role, restarts: 0 });
            return Verdict::EndHost;
        }
        let pause = child.failures.add(now, &ACTOR);
        child.stop(pause.map_or(Duration::MAX, |pause| now + pause));
        if let Some(pause) = pause {
            return Verdict::RestartAt(now + pause);
        }
        let Some(pause) = self.failures.add(now, &NODE) else {
            notice(Notice::HostEscalated { node, role, restarts: NODE.restarts });
            return Verdict::EndHost;
        };
        notice(Notice::NodeEscalated { node, role, restarts: ACTOR.restarts, pause });
        Verdict::RestartAt(self.kill(now, Some(pause)))
    }

    pub fn arm_failpoint(&mut self, role: Role, failpoint: (u32, Duration)) {
        let (is_up, child) = (!self.is_down(), &mut self.children[role as usize]);
        (child.panics, child.failpoint) = (child.panics.saturating_add(is_up.into()), failpoint);
    }

    pub fn count_down_failpoint(&mut self, role: Role, points: u32) {
        self.children[role as usize].failpoint.0 = points;
    }

    /// Stops all five actors and drops their mail. Returns when to call [`Self::attend`].
    pub fn kill(&mut self, now: Duration, lasts: Option<Duration>) -> Duration {
        let until = now + lasts.unwrap_or(NODE.first_pause);
        self.down_until = self.down_until.max(Some(until));
        for child in &mut self.children {
            child.stop(Duration::MAX);
            (child.mailbox, child.failures, child.panics) = Default::default();
        }
        until
    }

    pub fn pause(&mut self, until: Duration) {
        self.paused_until = self.paused_until.max(Some(until));
    }

    /// Restarts or resumes whatever has waited long enough.
    pub fn attend(&mut self, now: Duration, outputs: &mut VecDeque<Output>) {
        let (node, mut notice) = (self.id(), |notice| outputs.push_back(Output::Notice(notice)));
        self.paused_until.take_if(|until| *until <= now);
        if self.paused_until.is_none() && std::mem::take(&mut self.has_lost_mail) {
            // A new member asks what it has missed before it signs.
            self.children[Role::ShardMember as usize].renew();
        }
        if self.down_until.take_if(|until| *until <= now).is_some() {
            self.restarts += 1;
            self.children.iter_mut().for_each(|child| child.restart_at = None);
            notice(Notice::NodeRestarted { node, restarts: self.restarts });
        }
        for (role, child) in Role::ALL.into_iter().zip(&mut self.children) {
            if child.restart_at.take_if(|due| *due <= now).is_some() {
                child.restarts += 1;
                notice(Notice::ActorRestarted { node, role, restarts: child.restarts });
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
