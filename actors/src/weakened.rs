//! Rules of trust that a test removes from outside, to show that each is needed. In a shipped
//! binary nothing can be removed, and this is [`trust::screen`] alone.

use spchain_proto::internal::Message;
use spchain_proto::weaken::{self, Hole};
use spchain_proto::{NodeId, Votes};

use crate::context::Context;
use crate::event::Event;
use crate::messages::{Addressed, Effect};
use crate::trust::{self, Verdict};

/// Calls `read` with a peer's message if the rules of trust let it through.
#[inline]
pub(crate) fn screen<M: Addressed>(
    from: NodeId,
    message: Message,
    context: &mut Context<M>,
    mut read: impl FnMut(Message, &mut Context<M>),
) {
    match &message {
        // Each signature is read as a message of its own, and a wrong one has no consequence.
        Message::Votes(votes) if weaken::is_open(Hole::UnboundedVotes) => {
            for signature in &votes.signatures {
                let one = Votes { statement: votes.statement, signatures: vec![*signature] };
                read(Message::Votes(one.into()), context);
                context.host().suspects().forgive_all();
                context.effects.pop_if(|last| matches!(last, Effect::Event(Event::Refused { .. })));
            }
        }
        _ if weaken::is_open(Hole::UnaskedSnapshot)
            && matches!(
                message,
                Message::Manifest(_) | Message::Part { .. } | Message::Pages { .. }
            ) =>
        {
            read(message, context)
        }
        _ => match trust::screen(from, &message, context.host(), context.now) {
            Verdict::Read => read(message, context),
            Verdict::Ignore => {}
            Verdict::Refuse(reason) => context.refuse("message", from, reason),
        },
    }
}
