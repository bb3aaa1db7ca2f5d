//! Opens one hole that a rule of trust closes, and lets the unscripted adversary look for it.
//!
//! ```sh
//! cargo run --example holes -- unasked-snapshot 0 20000
//! ```

use std::process::ExitCode;

use spchain_proto::weaken::{self, Hole};
use spchain_runtime::sim::campaign::adversary::Hunt;

const HOLES: [(&str, Hole); 9] = [
    ("stale-justification", Hole::StaleJustification),
    ("retired-batch", Hole::RetiredBatch),
    ("unasked-snapshot", Hole::UnaskedSnapshot),
    ("evicted-certificates", Hole::EvictedCertificates),
    ("unbounded-votes", Hole::UnboundedVotes),
    ("cancelling-keys", Hole::CancellingKeys),
    ("no-resync", Hole::NoRecap),
    ("ahead-forgotten", Hole::AheadForgotten),
    ("ahead-not-repeated", Hole::AheadNotRepeated),
];

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let number = |place: usize| arguments.get(place).and_then(|text| text.parse::<u64>().ok());
    let hole = HOLES.iter().find(|(name, _)| arguments.first().is_some_and(|given| given == name));
    let (Some((name, hole)), Some(first), Some(end)) = (hole, number(1), number(2)) else {
        eprintln!(
            "give a hole, a first seed and an end; the holes are {:?}",
            HOLES.map(|one| one.0)
        );
        return ExitCode::from(2);
    };
    // Only real keys can cancel.
    let seeds =
        (first..end).filter(|seed| *hole != Hole::CancellingKeys || seed.is_multiple_of(50));
    for seed in seeds {
        let hunt = weaken::open(*hole, || Hunt::run((seed, None), None, None));
        let Some(failure) = hunt.trial.failure() else { continue };
        println!("{name}: seed {seed} fails, {failure}");
        println!("these moves are enough: {:?}", weaken::open(*hole, || hunt.shrink()));
        if let Some(failure) = Hunt::run((seed, None), None, None).trial.failure() {
            println!("it fails with the hole closed too, {failure}");
            return ExitCode::FAILURE;
        }
        return ExitCode::SUCCESS;
    }
    println!("{name}: no seed fails");
    ExitCode::FAILURE
}
