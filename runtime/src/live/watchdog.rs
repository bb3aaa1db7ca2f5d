//! Notices, from another thread, a step that does not return.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_actors::Role;
use spchain_proto::NodeId;

use super::Exit;

/// The step that is under way, and how often the watchdog has seen it.
#[derive(Default)]
pub(super) struct Pulse(Mutex<Option<((NodeId, Role), u32)>>);

impl Pulse {
    fn step(&self) -> MutexGuard<'_, Option<((NodeId, Role), u32)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn during<T>(&self, actor: (NodeId, Role), step: impl FnOnce() -> T) -> T {
        *self.step() = Some((actor, 0));
        let result = step();
        *self.step() = None;
        result
    }
}

/// Runs `actors` on their thread. The thread that is returned ends when they do, or once one step
/// has taken more than `seconds`. It counts its own looks, so a pause of the process counts as one.
pub(super) fn spawn(
    pulse: Arc<Pulse>,
    seconds: u32,
    actors: impl FnOnce() -> Exit + Send + 'static,
) -> io::Result<JoinHandle<Exit>> {
    let (report, ended) = mpsc::channel();
    thread::Builder::new().name("actors".into()).spawn(move || report.send(actors()))?;
    thread::Builder::new().name("watchdog".into()).spawn(move || {
        loop {
            match ended.recv_timeout(Duration::from_secs(1)) {
                Err(RecvTimeoutError::Timeout) => {}
                ended => return ended.unwrap_or(Exit::Escalated),
            }
            let Some(((node, role), looks)) = &mut *pulse.step() else { continue };
            *looks += 1;
            if *looks > seconds {
                tracing::error!(event = "step_stuck", node = node.0, actor = role.name(), seconds);
                return Exit::Escalated;
            }
        }
    })
}
