//! The Byzantine nodes of one process, which share their keys and secrets.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use spchain_actors::{Effect, Machine, Node, Role};
use spchain_proto::{NodeId, NodeKey};
use spchain_runtime_core::host::Cast;

use super::secrets::Secrets;
use super::silent::Silent;
use super::wrapper::{Tactic, Wrapper};
use super::{Behaviour, Custom, Leading};

/// The Byzantine nodes of a simulation or of a live host, with all that they share.
#[derive(Default)]
pub struct Coalition {
    members: RefCell<FxHashMap<NodeId, (NodeKey, Behaviour)>>,
    acts: RefCell<BTreeMap<&'static str, u64>>,
    pub(super) secrets: RefCell<Secrets>,
    /// What all its nodes do in place of their behaviours.
    pub(super) custom: Option<(&'static str, AssertUnwindSafe<Box<dyn Tactic + Send>>)>,
    pub(super) leading: Option<Leading>,
}

impl Coalition {
    pub fn new() -> Rc<Self> {
        Rc::default()
    }

    pub(crate) fn following(custom: Option<&Custom>) -> Rc<Self> {
        Rc::new(Self {
            custom: custom.map(|one| (one.name(), AssertUnwindSafe(one.tactic()))),
            ..Self::default()
        })
    }

    pub(super) fn leading(leading: Leading) -> Rc<Self> {
        Rc::new(Self { leading: Some(leading), ..Self::default() })
    }

    /// Enlists a node, and gives what a host needs to run it.
    pub(crate) fn cast(self: &Rc<Self>, node: NodeId, key: &NodeKey, behaviour: Behaviour) -> Cast {
        // A silent node runs no actors for a custom behaviour to stand before.
        let (name, behaviour) = match self.custom {
            Some((name, _)) => (name, Behaviour::Mixed),
            None => (self.leading.map_or(behaviour.name(), Leading::name), behaviour),
        };
        self.enlist(node, key.clone(), behaviour);
        let coalition = self.clone();
        Cast {
            name,
            starter: Rc::new(move |role, node, now, effects| {
                coalition.start(role, node, now, effects)
            }),
            listens: self.takes_input(node),
        }
    }

    /// Call this for every Byzantine node before any of them starts.
    #[doc(hidden)]
    pub fn enlist(&self, node: NodeId, key: NodeKey, behaviour: Behaviour) {
        self.members.borrow_mut().insert(node, (key, behaviour));
    }

    pub fn is_enlisted(&self, node: NodeId) -> bool {
        self.members.borrow().contains_key(&node)
    }

    /// If not, a runtime need not deliver anything to the node.
    #[doc(hidden)]
    pub fn takes_input(&self, node: NodeId) -> bool {
        self.behaviour(node) != Some(Behaviour::Silent)
    }

    /// Like [`spchain_actors::start`], which is all that a node gets unless it is enlisted.
    #[doc(hidden)]
    pub fn start(
        self: &Rc<Self>,
        role: Role,
        node: &Node,
        now: Duration,
        effects: &mut Vec<Effect>,
    ) -> Box<dyn Machine> {
        match self.behaviour(node.id()) {
            None => spchain_actors::start(role, node, now, effects),
            Some(Behaviour::Silent) => {
                if role == Role::ShardMember {
                    self.count("fell silent");
                }
                Box::new(Silent)
            }
            Some(behaviour) => {
                Box::new(Wrapper::start(self.clone(), behaviour, role, node, now, effects))
            }
        }
    }

    /// How often the coalition broke the protocol, by kind of act.
    pub fn acts(&self) -> BTreeMap<&'static str, u64> {
        self.acts.borrow().clone()
    }

    pub fn total_acts(&self) -> u64 {
        self.acts.borrow().values().sum()
    }

    pub(super) fn count(&self, act: &'static str) {
        *self.acts.borrow_mut().entry(act).or_default() += 1;
    }

    pub(super) fn key(&self, node: NodeId) -> Option<NodeKey> {
        self.members.borrow().get(&node).map(|(key, _)| key.clone())
    }

    fn behaviour(&self, node: NodeId) -> Option<Behaviour> {
        self.members.borrow().get(&node).map(|(_, behaviour)| *behaviour)
    }
}
