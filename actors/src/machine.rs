//! What goes into an actor, and what comes out.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Certificate, Checked, Executed, Final, Kind, Message, NodeId, Position, Request, ShardId,
    Transfer,
};

use crate::beacon_committee::BeaconCommittee;
use crate::context::{Actor, Context};
use crate::cross_shard_router::CrossShardRouter;
use crate::leader::{self, Leader};
use crate::shard_member::{self, ShardMember};
use crate::trust::{self, Verdict};
use crate::vote_collector::VoteCollector;
use crate::{Event, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    ShardMember,
    Leader,
    VoteCollector,
    CrossShardRouter,
    BeaconCommittee,
}

impl Role {
    pub const ALL: [Self; 5] = [
        Self::ShardMember,
        Self::Leader,
        Self::VoteCollector,
        Self::CrossShardRouter,
        Self::BeaconCommittee,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ShardMember => "ShardMember",
            Self::Leader => "Leader",
            Self::VoteCollector => "VoteCollector",
            Self::CrossShardRouter => "CrossShardRouter",
            Self::BeaconCommittee => "BeaconCommittee",
        }
    }

    /// The actor that handles a message.
    pub fn of(message: &Message) -> Self {
        use Message::*;
        match message {
            Votes(votes) if matches!(votes.statement.kind, Kind::Delay(_)) => Self::BeaconCommittee,
            Votes(_) => Self::VoteCollector,
            Forward { .. } | Spread { .. } | Parcel(_) | Pull(_) => Self::CrossShardRouter,
            GetDecisions { .. } | Decisions(_) | Request(_) | Ping { .. } | Pong { .. } => {
                Self::BeaconCommittee
            }
            _ => Self::ShardMember,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Input {
    Message {
        from: NodeId,
        message: Message,
    },
    /// From another actor of the node.
    Note(Note),
    /// One that this actor set.
    Timer(Timer),
    /// For the ShardMember: what the host's nodes share has changed.
    Wake,
    /// For the CrossShardRouter: a client's transfers, from senders of any shard.
    Submit(Vec<Transfer>),
    /// For the BeaconCommittee: a join or a leave.
    Request(Arc<Request>),
}

#[derive(Clone, Debug)]
pub enum Effect {
    Send {
        to: To,
        message: Message,
    },
    /// To another actor of the same node.
    Tell(Role, Note),
    /// Timers are never cancelled; an actor ignores those that are stale.
    Timer {
        after: Duration,
        timer: Timer,
    },
    /// [`Input::Wake`] for these nodes of the same host.
    Wake(Vec<NodeId>),
    Event(Event),
}

/// Whom a message is for.
#[derive(Clone, Debug, PartialEq)]
pub enum To {
    Node(NodeId),
    /// In order of node id. A committee is always the same allocation, so a runtime may key what it
    /// derives from a group by its address, for as long as it holds the group.
    Group(Arc<[NodeId]>),
}

impl To {
    pub fn nodes(&self) -> &[NodeId] {
        match self {
            Self::Node(node) => std::slice::from_ref(node),
            Self::Group(nodes) => nodes,
        }
    }
}

/// What a node's actors tell each other.
#[derive(Clone, Debug)]
pub enum Note {
    /// The member is in this round. With `overdue`, it is past the round's deadline.
    Position { at: Position, overdue: bool },
    /// The collector has a quorum.
    Certified(Checked<Certificate>),
    /// The node leads the next height if this block wins.
    Prepare(Arc<Executed>),
    /// Propose a new block in this round: on top of `parent` while that is being committed, else on
    /// the ledger's head. A block that is not full waits until `not_before`.
    Propose { at: Position, parent: Option<Arc<Executed>>, not_before: Duration },
    /// Propose the block of this yes certificate again.
    ProposeAgain { at: Position, justification: Checked<Certificate> },
    /// The node leads soon: fetch what other shards have for this one.
    Gather(ShardId),
    /// The node led this final block, and tells the other shards.
    Led(Arc<Final>),
    /// The member has voted yes, so its link is at its busiest.
    Voted(Position),
}

/// Opaque to runtimes.
#[derive(Clone, Copy, Debug)]
pub struct Timer(pub(crate) Alarm);

impl Timer {
    /// For code that wraps an actor and needs timers of its own. Actors ignore these.
    pub fn outside(token: u64) -> Self {
        Self(Alarm::Outside(token))
    }

    pub fn as_outside(&self) -> Option<u64> {
        match self.0 {
            Alarm::Outside(token) => Some(token),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Alarm {
    Member(shard_member::Alarm),
    Leader(leader::Alarm),
    /// The CrossShardRouter's: it is time to ask this source.
    Pull {
        source: ShardId,
        destination: ShardId,
    },
    /// The BeaconCommittee's, while the node waits to be admitted.
    Poll,
    Outside(u64),
}

/// One running actor. `now` is any clock that does not go back.
pub trait Machine {
    fn handle(&mut self, now: Duration, input: Input, effects: &mut Vec<Effect>);

    /// Acts on everything handled since the last call.
    fn settle(&mut self, now: Duration, effects: &mut Vec<Effect>);
}

/// Starts one actor of a node from the host's durable state.
pub fn start(
    role: Role,
    node: &Node,
    now: Duration,
    effects: &mut Vec<Effect>,
) -> Box<dyn Machine> {
    fn run<A: Actor + 'static>(context: &mut Context) -> Box<dyn Machine> {
        let mut actor = A::start(context);
        actor.settle(context);
        Box::new(Running { node: context.node.clone(), actor })
    }
    let context = &mut Context { node, now, effects };
    match role {
        Role::ShardMember => run::<ShardMember>(context),
        Role::Leader => run::<Leader>(context),
        Role::VoteCollector => run::<VoteCollector>(context),
        Role::CrossShardRouter => run::<CrossShardRouter>(context),
        Role::BeaconCommittee => run::<BeaconCommittee>(context),
    }
}

struct Running<A> {
    node: Node,
    actor: A,
}

impl<A: Actor> Machine for Running<A> {
    fn handle(&mut self, now: Duration, input: Input, effects: &mut Vec<Effect>) {
        let context = &mut Context { node: &self.node, now, effects };
        if let Input::Message { from, message } = &input {
            match trust::screen(*from, message, context) {
                Verdict::Read => {}
                Verdict::Ignore => return,
                Verdict::Refuse(reason) => return context.refuse("message", *from, reason),
            }
        }
        self.actor.handle(input, context);
    }

    fn settle(&mut self, now: Duration, effects: &mut Vec<Effect>) {
        self.actor.settle(&mut Context { node: &self.node, now, effects });
    }
}
