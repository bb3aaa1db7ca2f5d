mod behaviours;
mod holes;
mod puppets;
mod setting;
mod weakened;

use crate::simulation::Outcome;
use crate::summary::Verdict;

#[track_caller]
fn assert_passed(outcome: &Outcome) {
    assert_eq!(outcome.summary.verdict, Verdict::Pass, "{}", outcome.summary.reason);
}
