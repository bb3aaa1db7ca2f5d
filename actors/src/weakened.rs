//! Rules of trust that a test removes from outside, to show that each is needed. In a shipped
//! binary nothing can be removed, and this is [`trust::screen`] alone.

use std::time::Duration;

use spchain_proto::weaken::{self, Hole};
use spchain_proto::{Message, NodeId, Votes};

use crate::host::Host;
use crate::messages::HEAD_PART;
use crate::trust::{self, Verdict};

#[inline]
pub(crate) fn screen(
    from: NodeId,
    message: Message,
    (host, now): (&Host, Duration),
    mut then: impl FnMut(Verdict, Message),
) {
    match &message {
        // Each signature is read as a message of its own, and a wrong one has no consequence.
        Message::Votes(votes) if weaken::is_open(Hole::UnboundedVotes) => {
            for signature in &votes.signatures {
                let one = Votes { statement: votes.statement, signatures: vec![*signature] };
                then(Verdict::Read, Message::Votes(one.into()));
                host.suspects().forgive_all();
            }
        }
        Message::Part { index: HEAD_PART, .. } => {
            then(trust::screen(from, &message, host, now), message);
        }
        Message::Manifest(_) | Message::Part { .. } if weaken::is_open(Hole::UnaskedSnapshot) => {
            then(Verdict::Read, message);
        }
        _ => then(trust::screen(from, &message, host, now), message),
    }
}
