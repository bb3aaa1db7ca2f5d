//! The adversary's hold on the network: it times honest messages within Δ, and delays or withholds
//! those of its own nodes. It keeps to one mood, and to the same victims, for many heights.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use spchain_proto::{Hash, Message, NodeId, Params};
use spchain_runtime_core::sim::{Passage, Route};

use super::sort::Sort;

/// A delay is rounded up to a tick, and so is the send.
const ROUNDING: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
enum Pace {
    Instant,
    Slowest,
    Either,
    Any,
}

#[derive(Clone, Copy, Debug)]
enum Conduct {
    Send,
    Dawdle,
    Withhold,
}

#[derive(Debug)]
pub(super) struct Mood {
    pub until: Duration,
    pub victims: Vec<NodeId>,
    /// The chance of a move at each glance, and of one in reply to what a node does.
    pub zeal: f64,
    pub reflex: f64,
    /// Moves that it repeats on its victims at every glance, each with what it is drawn from.
    pub habits: Vec<(Sort, u64)>,
    /// If it answers all questions of one kind alike: what that is drawn from.
    pub manner: Option<u64>,
    /// How long it takes over an answer.
    pub hesitation: Duration,
    /// Whether its leaders' honest proposals give way to its own.
    pub usurps: bool,
    /// Whether it sends wrong signatures, after which the victim no longer listens to the sender.
    pub reckless: bool,
    /// Of honest messages: among the others, to a victim, and from one.
    paces: [Pace; 3],
    /// Of its own nodes, by kind of message: towards the others, and towards a victim.
    conduct: [Vec<Conduct>; 2],
}

impl Mood {
    pub fn draw(now: Duration, slot: Duration, honest: &[NodeId], random: &mut ChaCha8Rng) -> Self {
        use {Conduct::*, Pace::*};
        let mut one_of = |count: usize| random.gen_range(0..count as u32) as usize;
        let victims = [1, 1, 1, 2, honest.len() / 2][one_of(5)].max(1);
        let until = now + slot * [2, 4, 8, 16][one_of(4)];
        let (zeal, reflex) = ([0.1, 0.5, 1.0][one_of(3)], [0.05, 0.3, 0.9][one_of(3)]);
        let paces = match one_of(2) {
            0 => [Instant, Slowest, Slowest],
            _ => [(); 3].map(|()| [Instant, Slowest, Either, Any][one_of(4)]),
        };
        let towards_others: [&[_]; 4] =
            [&[Send], &[Send], &[Send, Send, Dawdle], &[Send, Dawdle, Withhold]];
        let towards_victims: [&[_]; 4] =
            [&[Withhold], &[Withhold], &[Send, Dawdle, Withhold], &[Send, Dawdle]];
        let conduct = [towards_others, towards_victims].map(|mixes| {
            let mix = mixes[one_of(4)];
            Sort::ALL.iter().map(|_| mix[one_of(mix.len())]).collect()
        });
        let victims = honest.choose_multiple(random, victims).copied().collect();
        let (count, usurps) = (random.gen_range(0..=2_u32), random.gen_bool(0.3));
        let reckless = random.gen_bool(0.2);
        let manner = random.gen_bool(0.7).then(|| random.r#gen());
        let hesitation = slot * random.gen_range(0..=4_u32) / 4;
        let habits = (0..count).map(|_| (Sort::draw(random), random.r#gen())).collect();
        Self {
            until,
            victims,
            zeal,
            reflex,
            habits,
            manner,
            hesitation,
            usurps,
            reckless,
            paces,
            conduct,
        }
    }
}

pub(super) struct Weather {
    pub byzantine: BTreeSet<NodeId>,
    pub params: Params,
    pub mood: Mood,
    /// Set while the adversary makes a move, whose messages arrive at once.
    pub moving: bool,
    /// In a run with a siege, in place of the mood: whether that is on, and the share of Δ, in
    /// thousandths, that honest messages then take.
    pub siege: Option<(bool, u32)>,
    pub seed: u64,
}

impl Weather {
    /// A message's own random number. Drawn from a stream, it would change with every message before
    /// it, and a failure would need all the moves that came before.
    pub fn chance(&self, passage: &Passage) -> u32 {
        let Passage { now, sender, recipient, message, .. } = *passage;
        let key = (self.seed, now, sender, recipient, Sort::of(message) as u8);
        u32::from_le_bytes(Hash::of("weather", &key).0.as_chunks().0[0])
    }

    pub fn route(&self, passage: &Passage) -> Route {
        let Passage { sender, recipient, message, .. } = *passage;
        let [from_victim, to_victim] =
            [sender, recipient].map(|one| self.mood.victims.contains(&one));
        let delta_ms = match message {
            Message::Digest(_) => self.params.delta_digest_ms,
            _ => self.params.delta_vote_ms,
        };
        let longest = Duration::from_millis(delta_ms.into()).saturating_sub(ROUNDING);
        if let (Some((is_on, share)), false) = (self.siege, self.moving) {
            let [from_own, to_own] = [sender, recipient].map(|one| self.byzantine.contains(&one));
            let proposes = from_own && matches!(message, Message::Digest(_) | Message::Chunks(_));
            return match is_on {
                _ if proposes || (is_on && (from_own || to_own)) => Route::Lose,
                true => Route::After(longest * share / 1000),
                false => Route::After(longest / 4),
            };
        }
        let share = self.chance(passage) % 1001;
        let usurped = self.mood.usurps && self.byzantine.contains(&sender);
        if usurped && !self.moving && matches!(message, Message::Digest(_)) {
            return Route::Lose;
        }
        if self.moving || self.byzantine.contains(&recipient) {
            return Route::After(Duration::ZERO);
        }
        if self.byzantine.contains(&sender) {
            return match self.mood.conduct[usize::from(to_victim)][Sort::of(message) as usize] {
                Conduct::Send => Route::After(Duration::ZERO),
                Conduct::Dawdle => Route::After(longest * 8 * share / 1000),
                Conduct::Withhold => Route::Lose,
            };
        }
        let pace = self.mood.paces[if to_victim { 1 } else { 2 * usize::from(from_victim) }];
        Route::After(match pace {
            Pace::Instant => Duration::ZERO,
            Pace::Slowest => longest,
            Pace::Either => longest * (share % 2),
            Pace::Any => longest * share / 1000,
        })
    }
}
