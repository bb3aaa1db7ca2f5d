//! Standard output or error, for a writer that must never wait for its reader.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const QUEUE_BYTES: usize = 4 << 20;
/// What a pipe that has room takes whole, and at once.
const PIECE_BYTES: usize = 4096;
/// A reader that takes nothing for this long is not waited for.
const PATIENCE: Duration = Duration::from_secs(2);

/// Writes at once while the reader keeps up, and else queues for a thread of its own.
pub struct Outlet(Arc<Shared>);

struct Shared {
    file: File,
    queue: Mutex<Queue>,
    moved: Condvar,
}

#[derive(Default)]
struct Queue {
    /// The first stays here until it is written.
    texts: VecDeque<Arc<str>>,
    bytes: usize,
    has_thread: bool,
}

impl Outlet {
    pub fn new(output: impl AsFd) -> io::Result<Self> {
        let (file, queue) = (output.as_fd().try_clone_to_owned()?.into(), Mutex::default());
        Ok(Self(Arc::new(Shared { file, queue, moved: Condvar::new() })))
    }

    /// False if the text is dropped: the reader has gone, or is 4 MiB behind.
    pub fn put(&self, text: &str) -> bool {
        let mut queue = self.0.queue();
        if queue.texts.is_empty()
            && text.len() <= PIECE_BYTES
            && self.0.has_room(Some(&Timespec::default()))
        {
            return (&self.0.file).write_all(text.as_bytes()).is_ok();
        }
        if !queue.has_thread {
            let (shared, thread) = (self.0.clone(), std::thread::Builder::new());
            queue.has_thread = thread.name("output".into()).spawn(move || shared.drain()).is_ok();
        }
        let fits = queue.has_thread && queue.bytes < QUEUE_BYTES;
        if fits {
            queue.bytes += text.len();
            queue.texts.push_back(text.into());
        }
        fits
    }

    /// Waits for what is queued, as long as the reader goes on taking some.
    pub fn flush(&self) {
        let mut queue = self.0.queue();
        while !queue.texts.is_empty() {
            let waited = self.0.moved.wait_timeout(queue, PATIENCE);
            match waited.unwrap_or_else(PoisonError::into_inner) {
                (_, wait) if wait.timed_out() => return,
                (again, _) => queue = again,
            }
        }
    }
}

impl Shared {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also true if a write would fail at once.
    fn has_room(&self, patience: Option<&Timespec>) -> bool {
        poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], patience).is_ok_and(|ready| ready > 0)
    }

    fn drain(&self) {
        let mut queue = self.queue();
        while let Some(text) = queue.texts.front().cloned() {
            drop(queue);
            // In pieces, since whoever shares the descriptor may have made it non-blocking.
            let _ = text.as_bytes().chunks(PIECE_BYTES).try_for_each(|piece| {
                self.has_room(None);
                (&self.file).write_all(piece)
            });
            queue = self.queue();
            queue.texts.pop_front();
            queue.bytes -= text.len();
            self.moved.notify_all();
        }
        queue.has_thread = false;
    }
}
