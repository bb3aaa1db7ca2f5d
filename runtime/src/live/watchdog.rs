//! Notices, from another thread, that the actors' thread has stopped moving.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_actors::Role;
use spchain_proto::NodeId;

use super::Exit;

#[derive(Default)]
pub(super) struct Pulse(Mutex<Beat>);

#[derive(Default)]
struct Beat {
    step: Option<(NodeId, Role)>,
    /// The watchdog's looks since the thread last moved. `None` while the store is being opened.
    looks: Option<u32>,
}

impl Pulse {
    fn last(&self) -> MutexGuard<'_, Beat> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn beat(&self) {
        *self.last() = Beat { step: None, looks: Some(0) };
    }

    pub fn during<T>(&self, actor: (NodeId, Role), step: impl FnOnce() -> T) -> T {
        *self.last() = Beat { step: Some(actor), looks: Some(0) };
        let result = step();
        self.beat();
        result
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
        loop {
            match ended.recv_timeout(Duration::from_secs(1)) {
                Err(RecvTimeoutError::Timeout) => {}
                ended => return ended.unwrap_or(Exit::Escalated),
            }
            let Beat { step, looks: Some(looks) } = &mut *pulse.last() else { continue };
            *looks += 1;
            if *looks > seconds {
                let (node, actor) = step.map(|(node, role)| (node.0, role.name())).unzip();
                tracing::error!(event = "step_stuck", node, actor, seconds);
                return Exit::Escalated;
            }
        }
    })
}
