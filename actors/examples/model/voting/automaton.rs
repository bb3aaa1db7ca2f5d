//! All states of one member, worked out once by running the real voter.
//!
//! Two of them count as one if no series of events can tell them apart. That is found from the
//! voter's behaviour alone, so it hides no fault of the rules.

use std::hash::Hash;

use ahash::AHashMap;

use super::Bounds;
use super::alphabet::{Alphabet, Id, Set, bit};
use super::member::{Effects, Event, Looks, Member, Timer};

/// A state's number. A member begins in 0.
pub type Phase = u32;

pub struct Automaton {
    events: Vec<Event>,
    effects: Vec<Effects>,
    pub phases: Vec<Known>,
}

pub struct Known {
    pub looks: Looks,
    /// For each event, the next state and the number of its effects. No effects are number 0.
    steps: Vec<(Phase, u32)>,
    /// The messages that change something now.
    pub readable: Set,
    /// The timers that do, as one bit each.
    pub ringable: Set,
    /// Those that do now or later, without being started again.
    pub awaited: Set,
}

/// Numbers things in the order in which they are first met.
struct Numbers<T>(AHashMap<T, u32>, Vec<T>);

impl<T: Clone + Eq + Hash> Numbers<T> {
    fn new() -> Self {
        Self(AHashMap::new(), Vec::new())
    }

    fn of(&mut self, thing: T) -> u32 {
        *self.0.entry(thing).or_insert_with_key(|new| {
            self.1.push(new.clone());
            self.1.len() as u32 - 1
        })
    }
}

impl Automaton {
    pub fn new(bounds: &Bounds, alphabet: &Alphabet) -> Self {
        let mut events = Vec::from_iter((0..alphabet.messages.len() as Id).map(Event::Read));
        events.push(Event::Sign);
        events.extend(Timer::all(bounds).map(Event::Ring));
        events.extend((bounds.heights > 1 && !bounds.interleave).then_some(Event::MoveOn));
        for (forgets, count) in [(false, bounds.restarts), (true, bounds.losses)] {
            let cases = [[true, true], [false, true], [false, false]].into_iter();
            events.extend(
                cases.filter(|_| count > 0).map(|unmade| Event::Restart { forgets, unmade }),
            );
        }
        let (mut members, mut effects, mut phases) = (Numbers::new(), Numbers::new(), Vec::new());
        members.of(Member::first(bounds, alphabet));
        effects.of(Effects::default());
        while let Some(member) = members.1.get(phases.len()).cloned() {
            let steps = events.iter().map(|event| {
                let (next, did) = member.after(bounds, alphabet, *event);
                (
                    if next == member { phases.len() as Phase } else { members.of(next) },
                    effects.of(did),
                )
            });
            let (looks, steps) = (member.looks(bounds, alphabet), steps.collect());
            phases.push(Known { looks, steps, readable: 0, ringable: 0, awaited: 0 });
        }
        let mut all = Self { events, effects: effects.1, phases: merged(phases) };
        all.mark_what_matters();
        all
    }

    pub fn of(&self, phase: Phase) -> &Known {
        &self.phases[phase as usize]
    }

    pub fn step(&self, phase: Phase, event: Event) -> (Phase, &Effects) {
        let index = match event {
            Event::Read(id) => usize::from(id),
            _ => self.events.iter().rposition(|one| *one == event).expect("within the bounds"),
        };
        let (next, effects) = self.of(phase).steps[index];
        (next, &self.effects[effects as usize])
    }

    fn mark_what_matters(&mut self) {
        for (phase, known) in (0..).zip(&mut self.phases) {
            let changes =
                self.events.iter().zip(&known.steps).filter(|(_, step)| **step != (phase, 0));
            for (event, _) in changes {
                match event {
                    Event::Read(id) => known.readable |= bit(*id),
                    Event::Ring(timer) => known.ringable |= bit(timer.0),
                    _ => {}
                }
            }
        }
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            for phase in (0..self.phases.len()).rev() {
                let known = &self.phases[phase];
                let steps = self.events.iter().zip(&known.steps);
                let steps = steps.filter(|(event, _)| !matches!(event, Event::Restart { .. }));
                let awaited = steps.fold(known.ringable, |all, (_, (next, effects))| {
                    let started = self.effects[*effects as usize].timers.iter();
                    all | started
                        .fold(self.of(*next).awaited, |later, (one, _)| later & !bit(one.0))
                });
                has_grown |= awaited != std::mem::replace(&mut self.phases[phase].awaited, awaited);
            }
        }
    }
}

/// Moore's algorithm: splits the states by their looks, and then by where their steps lead.
fn merged(phases: Vec<Known>) -> Vec<Known> {
    let (mut classes, mut count) = (vec![0; phases.len()], 0);
    loop {
        let mut numbers = Numbers::new();
        let class = |known: &Known| {
            let steps =
                known.steps.iter().map(|(next, effects)| (classes[*next as usize], *effects));
            numbers.of((known.looks, Vec::from_iter(steps)))
        };
        classes = phases.iter().map(class).collect();
        if std::mem::replace(&mut count, numbers.1.len()) == count {
            let known =
                |(looks, steps)| Known { looks, steps, readable: 0, ringable: 0, awaited: 0 };
            return numbers.1.into_iter().map(known).collect();
        }
    }
}
