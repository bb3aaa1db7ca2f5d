//! One honest member: real voters, and the little that their driver does for them.

use spchain_actors::VoteRecord;
use spchain_actors::internal::voter::{Action, Input, Permit, Voter, Wait, echoes_to_repeat};
use spchain_proto::internal::CLOCK_RATES;
use spchain_proto::{Certificate, Checked, Position, Round};

use super::alphabet::{Alphabet, Block, Id, Message, Set, bit, place};
use super::{Bounds, Rule, removal};

const WAITS: [Wait; 3] = [Wait::BeforeVote, Wait::PassedOn, Wait::Closing];
/// One Δ for the question and one for the answer. A real member waits three more, for one that
/// puts its answer off or is down for a moment.
const RESYNC_DELTAS: u8 = 2;

/// The resync's is 0. Then come the three waits of each round, on top of each block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timer(pub u8);

impl Timer {
    const RESYNC: Self = Self(0);

    pub fn all(bounds: &Bounds) -> impl Iterator<Item = Self> + use<> {
        (0..=bounds.parents() * bounds.rounds * WAITS.len() as u8).map(Self)
    }

    fn of(bounds: &Bounds, at: Position, wait: Wait) -> Self {
        let is_it = |one: &Self| one.wait(bounds) == Some((at, wait));
        Self::all(bounds).find(is_it).expect("a wait within the bounds")
    }

    fn wait(self, bounds: &Bounds) -> Option<(Position, Wait)> {
        let number = self.0.checked_sub(1)?;
        let (round, wait) = (number / WAITS.len() as u8, usize::from(number) % WAITS.len());
        let (parent, round) = (Block(round / bounds.rounds), Round((round % bounds.rounds).into()));
        Some((Position { round, ..parent.next() }, WAITS[wait]))
    }

    pub fn name(self, bounds: &Bounds) -> String {
        self.wait(bounds).map_or("Resync".into(), |(at, wait)| format!("{wait:?} {}", place(&at)))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Event {
    Read(Id),
    Ring(Timer),
    Sign,
    /// All that is left of the first height is to learn that A is final.
    MoveOn,
    /// `unmade` says which blocks of the first height nobody has seen yet.
    Restart {
        forgets: bool,
        unmade: [bool; 2],
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
enum Standing {
    #[default]
    Sure,
    /// With the blocks that were made after its restart, and so may be its fence.
    Resyncing([bool; 2]),
    Forgetful([bool; 2]),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Member {
    head: Block,
    /// None past the last height, while it is forgetful, and at a first height that is over.
    voter: Option<Voter>,
    ahead: Option<Voter>,
    /// Kept only where there are restarts.
    stored: Option<VoteRecord>,
    standing: Standing,
    has_moved_on: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Effects {
    pub sent: Set,
    /// The certificates that its votes count for.
    pub signed: Set,
    /// With their lengths in Δ.
    pub timers: Vec<(Timer, u8)>,
}

/// What the rest of the model may know of a member.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Looks {
    pub head: Block,
    pub is_resyncing: bool,
    pub is_forgetful: bool,
    /// The messages that it keeps until their round or height comes.
    pub early: Set,
    /// Its answer in a resync.
    pub answer: Set,
}

impl Member {
    pub fn first(bounds: &Bounds, alphabet: &Alphabet) -> Self {
        let mut run = Self::default().run(bounds, alphabet);
        run.begin();
        run.member
    }

    pub fn after(&self, bounds: &Bounds, alphabet: &Alphabet, event: Event) -> (Self, Effects) {
        let mut run = self.clone().run(bounds, alphabet);
        match event {
            Event::Read(id) => run.read(id),
            Event::Ring(timer) => run.ring(timer),
            Event::Sign => run.sign(),
            Event::MoveOn => run.move_on(),
            Event::Restart { forgets, unmade } => run.restart(forgets, unmade),
        }
        (run.member, run.effects)
    }

    pub fn looks(&self, bounds: &Bounds, alphabet: &Alphabet) -> Looks {
        let round = self.voter.as_ref().map_or(u8::MAX, |voter| voter.at().round.0 as u8);
        let early = alphabet.select(|one| {
            one.parent.height() > self.head.height()
                || (one.parent == self.head && one.round > round)
        });
        let read_ahead = |one: &Message| {
            self.ahead.as_ref().is_some_and(|ahead| ahead.at() == one.parent.next())
                && one.round == 0
        };
        let early = early & !(alphabet.select(read_ahead) & alphabet.digests);
        let mut answer = self.clone().run(bounds, alphabet);
        answer.repeat();
        Looks {
            head: self.head,
            is_resyncing: matches!(self.standing, Standing::Resyncing(_)),
            is_forgetful: matches!(self.standing, Standing::Forgetful(_)),
            early: if bounds.lacks(Rule::EarlyMessages) { 0 } else { early },
            answer: if bounds.has_restarts() && bounds.has_clocks() {
                answer.effects.sent
            } else {
                0
            },
        }
    }

    fn run<'a>(self, bounds: &'a Bounds, alphabet: &'a Alphabet) -> Run<'a> {
        Run { bounds, alphabet, member: self, effects: Effects::default() }
    }

    fn voters(&self) -> impl Iterator<Item = &Voter> {
        self.voter.iter().chain(&self.ahead)
    }
}

/// One event at one member.
struct Run<'a> {
    bounds: &'a Bounds,
    alphabet: &'a Alphabet,
    member: Member,
    effects: Effects,
}

impl Run<'_> {
    /// Starts the height after the head, or goes on with it from the stored record.
    fn begin(&mut self) {
        let (bounds, alphabet, first) = (self.bounds, self.alphabet, self.member.head.next());
        let (ahead, stored) = (self.member.ahead.take(), self.member.stored.take());
        self.member.voter = None;
        if self.member.head.height() == bounds.heights {
            self.member.standing = Standing::Sure;
        } else if matches!(self.member.standing, Standing::Forgetful(_))
            || (self.member.has_moved_on && self.member.head.height() == 0)
        {
            // It only waits for a commit certificate.
        } else if let Some(ahead) = ahead.filter(|ahead| ahead.at() == first) {
            self.member.voter = Some(ahead);
            self.feed(first, Input::ParentFinal);
            self.feed(first, Input::ValidBody);
        } else if let Some(record) = stored.filter(|record| record.height == first.height) {
            let best = record.best.as_ref().map(|best| self.verified(best));
            self.member.stored = Some(record.clone());
            self.member.voter = Some(Voter::new(first, alphabet.timing, record, best));
            self.repeat();
            self.feed(first, Input::Resumed);
        } else {
            let record = VoteRecord { height: first.height, ..VoteRecord::default() };
            self.member.voter = Some(Voter::new(first, alphabet.timing, record, None));
        }
    }

    fn read(&mut self, id: Id) {
        if self.member.head.height() > 0 && !(self.member.has_moved_on || self.bounds.interleave) {
            return;
        }
        let (alphabet, member) = (self.alphabet, &mut self.member);
        let message = alphabet.get(id);
        let echoed = member.voter.as_ref().and_then(|voter| voter.record().echoed.as_ref());
        // The adversary decides when a body comes, and so on which block a member works ahead.
        let holds_parent = match member.has_moved_on {
            true => member.head.height() == 0 && !matches!(member.standing, Standing::Forgetful(_)),
            false => {
                self.bounds.interleave
                    && echoed.is_some_and(|one| one.block == message.parent.hash())
            }
        };
        if holds_parent
            && message.parent.height() == 1
            && message.round == 0
            && alphabet.digests & bit(id) != 0
        {
            member
                .ahead
                .get_or_insert_with(|| Voter::ahead(message.parent.next(), alphabet.timing));
        }
        match &message.input {
            Input::Certificate(one) if member.voter.is_none() && message.parent == member.head => {
                one.commits().into_iter().for_each(|block| self.apply(Block::of(block)));
            }
            input => self.feed(message.parent.next(), input.clone()),
        }
    }

    fn ring(&mut self, timer: Timer) {
        match timer.wait(self.bounds) {
            Some((at, wait)) => self.feed(at, Input::Elapsed(at.round, wait)),
            None if matches!(self.member.standing, Standing::Resyncing(_)) => {
                self.member.standing = Standing::Sure;
            }
            None => {}
        }
    }

    fn move_on(&mut self) {
        if !std::mem::replace(&mut self.member.has_moved_on, true) && self.member.head.height() == 0
        {
            self.begin();
        }
    }

    fn sign(&mut self) {
        let is_sure = self.member.standing == Standing::Sure;
        let at = self.member.head.next();
        self.feed(at, Input::Permit(if is_sure { Permit::All } else { Permit::SkipOnly }));
        self.feed(at, Input::Sign { is_late: false });
    }

    fn restart(&mut self, forgets: bool, unmade: [bool; 2]) {
        let (bounds, member) = (self.bounds, &mut self.member);
        let fence = unmade.map(|one| one && member.head.height() + 1 < bounds.heights);
        member.ahead = None;
        member.stored.take_if(|_| forgets);
        let forgets = forgets || matches!(member.standing, Standing::Forgetful(_));
        member.standing = if forgets && !bounds.lacks(Rule::Fence) {
            Standing::Forgetful(fence)
        } else if bounds.lacks(Rule::Resync) {
            Standing::Sure
        } else {
            self.effects.timers.push((Timer::RESYNC, RESYNC_DELTAS));
            Standing::Resyncing(fence)
        };
        self.begin();
        self.repeat();
    }

    fn apply(&mut self, block: Block) {
        let side = usize::from(block.0 + 1) % 2;
        if let Standing::Resyncing(fence) | Standing::Forgetful(fence) = &mut self.member.standing
            && std::mem::take(fence)[side]
        {
            self.member.standing = Standing::Sure;
        }
        self.member.head = block;
        self.begin();
    }

    fn repeat(&mut self) {
        let alphabet = self.alphabet;
        let proofs = alphabet.proofs[usize::from(self.member.head.0)];
        self.effects.sent |= proofs & proofs.wrapping_neg();
        for voter in self.member.voters() {
            let certificates = voter.certificates_to_repeat();
            let certificates = certificates.filter_map(|one| alphabet.of_statement(&one.statement));
            let digests = echoes_to_repeat(voter).map(|digest| alphabet.of_digest(digest));
            certificates.chain(digests).for_each(|id| self.effects.sent |= bit(id));
        }
    }

    /// To the voter on that parent, if there is one.
    fn feed(&mut self, at: Position, input: Input) {
        let (bounds, alphabet, member) = (self.bounds, self.alphabet, &mut self.member);
        let mut voters = member.voter.iter_mut().chain(&mut member.ahead);
        let Some(voter) = voters.find(|voter| voter.at().parent == at.parent) else { return };
        let certificate = |statement| alphabet.of_statement(&statement).map_or(0, bit);
        for action in removal::step(bounds.without, voter, input) {
            match action {
                Action::Store(record) => {
                    self.member.stored = bounds.has_restarts().then_some(record)
                }
                Action::Echo(digest) => self.effects.sent |= bit(alphabet.of_digest(&digest)),
                Action::PassOn(one) => self.effects.sent |= certificate(one.statement),
                Action::Vote(statement) | Action::Second(statement) => {
                    self.effects.signed |= certificate(statement) & !alphabet.skips;
                }
                Action::AwaitBody => self.feed(at, Input::ValidBody),
                Action::Wait(at, wait, length) => {
                    // The whole Δ that pass in it on the fastest clock.
                    let deltas = length.div_duration_f64(alphabet.timing.delta) / CLOCK_RATES.end();
                    self.effects.timers.push((Timer::of(bounds, at, wait), deltas as u8));
                }
                // No safety rests on passing this one on, so the model does without.
                Action::Decide(one) => {
                    one.commits().into_iter().for_each(|block| self.apply(Block::of(block)))
                }
                Action::EnterRound
                | Action::Propose(_)
                | Action::Accuse(_)
                | Action::Skipped(_) => {}
            }
        }
    }

    fn verified(&self, certificate: &Certificate) -> Checked<Certificate> {
        let alphabet = self.alphabet;
        match alphabet.of_statement(&certificate.statement).map(|id| &alphabet.get(id).input) {
            Some(Input::Certificate(checked)) => checked.clone(),
            _ => unreachable!("a record holds only what the voter has read"),
        }
    }
}
