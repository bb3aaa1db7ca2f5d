use std::sync::Arc;

use spchain_proto::{Chunks, Coding, Digest, Hash, Round, ShardId, Signature, Statement};

use super::*;
use crate::fixture::{BLOCKS, Shard};

fn at(round: u32) -> Position {
    Position { round: Round(round), ..Statement::delay(ShardId(0), Epoch(0), 0).at }
}

fn tiny_chunks(count: usize) -> Arc<Chunks> {
    Arc::new(Chunks { at: at(0), chunks: vec![Coding::new(0, 1).encode(&[]).1[0].clone(); count] })
}

fn digest(round: u32) -> RoundMessage {
    let (at, block, root, signature) = (at(round), Hash::ZERO, Hash::ZERO, Signature::ZERO);
    RoundMessage::Digest(
        Digest { at, block, root, outline_bytes: 0, justification: None, signature }.into(),
    )
}

#[test]
fn tiny_chunks_count_for_the_memory_that_they_take() {
    let chunks = tiny_chunks(CHUNK_BYTES_PER_SENDER / size_of::<Chunk>());
    assert!(wire::encoded_len(&chunks) < CHUNK_BYTES_PER_SENDER / 10);
    let mut early = Early::default();
    early.keep(NodeId(1), RoundMessage::Chunks(chunks));
    assert!(early.take().is_empty());
}

#[test]
fn a_flood_evicts_only_its_senders_oldest_of_its_own_kind() {
    let mut early = Early::default();
    early.keep(NodeId(1), digest(7));
    (0..1000).for_each(|_| early.keep(NodeId(1), RoundMessage::Chunks(tiny_chunks(1))));
    (0..1000).for_each(|round| early.keep(NodeId(2), digest(round)));
    let kept = Vec::from_iter(early.take().iter().map(|(from, one)| (from.0, one.at().round.0)));
    assert_eq!(kept.len(), 1 + DIGESTS_PER_SENDER + CHUNKS_PER_SENDER);
    assert_eq!(kept[..2], [(1, 7), (2, 988)]);
}

#[test]
fn chunks_may_fill_their_room_to_the_byte() {
    let sized = |bytes: usize| {
        let chunk = Coding::new(bytes, 1).encode(&vec![0; bytes]).1[0].clone();
        let chunks = Arc::new(Chunks { at: at(0), chunks: vec![chunk] });
        (wire::encoded_len(&Message::Chunks(chunks.clone())) + size_of::<Chunk>(), chunks)
    };
    let overhead = sized(5_000_000).0 - 5_000_000;
    for (more, kept) in [(0, 1), (2, 0)] {
        let mut early = Early::default();
        early.keep(NodeId(1), RoundMessage::Chunks(sized((5 << 20) - overhead + more).1));
        assert_eq!(early.take().len(), kept);
    }
}

#[test]
fn a_repeated_digest_is_kept_once_as_the_newest() {
    let mut early = Early::default();
    [0, 1, 2, 0].into_iter().for_each(|round| early.keep(NodeId(1), digest(round)));
    assert_eq!(Vec::from_iter(early.take().iter().map(|(_, one)| one.at().round.0)), [1, 2, 0]);
}

const YES: Kind = Kind::Yes(BLOCKS[0]);
const COMMIT: Kind = Kind::Commit(BLOCKS[0]);

fn position(epoch: u64, height: u64, round: u32) -> Position {
    Position { epoch: Epoch(epoch), height: Height(height), ..at(round) }
}

/// Returns whether it was wanted.
fn offer(early: &mut Early, shard: &Shard, at: Position, kind: Kind) -> bool {
    let certificate = shard.certify(at, kind);
    early.wants(&certificate).then(|| early.add(certificate)).is_some()
}

fn kinds(early: &Early, height: u64) -> Vec<Kind> {
    early.certificates(&position(0, height, 0)).iter().map(|one| one.statement.kind).collect()
}

#[test]
fn a_certificate_gives_way_only_to_a_higher_one_of_its_kind() {
    let shard = Shard::of(3);
    for (kind, other) in [(YES, Kind::Skip), (Kind::Skip, YES)] {
        let mut early = Early::default();
        let mut offer = |(epoch, height, round), kind| {
            offer(&mut early, &shard, position(epoch, height, round), kind)
        };
        assert!(
            offer((0, 5, 1), kind) && offer((0, 5, 0), other) && !offer((0, 9, 0), Kind::Delay(1))
        );
        let places = [(0, 5, 1), (0, 5, 0), (0, 4, 7), (0, 5, 2), (0, 6, 0), (1, 2, 0), (0, 99, 0)];
        assert_eq!(
            places.map(|at| offer(at, kind)),
            [false, false, false, true, true, true, false]
        );
        assert!(!offer((0, 5, 3), other), "that height is decided");
    }
}

#[test]
fn a_height_is_decided_by_its_commit_or_by_any_later_certificate() {
    let (shard, mut early) = (Shard::of(3), Early::default());
    let decided = |early: &Early| [4, 5, 6].map(|height| early.is_decided(&position(0, height, 9)));
    assert_eq!(decided(&early), [false; 3]);
    for kind in [Kind::Skip, YES] {
        assert!(offer(&mut early, &shard, position(0, 5, 0), kind));
        assert_eq!(decided(&early), [true, false, false]);
    }
    let commits = [5, 5, 3].map(|height| offer(&mut early, &shard, position(0, height, 0), COMMIT));
    assert_eq!((commits, decided(&early)), ([true, false, true], [true, true, false]));

    early.advance(&position(0, 5, 0));
    assert_eq!(
        [3, 5, 6].map(|height| kinds(&early, height)),
        [vec![], vec![COMMIT, YES, Kind::Skip], vec![]]
    );
    early.advance(&position(0, 6, 0));
    assert_eq!(early.highest().count(), 0);
}

#[test]
fn of_many_commits_the_nearest_and_the_highest_stay() {
    let (shard, mut early) = (Shard::of(3), Early::default());
    let mut offer = |height| offer(&mut early, &shard, position(0, height, 0), COMMIT);
    assert!([100].into_iter().chain(1..=64).all(&mut offer));
    assert_eq!([65, 101].map(offer), [false, true]);
    let kept = (1..200).filter(|height| !kinds(&early, *height).is_empty());
    assert!(kept.eq((1..=64).chain([101])));
}
