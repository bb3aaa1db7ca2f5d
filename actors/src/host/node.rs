//! One node, as its actors see it.

use std::rc::Rc;

use spchain_proto::{NodeId, NodeKey};

use super::shared::Host;

/// A node's identity on its host.
#[derive(Clone)]
pub struct Node(Rc<(NodeId, NodeKey, Rc<Host>)>);

impl Node {
    /// The node need not be in a member table yet.
    pub fn new(host: &Rc<Host>, id: NodeId, key: NodeKey) -> Self {
        host.nodes.borrow_mut().insert(id);
        Self(Rc::new((id, key, host.clone())))
    }

    #[inline]
    pub fn id(&self) -> NodeId {
        self.0.0
    }

    pub fn key(&self) -> &NodeKey {
        &self.0.1
    }

    #[inline]
    pub fn host(&self) -> &Host {
        &self.0.2
    }
}
