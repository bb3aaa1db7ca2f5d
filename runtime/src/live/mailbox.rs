//! What waits for one actor's next step. Actix does not bound its own mailboxes, so these do.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use spchain_actors::{Input, Note, Timer};
use spchain_proto::{HostId, Lane};

use super::limits;

/// The bytes that all letters of a host hold, by lane.
#[derive(Clone, Default)]
pub(super) struct Room(Arc<[AtomicUsize; 3]>);

impl Room {
    pub fn used(&self, lane: Lane) -> usize {
        self.0[lane as usize].load(Relaxed)
    }

    pub fn is_half_full(&self, lane: Lane) -> bool {
        self.used(lane) > limits::host_bytes(lane) / 2
    }

    /// `None` if the lane is full.
    pub fn letter(
        &self,
        origin: HostId,
        lane: Lane,
        bytes: usize,
        input: Input,
    ) -> Option<Arc<Letter>> {
        let cost = bytes + limits::LETTER_OVERHEAD_BYTES;
        (self.used(lane) + cost <= limits::host_bytes(lane)).then(|| {
            self.0[lane as usize].fetch_add(cost, Relaxed);
            Arc::new(Letter { input, lane, origin, cost, room: self.clone() })
        })
    }
}

/// An input from outside the node. All its recipients share it, and the last gives its room back.
pub(super) struct Letter {
    pub input: Input,
    pub lane: Lane,
    origin: HostId,
    cost: usize,
    room: Room,
}

impl Drop for Letter {
    fn drop(&mut self) {
        self.room.0[self.lane as usize].fetch_sub(self.cost, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Mailbox {
    notes: VecDeque<Note>,
    lanes: [Queue; 3],
    pub woken: bool,
    /// The actor set each of them itself, so they cannot pile up while it stands still.
    pub timers: Vec<Timer>,
    /// An injected panic.
    pub poisoned: bool,
}

#[derive(Default)]
struct Queue {
    letters: Vec<Arc<Letter>>,
    cost: usize,
}

impl Mailbox {
    /// Returns how many letters were dropped for lack of room.
    ///
    /// Bulk drops the newcomer, because older transfers have the lower nonces. The other lanes drop
    /// old letters, which newer ones supersede.
    pub fn post(&mut self, letter: &Arc<Letter>) -> usize {
        let (queue, bound) =
            (&mut self.lanes[letter.lane as usize], limits::mailbox_bytes(letter.lane));
        if letter.lane == Lane::Bulk && queue.cost + letter.cost > bound {
            return 1;
        }
        queue.cost += letter.cost;
        queue.letters.push(letter.clone());
        let before = queue.letters.len();
        while queue.cost > bound {
            queue.shed();
        }
        before - queue.letters.len()
    }

    pub fn tell(&mut self, note: Note) {
        if self.notes.len() == limits::MAILBOX_NOTES {
            self.notes.pop_front();
        }
        self.notes.push_back(note);
    }

    pub fn len(&self) -> usize {
        let letters: usize = self.lanes.iter().map(|queue| queue.letters.len()).sum();
        self.notes.len() + letters + usize::from(self.woken) + self.timers.len()
    }

    /// Consensus messages come before the other lanes, and timers after everything that arrived.
    pub fn into_inputs(self) -> impl Iterator<Item = Input> {
        let letters = self.lanes.into_iter().flat_map(|queue| queue.letters);
        (self.notes.into_iter().map(Input::Note))
            .chain(letters.map(|letter| letter.input.clone()))
            .chain(self.woken.then_some(Input::Wake))
            .chain(self.timers.into_iter().map(Input::Timer))
    }
}

impl Queue {
    /// Drops the older half of what the largest sender has here, so that a flood evicts only itself.
    fn shed(&mut self) {
        let mut shares: BTreeMap<HostId, usize> = BTreeMap::new();
        for letter in &self.letters {
            *shares.entry(letter.origin).or_default() += letter.cost;
        }
        let Some((largest, share)) = shares.into_iter().max_by_key(|(_, share)| *share) else {
            return;
        };
        let mut freed = 0;
        self.letters.retain(|letter| {
            let goes = letter.origin == largest && freed < share / 2;
            freed += if goes { letter.cost } else { 0 };
            !goes
        });
        self.cost -= freed;
    }
}
