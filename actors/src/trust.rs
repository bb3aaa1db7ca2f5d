//! The rules of trust, for every kind of message. No actor sees a message before [`screen`] has.
//!
//! Each arm says who may send it, what bounds its cost, whose keys vouch for it and what it may
//! push out. `docs/trust.md` has the same as a table. Nothing here checks a signature.

use std::time::Duration;

use spchain_proto::internal::Message;
use spchain_proto::{Certificate, Genesis, Invalid, NodeId, ShardId, wire};

use crate::host::Host;

use crate::services::{StateSync, Topic};

/// An answer holds at most so many. The asker runs them all in one step.
pub(crate) const ANSWER_BLOCKS: usize = 16;
/// The pages of an evenly filled part.
pub(crate) const ANSWER_PAGES: usize = 128;

/// Keeps an answer to about a megabyte even if every epoch had the most joins.
pub(crate) const ANSWER_DECISIONS: usize = 8;
/// The most that one answer to a pull carries, besides the header that pins its batches.
pub(crate) const ANSWER_BATCHES: usize = 32;
pub(crate) const ANSWER_HEADERS: usize = 64;
/// An honest push holds one.
const PUSHED_PROOFS: usize = 3;
/// Keeps a message of largest transfers near a megabyte.
pub(crate) const BUNDLE_TRANSFERS: usize = 1024;

/// A bit for each member, and a length. It must hold for a member table that is not known yet.
const SIGNERS_BYTES: usize = Genesis::MAX_SHARD_MEMBERS / 8 + 64;

pub(crate) enum Verdict {
    Read,
    /// An honest peer may send this too: a late reply, or one question too many.
    Ignore,
    Refuse(Invalid),
}

pub(crate) fn screen(from: NodeId, message: &Message, host: &Host, now: Duration) -> Verdict {
    use Message::*;

    let (members, transfers) = (host.largest_shard(), host.verifier().params().block_transfers);
    let at_most = |what, found: usize, most: usize| match found <= most {
        true => Verdict::Read,
        false => Verdict::Refuse(Invalid::TooLarge(what)),
    };
    let only_if = |condition| if condition { Verdict::Read } else { Verdict::Ignore };
    // A signature costs milliseconds. Honest nodes pass on only those that they have verified, so
    // a sender of a wrong one gets no other of that kind checked until the next member table.
    let costly = |what, verdict| {
        if host.suspects().is_faulty(from, what) { Verdict::Ignore } else { verdict }
    };
    let signers = |one: &self::Certificate| wire::encoded_len(&one.signers);
    let asked = |shard: &ShardId, awaits: &dyn Fn(&StateSync) -> bool| {
        only_if(host.replica(*shard).is_some_and(|replica| awaits(&replica.sync.read())))
    };
    let question = |topic, shard: ShardId| match shard.0 < host.verifier().shards() {
        true => only_if(host.may_answer(from, (topic, shard), now)),
        false => Verdict::Refuse(Invalid::Shard(shard)),
    };
    match message {
        // Anybody may pass these on. The leader or a quorum of the receiver's own height vouches.
        // An early certificate is verified against an epoch from `oldest_committee` on, and then
        // kept; an early digest pushes out only its sender's own.
        Digest(digest) => {
            let bytes = digest.justification.as_deref().map_or(0, signers);
            costly("digest", at_most("a list of signers", bytes, SIGNERS_BYTES))
        }
        Certificate(one) => {
            costly("certificate", at_most("a list of signers", signers(one), SIGNERS_BYTES))
        }
        // From the voters' own host. A host folds its nodes' messages, some of them sent twice.
        // One signature of each voter counts, and the first wrong one is its last in the epoch.
        Votes(votes) => at_most("the number of votes", votes.signatures.len(), 2 * members),
        // The echoed digest's root vouches. Early ones push out only their sender's own chunks.
        Chunks(chunks) => at_most("the number of chunks", chunks.chunks.len(), 2 * members),

        // Questions. Anybody may ask, within its host's allowance.
        GetTransfers { shard, places, .. } | GetMissing { shard, places, .. } => {
            at_most("a question", places.len(), transfers as usize)
                .and(|| question(Topic::Bodies, *shard))
        }
        GetBlock { shard, .. } | GetCompactBlock { shard, .. } => question(Topic::Bodies, *shard),
        GetBlocks { shard, .. } | GetPart { shard, .. } => question(Topic::History, *shard),
        GetCompactBlocks { shard, .. } | GetManifest { shard } => question(Topic::History, *shard),
        GetPages { shard, places, .. } => at_most("a question", places.len(), ANSWER_PAGES)
            .and(|| question(Topic::History, *shard)),
        Pull(pull) => question(Topic::CrossShard, pull.source),
        GetDecisions { .. } => question(Topic::Decisions, ShardId::BEACON),
        // A member's safety may rest on the answer, so it is put off and never refused.
        Resync { .. } => Verdict::Read,
        // A member of the last two tables speaks for itself alone, and replaces its last word.
        Status(status) => only_if(host.is_recent_member(from, status.shard)),
        // The answer is no larger than the question, and counts only for the one open probe.
        Ping { .. } | Pong { .. } => Verdict::Read,

        // Replies. A block's hash vouches, or a committee from `oldest_committee` on, or a
        // manifest that such a committee has certified.
        Block(block) => {
            asked(&block.header().shard, &|sync| sync.awaits_block(from, block.header().hash()))
        }
        CompactBlock(block) => {
            let header = block.header();
            at_most("the number of transfers", block.transfers().len(), transfers as usize)
                .and(|| asked(&header.shard, &|sync| sync.awaits_block(from, header.hash())))
        }
        CompactBlocks { shard, blocks } => {
            let longest = blocks.iter().map(|(block, _)| block.transfers().len()).max();
            at_most("the number of blocks", blocks.len(), ANSWER_BLOCKS)
                .and(|| {
                    at_most("the number of transfers", longest.unwrap_or(0), transfers as usize)
                })
                .and(|| asked(shard, &|sync| sync.awaits_history(from)))
        }
        Blocks { shard, blocks } => at_most("the number of blocks", blocks.len(), ANSWER_BLOCKS)
            .and(|| asked(shard, &|sync| sync.awaits_history(from))),
        Manifest(one) => asked(&one.shard(), &|sync| sync.awaits_history(from)),
        Part { shard, height, index, .. } => {
            asked(shard, &|sync| sync.awaits_part(from, *height, *index))
        }
        Pages { shard, height, index, pages, .. } => {
            at_most("the number of pages", pages.len(), ANSWER_PAGES)
                .and(|| asked(shard, &|sync| sync.awaits_part(from, *height, *index)))
        }
        // They are the host's. It pulls only what `Linked::awaits`, and the answer that the slices
        // make comes through here like any other.
        Slice { .. } | GetSlice { .. } => Verdict::Ignore,

        // Anybody may bring transfers, and their senders vouch. A full mempool takes none, and of a
        // `Fill` only those are checked that a compact block names and lacks.
        Fill { transfers: fill, .. } => at_most("a fill", fill.len(), transfers as usize),
        Forward { transfers, .. } | Spread { transfers, .. } => {
            at_most("the number of transfers", transfers.len(), BUNDLE_TRANSFERS)
        }
        // Anybody may bring these. `State::voucher` says whose keys vouch. The first verified one
        // stays until the ledger has taken it or no longer trusts it.
        Parcel(proofs) => {
            let most =
                if proofs.relay { PUSHED_PROOFS } else { ANSWER_BATCHES + ANSWER_HEADERS + 1 };
            costly(
                "batch",
                at_most("the parcel", proofs.batches.len() + proofs.headers.len(), most),
            )
        }
        // Only the beacon's committee in the newest table vouches, for the table after it.
        Decisions(all) => {
            costly("decision", at_most("the number of decisions", all.len(), ANSWER_DECISIONS))
        }
        // A join's work is checked before its signatures. The first request for a node id stays.
        Request(_) => costly("request", Verdict::Read),
    }
}

impl Verdict {
    fn and(self, next: impl FnOnce() -> Self) -> Self {
        if matches!(self, Self::Read) { next() } else { self }
    }
}

#[cfg(test)]
mod tests;
