//! Messages that came before their round.

use std::collections::BTreeMap;

use spchain_proto::{Chunk, Message, NodeId, wire};

/// A round takes at most seven messages from an honest member: two digests, three certificates and
/// two chunks. One that has sent more has left that round, and its newer messages say so.
const PER_SENDER_MESSAGES: usize = 16;
/// Room for the chunks of one largest outline, which a small shard sends whole.
const PER_SENDER_BYTES: usize = 5 << 20;

/// Bounded per sender, so that a flood evicts nobody else's messages.
#[derive(Default)]
pub(super) struct Early {
    kept: Vec<(NodeId, Message)>,
    /// Messages and bytes.
    use_by_sender: BTreeMap<NodeId, (usize, usize)>,
}

/// A chunk can be a few bytes on the wire, and is never that small in memory.
fn weight(message: &Message) -> usize {
    let chunks = match message {
        Message::Chunks(chunks) => chunks.chunks.len(),
        _ => 0,
    };
    wire::encoded_len(message) + chunks * size_of::<Chunk>()
}

impl Early {
    pub fn keep(&mut self, from: NodeId, message: Message) {
        let (count, bytes) = self.use_by_sender.entry(from).or_default();
        *count += 1;
        *bytes += weight(&message);
        self.kept.push((from, message));
        while *count > PER_SENDER_MESSAGES || *bytes > PER_SENDER_BYTES {
            let Some(oldest) = self.kept.iter().position(|(sender, _)| *sender == from) else {
                break;
            };
            *count -= 1;
            *bytes -= weight(&self.kept.remove(oldest).1);
        }
    }

    /// In order of arrival.
    pub fn take(&mut self) -> Vec<(NodeId, Message)> {
        std::mem::take(self).kept
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spchain_proto::{Chunks, Coding, Epoch, ShardId, Statement};

    use super::*;

    #[test]
    fn tiny_chunks_count_for_the_memory_that_they_take() {
        let (_, tiny) = Coding::new(0, 1).encode(&[]);
        let chunks = vec![tiny[0].clone(); PER_SENDER_BYTES / size_of::<Chunk>()];
        let at = Statement::delay(ShardId(0), Epoch(0), 0).at;
        let message = Message::Chunks(Arc::new(Chunks { at, chunks }));
        assert!(wire::encoded_len(&message) < PER_SENDER_BYTES / 10);
        let mut early = Early::default();
        early.keep(NodeId(1), message);
        assert!(early.take().is_empty());
    }

    #[test]
    fn a_flood_evicts_only_its_senders_oldest() {
        let mut early = Early::default();
        early.keep(NodeId(1), Message::Ping { token: 7 });
        (0..1000).for_each(|token| early.keep(NodeId(2), Message::Ping { token }));
        let kept = early.take();
        assert_eq!(kept.len(), 1 + PER_SENDER_MESSAGES);
        assert!(matches!(kept[0], (NodeId(1), Message::Ping { token: 7 })));
        assert!(matches!(kept[1], (NodeId(2), Message::Ping { token: 984 })));
    }
}
