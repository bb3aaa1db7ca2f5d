//! Notices, from another thread, that the actors' thread has stopped moving.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_actors::Role;
use spchain_proto::NodeId;

use super::Exit;

#[derive(Default)]
pub(super) struct Pulse {
    last: Mutex<Beat>,
    finals: OnceLock<Arc<AtomicU64>>,
}

#[derive(Default)]
struct Beat {
    step: Option<(NodeId, Role)>,
    /// The watchdog's looks since the thread last moved. `None` while the store is being opened.
    looks: Option<u32>,
}

impl Pulse {
    fn last(&self) -> MutexGuard<'_, Beat> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn beat(&self) {
        *self.last() = Beat { step: None, looks: Some(0) };
    }

    pub fn begin_step(&self, actor: (NodeId, Role)) {
        *self.last() = Beat { step: Some(actor), looks: Some(0) };
    }

    /// A rise of this count of final blocks is movement too: one step may replay minutes of them.
    pub fn follow(&self, finals: Arc<AtomicU64>) {
        self.finals.get_or_init(|| finals);
    }

    /// One look of the watchdog, which saw `finals` at its last. Returns how many in a row have
    /// found no movement.
    fn look(&self, finals: &mut u64) -> u32 {
        let now = self.finals.get().map_or(0, |count| count.load(Ordering::Relaxed));
        let has_risen = std::mem::replace(finals, now) != now;
        let mut last = self.last();
        last.looks = last.looks.map(|looks| if has_risen { 0 } else { looks + 1 });
        last.looks.unwrap_or(0)
    }

    /// Of those in which the process ran.
    pub fn still_seconds(&self) -> u32 {
        self.last().looks.unwrap_or(0)
    }
}

/// Runs `actors` on their thread. The thread that is returned ends when they do, or once they have
/// not moved for `seconds`. It counts its own looks, so a pause of the process counts as one.
pub(super) fn spawn(
    pulse: Arc<Pulse>,
    seconds: u32,
    actors: impl FnOnce() -> Exit + Send + 'static,
) -> io::Result<JoinHandle<Exit>> {
    let (report, ended) = mpsc::channel();
    thread::Builder::new().name("actors".into()).spawn(move || report.send(actors()))?;
    thread::Builder::new().name("watchdog".into()).spawn(move || {
        let mut finals = 0;
        loop {
            match ended.recv_timeout(Duration::from_secs(1)) {
                Err(RecvTimeoutError::Timeout) => {}
                ended => return ended.unwrap_or(Exit::Escalated),
            }
            if pulse.look(&mut finals) > seconds {
                let step = pulse.last().step;
                let (node, actor) = step.map(|(node, role)| (node.0, role.name())).unzip();
                tracing::error!(event = "step_stuck", node, actor, seconds);
                return Exit::Escalated;
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_that_replays_blocks_is_not_stuck() {
        let (pulse, finals, mut seen) = (Pulse::default(), Arc::<AtomicU64>::default(), 0);
        pulse.follow(finals.clone());
        pulse.begin_step((NodeId(0), Role::ShardMember));
        let looks = [0, 0, 1, 1, 0].map(|replayed| {
            finals.fetch_add(replayed, Ordering::Relaxed);
            pulse.look(&mut seen)
        });
        assert_eq!(looks, [1, 2, 0, 0, 1]);
    }
}
