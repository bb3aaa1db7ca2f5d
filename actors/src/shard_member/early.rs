//! Messages that came before their round.
//!
//! A member may sign only if it has read all that honest members passed on at that height. So
//! nothing is lost here unless a certificate that is kept makes it needless.

use std::collections::{BTreeMap, VecDeque};

use spchain_proto::internal::Message;
use spchain_proto::{Certificate, Checked, Chunk, Epoch, Height, Kind, NodeId, Position, wire};

use crate::messages::RoundMessage;

/// A round takes two digests from an honest member, and three for the next height.
/// One that has sent this many more has passed on a certificate that ends the round.
const DIGESTS_PER_SENDER: usize = 12;
const CHUNKS_PER_SENDER: usize = 8;
/// Room for the chunks of one largest compact block, which a small shard sends whole.
const CHUNK_BYTES_PER_SENDER: usize = 5 << 20;
/// Of the commit certificates between the ledger and the highest, which shows all those heights
/// decided, the nearest are kept. A member that lags further gets certificates with their blocks.
const NEAREST_COMMITS: usize = 64;

/// A later epoch comes after any height, so that a retired committee cannot hide its successor.
type Place = (Epoch, Height);

#[derive(Default)]
pub(super) struct Early {
    /// Not verified, so each sender has its own room.
    senders: BTreeMap<NodeId, Room>,
    commits: BTreeMap<Place, Checked<Certificate>>,
    /// Those of the highest height and round.
    yes: Option<Checked<Certificate>>,
    skip: Option<Checked<Certificate>>,
}

#[derive(Default)]
struct Room {
    digests: VecDeque<RoundMessage>,
    chunks: VecDeque<(RoundMessage, usize)>,
}

fn place(at: &Position) -> Place {
    (at.epoch, at.height)
}

impl Early {
    /// For a digest or chunks.
    pub fn keep(&mut self, from: NodeId, message: RoundMessage) {
        let Room { digests, chunks } = self.senders.entry(from).or_default();
        if let RoundMessage::Chunks(new) = &message {
            // A chunk can be a few bytes on the wire, and is never that small in memory.
            let encoded = wire::encoded_len(&Message::Chunks(new.clone()));
            let bytes = encoded + new.chunks.len() * size_of::<Chunk>();
            chunks.push_back((message, bytes));
            while chunks.len() > CHUNKS_PER_SENDER
                || chunks.iter().map(|(_, bytes)| bytes).sum::<usize>() > CHUNK_BYTES_PER_SENDER
            {
                chunks.pop_front();
            }
            return;
        }
        let repeats = |old: &RoundMessage| match (old, &message) {
            (RoundMessage::Digest(old), RoundMessage::Digest(new)) => old == new,
            _ => false,
        };
        digests.retain(|old| !repeats(old));
        digests.push_back(message);
        if digests.len() > DIGESTS_PER_SENDER {
            digests.pop_front();
        }
    }

    /// Whether a certificate is worth verifying.
    pub fn wants(&self, certificate: &Certificate) -> bool {
        let at = &certificate.statement.at;
        let above = |held: &Option<Checked<Certificate>>| {
            let held = held.as_ref().map(|held| (place(&held.statement.at), held.round()));
            held < Some((place(at), at.round)) && !self.is_decided(at)
        };
        match certificate.statement.kind {
            _ if certificate.commits().is_some() => {
                !self.commits.contains_key(&place(at))
                    && (self.commits.len() <= NEAREST_COMMITS || !self.is_decided(at))
            }
            Kind::Yes(_) => above(&self.yes),
            Kind::Skip => above(&self.skip),
            _ => false,
        }
    }

    /// For one that it [wants](Self::wants).
    pub fn add(&mut self, certificate: Checked<Certificate>) {
        if certificate.commits().is_some() {
            if self.commits.len() > NEAREST_COMMITS {
                self.commits.pop_last();
            }
            self.commits.insert(place(&certificate.statement.at), certificate);
        } else if certificate.approves().is_some() {
            self.yes = Some(certificate);
        } else {
            self.skip = Some(certificate);
        }
    }

    /// The highest certificate of each kind.
    pub fn highest(&self) -> impl Iterator<Item = &Checked<Certificate>> {
        self.commits.values().next_back().into_iter().chain(&self.yes).chain(&self.skip)
    }

    /// Whether a certificate shows that this height has its block already.
    pub fn is_decided(&self, at: &Position) -> bool {
        self.highest().any(|certificate| {
            let theirs = place(&certificate.statement.at);
            theirs > place(at) || (theirs == place(at) && certificate.commits().is_some())
        })
    }

    /// Forgets the certificates for heights before this one.
    pub fn advance(&mut self, next: &Position) {
        self.commits.retain(|held, _| *held >= place(next));
        for held in [&mut self.yes, &mut self.skip] {
            held.take_if(|held| place(&held.statement.at) < place(next));
        }
    }

    /// The certificates for a height, a commit certificate first.
    pub fn certificates(&self, at: &Position) -> Vec<Checked<Certificate>> {
        let all = self.commits.get(&place(at)).into_iter().chain(&self.yes).chain(&self.skip);
        all.filter(|one| place(&one.statement.at) == place(at)).cloned().collect()
    }

    /// All digests, and then all chunks.
    pub fn take(&mut self) -> Vec<(NodeId, RoundMessage)> {
        let (mut digests, mut chunks) = (Vec::new(), Vec::new());
        for (from, room) in std::mem::take(&mut self.senders) {
            digests.extend(room.digests.into_iter().map(|digest| (from, digest)));
            chunks.extend(room.chunks.into_iter().map(|(chunk, _)| (from, chunk)));
        }
        digests.append(&mut chunks);
        digests
    }
}

#[cfg(test)]
mod tests;
