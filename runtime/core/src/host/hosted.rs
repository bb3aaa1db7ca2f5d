//! One node as its host schedules it: its actors' mail, and which of them may take a step.

use std::collections::VecDeque;
use std::time::Duration;

use spchain_actors::internal::{Directive, FIRST_NODE_PAUSE, Failpoint, Failure, NodeSupervisor};
use spchain_actors::{Node, Role};
use spchain_proto::NodeId;

use super::mailbox::Mailbox;
use super::order::Cast;
use super::report::{NodeState, Notice, Output};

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
    pub fn failpoint(&self, now: Duration) -> Option<Failpoint> {
        let ((points, deadline), is_quiet) = (self.failpoint, false);
        (self.panics > 0).then_some(Failpoint {
            points,
            is_due: self.panics > 1 || now >= deadline,
            is_quiet,
        })
    }
}

pub(crate) struct Hosted {
    pub(super) children: [Child; Role::ALL.len()],
    pub(super) node: Node,
    pub cast: Option<Cast>,
    down_until: Option<Duration>,
    paused_until: Option<Duration>,
    /// While a slow processor is still at its last steps.
    pub(super) busy_until: Option<Duration>,
    /// Its member has lost consensus mail while it stood still.
    pub(super) has_lost_mail: bool,
    restarts: u64,
}

impl Hosted {
    pub(super) fn new(node: Node, cast: Option<Cast>) -> Self {
        let (children, down_until, paused_until, busy_until, has_lost_mail, restarts) =
            Default::default();
        Self { children, node, cast, down_until, paused_until, busy_until, has_lost_mail, restarts }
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
        self.runs(role) && self.busy_until.is_none()
    }

    /// Whether the actor is at work, if only on a slow processor.
    pub fn runs(&self, role: Role) -> bool {
        self.paused_until.is_none() && self.children[role as usize].restart_at.is_none()
    }

    fn is_free(&self) -> bool {
        self.paused_until.is_none() && self.busy_until.is_none()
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

    /// The driver holds it: live as an actix actor, and in the simulator by value.
    pub fn supervisor(&self) -> NodeSupervisor {
        NodeSupervisor::new(self.node.clone(), self.cast.as_ref().map(|cast| cast.starter.clone()))
    }

    /// Carries out what the supervisor has decided on a failure. The actor's mail waits for its
    /// successor. Returns when to call [`Self::attend`], unless the host must end.
    pub(super) fn obey(
        &mut self,
        (role, failure): (Role, Failure),
        directive: Directive,
        now: Duration,
        outputs: &mut VecDeque<Output>,
    ) -> Option<Duration> {
        let (node, child) = (self.id(), &mut self.children[role as usize]);
        let mut notice = |notice| outputs.push_back(Output::Notice(notice));
        child.panics = child.panics.saturating_sub(failure.is_injected().into());
        notice(Notice::ActorFailed { node, role, failure });
        match directive {
            Directive::RestartActor { pause } => {
                child.stop(now + pause);
                Some(now + pause)
            }
            Directive::RestartNode { pause, restarts } => {
                notice(Notice::NodeEscalated { node, role, restarts, pause });
                Some(self.kill(now, Some(pause)))
            }
            Directive::EndHost { restarts } => {
                child.stop(Duration::MAX);
                notice(Notice::HostEscalated { node, role, restarts });
                None
            }
        }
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
        let until = now + lasts.unwrap_or(FIRST_NODE_PAUSE);
        self.down_until = self.down_until.max(Some(until));
        for child in &mut self.children {
            child.stop(Duration::MAX);
            (child.mailbox, child.panics) = Default::default();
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
        self.busy_until.take_if(|until| *until <= now);
        if self.is_free() && std::mem::take(&mut self.has_lost_mail) {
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
