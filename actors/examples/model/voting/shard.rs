//! The whole shard: its honest members, what has been signed, and the adversary's moves.

use std::hash::{BuildHasher, Hash, Hasher};

use stateright::{Model, Property};

use super::alphabet::{Alphabet, Block, Id, Message, Set, bit, each};
use super::automaton::{Automaton, Known, Phase};
use super::clock::{Clock, Item};
use super::member::{Effects, Event, Timer};
use super::{Bounds, removal};
use crate::transcript::Story;

const A: Block = Block(1);

pub struct Shard {
    bounds: Bounds,
    alphabet: Alphabet,
    automaton: Automaton,
    /// By parent, the messages on top of it.
    on: Vec<Set>,
    /// For each digest, those that the adversary gives up by showing it.
    rivals: Vec<Set>,
}

#[derive(Clone, Copy, Default, Hash)]
struct Seat {
    phase: Phase,
    /// Its votes that are in no certificate yet.
    signed: Set,
    /// While its disk is slow, the votes that have not left.
    held: Option<Set>,
}

#[derive(Clone, Default)]
pub struct State {
    seats: Vec<Seat>,
    clock: Clock,
    /// The certificates that the adversary can make.
    certified: Set,
    /// With honest leaders, their digests.
    proposed: Set,
    /// The blocks that an honest member has heard of, as one bit each.
    made: u8,
    /// The restarts, losses and stalls so far.
    faults: [u8; 3],
    has_moved_on: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Move {
    Read(u8, Id),
    Ring(u8, Timer),
    Answer(u8),
    Restart(u8),
    Forget(u8),
    Stall(u8),
    Release(u8),
    Wait,
    NextHeight,
}

/// Members are alike, so their order makes no difference.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let seats = (0..).zip(&self.seats).map(|(member, seat)| {
            let mut own = ahash::RandomState::with_seeds(1, 2, 3, 4).build_hasher();
            seat.hash(&mut own);
            self.clock.of(member).for_each(|entry| (entry.step, entry.item).hash(&mut own));
            own.finish()
        });
        let seats = seats.fold(0, u64::wrapping_add);
        (seats, self.certified, self.proposed, self.made, self.faults, self.has_moved_on)
            .hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        let hasher = ahash::RandomState::with_seeds(5, 6, 7, 8);
        hasher.hash_one(self) == hasher.hash_one(other)
    }
}

impl State {
    fn has_made(&self, block: Block) -> bool {
        self.made >> block.0 & 1 == 1
    }
}

impl Shard {
    pub fn new(bounds: Bounds) -> Result<Self, String> {
        bounds.check()?;
        let alphabet = removal::during(bounds.without, || Alphabet::new(&bounds));
        let automaton = removal::during(bounds.without, || Automaton::new(&bounds, &alphabet));
        let on = (0..7).map(|parent| alphabet.select(|one| one.parent == Block(parent))).collect();
        let rivals = (0..).zip(&alphabet.messages).map(|(id, digest)| {
            let round = |one: &Message| (one.parent, one.round);
            alphabet.select(|one| round(one) == round(digest)) & alphabet.digests & !bit(id)
        });
        Ok(Self { on, rivals: rivals.collect(), bounds, alphabet, automaton })
    }

    fn known(&self, state: &State, member: u8) -> &Known {
        self.automaton.of(state.seats[usize::from(member)].phase)
    }

    fn can_send(&self, state: &State, id: Id) -> bool {
        let (alphabet, message) = (&self.alphabet, self.alphabet.get(id));
        if alphabet.digests & bit(id) == 0 {
            return (state.certified | alphabet.skips) & bit(id) != 0;
        }
        // Blocks are alike too, so the first that is made on a parent is called A.
        let [first, _] = message.parent.children();
        state.certified & message.needs == message.needs
            && state.proposed & self.rivals[usize::from(id)] == 0
            && (message.block == Some(first) || state.has_made(first))
    }

    /// Whether a member has read all that has arrived for its round.
    fn has_read_all(&self, state: &State, member: u8) -> bool {
        let known = self.known(state, member);
        state.clock.arrived(member) & known.readable & self.on(known.looks.head) == 0
    }

    fn on(&self, parent: Block) -> Set {
        self.on[usize::from(parent.0)]
    }

    /// `tell` hears all that members do in this move.
    fn play(&self, state: &mut State, action: Move, mut tell: impl FnMut(&Effects)) {
        let (member, event) = match action {
            Move::Read(member, id) => {
                if self.alphabet.digests & bit(id) != 0 {
                    state.made |= 1 << self.alphabet.get(id).block.unwrap_or_default().0;
                    state.proposed |= if self.bounds.has_clocks() { 0 } else { bit(id) };
                }
                (member, Event::Read(id))
            }
            Move::Ring(member, timer) => {
                state.clock.remove(member, |item| item == Item::Timer(timer, 0));
                (member, Event::Ring(timer))
            }
            Move::Restart(member) | Move::Forget(member) => {
                let forgets = action == Move::Forget(member);
                let unmade = Block(0).children().map(|block| !state.has_made(block));
                state.faults[usize::from(forgets)] += 1;
                state.seats[usize::from(member)].held = None;
                state.clock.crash(member);
                (member, Event::Restart { forgets, unmade })
            }
            Move::Answer(member) => {
                let sent = self.known(state, member).looks.answer;
                for other in self.others(member) {
                    let asked = if self.known(state, other).looks.is_resyncing { sent } else { 0 };
                    each(asked).for_each(|id| state.clock.add(other, Item::Message(id), None));
                }
                state.clock.remove(member, |item| item == Item::Question);
                return tell(&Effects { sent, ..Effects::default() });
            }
            Move::Stall(member) => {
                state.faults[2] += 1;
                return state.seats[usize::from(member)].held = Some(0);
            }
            Move::Release(member) => {
                let seat = &mut state.seats[usize::from(member)];
                seat.signed |= seat.held.take().unwrap_or_default();
                return state.clock.release(member);
            }
            Move::Wait => return state.clock.advance(),
            Move::NextHeight => return self.move_on(state),
        };
        tell(self.take(state, member, event));
        if matches!(event, Event::Restart { .. })
            && self.known(state, member).looks.is_resyncing
            && self.bounds.has_clocks()
        {
            self.others(member).for_each(|other| state.clock.add(other, Item::Question, None));
        }
        if self.has_read_all(state, member) {
            tell(self.take(state, member, Event::Sign));
        }
    }

    /// Nothing at the second height changes a voter of the first. So any run can be put in an order in
    /// which the first height's moves come first, and all that is left of them is that A is final.
    fn move_on(&self, state: &mut State) {
        for member in 0..self.bounds.honest() {
            self.take(state, member, Event::MoveOn);
            state.seats[usize::from(member)].signed = 0;
            state.clock.remove(member, |item| matches!(item, Item::Message(_)));
        }
        state.certified &= self.alphabet.proofs[usize::from(A.0)];
        (state.proposed, state.made, state.has_moved_on) = (0, 0b110, true);
    }

    fn take(&self, state: &mut State, member: u8, event: Event) -> &Effects {
        let (seat, clock) = (&mut state.seats[usize::from(member)], &mut state.clock);
        let effects;
        (seat.phase, effects) = self.automaton.step(seat.phase, event);
        *seat.held.as_mut().unwrap_or(&mut seat.signed) |= effects.signed;
        let (held_by, has_clocks) = (seat.held.map(|_| member), self.bounds.has_clocks());
        for other in self.others(member).filter(|_| has_clocks) {
            each(effects.sent).for_each(|id| clock.add(other, Item::Message(id), held_by));
        }
        for (timer, deltas) in &effects.timers {
            clock.add(member, Item::Timer(*timer, *deltas), held_by);
        }
        effects
    }

    fn others(&self, member: u8) -> impl Iterator<Item = u8> + use<> {
        (0..self.bounds.honest()).filter(move |other| *other != member)
    }

    /// Adds up the votes, and forgets all that can make no difference any more.
    fn tidy(&self, state: &mut State) {
        let (Bounds { members, byzantine, .. }, alphabet) = (self.bounds, &self.alphabet);
        for id in each(state.seats.iter().fold(0, |all, seat| all | seat.signed)) {
            let signers = state.seats.iter().filter(|seat| seat.signed & bit(id) != 0).count();
            // A forgetful member seconds what half have signed.
            let seconds =
                state.seats.iter().any(|seat| self.automaton.of(seat.phase).looks.is_forgetful);
            if 2 * (signers as u8 + byzantine) + u8::from(seconds) > members {
                // The round of a commit certificate is nothing to a voter.
                let proofs = alphabet.proofs.iter().find(|proofs| **proofs & bit(id) != 0);
                state.certified |= proofs.map_or(bit(id), |all| all & all.wrapping_neg());
                state.seats.iter_mut().for_each(|seat| seat.signed &= !bit(id));
            }
        }
        for (member, seat) in (0..).zip(&mut state.seats) {
            let known = self.automaton.of(seat.phase);
            seat.signed &= !state.certified;
            state.clock.remove(member, |item| match item {
                Item::Message(id) => (known.readable | known.looks.early) & bit(id) == 0,
                Item::Timer(timer, _) => known.awaited & bit(timer.0) == 0,
                Item::Question => false,
            });
        }
        state.clock.settle();
    }

    fn finals(&self, state: &State) -> impl Iterator<Item = Block> {
        let proofs = (0..).zip(&self.alphabet.proofs);
        proofs.filter(|(_, proofs)| state.certified & **proofs != 0).map(|(block, _)| Block(block))
    }

    fn has_no_fork(&self, state: &State) -> bool {
        self.finals(state)
            .zip(self.finals(state).skip(1))
            .all(|(one, two)| one.height() < two.height())
    }

    /// So that the check is not empty.
    fn has_ended(&self, state: &State) -> bool {
        let mut heads = (0..self.bounds.honest()).map(|one| self.known(state, one).looks.head);
        heads.all(|head| head.height() == self.bounds.heights)
    }
}

impl Model for Shard {
    type State = State;
    type Action = Move;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            seats: vec![Seat::default(); self.bounds.honest().into()],
            ..State::default()
        }]
    }

    fn actions(&self, state: &State, moves: &mut Vec<Move>) {
        let Bounds { restarts, losses, stalls, heights, interleave, .. } = self.bounds;
        moves.extend(state.clock.can_advance().then_some(Move::Wait));
        let may_move_on = heights > 1 && !interleave && !state.has_moved_on;
        let is_calm = || state.seats.iter().all(|seat| seat.held.is_none());
        if may_move_on && self.finals(state).any(|block| block == A) && is_calm() {
            moves.push(Move::NextHeight);
        }
        for (member, seat) in (0..).zip(&state.seats) {
            let known = self.known(state, member);
            let sendable = each(known.readable).filter(|id| self.can_send(state, *id));
            moves.extend(sendable.map(|id| Move::Read(member, id)));
            // Messages that have arrived come before timers that are due.
            if self.has_read_all(state, member) {
                let due = each(known.ringable & state.clock.due(member));
                moves.extend(due.map(|timer| Move::Ring(member, Timer(timer))));
            }
            let holds = |item| state.clock.of(member).any(|entry| entry.item == item);
            let (is_stalled, is_voting) =
                (seat.held.is_some(), known.looks.head.height() < heights);
            let others = [
                (Move::Answer(member), holds(Item::Question) && !is_stalled),
                (Move::Restart(member), state.faults[0] < restarts && is_voting),
                (Move::Forget(member), state.faults[1] < losses && is_voting),
                (Move::Stall(member), state.faults[2] < stalls && is_voting && !is_stalled),
                (Move::Release(member), is_stalled),
            ];
            moves.extend(others.iter().filter(|(_, is_open)| *is_open).map(|(one, _)| *one));
        }
    }

    fn next_state(&self, before: &State, action: Move) -> Option<State> {
        let mut state = before.clone();
        self.play(&mut state, action, |_| {});
        self.tidy(&mut state);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("no fork", Self::has_no_fork),
            Property::sometimes("the last height is decided", Self::has_ended),
        ]
    }
}

impl Story for Shard {
    fn event(&self, action: &Move) -> String {
        let alphabet = &self.alphabet;
        match *action {
            Move::Read(member, id) => format!("{member} reads {}", alphabet.get(id).name),
            Move::Ring(member, timer) => {
                format!("{member} ends its wait {}", timer.name(&self.bounds))
            }
            Move::Answer(member) => format!("{member} answers the resync"),
            Move::Restart(member) => format!("{member} restarts"),
            Move::Forget(member) => format!("{member} restarts without its record"),
            Move::Stall(member) => format!("{member}'s disk stalls"),
            Move::Release(member) => format!("{member}'s disk goes on"),
            Move::Wait => "time passes".into(),
            Move::NextHeight => "the second height begins".into(),
        }
    }

    fn outcome(&self, before: &State, action: &Move) -> Vec<String> {
        let name = |id| &self.alphabet.get(id).name;
        let (mut state, mut lines) = (before.clone(), Vec::new());
        self.play(&mut state, *action, |effects| {
            lines.extend(each(effects.sent).map(|id| format!("passes on {}", name(id))));
            lines.extend(each(effects.signed).map(|id| format!("votes {}", name(id))));
        });
        self.tidy(&mut state);
        for member in (0..self.bounds.honest()).filter(|_| *action == Move::Wait) {
            let new = each(state.clock.arrived(member) & !before.clock.arrived(member));
            lines.extend(new.map(|id| format!("{} is in {member}'s queue", name(id))));
        }
        let finals =
            self.finals(&state).filter(|block| self.finals(before).all(|old| old != *block));
        lines.extend(finals.map(|block| format!("{} IS FINAL", block.name())));
        lines
    }
}
