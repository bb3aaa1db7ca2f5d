//! One run against the adversary: when it moves, against whom, and with what kind of message.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use spchain_proto::{Kind, Message, NodeId, NodeKey, ShardId, Tables, Verifier, wire};
use spchain_runtime_core::sim::stream;
use spchain_runtime_core::testnet::Seeds;

use super::craft::Hand;
use super::has_seen_retire;
use super::memory::Memory;
use super::mutate::Mutator;
use super::rival::Rivals;
use super::siege::{Aim, Siege, Stance};
use super::sort::{Situation, Sort};
use super::weather::{Mood, Weather};
use crate::campaign::draw::Plan;
use crate::scenario::{Action, Fault, Target};
use crate::simulation::checker::Holdings;
use crate::simulation::{Outcome, Simulation};

/// Of so many moves that it thinks of, it makes the one that it has made least in that situation.
const CANDIDATES: usize = 3;
const GLANCES_PER_DELTA: u32 = 3;
const SIEGE_GLANCES_PER_DELTA: u32 = 16;

#[derive(Clone)]
pub(super) struct Move {
    pub number: usize,
    at: Duration,
    pub sort: Sort,
    sender: NodeId,
    pub victim: NodeId,
    /// Whether the victim's whole shard gets it.
    to_all: bool,
    prompt: Option<Message>,
    /// All else about it is drawn from this.
    seed: u64,
    /// A siege's move draws nothing: this is what it does, and to whom.
    aim: Option<(Aim, Vec<NodeId>)>,
}

/// What a run has come to. It is kept outside, so that it outlasts a panic.
#[derive(Default)]
pub(super) struct Log {
    pub moves: Vec<Move>,
    pub reached: BTreeSet<(Sort, Situation)>,
    pub stances: BTreeSet<Stance>,
}

pub(super) struct Game<'a> {
    plan: &'a Plan,
    simulation: Simulation,
    verifier: Verifier,
    tables: Tables,
    byzantine: BTreeSet<NodeId>,
    memory: Rc<RefCell<Memory>>,
    weather: Rc<RefCell<Weather>>,
    siege: Option<Siege>,
    rivals: Rivals,
    mutator: Mutator,
    holdings: Holdings,
    tried: BTreeMap<(Sort, Situation), u32>,
    /// Its move at the last glance, and the last that drew a question from its victim.
    last: Option<((NodeId, NodeId), (Sort, u64))>,
    bait: Option<(Sort, u64)>,
    planned: Vec<Move>,
    numbered: usize,
    /// In a replay all moves are planned from the start.
    replaying: bool,
    /// Apart, so that a replay with fewer moves has the same moods.
    moods: ChaCha8Rng,
    random: ChaCha8Rng,
}

impl<'a> Game<'a> {
    pub fn new(plan: &'a Plan, script: Option<Vec<Move>>, trace: Option<Box<dyn Write>>) -> Self {
        let (settings, seed) = (&plan.settings, plan.settings.seed);
        let byzantine: BTreeSet<_> = plan.byzantine.iter().copied().collect();
        // It chooses its keys. With real signatures, each two of them add up to zero.
        let key = |node| NodeKey::from_seed(settings.scheme, &Seeds::from_number(seed).node(node));
        let pairs = plan.byzantine.as_chunks::<2>().0.iter();
        let keys = pairs.filter_map(|[one, other]| Some((*other, key(*one).negated()?))).collect();
        let mut simulation =
            Simulation::with_keys(settings, plan.shape, &keys).expect("the draw is within bounds");
        trace.into_iter().for_each(|out| simulation.trace(out));
        plan.install(&mut simulation);
        byzantine.iter().for_each(|node| simulation.corrupt(*node, Rc::new(spchain_actors::start)));

        let mut moods = stream(seed, 34);
        let mood =
            Mood::draw(Duration::ZERO, plan.slot, &honest(&simulation, &byzantine), &mut moods);
        let params = settings.params.clone();
        let delta = Duration::from_millis(params.delta_vote_ms.into());
        let siege =
            plan.siege.map(|depth| Siege::new(honest(&simulation, &byzantine), delta, depth));
        let pace = plan.siege.map(|_| (false, moods.gen_range(500..=4000_u32).min(1000)));
        let weather = Weather {
            byzantine: byzantine.clone(),
            params,
            mood,
            moving: false,
            siege: pace,
            seed,
        };
        let (weather, memory) = (Rc::new(RefCell::new(weather)), Rc::<RefCell<Memory>>::default());
        let (eyes, ears, hold) = (memory.clone(), memory.clone(), weather.clone());
        simulation.watch(move |now, station, event| {
            eyes.borrow_mut().watch(now, NodeId(station.0), event)
        });
        let mut last = None;
        simulation.script(move |passage| {
            let (weather, memory) = (hold.borrow(), &mut *ears.borrow_mut());
            if let (Message::Votes(votes), false) = (passage.message, weather.moving) {
                memory.overhear(votes);
            }
            // The copies of one message come in a row.
            let sent = Some((passage.now, passage.sender, Sort::of(passage.message)));
            if !weather.moving && std::mem::replace(&mut last, sent) != sent {
                memory.record(passage.message, weather.chance(passage));
            }
            let [from, to] = [passage.sender, passage.recipient];
            if weather.byzantine.contains(&to) && !weather.byzantine.contains(&from) {
                memory.heard.push((from, to, passage.message.clone()));
            }
            weather.route(passage)
        });
        let verifier = Verifier::new(simulation.genesis().clone());
        let (rivals, mutator, holdings, tried) = Default::default();
        let (tables, replaying) = (Tables::new(&verifier), script.is_some());
        let random = stream(seed, 36);
        Self {
            plan,
            simulation,
            verifier,
            tables,
            byzantine,
            memory,
            weather,
            siege,
            rivals,
            mutator,
            holdings,
            tried,
            last: None,
            bait: None,
            planned: script.unwrap_or_default(),
            numbered: 0,
            replaying,
            moods,
            random,
        }
    }

    /// The adversary goes on until every shard has a block after the load and the faults. Then its
    /// nodes behave, or fall silent for good.
    pub fn play(mut self, log: &mut Log) -> Outcome {
        let settings = &self.plan.settings;
        let mut calm_at = Duration::ZERO;
        while self.simulation.violations().is_empty() && self.simulation.observer.excess.is_none() {
            let (now, is_besieging) =
                (self.simulation.now(), self.siege.as_ref().is_some_and(Siege::is_on));
            let glances = if is_besieging { SIEGE_GLANCES_PER_DELTA } else { GLANCES_PER_DELTA };
            let glance =
                Duration::from_millis((settings.params.delta_ms() / glances).max(1).into());
            if self.simulation.is_offering() || !self.simulation.ongoing.is_empty() {
                calm_at = now + glance;
            } else if self.simulation.timeline().all_final_since(calm_at) {
                break;
            } else if now > calm_at + settings.drain_limit {
                self.simulation.observer.excess =
                    Some("a shard finalised no block under attack".to_owned());
            }
            self.simulation.run_until(now + glance);
            self.catch_up();
            for next in self.next_moves() {
                log.moves.push(next.clone());
                match &next.aim {
                    Some((aim, to)) => self.carry_out(&next, aim, to),
                    None => log.reached.extend(self.make(&next)),
                }
            }
            log.stances.extend(self.siege.iter().flat_map(|siege| &siege.reached));
        }
        if self.moods.gen_bool(0.5) {
            let Simulation { world, observer, .. } = &mut self.simulation;
            let (at, lasts) = (Duration::ZERO, Some(2 * settings.drain_limit));
            let fault = Fault { at, action: Action::Kill, target: Target::All, lasts };
            world.strike(fault.into(), (&self.plan.byzantine, None), observer);
        }
        let acts = log.moves.len() as u64;
        self.simulation.count_acts(move || acts);
        self.simulation.finish()
    }

    fn catch_up(&mut self) {
        let decided = self.simulation.observer.decisions.iter();
        for decision in decided.skip(self.tables.latest().epoch.0 as usize) {
            _ = self.tables.adopt(&self.verifier, decision);
        }
        let (now, weather) = (self.simulation.now(), &mut *self.weather.borrow_mut());
        if now >= weather.mood.until {
            let honest = honest(&self.simulation, &self.byzantine);
            weather.mood = Mood::draw(now, self.plan.slot, &honest, &mut self.moods);
        }
    }

    fn next_moves(&mut self) -> Vec<Move> {
        let heard = std::mem::take(&mut self.memory.borrow_mut().heard);
        let entered = std::mem::take(&mut self.memory.borrow_mut().entered);
        // A replay too must find the besieged height, so that its nodes fall silent there.
        let besieging = self.besiege();
        if !self.replaying {
            let ideas = besieging.unwrap_or_else(|| self.think(heard, entered));
            self.planned.extend(ideas);
        }
        let now = self.simulation.now();
        self.planned.extract_if(.., |one| one.at <= now).collect()
    }

    fn think(
        &mut self,
        heard: Vec<(NodeId, NodeId, Message)>,
        entered: Vec<(NodeId, NodeId)>,
    ) -> Vec<Move> {
        let (now, weather, random) =
            (self.simulation.now(), self.weather.borrow(), &mut self.random);
        let Mood { victims, zeal, reflex, habits, manner, hesitation, usurps, .. } = &weather.mood;
        // A node that has fallen behind is a rare chance.
        let memory = self.memory.borrow();
        let chance = |node| match memory.is_behind(node) {
            true => 1.0,
            false if victims.contains(&node) => *reflex,
            false => reflex / 16.0,
        };
        let (mut moves, accomplice) = (Vec::new(), self.plan.byzantine[0]);
        let mut add = |sort, (sender, victim), prompt: Option<Message>, to_all, seed| {
            let asked = prompt.as_ref().is_some_and(|prompt| Sort::of(prompt).is_question());
            let (number, at) = (self.numbered, if asked { now + *hesitation } else { now });
            self.numbered += 1;
            moves.push(Move { number, at, sort, sender, victim, to_all, prompt, seed, aim: None });
        };
        for (victim, sender, message) in heard {
            let said = Sort::of(&message);
            // Whoever votes yes holds a block, and listens for the one after it.
            if matches!(&message, Message::Votes(votes) if matches!(votes.statement.kind, Kind::Yes(_)))
                && random.gen_bool(chance(victim) / 2.0)
            {
                add(Sort::Digest, (sender, victim), Some(message.clone()), false, random.r#gen());
            }
            if said.is_question() && self.last.is_some_and(|last| last.0 == (sender, victim)) {
                self.bait = self.last.map(|last| last.1);
            }
            let steady = manner.filter(|_| said.is_question());
            let seed = steady.map_or_else(|| random.r#gen(), |seed| seed ^ said as u64);
            if let Some(sort) =
                said.awaited().get((seed >> 32) as usize % said.awaited().len().max(1))
                && (steady.is_some() || random.gen_bool(chance(victim)))
            {
                add(*sort, (sender, victim), Some(message), random.gen_bool(0.1), seed);
            }
        }
        for (node, leader) in entered.into_iter().filter(|one| self.byzantine.contains(&one.1)) {
            let own = *usurps && node == leader;
            if own || (!self.byzantine.contains(&node) && random.gen_bool(chance(node))) {
                add(Sort::Digest, (leader, node), None, own, random.r#gen());
            }
        }
        for (sort, seed) in habits.iter().chain(self.bait.iter().filter(|_| habits.len() < 2)) {
            add(*sort, (accomplice, victims[0]), None, false, *seed);
        }
        self.last = None;
        let all = honest(&self.simulation, &self.byzantine);
        let candidates = [(); CANDIDATES].map(|()| {
            let among = if random.gen_bool(0.5) { victims } else { &all };
            let (victim, sort) = (*among.choose(random)?, Sort::draw(random));
            let shard = self.simulation.host(victim)?.shards().pop()?;
            let situation = situation(&self.simulation, &self.memory.borrow(), victim, shard)?;
            Some((self.tried.get(&(sort, situation)), sort, victim))
        });
        if let Some((_, sort, victim)) = candidates.into_iter().flatten().min_by_key(|one| one.0)
            && random.gen_bool(*zeal)
        {
            let sender = *self.byzantine.iter().choose(random).unwrap_or(&accomplice);
            let seed = random.r#gen();
            self.last = Some(((sender, victim), (sort, seed)));
            add(sort, (sender, victim), None, random.gen_bool(0.3), seed);
        }
        moves
    }

    fn make(&mut self, one: &Move) -> Option<(Sort, Situation)> {
        let Move { sort, sender, victim, .. } = *one;
        let (random, memory) = (&mut ChaCha8Rng::seed_from_u64(one.seed), self.memory.clone());
        let shard = *self.simulation.host(victim)?.shards().choose(random)?;
        let situation = situation(&self.simulation, &memory.borrow(), victim, shard)?;
        *self.tried.entry((sort, situation)).or_default() += 1;
        let others = one.to_all.then(|| self.simulation.committee(shard).ids().to_vec());
        let recipients: BTreeSet<_> = others.into_iter().flatten().chain([victim]).collect();
        let chorus = sort == Sort::Votes && random.gen_bool(0.5);
        let senders: Vec<_> =
            self.byzantine.iter().copied().filter(|node| chorus || *node == sender).collect();
        for sender in senders {
            let seen = memory.borrow();
            let (reckless, random) = (self.weather.borrow().mood.reckless, &mut random.clone());
            let eager = one.prompt.is_some() || sort == Sort::Digest;
            let mut hand = Hand {
                prompt: one.prompt.as_ref(),
                plain: one.seed.is_multiple_of(if eager { 2 } else { 5 }),
                reckless,
                ..self.hand((sender, victim, shard), &seen, random)
            };
            let messages = hand.make(sort);
            let retired = std::mem::take(&mut hand.retired);
            drop(seen);
            for to in recipients.iter().copied().filter(|to| *to != sender) {
                for message in &messages {
                    let ledger = ledger_of(message).filter(|_| !retired.is_empty());
                    let seen = |one: &_| has_seen_retire(&self.simulation, (to, ledger), *one);
                    if retired.iter().all(seen) {
                        self.post(one, (sender, to), message);
                    }
                }
            }
        }
        Some((sort, situation))
    }

    fn hand<'b>(
        &'b mut self,
        (sender, victim, shard): (NodeId, NodeId, ShardId),
        memory: &'b Memory,
        random: &'b mut ChaCha8Rng,
    ) -> Hand<'b> {
        let Self { simulation, verifier, tables, byzantine, rivals, mutator, .. } = self;
        let (prompt, reckless, wrong, ahead, retired) = Default::default();
        Hand {
            simulation,
            verifier,
            tables,
            byzantine,
            memory,
            rivals,
            mutator,
            random,
            sender,
            victim,
            shard,
            prompt,
            plain: true,
            reckless,
            wrong,
            ahead,
            retired,
        }
    }

    /// None in a run without a siege.
    fn besiege(&mut self) -> Option<Vec<Move>> {
        let (mut siege, memory, mut random) =
            (self.siege.take()?, self.memory.clone(), self.random.clone());
        let (sender, victim, now) =
            (self.plan.byzantine[0], siege.witness(), self.simulation.now());
        let parties = (sender, victim, ShardId::BEACON);
        let steps = siege.think(&mut self.hand(parties, &memory.borrow(), &mut random));
        self.weather.borrow_mut().siege.iter_mut().for_each(|(is_on, _)| *is_on = siege.is_on());
        (self.siege, self.random) = (Some(siege), random);
        let steps = steps.into_iter().flatten().map(|(later, aim, to)| {
            let sort = if matches!(aim, Aim::Show(_)) { Sort::Certificate } else { Sort::Digest };
            let (number, at, aim) = (self.numbered, now + later, Some((aim, to)));
            self.numbered += 1;
            Move { number, at, sort, sender, victim, to_all: false, prompt: None, seed: 0, aim }
        });
        Some(steps.collect())
    }

    fn carry_out(&mut self, one: &Move, aim: &Aim, victims: &[NodeId]) {
        let (memory, random) = (self.memory.clone(), &mut ChaCha8Rng::seed_from_u64(one.seed));
        let parties = (one.sender, one.victim, ShardId::BEACON);
        let messages = aim.messages(&mut self.hand(parties, &memory.borrow(), random));
        for victim in victims.iter().copied() {
            messages
                .iter()
                .flatten()
                .for_each(|message| self.post(one, (one.sender, victim), message));
            if let Aim::Restart = aim {
                // A member is timely if it is back within Δ.
                let (at, lasts) =
                    (self.simulation.now(), Some(self.plan.settings.links.latency.max / 4));
                self.simulation.inject(Fault {
                    at,
                    action: Action::Kill,
                    target: Target::Node(victim.0),
                    lasts,
                });
            }
        }
    }

    /// As over a wire: the receiver decodes its own copy, and a vote is in its sender's name.
    fn post(&mut self, one: &Move, (from, to): (NodeId, NodeId), message: &Message) {
        let Ok(mut message) = wire::decode(&wire::encode(message)) else { return };
        if let Message::Votes(votes) = &mut message {
            Arc::make_mut(votes).signatures.iter_mut().for_each(|(voter, _)| *voter = from);
        }
        let simulation = &mut self.simulation;
        simulation.observer.excess =
            simulation.observer.excess.take().or(self.holdings.add(from, to, &message.current()));
        simulation.observer.trace.forged(
            simulation.world.network.now(),
            one.number,
            (from, to),
            &message.current(),
        );
        self.weather.borrow_mut().moving = true;
        simulation.post(from, to, message);
        self.weather.borrow_mut().moving = false;
    }
}

fn honest(simulation: &Simulation, byzantine: &BTreeSet<NodeId>) -> Vec<NodeId> {
    let all = simulation.world.residents.iter().map(|resident| resident.node);
    all.filter(|node| !byzantine.contains(node)).collect()
}

/// The ledger that a message can change.
fn ledger_of(message: &Message) -> Option<ShardId> {
    match message {
        _ if message.wrapped().is_some() => message.current().subject().map(|(shard, _)| shard),
        Message::Digest(digest) => Some(digest.at.shard),
        Message::Chunks(chunks) => Some(chunks.at.shard),
        Message::Certificate(one) => Some(one.statement.at.shard),
        Message::Parcel(cross_shard) => Some(cross_shard.destination),
        Message::Spread { shard, .. } => Some(*shard),
        _ => message.current().subject().map(|(shard, _)| shard),
    }
}

fn situation(
    simulation: &Simulation,
    memory: &Memory,
    node: NodeId,
    shard: ShardId,
) -> Option<Situation> {
    let host = simulation.host(node)?;
    let state = host.ledger(shard)?.state().clone();
    let lately = Duration::from_millis(8 * u64::from(state.metadata().delta_ms));
    Some(Situation {
        lag: memory.height(shard).0.saturating_sub(state.height().0).min(2),
        later_round: memory.rounds.get(&(node, shard)).is_some_and(|at| at.round.0 > 0),
        handover: state.metadata().handover.is_some(),
        two_memberships: host.shards().len() > 1,
        downloading: memory.downloading.contains(&node),
        just_started: memory
            .seated
            .get(&node)
            .is_none_or(|since| simulation.now() < *since + lately),
        owed: state.metadata().links.iter().any(|link| link.credited < link.closed_at),
    })
}
