//! An attack on one height, steered by the states of the honest voters there.
//!
//! The adversary waits for a height whose first rounds it leads. There it works towards states that
//! chance seldom reaches: a yes certificate that only it can make, then such a commit certificate,
//! then locks on two blocks, and a vote for a rival block.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;
use serde::Serialize;
use spchain_actors::{Record, RecordKey, VoteRecord};
use spchain_proto::{Block, Hash, Height, Kind, Message, NodeId, Position, Round, Statement};

use super::craft::Hand;

/// How often it takes the step that leads on from the present state, and not a random one.
const STEERED: f64 = 0.85;
/// By then all members have started, and have heard of its nodes.
const FIRST_HEIGHT: Height = Height(3);

/// A state of the voters that a siege has brought about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stance {
    Besieged,
    HiddenYes,
    HiddenCommit,
    TwoCertifiedBlocks,
    TwoLocks,
    /// A locked member has echoed a rival block, with a yes certificate from before its lock.
    StaleJustification,
}

impl Stance {
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Besieged => "a height was besieged",
            Self::HiddenYes => "a yes certificate was known to no honest member",
            Self::HiddenCommit => "a commit certificate outlasted its round, unknown to all",
            Self::TwoCertifiedBlocks => "two blocks of a height had yes certificates",
            Self::TwoLocks => "two members were locked on different blocks",
            Self::StaleJustification => "a locked member was given an older justification",
        }
    }
}

/// Certificates are made when the move is, so a replay has none for which nobody has voted.
#[derive(Clone)]
pub(super) enum Aim {
    Propose { at: Position, block: Arc<Block>, justification: Option<Statement>, with_body: bool },
    Show(Statement),
    Restart,
}

/// How long from now, and at whom.
pub(super) type Step = (Duration, Aim, Vec<NodeId>);

/// When a yes certificate is shown to those who voted for it.
#[derive(Clone, Copy, PartialEq)]
enum Reveal {
    Never,
    AtOnce,
    /// So long after the others are shown the skip certificate.
    AtClose(Duration),
}

pub(super) struct Siege {
    honest: Vec<NodeId>,
    delta: Duration,
    /// How many rounds in a row it waits to lead.
    depth: u32,
    /// The round that it has made its plan for, when, and that plan.
    plan: Option<(Position, Duration, Reveal)>,
    shown: BTreeSet<Statement>,
    is_over: bool,
    pub reached: BTreeSet<Stance>,
}

/// The besieged height at one glance.
struct Scene {
    records: Vec<VoteRecord>,
    /// All for which it can make a certificate, by round.
    certified: Vec<Statement>,
}

impl Scene {
    fn yeses(&self) -> impl DoubleEndedIterator<Item = (Statement, Hash)> {
        let yes = |one: &Statement| {
            if let Kind::Yes(block) = one.kind { Some((*one, block)) } else { None }
        };
        self.certified.iter().filter_map(yes)
    }

    fn commits(&self) -> impl Iterator<Item = (Statement, Hash)> {
        let commit = |one: &Statement| {
            if let Kind::Commit(block) = one.kind { Some((*one, block)) } else { None }
        };
        self.certified.iter().filter_map(commit)
    }

    fn stances(&self, round: Round) -> impl Iterator<Item = Stance> {
        let known = |yes: Statement| {
            self.records.iter().flat_map(|one| &one.best).any(|best| best.statement == yes)
        };
        let locks = self.records.iter().filter_map(|one| one.lock.as_ref()?.approves());
        let is_stale = |one: &VoteRecord| {
            let (lock, yes) = (one.lock.as_ref()?, one.echoed.as_ref()?.justification.as_ref()?);
            Some(yes.round() < lock.round() && yes.approves() != lock.approves())
        };
        let all = [
            (Stance::HiddenYes, self.yeses().any(|(yes, _)| yes.at.round < round && !known(yes))),
            (Stance::HiddenCommit, self.commits().any(|(one, _)| one.at.round < round)),
            (
                Stance::TwoCertifiedBlocks,
                BTreeSet::from_iter(self.yeses().map(|one| one.1)).len() > 1,
            ),
            (Stance::TwoLocks, BTreeSet::from_iter(locks).len() > 1),
            (
                Stance::StaleJustification,
                self.records.iter().any(|one| is_stale(one) == Some(true)),
            ),
        ];
        all.into_iter().filter_map(|(stance, holds)| holds.then_some(stance))
    }
}

impl Siege {
    pub fn new(honest: Vec<NodeId>, delta: Duration, depth: u32) -> Self {
        let (plan, shown, is_over, reached) = Default::default();
        Self { honest, delta, depth, plan, shown, is_over, reached }
    }

    /// Whose ledger it goes by.
    pub fn witness(&self) -> NodeId {
        self.honest[0]
    }

    pub fn is_on(&self) -> bool {
        self.plan.is_some() && !self.is_over
    }

    pub fn think(&mut self, hand: &mut Hand) -> Option<Vec<Step>> {
        let (state, now) = (hand.state()?, hand.simulation.now());
        let first = state.position(Round(0));
        self.is_over |= self.plan.is_some_and(|(at, ..)| at.height < first.height);
        let committee = hand.committee(&first)?;
        let leads = |round: &u32| {
            hand.byzantine.contains(&state.leader(
                hand.verifier.params(),
                &committee,
                Round(*round),
            ))
        };
        if self.is_over || first.height < FIRST_HEIGHT || !(0..self.depth).all(|one| leads(&one)) {
            return None;
        }
        let scene = self.look(hand, first, committee.quorum());
        let round = scene.records.iter().map(|one| one.round).max().unwrap_or_default();
        self.reached.extend(scene.stances(round).chain([Stance::Besieged]));
        let (at, lead) =
            (Position { round, ..first }, (round.0..round.0 + 3).take_while(leads).count());

        let mut steps = Vec::new();
        if self.plan.is_none_or(|(planned, ..)| planned < at) {
            self.plan = Some((at, now, self.reveal(hand, lead)));
            steps.extend(self.propose(hand, at, &scene).filter(|_| lead > 0).unwrap_or_default());
        }
        steps.extend(self.show(hand, &scene));
        let commits = Vec::from_iter(scene.commits());
        if commits.iter().any(|one| one.1 != commits[0].1) {
            let pairs = commits.iter().zip(self.honest.iter().cycle());
            let new = pairs.filter(|((commit, _), _)| self.shown.insert(*commit));
            steps.extend(
                new.map(|((commit, _), to)| (Duration::ZERO, Aim::Show(*commit), vec![*to])),
            );
        }
        Some(steps)
    }

    fn look(&self, hand: &mut Hand, first: Position, quorum: usize) -> Scene {
        let record = |node: &NodeId| {
            let stored = hand
                .simulation
                .host(*node)?
                .store()
                .record(RecordKey::Votes(*node, first.shard))?;
            let Record::Votes(record) = &*stored else { return None };
            (record.height == first.height).then(|| record.clone())
        };
        let records = self.honest.iter().filter_map(record).collect();
        let mut certified = hand.statements();
        certified.retain(|one| self.voters(hand, one).len() + hand.byzantine.len() >= quorum);
        Scene { records, certified }
    }

    fn voters(&self, hand: &Hand, statement: &Statement) -> Vec<NodeId> {
        let votes = hand.memory.votes.get(statement);
        self.honest
            .iter()
            .copied()
            .filter(|one| votes.is_some_and(|all| all.contains_key(one)))
            .collect()
    }

    /// With so many rounds of its own to come, this one counted. Three are enough to hide a yes
    /// certificate first, two to hide a commit certificate, and one to vote on a rival.
    fn reveal(&self, hand: &mut Hand, lead: usize) -> Reveal {
        let eighths = [0, 4, 7, 7, 7, 9, 15].choose(hand.random).copied().unwrap_or_default();
        let ways = [Reveal::AtOnce, Reveal::AtClose(self.delta * eighths / 8), Reveal::Never];
        let steered = hand.random.gen_bool(STEERED).then_some(lead.saturating_sub(1));
        ways[steered.unwrap_or_else(|| hand.random.gen_range(0..3_u32) as usize)]
    }

    /// A rival to the block that has got furthest, for just enough voters. Now and then others get another.
    fn propose(&mut self, hand: &mut Hand, at: Position, scene: &Scene) -> Option<Vec<Step>> {
        let furthest = scene.commits().next().or(scene.yeses().next_back()).map(|one| one.1);
        let is_steered = hand.random.gen_bool(STEERED);
        let older = scene
            .yeses()
            .filter(|(yes, block)| yes.at < at && !(is_steered && Some(*block) == furthest));
        let older = Vec::from_iter(older).choose(hand.random).copied();
        let (block, justification) = match older.filter(|_| hand.random.gen_bool(STEERED)) {
            Some((yes, block)) => (hand.find_block(block)?, Some(yes)),
            None => (hand.new_block(at)?, None),
        };
        let mut all = self.honest.clone();
        all.shuffle(hand.random);
        let enough = hand.committee(&at)?.quorum() - hand.byzantine.len();
        let (few, rest) = all.split_at(enough.min(all.len()));
        let is_last_try = scene.commits().next().is_some();
        let digest =
            |block, justification, with_body| Aim::Propose { at, block, justification, with_body };
        let mut steps =
            vec![(Duration::ZERO, digest(block.clone(), justification, true), few.to_vec())];
        let equivocates =
            hand.random.gen_bool(if self.depth == 1 { STEERED } else { 1.0 - STEERED });
        let (later, rest) = (self.delta * hand.random.gen_range(0..12_u32) / 8, rest.to_vec());
        match hand.new_block(at).filter(|_| equivocates) {
            Some(second) => {
                if hand.random.gen_bool(0.3) {
                    steps.push((later / 2, Aim::Restart, rest.clone()));
                }
                steps.push((later, digest(second, None, true), rest));
            }
            None => steps.push((Duration::ZERO, digest(block, justification, is_last_try), rest)),
        }
        Some(steps)
    }

    /// Closes the round once it can, for those first who have not voted yes.
    fn show(&mut self, hand: &Hand, scene: &Scene) -> Vec<Step> {
        let Some((at, since, reveal)) = self.plan else { return Vec::new() };
        let skip = Statement { at, kind: Kind::Skip };
        let closes = hand.simulation.now() >= since + self.delta * 4
            && scene.certified.contains(&skip)
            && self.shown.insert(skip);
        let (mut steps, mut rest) = (Vec::new(), self.honest.clone());
        for (yes, _) in scene.yeses().filter(|(yes, _)| yes.at == at) {
            let voters = self.voters(hand, &yes);
            rest.retain(|one| !voters.contains(one));
            let later = match reveal {
                Reveal::AtOnce => Duration::ZERO,
                Reveal::AtClose(later) if closes => later,
                _ => continue,
            };
            steps.extend(self.shown.insert(yes).then_some((later, Aim::Show(yes), voters)));
        }
        steps.extend(closes.then_some((Duration::ZERO, Aim::Show(skip), rest)));
        steps
    }
}

impl Aim {
    pub fn messages(&self, hand: &mut Hand) -> Option<Vec<Message>> {
        let quorum = hand.simulation.committee(hand.shard).quorum();
        let mut certify =
            |statement| hand.certify(statement).filter(|one| one.signers.count() >= quorum);
        match self {
            Self::Show(statement) => Some(vec![Message::Certificate(certify(*statement)?)]),
            Self::Propose { at, block, justification, with_body } => {
                let justification =
                    justification.map_or(Some(None), |yes| certify(yes).map(Some))?;
                let messages = hand.offer(*at, block, justification)?;
                Some(messages[..if *with_body { messages.len() } else { 1 }].to_vec())
            }
            Self::Restart => None,
        }
    }
}
