//! What injected faults do to a message from one node to another.
//!
//! A cut is enforced by both hosts, if both know of it. Loss and delay strike what the target
//! sends, as in the simulator, and are up to the sender's host.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::Rng;
use spchain_proto::NodeId;

use super::limits;

pub(super) enum Harm {
    Isolate,
    /// From these nodes, or from all the rest.
    Partition(Option<BTreeSet<NodeId>>),
    Loss(f64),
    Delay(Duration),
}

struct Rule {
    harm: Harm,
    nodes: BTreeSet<NodeId>,
    until: Duration,
}

/// One copy of a message.
#[derive(Clone, Copy)]
pub(super) struct Passage {
    pub from: NodeId,
    pub to: NodeId,
    pub leaves_here: bool,
}

#[derive(Default)]
pub(super) struct Links(Vec<Rule>);

impl Links {
    pub fn add(&mut self, harm: Harm, nodes: &[NodeId], until: Duration) -> Result<(), String> {
        if self.0.len() == limits::LINK_FAULTS {
            return Err(format!("{} network faults are in force already", self.0.len()));
        }
        self.0.push(Rule { harm, nodes: nodes.iter().copied().collect(), until });
        Ok(())
    }

    pub fn heal(&mut self, now: Duration) {
        self.0.retain(|rule| rule.until > now);
    }

    pub fn are_sound(&self) -> bool {
        self.0.is_empty()
    }

    pub fn isolates(&self, node: NodeId) -> bool {
        self.0.iter().any(|rule| matches!(rule.harm, Harm::Isolate) && rule.nodes.contains(&node))
    }

    /// Senders of one class fare alike, so their messages may travel as one. Untouched nodes are of
    /// class 0, and an isolated node is of none.
    pub fn class(&self, node: NodeId) -> Option<u128> {
        let bits = |rule: &Rule| {
            let across = matches!(&rule.harm, Harm::Partition(Some(far)) if far.contains(&node));
            u128::from(rule.nodes.contains(&node)) | u128::from(across) << 1
        };
        (!self.isolates(node)).then(|| self.0.iter().fold(0, |class, rule| class << 2 | bits(rule)))
    }

    /// How long the copy is held here, or `None` if it is lost.
    pub fn fate(&self, passage: Passage, random: &mut impl Rng) -> Option<Duration> {
        let Passage { from, to, leaves_here } = passage;
        let mut delay = Duration::ZERO;
        for rule in &self.0 {
            let (sends, receives) = (rule.nodes.contains(&from), rule.nodes.contains(&to));
            let ours = sends && leaves_here;
            let lost = match &rule.harm {
                Harm::Isolate => sends || receives,
                Harm::Partition(None) => sends != receives,
                Harm::Partition(Some(far)) => {
                    sends != receives && far.contains(if sends { &to } else { &from })
                }
                Harm::Loss(share) => ours && random.r#gen::<f64>() < *share,
                Harm::Delay(by) => {
                    delay += if ours { *by } else { Duration::ZERO };
                    false
                }
            };
            if lost {
                return None;
            }
        }
        Some(delay)
    }
}
