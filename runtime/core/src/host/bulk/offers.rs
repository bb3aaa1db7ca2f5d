//! The long answers that this host holds for their askers.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use spchain_proto::internal::{LongAnswer, Message, Subject};
use spchain_proto::{HostId, ShardId};

use super::Parties;
use super::pace::{LEAST_SLICE_BYTES, MOST_SLICE_BYTES};

/// For all askers. Past it, the answer goes that has held the most memory for the longest.
const HELD_BYTES: usize = 128 << 20;
const HELD_PER_HOST: usize = 256;

/// The time-outs for which an answer is held since it was last asked for; and once it has all gone out.
const PATIENCE: u32 = 16;
const PATIENCE_AT_END: u32 = 2;

/// Slices get lost, but an answer goes out at most so many times.
const REPEATS: usize = 2;

struct Offer {
    parties: Parties,
    answer: LongAnswer,
    bytes: Bytes,
    sent: usize,
    since: Duration,
    until: Duration,
}

#[derive(Default)]
pub(super) struct Offers {
    /// Oldest first.
    by_host: BTreeMap<HostId, VecDeque<Offer>>,
    count: u32,
}

fn held(offers: &VecDeque<Offer>) -> usize {
    offers.iter().map(|offer| offer.bytes.len()).sum()
}

impl Offers {
    pub fn is_empty(&self) -> bool {
        self.by_host.is_empty()
    }

    /// Returns its first slice.
    pub fn add(
        &mut self,
        parties: Parties,
        ((shard, subject), bytes): ((ShardId, Subject), Bytes),
        (now, timeout): (Duration, Duration),
    ) -> Message {
        let slice = LEAST_SLICE_BYTES;
        self.count = self.count.wrapping_add(1);
        let answer = LongAnswer { number: self.count, length: bytes.len() as u32, shard, subject };
        let first = Message::Slice { answer, offset: 0, bytes: bytes.slice(..slice as usize) };
        let own = self.by_host.entry(parties.host).or_default();
        own.drain(..own.len().saturating_sub(HELD_PER_HOST - 1));
        own.push_back(Offer {
            parties,
            answer,
            bytes,
            sent: slice as usize,
            since: now,
            until: now + timeout * PATIENCE,
        });
        while self.by_host.values().map(held).sum::<usize>() > HELD_BYTES {
            let cost = |offer: &Offer| {
                ((now - offer.since) * (offer.answer.length >> 10), offer.answer.number)
            };
            let worst = self.by_host.values().flatten().map(cost).max();
            self.by_host
                .values_mut()
                .for_each(|all| all.retain(|offer| Some(cost(offer)) != worst));
        }
        first
    }

    pub fn slice(
        &mut self,
        parties: Parties,
        answer: LongAnswer,
        (offset, length): (u32, u32),
        (now, timeout): (Duration, Duration),
    ) -> Option<Message> {
        let mut offers = self.by_host.get_mut(&parties.host)?.iter_mut();
        let offer = offers.find(|offer| (offer.parties, offer.answer) == (parties, answer))?;
        let end = offset
            .checked_add(length)
            .filter(|end| *end <= answer.length && (1..=MOST_SLICE_BYTES).contains(&length))?;
        offer.sent += length as usize;
        let patience = if offer.sent < offer.bytes.len() { PATIENCE } else { PATIENCE_AT_END };
        offer.until = now + timeout * patience;
        let bytes = offer.bytes.slice(offset as usize..end as usize);
        (offer.sent <= REPEATS * offer.bytes.len()).then_some(Message::Slice {
            answer,
            offset,
            bytes,
        })
    }

    pub fn expire(&mut self, now: Duration) {
        self.by_host.retain(|_, offers| {
            offers.retain(|offer| now < offer.until && offer.sent <= REPEATS * offer.bytes.len());
            !offers.is_empty()
        });
    }
}
