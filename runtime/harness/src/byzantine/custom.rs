//! A behaviour that a user of the library writes.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use spchain_actors::{Input, To};
use spchain_proto::{Message, NodeId};

use super::agent::Agent;
use super::wrapper::{Fate, Tactic};

/// Stands between the honest actors of Byzantine nodes and the world. One value serves all such
/// nodes of a simulation, or of a live host, and outlasts the restarts of their actors.
///
/// It sees the messages that [`Message`] lists, and long answers whole. Those that format 3 added
/// pass it by: a member's status, and the questions and answers for compact blocks and pages.
pub trait Conduct {
    /// Sees each message before the honest actor does.
    fn receive(&mut self, _from: NodeId, _message: &Message, _agent: &mut Agent) -> Fate {
        Fate::Pass
    }

    /// Sees each input before the honest actor does, in place of [`Self::receive`].
    #[doc(hidden)]
    fn hear(&mut self, input: &Input, agent: &mut Agent) -> Fate {
        let Input::Message { from, message } = input else { return Fate::Pass };
        self.receive(*from, message, agent)
    }

    /// Sees each message that the honest actor is about to send.
    fn say(&mut self, _to: &To, _message: &Message, _agent: &mut Agent) -> Fate {
        Fate::Pass
    }
}

/// A [`Conduct`] with a name. Each simulation and each live host gets its own copy.
#[derive(Clone)]
pub struct Custom {
    name: &'static str,
    make: Arc<dyn Fn() -> Box<dyn Tactic + Send> + Send + Sync>,
}

impl Custom {
    pub fn new(name: &'static str, conduct: impl Conduct + Clone + Send + Sync + 'static) -> Self {
        Self { name, make: Arc::new(move || Box::new(RefCell::new(conduct.clone()))) }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub(super) fn tactic(&self) -> Box<dyn Tactic + Send> {
        (self.make)()
    }
}

impl fmt::Debug for Custom {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_tuple("Custom").field(&self.name).finish()
    }
}

impl<C: Conduct> Tactic for RefCell<C> {
    fn hear(&self, input: &Input, agent: &mut Agent) -> Fate {
        self.borrow_mut().hear(input, agent)
    }

    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        self.borrow_mut().say(to, message, agent)
    }
}
