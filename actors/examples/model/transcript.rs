//! A run of a model as text: a line for each move, and after `#` what came of it.

use stateright::{Expectation, Model, Path};

use crate::Outcome;

pub trait Story: Model {
    /// Distinct for the moves that one state offers.
    fn event(&self, action: &Self::Action) -> String;

    fn outcome(&self, before: &Self::State, action: &Self::Action) -> Vec<String>;
}

pub fn write<M: Story>(model: &M, path: Path<M::State, M::Action>) -> String {
    let lines = path.into_vec().into_iter().filter_map(|(state, action)| {
        let (event, outcome) = (model.event(action.as_ref()?), model.outcome(&state, &action?));
        Some(match outcome.is_empty() {
            true => format!("{event}\n"),
            false => format!("{event:<40} # {}\n", outcome.join("; ")),
        })
    });
    lines.collect()
}

pub fn replay<M: Story>(model: &M, transcript: &str) -> Outcome {
    let mut state = model.init_states().remove(0);
    for (line, text) in (1..).zip(transcript.lines()) {
        let event = text.split('#').next().unwrap_or_default().trim();
        if event.is_empty() {
            continue;
        }
        let mut offered = model.next_steps(&state).into_iter();
        match offered.find(|(action, _)| model.event(action) == event) {
            Some((_, next)) => state = next,
            None => return Outcome::Impossible { line },
        }
    }
    let mut promises = model.properties().into_iter();
    let broken = promises
        .find(|one| one.expectation == Expectation::Always && !(one.condition)(model, &state));
    broken.map_or(Outcome::Holds, |one| Outcome::Broken {
        promise: one.name,
        transcript: String::new(),
    })
}
