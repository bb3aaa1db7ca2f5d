//! Scenarios drawn from a seed.

use std::time::Duration;

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    Action, ActionName, ActorName, AnyAction, Fault, Injection, Scenario, Schedule, Target,
};

/// Bounds the scenario of a run that never ends.
const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);
/// Faults and the gaps between them take a few beats each. A short run has a shorter beat.
const BEAT_MS: u64 = 1_000;
const FEWEST_BEATS: u64 = 40;
/// Quiet time at the end, in which every shard can show that it recovered.
const CALM_BEATS: u64 = 5;
/// The chance that a fault starts while the one before it still lasts.
const OVERLAP: f64 = 0.15;
/// The chance that one pass through the actions includes `disk-fail`.
const RARE: f64 = 0.2;
/// From one `damage` to the next, for the nodes of the first to vote again.
const MENDING_BEATS: u64 = 30;

impl Scenario {
    /// Faults for a run of `duration`, usually one at a time, all healed before its end.
    pub fn chaos(seed: u64, duration: Duration, nodes: u32, hosts: u32, shards: u32) -> Self {
        let is_dealt = |word| matches!(word, AnyAction::Plain(name) if name != ActionName::Damage);
        Schedule::drawn(seed, duration, [nodes, hosts, shards], is_dealt).plain()
    }

    /// Like [`Self::chaos`], with `damage` too. Pass each fault through [`Fault::bearable`].
    pub fn chaos_with_damage(
        seed: u64,
        duration: Duration,
        nodes: u32,
        hosts: u32,
        shards: u32,
    ) -> Self {
        let is_dealt = |word| matches!(word, AnyAction::Plain(_));
        Schedule::drawn(seed, duration, [nodes, hosts, shards], is_dealt).plain()
    }
}

impl Schedule {
    /// Faults of every kind but those of speed. Pass each through [`Injection::bearable`].
    pub fn chaos(seed: u64, duration: Duration, nodes: u32, hosts: u32, shards: u32) -> Self {
        Self::drawn(seed, duration, [nodes, hosts, shards], |word| {
            !matches!(word, AnyAction::Speed(_))
        })
    }

    fn drawn(
        seed: u64,
        duration: Duration,
        [nodes, hosts, shards]: [u32; 3],
        is_dealt: fn(AnyAction) -> bool,
    ) -> Self {
        let total_ms = duration.min(LONGEST).as_millis() as u64;
        let beat_ms = BEAT_MS.min(total_ms / FEWEST_BEATS);
        if beat_ms == 0 || nodes == 0 || hosts == 0 || shards == 0 {
            return Self::default();
        }
        let random = ChaCha8Rng::seed_from_u64(seed);
        let mut draw = Draw { random, deck: Vec::new(), nodes, hosts, shards, is_dealt };
        let mut faults = Vec::new();
        let (mut beat, mut healed_beat, mut mended_beat) = (2, 0, 0);
        loop {
            let beats = draw.random.gen_range(1..=4_u64);
            if (beat + beats + CALM_BEATS) * beat_ms > total_ms {
                return Self { faults };
            }
            let (name, corruption) = draw.deal().parts();
            let (mut action, target) = draw.fault(name);
            match action {
                _ if corruption.is_some() => {}
                Action::Damage if beat < mended_beat => action = Action::Kill,
                Action::Damage => mended_beat = beat + MENDING_BEATS,
                _ => {}
            }
            let lasts = (action.name() != ActionName::Panic)
                .then(|| Duration::from_millis(beats * beat_ms));
            let fault = Fault { at: Duration::from_millis(beat * beat_ms), action, target, lasts };
            let mut injection = Injection::from(fault);
            injection.corruption = corruption;
            faults.push(injection);
            healed_beat = healed_beat.max(beat + beats);
            beat = match draw.random.gen_bool(OVERLAP) {
                true => beat + 1,
                false => healed_beat + draw.random.gen_range(1..=4_u64),
            };
        }
    }
}

struct Draw {
    random: ChaCha8Rng,
    /// Actions are dealt from a shuffled deck, so that a short run sees each before any repeats.
    deck: Vec<AnyAction>,
    nodes: u32,
    hosts: u32,
    shards: u32,
    is_dealt: fn(AnyAction) -> bool,
}

impl Draw {
    fn fault(&mut self, name: ActionName) -> (Action, Target) {
        let host = Target::Host(self.random.gen_range(0..self.hosts));
        let target = match self.random.gen_range(0..7_u32) {
            0 | 1 => Target::Node(self.random.gen_range(0..self.nodes)),
            2 | 3 => Target::Leader(self.random.gen_range(0..self.shards)),
            4 => Target::Shard(self.random.gen_range(0..self.shards)),
            _ => host,
        };
        match name {
            ActionName::Kill => (Action::Kill, target),
            ActionName::Pause => (Action::Pause, target),
            ActionName::Isolate => (Action::Isolate, target),
            ActionName::Panic => {
                let actor = *ActorName::ALL.choose(&mut self.random).expect("there are five");
                (Action::Panic { actor }, target)
            }
            ActionName::Partition => (Action::Partition { from: None }, target),
            ActionName::Loss => {
                let share = f64::from(self.random.gen_range(5..=50_u32)) / 100.0;
                (Action::Loss { share }, self.or_all(target))
            }
            ActionName::Delay => {
                let by = Duration::from_millis(50 * self.random.gen_range(1..=20_u64));
                (Action::Delay { by }, self.or_all(target))
            }
            ActionName::DiskFull => (Action::DiskFull, host),
            ActionName::DiskFail => (Action::DiskFail, host),
            ActionName::Damage => (Action::Damage, host),
        }
    }

    fn or_all(&mut self, target: Target) -> Target {
        if self.random.gen_bool(0.25) { Target::All } else { target }
    }

    fn deal(&mut self) -> AnyAction {
        if self.deck.is_empty() {
            self.deck = AnyAction::all().filter(|word| (self.is_dealt)(*word)).collect();
            let rare = AnyAction::Plain(ActionName::DiskFail);
            self.deck.retain(|word| *word != rare || self.random.gen_bool(RARE));
            self.deck.shuffle(&mut self.random);
        }
        self.deck.pop().expect("the deck was just filled")
    }
}
