//! What injected faults do to a message from one node to another.
//!
//! A cut is enforced by both hosts, if both know of it. Loss and delay strike what the target
//! sends, and are up to the sender's host.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::Rng;
use spchain_proto::NodeId;

use crate::fault::Action;

struct Rule {
    action: Action,
    nodes: BTreeSet<NodeId>,
    /// The other side of a partition, if that is not all the rest.
    far: Option<BTreeSet<NodeId>>,
    until: Duration,
}

/// One copy of a message.
#[derive(Clone, Copy)]
pub struct Passage {
    pub from: NodeId,
    pub to: NodeId,
    pub leaves_here: bool,
}

#[derive(Default)]
pub struct Links(Vec<Rule>);

impl Links {
    pub fn add(
        &mut self,
        action: Action,
        (nodes, far): (&[NodeId], Option<&[NodeId]>),
        until: Duration,
    ) {
        let set = |nodes: &[NodeId]| nodes.iter().copied().collect();
        self.0.push(Rule { action, nodes: set(nodes), far: far.map(set), until });
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub fn heal(&mut self, now: Duration) {
        self.0.retain(|rule| rule.until > now);
    }

    pub fn are_sound(&self) -> bool {
        self.0.is_empty()
    }

    pub fn isolates(&self, node: NodeId) -> bool {
        self.0.iter().any(|rule| rule.action == Action::Isolate && rule.nodes.contains(&node))
    }

    /// Senders of one class fare alike, so their messages may travel as one. Untouched nodes are of
    /// class 0, and an isolated node is of none.
    pub fn class(&self, node: NodeId) -> Option<u128> {
        let bits = |rule: &Rule| {
            let across = rule.far.as_ref().is_some_and(|far| far.contains(&node));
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
            let lost = match rule.action {
                Action::Isolate => sends || receives,
                Action::Partition { .. } => {
                    let other = if sends { to } else { from };
                    sends != receives && rule.far.as_ref().is_none_or(|far| far.contains(&other))
                }
                Action::Loss { share } => ours && random.r#gen::<f64>() < share,
                Action::Delay { by } => {
                    delay += if ours { by } else { Duration::ZERO };
                    false
                }
                _ => false,
            };
            if lost {
                return None;
            }
        }
        Some(delay)
    }
}
