//! One shard of six on two hosts, whose blocks hold five transfers.

use std::rc::Rc;
use std::sync::Arc;

use spchain_proto::internal::{LongAnswer, Stage, Status, Subject};
use spchain_proto::{
    Batch, Body, CertifiedDecision, Coding, CrossShardMessage, Decision, Epoch, Final, Genesis,
    Hash, Height, Invalid, Leave, NodeId, ShardId, Signature, Signers, Verifier, VoteSignature,
};

use super::Message::{self, *};
use super::{Duration, Host, Verdict, screen};
use crate::fixture::{BLOCKS, Shard};
use crate::memory_store::MemoryStore;
use crate::messages::MemberMessage;
use crate::services::{Download, Gains, Replica, Topic, Writer};

const SHARD: ShardId = ShardId(0);
const PEER: NodeId = NodeId(3);

struct Member;

impl Writer<MemberMessage> for Member {}

fn host() -> (Shard, Rc<Host>, Rc<Replica>) {
    let shard = Shard::of(6);
    let verifier = Verifier::new(shard.verifier.genesis().clone());
    let host = Host::new(verifier.into(), Rc::new(MemoryStore::default()), 1).unwrap();
    let replica = host.occupy(SHARD, NodeId(0), &Member);
    (shard, host, replica)
}

fn verdict(host: &Host, from: NodeId, message: &Message) -> Result<bool, Invalid> {
    match screen(from, message, host, Duration::ZERO) {
        Verdict::Read => Ok(true),
        Verdict::Ignore => Ok(false),
        Verdict::Refuse(reason) => Err(reason),
    }
}

fn copies<T: Clone, C: FromIterator<T>>(one: T, count: usize) -> C {
    std::iter::repeat_n(one, count).collect()
}

fn decision(done: &Final) -> Arc<CertifiedDecision> {
    let decision =
        Decision { epoch: Epoch(1), randomness: Hash::ZERO, joins: vec![], leaves: vec![] };
    CertifiedDecision { decision, proof: done.head.clone() }.into()
}

fn parcel(done: &Final, relay: bool, count: usize) -> Message {
    let (source, subtree_roots) = (done.head.clone(), [].into());
    let batches =
        vec![Batch { source, destination: SHARD, subtree_roots, receipts: vec![] }.into()];
    let headers = copies(done.head.clone(), count - 1);
    Parcel(CrossShardMessage { destination: SHARD, relay, headers, batches }.into())
}

fn digest(shard: &Shard, justification: Option<Arc<spchain_proto::Certificate>>) -> Message {
    let (at, block, root, signature) = (shard.first, BLOCKS[0], Hash::ZERO, Signature::ZERO);
    Digest(
        spchain_proto::Digest { at, block, root, outline_bytes: 0, justification, signature }
            .into(),
    )
}

#[test]
fn each_list_may_reach_its_bound_and_not_pass_it() {
    let (made, host, _) = host();
    let (done, shard, block, height, index) = (made.block(1), SHARD, BLOCKS[0], Height(1), 0);
    let (transfer, commit) =
        (done.block.body().transfers[0].clone(), done.head.certificate.clone());
    let transfers = |count| -> Arc<[_]> { copies(transfer.clone(), count) };
    // Two bytes of the encoding are its length.
    let signed = |bytes: usize| {
        let signers = Signers::from_iter([8 * (bytes - 3)]);
        Arc::new(spchain_proto::Certificate { signers, ..(*commit).clone() })
    };
    let compact = |count| {
        let body = Body { transfers: transfers(count).to_vec(), ..Body::default() };
        Arc::new(spchain_proto::Block::new(done.head.header.clone(), body).compact_block())
    };
    let (vote, chunk) = ((PEER, VoteSignature::ZERO), Coding::new(0, 1).encode(&[]).1[0].clone());
    let signers = Genesis::MAX_SHARD_MEMBERS / 8 + 64;
    let bounds: [(usize, &dyn Fn(usize) -> Message); 18] = [
        (signers, &|n| digest(&made, Some(signed(n)))),
        (signers, &|n| Certificate(signed(n))),
        (12, &|n| {
            Votes(
                spchain_proto::Votes { statement: commit.statement, signatures: copies(vote, n) }
                    .into(),
            )
        }),
        (12, &|n| {
            Chunks(
                spchain_proto::Chunks { at: made.first, chunks: copies(chunk.clone(), n) }.into(),
            )
        }),
        (5, &|n| GetTransfers { shard, block, places: copies(0, n) }),
        (5, &|n| GetMissing { shard, height, block, places: copies(0, n) }),
        (128, &|n| GetPages { shard, height, index, places: copies(0, n) }),
        (5, &|n| CompactBlock(compact(n))),
        (5, &|n| CompactBlocks {
            shard,
            blocks: [0, n].map(|n| (compact(n), commit.clone())).into(),
        }),
        (16, &|n| CompactBlocks { shard, blocks: copies((compact(0), commit.clone()), n) }),
        (16, &|n| Blocks { shard, blocks: copies(done.final_block(), n) }),
        (128, &|n| Pages {
            shard,
            height,
            index,
            hashes: [].into(),
            pages: copies(bytes::Bytes::new(), n),
        }),
        (5, &|n| Fill { shard, transfers: transfers(n) }),
        (1024, &|n| Forward { shard, transfers: transfers(n) }),
        (1024, &|n| Spread { shard, transfers: transfers(n) }),
        (3, &|n| parcel(&done, true, n)),
        (97, &|n| parcel(&done, false, n)),
        (8, &|n| Decisions(copies(decision(&done), n))),
    ];
    for (row, (most, message)) in bounds.into_iter().enumerate() {
        assert!(verdict(&host, PEER, &message(most)).is_ok(), "row {row}");
        let past = verdict(&host, PEER, &message(most + 1));
        assert!(matches!(past, Err(Invalid::TooLarge(_))), "row {row}");
    }
}

#[test]
fn a_wrong_signature_silences_its_sender_on_that_kind_until_the_next_table() {
    let (shard, host, _) = host();
    let (done, leave) = (shard.block(0), Leave { node: PEER, signature: Signature::ZERO });
    let kinds = [
        ("digest", digest(&shard, None)),
        ("certificate", Certificate(done.head.certificate.clone())),
        ("batch", parcel(&done, true, 1)),
        ("decision", Decisions([decision(&done)].into())),
        ("request", Request(spchain_proto::Request::Leave(leave).into())),
    ];
    for (wrong, _) in &kinds {
        host.suspects().find_faulty(PEER, wrong);
        for (what, message) in &kinds {
            assert_eq!(verdict(&host, PEER, message), Ok(what != wrong), "{wrong}, {what}");
            assert_eq!(verdict(&host, NodeId(4), message), Ok(true));
        }
        host.suspects().forgive_all();
    }
}

#[test]
fn a_host_has_an_allowance_for_each_topic() {
    let (block, height, index) = (BLOCKS[0], Height(1), 0);
    let questions = |shard| {
        let pull = spchain_proto::Pull {
            source: shard,
            destination: SHARD,
            after_batch: 0,
            after_header: height,
            after_epoch: Epoch(0),
        };
        [
            (Topic::Bodies, GetTransfers { shard, block, places: [].into() }),
            (Topic::Bodies, GetMissing { shard, height, block, places: [].into() }),
            (Topic::Bodies, GetBlock { shard, block }),
            (Topic::Bodies, GetCompactBlock { shard, block }),
            (Topic::History, GetBlocks { shard, from: height, prefer_snapshot: false }),
            (Topic::History, GetCompactBlocks { shard, from: height }),
            (Topic::History, GetManifest { shard }),
            (Topic::History, GetPart { shard, height, index }),
            (Topic::History, GetPages { shard, height, index, places: [].into() }),
            (Topic::CrossShard, Pull(pull)),
        ]
    };
    for spent in [Topic::Bodies, Topic::History, Topic::CrossShard, Topic::Decisions] {
        let (_, host, _) = host();
        host.charge(NodeId(4), (spent, SHARD), 8 << 20, Duration::ZERO);
        let decisions = (Topic::Decisions, GetDecisions { after: Epoch(0) });
        for (topic, question) in questions(SHARD).into_iter().chain([decisions]) {
            assert_eq!(verdict(&host, PEER, &question), Ok(topic != spent), "{question:?}");
            assert_eq!(verdict(&host, NodeId(1), &question), Ok(true));
        }
        assert_eq!(verdict(&host, PEER, &Resync { shard: SHARD }), Ok(true));
        for (_, question) in questions(ShardId(1)) {
            assert_eq!(verdict(&host, PEER, &question), Err(Invalid::Shard(ShardId(1))));
        }
    }
}

#[test]
fn questions_use_up_an_allowance_that_comes_back_with_time() {
    let (_, host, _) = host();
    let answered = |millis| {
        let (question, now) = (GetManifest { shard: SHARD }, Duration::from_millis(millis));
        (0..9999)
            .take_while(|_| matches!(screen(PEER, &question, &host, now), Verdict::Read))
            .count()
    };
    // 8 MiB in 700 ms, at 4 KiB a question.
    assert_eq!([0, 350, 9000].map(answered), [2049, 1024, 2049]);
}

#[test]
fn a_reply_counts_only_from_the_peer_that_was_asked_for_that_thing() {
    let (made, host, replica) = host();
    let (done, shard, height) = (made.block(0), SHARD, Height(1));
    let manifest = done.snapshot.as_ref().unwrap().manifest.clone();
    let replies = [
        Block(done.block.clone()),
        CompactBlock(done.block.compact_block().into()),
        Blocks { shard, blocks: [].into() },
        CompactBlocks { shard, blocks: [].into() },
        Manifest(manifest.clone()),
        Part { shard, height, index: 0, part: None },
        Pages { shard, height, index: 0, hashes: [].into(), pages: [].into() },
    ];
    let read = |from| {
        Vec::from_iter((0..7).filter(|row| verdict(&host, from, &replies[*row]) == Ok(true)))
    };
    let sync = || replica.sync.write(&Member);
    let fetch = |block| {
        sync().may_fetch(block, Default::default(), |_, _| false);
        sync().fetch_from(&[PEER], Hash::ZERO);
    };
    fetch(BLOCKS[0]);
    sync().download =
        Some(Download::new(manifest, Epoch(0), replica.state(), &mut Gains::default()));
    let await_part = |index| sync().download.as_mut().unwrap().owing.insert((index, PEER));
    await_part(1);
    assert_eq!(read(PEER), [0; 0]);
    fetch(done.block.hash());
    assert_eq!(read(PEER), [0, 1]);
    sync().owing.insert(PEER);
    assert_eq!(read(PEER), [0, 1, 2, 3, 4]);
    await_part(0);
    assert_eq!((read(PEER).len(), read(NodeId(4)).len()), (7, 0));
    assert_eq!(
        verdict(&host, PEER, &Part { shard, height: Height(2), index: 0, part: None }),
        Ok(false)
    );
    sync().dropped.insert(PEER);
    assert_eq!(read(PEER), [0, 1]);
}

#[test]
fn only_a_member_has_a_status_and_no_actor_reads_a_slice() {
    let (_, host, _) = host();
    let status = Message::Status(Status { shard: SHARD, stage: Stage::Fetching, nonce: None });
    assert_eq!([PEER, NodeId(9)].map(|from| verdict(&host, from, &status)), [Ok(true), Ok(false)]);
    let answer = LongAnswer { number: 0, length: 1, shard: SHARD, subject: Subject::History };
    assert_eq!(verdict(&host, PEER, &GetSlice { answer, offset: 0, length: 1 }), Ok(false));
}

#[test]
fn one_proof_against_a_culprit_is_kept_for_each_epoch() {
    let (_, host, _) = host();
    let news = [1, 1, 0, 2].map(|epoch| host.suspects().blame(PEER, Epoch(epoch)));
    assert_eq!(news, [true, false, false, true]);
}
