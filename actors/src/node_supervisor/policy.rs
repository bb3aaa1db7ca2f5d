//! When an actor restarts, when its whole node does, and when the host gives up.

use std::time::Duration;

use crate::role::Role;

pub const FIRST_NODE_PAUSE: Duration = Duration::from_millis(500);

/// How many failures are borne within a window, and the first pause, which doubles with each.
struct Budget {
    restarts: usize,
    window: Duration,
    first_pause: Duration,
}

/// The window spans several heights of the largest cluster, so a panic at every height escalates.
const ACTOR: Budget =
    Budget { restarts: 3, window: Duration::from_secs(60), first_pause: Duration::from_millis(20) };
const NODE: Budget =
    Budget { restarts: 2, window: Duration::from_secs(300), first_pause: FIRST_NODE_PAUSE };

/// What the host is to do about a failure. `restarts` are those that did not help.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Directive {
    RestartActor { pause: Duration },
    RestartNode { pause: Duration, restarts: usize },
    EndHost { restarts: usize },
}

#[derive(Default)]
pub(super) struct Policy {
    actors: [Failures; Role::ALL.len()],
    node: Failures,
}

impl Policy {
    pub fn judge(&mut self, role: Role, is_fatal: bool, now: Duration) -> Directive {
        if is_fatal {
            Directive::EndHost { restarts: 0 }
        } else if let Some(pause) = self.actors[role as usize].add(now, &ACTOR) {
            Directive::RestartActor { pause }
        } else if let Some(pause) = self.node.add(now, &NODE) {
            Directive::RestartNode { pause, restarts: ACTOR.restarts }
        } else {
            Directive::EndHost { restarts: NODE.restarts }
        }
    }

    pub fn forget_actors(&mut self) {
        self.actors = Default::default();
    }
}

#[derive(Default)]
struct Failures(Vec<Duration>);

impl Failures {
    /// The pause before the restart, or `None` if this failure is one too many.
    fn add(&mut self, now: Duration, budget: &Budget) -> Option<Duration> {
        self.0.retain(|failed| now - *failed < budget.window);
        let earlier = self.0.len();
        self.0.push(now);
        (earlier < budget.restarts).then(|| budget.first_pause * (1 << earlier))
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
