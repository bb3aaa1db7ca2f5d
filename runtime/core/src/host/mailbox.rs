//! What waits for one actor's next step. Actix does not bound its own mailboxes, so these do.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use spchain_actors::Timer;
use spchain_actors::internal::{Delivery, Mail, MemberMessage};
use spchain_proto::{HostId, Lane};

use super::limits;
use super::room::Letter;

#[derive(Default)]
pub(crate) struct Mailbox {
    /// From the node's other actors.
    notes: VecDeque<Mail>,
    lanes: [Queue; 3],
    pub woken: bool,
    /// The actor set each of them itself, so they cannot pile up while it stands still.
    pub timers: Vec<Timer>,
}

#[derive(Default)]
struct Queue {
    letters: Vec<Rc<Letter>>,
    /// What the letters cost, by the host that sent them.
    shares: BTreeMap<HostId, usize>,
}

impl Mailbox {
    /// Returns how many letters were dropped for lack of room. All are from this letter's host.
    ///
    /// Bulk drops the newcomer, because older transfers have the lower nonces. The other lanes drop
    /// old letters, which newer ones supersede.
    pub(super) fn post(&mut self, letter: &Rc<Letter>) -> usize {
        let (queue, bound) =
            (&mut self.lanes[letter.lane as usize], limits::mailbox_bytes(letter.lane));
        if letter.is_petty {
            queue.letters.push(letter.clone());
            return 0;
        } else if letter.lane == Lane::Bulk && *queue.share(letter.origin) + letter.cost > bound {
            return 1;
        }
        *queue.share(letter.origin) += letter.cost;
        queue.letters.push(letter.clone());
        let before = queue.letters.len();
        while *queue.share(letter.origin) > bound {
            queue.shed(letter.origin);
        }
        before - queue.letters.len()
    }

    pub fn tell(&mut self, note: Mail) {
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
    #[inline]
    pub fn read(self, mut read: impl FnMut(&Delivery<Mail>)) {
        self.notes.into_iter().for_each(|note| read(&Delivery::Local(note)));
        for queue in &self.lanes {
            for letter in &queue.letters {
                read(&letter.delivery);
            }
        }
        if self.woken {
            read(&Delivery::Local(MemberMessage::Wake.into()));
        }
        self.timers.into_iter().for_each(|timer| read(&Delivery::Timer(timer)));
    }
}

impl Queue {
    fn share(&mut self, origin: HostId) -> &mut usize {
        self.shares.entry(origin).or_default()
    }

    /// Drops the older half of what this sender has here.
    fn shed(&mut self, origin: HostId) {
        let (share, mut freed) = (*self.share(origin), 0);
        self.letters.retain(|letter| {
            let goes = letter.origin == origin && !letter.is_petty && freed < share / 2;
            freed += if goes { letter.cost } else { 0 };
            !goes
        });
        *self.share(origin) -= freed;
    }
}
