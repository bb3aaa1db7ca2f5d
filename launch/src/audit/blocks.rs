//! What can be checked of a final block without its parent: the costly part, which workers share.

use std::fmt::Display;

use anyhow::Result;
use spchain_proto::merkle::{self, Tree};
use spchain_proto::{
    Batch, Block, Certificate, FORMAT_VERSION, Hash, Height, Invalid, Receipt, ShardId, Statement,
    Verifier, wire,
};

use super::Stores;
use super::certificates::Certificates;
use super::credits::Sum;
use super::tally::Kind;

pub(super) struct CheckedBlock {
    pub block: Block,
    /// That of the lowest round in which it was committed.
    pub round: u32,
    /// By destination: what its transfers send there.
    pub sent: Vec<Sum>,
    /// What each of its batches credits.
    pub credited: Vec<Sum>,
}

struct Variant {
    encoded: Vec<u8>,
    block: Block,
    /// The lowest round of a valid certificate.
    round: Option<u32>,
}

/// Checks every host's copy. Returns the one to replay, unless none is a block of this height.
pub(super) fn check(
    stores: &Stores,
    verifier: &Verifier,
    certificates: &Certificates,
    shard: ShardId,
    height: Height,
) -> Result<Option<CheckedBlock>> {
    let mut variants = Vec::<Variant>::new();
    for copy in stores.copies(shard, height) {
        let (archive, copy) = copy?;
        let (place, known) = (archive.path().display(), variants.len());
        let index = variants.iter().position(|one| one.encoded == copy.encoded).unwrap_or(known);
        if index == known {
            match wire::decode(&copy.encoded).and_then(|block| fits(verifier, block, shard, height))
            {
                Ok(block) => variants.push(Variant { encoded: copy.encoded, block, round: None }),
                Err(reason) => {
                    let finding = format!("shard {shard}, height {height} in {place}: {reason}");
                    certificates.tally.find(Kind::Block, finding);
                    continue;
                }
            }
        }
        let Variant { block, round, .. } = &mut variants[index];
        if certificates.proves(verifier, (block.header(), &copy.certificate), &place) {
            *round = Some(round.unwrap_or(u32::MAX).min(copy.certificate.round().0));
        }
    }
    variants.sort_by_key(|one| (one.round.is_none(), !one.block.body_matches_header()));
    let mut certified =
        variants.iter().filter(|one| one.round.is_some()).map(|one| one.block.hash());
    if let Some(first) = certified.next()
        && let Some(other) = certified.find(|hash| *hash != first)
    {
        certificates.fork(shard, height, [first, other]);
    }
    let checked = variants.into_iter().map(|one| contents(verifier, certificates, one));
    Ok(checked.collect::<Vec<_>>().into_iter().next())
}

/// The replay relies on these.
fn fits(
    verifier: &Verifier,
    block: Block,
    shard: ShardId,
    height: Height,
) -> Result<Block, Invalid> {
    let (header, shards) = (block.header(), verifier.shards() as usize);
    let fits = header.chain == verifier.chain()
        && [verifier.genesis().version, FORMAT_VERSION].contains(&header.version)
        && (header.shard, header.height) == (shard, height)
        && (header.sent.len(), header.credited.len()) == (shards, shards)
        && block.body().extras.batches.iter().all(|one| one.source_shard().index() < shards);
    if fits { Ok(block) } else { Err(Invalid::Header("it belongs elsewhere")) }
}

fn contents(verifier: &Verifier, certificates: &Certificates, variant: Variant) -> CheckedBlock {
    let (header, body) = (variant.block.header(), variant.block.body());
    let place = format!("the block of shard {}, height {}", header.shard, header.height);
    let find =
        |what: &dyn Display| certificates.tally.find(Kind::Block, format!("{place}: {what}"));
    if !variant.block.body_matches_header() {
        find(&"its body is not the one that its header names");
    }
    let committee = certificates.committee(header.epoch, header.shard);
    if let Err(reason) = committee.clone().and_then(|committee| verifier.seed(committee, header)) {
        find(&format!("its seed is not its leader's signature: {reason}"));
    }
    for (transfer, verdict) in body.transfers.iter().zip(verifier.transfers(&body.transfers)) {
        verdict.err().inspect(|reason| find(&format!("transfer {}: {reason}", transfer.id())));
    }

    let mut receipts = vec![Vec::new(); header.sent.len()];
    for transfer in &body.transfers {
        receipts[transfer.recipient.shard(verifier.shards()).index()].push(transfer.receipt());
    }
    receipts.iter_mut().for_each(|list| list.sort_unstable_by_key(|receipt| receipt.transfer));
    let roots: Vec<_> = receipts.iter().map(|list| subtree_root(list)).collect();
    if receipts_root(&roots) != header.receipts_root {
        find(&"its receipts root is not that of its transfers");
    }
    let sent = receipts.iter().zip(roots).map(|(list, root)| Sum::of(list, root)).collect();

    let extras = &body.extras;
    let decision = extras.decision.iter().map(|decision| &decision.proof);
    extras
        .headers
        .iter()
        .chain(decision)
        .for_each(|one| _ = certificates.check(verifier, one, &place));
    let credited =
        extras.batches.iter().map(|one| batch(verifier, certificates, one, &place)).collect();
    if let Ok(committee) = committee {
        let check = |report: &Certificate| match report.statement.kind {
            spchain_proto::Kind::Delay(delay_ms)
                if report.statement == Statement::delay(header.shard, header.epoch, delay_ms) =>
            {
                verifier.aggregate(committee, report)
            }
            _ => Err(Invalid::Body("a report is not one of this epoch's delay")),
        };
        let (delays, votes) = extras.split_reports();
        let votes = votes.map(|votes| (votes, verifier.aggregate(committee, votes)));
        for (report, verdict) in delays.iter().map(|report| (report, check(report))).chain(votes) {
            verdict
                .err()
                .inspect(|reason| certificates.refuse(report.statement.at, &place, reason));
        }
    }
    CheckedBlock { round: variant.round.unwrap_or(0), block: variant.block, sent, credited }
}

/// Checks that a batch is final at its source, with these very receipts.
pub(super) fn batch(
    verifier: &Verifier,
    certificates: &Certificates,
    batch: &Batch,
    place: &dyn Display,
) -> Sum {
    certificates.check(verifier, &batch.source, place);
    let root = subtree_root(&batch.receipts);
    if batch.roots().get(batch.destination.index()) != Some(&root)
        || receipts_root(batch.roots()) != batch.source.header.receipts_root
    {
        let (number, source) = (batch.number(), batch.source_shard());
        let finding =
            format!("batch {number} from shard {source} in {place} does not match its proof");
        certificates.tally.find(Kind::Credit, finding);
    }
    Sum::of(&batch.receipts, root)
}

fn subtree_root(receipts: &[Receipt]) -> Hash {
    let leaf = |one: &Receipt| {
        merkle::leaf(&[&one.transfer.0, &one.recipient.0, &one.amount.to_be_bytes()])
    };
    Tree::new(receipts.iter().map(leaf).collect()).root()
}

fn receipts_root(subtree_roots: &[Hash]) -> Hash {
    Tree::new(subtree_roots.iter().map(|root| merkle::leaf(&[&root.0])).collect()).root()
}
