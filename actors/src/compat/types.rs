//! One input type and one effect type for all five actors, and how they map to the typed ones.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Certificate, Checked, Executed, Final, Message, NodeId, Position, Request, ShardId, Transfer,
};

use crate::event::Event;
use crate::messages::{
    self, BeaconMessage, CollectorMessage, Delivery, LeaderMessage, Mail, MemberMessage, Progress,
    RouterMessage, Timer, To, Turn,
};
use crate::role::Role;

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

impl Input {
    pub(crate) fn into_delivery(self, role: Role) -> Delivery<Mail> {
        Delivery::Local(match self {
            Self::Message { from, message } => {
                return Delivery::Peer { from, message: message.into() };
            }
            Self::Timer(timer) => return Delivery::Timer(timer),
            Self::Note(note) => note.into_mail(role),
            Self::Wake => MemberMessage::Wake.into(),
            Self::Submit(transfers) => RouterMessage::Submit(transfers).into(),
            Self::Request(request) => BeaconMessage::Submit(request).into(),
        })
    }

    /// `None` for a message that these types cannot hold.
    pub(crate) fn of(delivery: Delivery<Mail>) -> Option<Self> {
        Some(match delivery {
            Delivery::Peer { from, message } => Self::Message { from, message: message.into() },
            Delivery::Timer(timer) => Self::Timer(timer),
            Delivery::Local(Mail::ShardMember(MemberMessage::Wake)) => Self::Wake,
            Delivery::Local(Mail::CrossShardRouter(RouterMessage::Submit(all))) => {
                Self::Submit(all)
            }
            Delivery::Local(Mail::BeaconCommittee(BeaconMessage::Submit(one))) => {
                Self::Request(one)
            }
            Delivery::Local(mail) => Self::Note(Note::of(mail).ok()?),
        })
    }
}

impl Effect {
    pub(crate) fn into_typed(self) -> messages::Effect {
        match self {
            Self::Send { to, message } => messages::Effect::Send { to, message: message.into() },
            Self::Tell(role, note) => messages::Effect::Tell(note.into_mail(role)),
            Self::Timer { after, timer } => messages::Effect::Timer { after, timer },
            Self::Wake(nodes) => messages::Effect::Wake(nodes),
            Self::Event(event) => messages::Effect::Event(event),
        }
    }

    /// Gives back a message that no [`Note`] stands for.
    pub(crate) fn of(effect: messages::Effect) -> Result<Self, Box<Mail>> {
        Ok(match effect {
            messages::Effect::Send { to, message } => Self::Send { to, message: message.into() },
            messages::Effect::Tell(mail) => Self::Tell(mail.role(), Note::of(mail)?),
            messages::Effect::Timer { after, timer } => Self::Timer { after, timer },
            messages::Effect::Wake(nodes) => Self::Wake(nodes),
            messages::Effect::Event(event) => Self::Event(event),
        })
    }
}

impl Note {
    fn into_mail(self, role: Role) -> Mail {
        let mail: Mail = match self.clone() {
            Self::Position { at, overdue } if role == Role::BeaconCommittee => {
                BeaconMessage::Progress(Progress { at, overdue }).into()
            }
            Self::Position { at, overdue } => {
                CollectorMessage::Progress(Progress { at, overdue }).into()
            }
            Self::Certified(certificate) => MemberMessage::Certified(certificate).into(),
            Self::Prepare(block) => LeaderMessage::Prepare(block).into(),
            Self::Propose { at, parent, not_before } => {
                LeaderMessage::Propose(Turn { at, parent, not_before }).into()
            }
            Self::ProposeAgain { at, justification } => {
                LeaderMessage::ProposeAgain { at, justification }.into()
            }
            Self::Gather(shard) => RouterMessage::Gather(shard).into(),
            Self::Led(done) => RouterMessage::Led(done).into(),
            Self::Voted(at) => BeaconMessage::Voted(at).into(),
        };
        if mail.role() == role { mail } else { Mail::StandIn(role, Arc::new(self)) }
    }

    fn of(mail: Mail) -> Result<Self, Box<Mail>> {
        Ok(match mail {
            Mail::VoteCollector(CollectorMessage::Progress(Progress { at, overdue }))
            | Mail::BeaconCommittee(BeaconMessage::Progress(Progress { at, overdue })) => {
                Self::Position { at, overdue }
            }
            Mail::ShardMember(MemberMessage::Certified(one)) => Self::Certified(one),
            Mail::Leader(LeaderMessage::Prepare(block)) => Self::Prepare(block),
            Mail::Leader(LeaderMessage::Propose(Turn { at, parent, not_before })) => {
                Self::Propose { at, parent, not_before }
            }
            Mail::Leader(LeaderMessage::ProposeAgain { at, justification }) => {
                Self::ProposeAgain { at, justification }
            }
            Mail::CrossShardRouter(RouterMessage::Gather(shard)) => Self::Gather(shard),
            Mail::CrossShardRouter(RouterMessage::Led(done)) => Self::Led(done),
            Mail::BeaconCommittee(BeaconMessage::Voted(at)) => Self::Voted(at),
            Mail::StandIn(_, ref note) if let Some(note) = note.downcast_ref::<Self>() => {
                note.clone()
            }
            other => return Err(other.into()),
        })
    }
}
