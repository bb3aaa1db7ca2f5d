//! What the audit has found so far, from all its threads.

use spchain_runtime::locking::lock;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// One fault can break every block after it, and must not bury the other kinds.
const SHOWN_PER_KIND: usize = 10;

/// The gravest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Fork,
    Lost,
    Certificate,
    DoubleCredit,
    Credit,
    Balance,
    Supply,
    Epoch,
    Block,
    Missing,
    Damage,
}

#[derive(Default)]
struct Found {
    count: u64,
    shown: Vec<String>,
}

#[derive(Default)]
pub(super) struct Tally {
    findings: Mutex<BTreeMap<Kind, Found>>,
    notes: Mutex<Vec<String>>,
}

impl Tally {
    pub fn find(&self, kind: Kind, finding: String) {
        let mut findings = lock(&self.findings);
        let found = findings.entry(kind).or_default();
        found.count += 1;
        if found.shown.len() < SHOWN_PER_KIND {
            found.shown.push(finding);
        }
    }

    /// What a reader should know, though it is no violation.
    pub fn note(&self, note: String) {
        lock(&self.notes).push(note);
    }

    /// Where the chain cannot be followed to its end, all else only follows from that.
    pub fn keep_causes(&self) {
        lock(&self.findings)
            .retain(|kind, _| matches!(kind, Kind::Fork | Kind::Lost | Kind::Damage));
    }

    pub fn count(&self, kind: Kind) -> u64 {
        lock(&self.findings).get(&kind).map_or(0, |found| found.count)
    }

    pub fn findings(&self) -> Vec<String> {
        let mut all = Vec::new();
        for Found { count, shown } in lock(&self.findings).values() {
            all.extend_from_slice(shown);
            let more = count - shown.len() as u64;
            all.extend((more > 0).then(|| format!("and {more} more of that kind")));
        }
        all
    }

    pub fn notes(&self) -> Vec<String> {
        lock(&self.notes).clone()
    }
}
