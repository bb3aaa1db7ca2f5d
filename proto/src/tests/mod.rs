//! Tests of the rules that need no actors.

mod active_set;
mod batches;
mod blocks;
mod closed;
mod encodings;
mod epochs;
mod formats;
mod ledger;
mod links;
mod proofs;
mod retired;
mod shapes;
mod world;

/// Seeded, so that a failure comes back on the next run.
fn property_config() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases: 128,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
