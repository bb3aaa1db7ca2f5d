//! Merkle trees, chunks and the decoders.

use std::sync::{Arc, LazyLock};

use proptest::collection::vec;
use proptest::prelude::*;

use super::world::*;
use crate::wire::{self, Envelope};
use crate::*;

/// A frame with the most deeply nested messages.
static FRAME: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut world = World::new(Params { checkpoint_blocks: 1, ..Params::default() });
    let batch = world.send(7);
    let body =
        Body { transfers: vec![world.transfer((0, 1), 1, 0)], ..crediting(Batch::clone(&batch)) };
    let done = world.extend(0, body).unwrap();
    let messages = [
        Message::Blocks { shard: ShardId(0), blocks: [done.final_block()].into() },
        Message::Manifest(done.snapshot.as_ref().unwrap().manifest.clone()),
    ];
    wire::encode(
        &messages.map(|message| Envelope { from: NodeId(1), to: vec![NodeId(2)], message })[..],
    )
});

#[test]
fn a_frame_decodes_whole_or_not_at_all() {
    let frame: Vec<Envelope> = wire::decode(&FRAME).unwrap();
    assert_eq!(wire::encode(&frame), *FRAME);
    assert_eq!(wire::encoded_len(&frame), FRAME.len());
    assert!((0..FRAME.len()).all(|end| wire::decode::<Vec<Envelope>>(&FRAME[..end]).is_err()));
    assert!(wire::decode::<Vec<Envelope>>(&[&FRAME[..], &[0]].concat()).is_err());
}

#[test]
fn chunks_that_are_no_codeword_are_refused_from_every_quorum() {
    let bytes = vec![7; 100_000];
    let coding = Coding::new(bytes.len(), 5);
    let mut pieces: Vec<(u32, u32, Vec<u8>, Vec<Hash>)> =
        wire::decode(&wire::encode(&coding.encode(&bytes).1)).unwrap();
    pieces[4].2[0] ^= 1;
    let tree = merkle::Tree::new(pieces.iter().map(|piece| merkle::leaf(&[&piece.2])).collect());
    pieces.iter_mut().for_each(|piece| piece.3 = tree.path(piece.0 as usize));
    let chunks: Vec<Arc<Chunk>> = wire::decode(&wire::encode(&pieces)).unwrap();
    assert!(chunks.iter().all(|chunk| coding.proves(chunk, tree.root())));
    for quorum in chunks.windows(3) {
        assert_eq!(coding.decode(tree.root(), quorum), Err(Invalid::Coding));
    }
}

proptest! {
    #![proptest_config(super::property_config())]

    #[test]
    fn a_changed_frame_is_refused_or_says_the_same(place: prop::sample::Index, byte: u8) {
        let mut bytes = FRAME.clone();
        *place.get_mut(&mut bytes) = byte;
        let Ok(frame) = wire::decode::<Vec<Envelope>>(&bytes) else { return Ok(()) };
        let (world, honest) = (World::new(Params { checkpoint_blocks: 1, ..Params::default() }), wire::decode::<Vec<Envelope>>(&FRAME).unwrap());
        for (envelope, honest) in frame.iter().zip(&honest) {
            match (&envelope.message, &honest.message) {
                (Message::Manifest(found), Message::Manifest(honest)) if found.check(world.rules()).is_ok() => {
                    prop_assert_eq!(found, honest);
                }
                (Message::Blocks { blocks: found, .. }, Message::Blocks { blocks: honest, .. }) => {
                    for block in found.iter().filter(|one| world.rules().execute(world.state(0), &one.block).is_ok()) {
                        prop_assert_eq!(block.block.body(), honest[0].block.body());
                    }
                }
                _ => {}
            }
        }
    }

    #[test]
    fn what_decodes_encodes_no_longer(bytes in vec(0u8..24, 0..200)) {
        fn check<T: serde::Serialize + serde::de::DeserializeOwned>(bytes: &[u8]) -> bool {
            wire::decode::<T>(bytes).map_or(true, |value| wire::encoded_len(&value) <= bytes.len())
        }
        prop_assert!(check::<Message>(&bytes) && check::<CompactBlock>(&bytes) && check::<Batch>(&bytes));
        prop_assert!(check::<Part>(&bytes) && check::<Genesis>(&bytes) && check::<Request>(&bytes));
    }

    #[test]
    fn a_merkle_path_proves_its_own_place_only(count in 1usize..70, place: prop::sample::Index) {
        let leaves: Vec<_> = (0..count).map(|leaf| merkle::leaf(&[&leaf.to_be_bytes()])).collect();
        let (tree, place) = (merkle::Tree::new(leaves.clone()), place.index(count));
        for claimed in 0..=count {
            let root = merkle::climb(leaves[place], claimed, count, &tree.path(place));
            prop_assert_eq!(root == Some(tree.root()), claimed == place);
        }
    }

    #[test]
    fn any_quorum_of_chunks_rebuilds_the_bytes(members in 1usize..40, length in 0usize..40_000, seed: u64) {
        use rand::{RngCore, SeedableRng, seq::SliceRandom};
        let random = &mut rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let mut bytes = vec![0; length];
        random.fill_bytes(&mut bytes);
        let coding = Coding::new(length, members);
        let (root, mut chunks) = coding.encode(&bytes);
        chunks.shuffle(random);
        prop_assert!(chunks.iter().all(|chunk| coding.proves(chunk, root) && !coding.proves(chunk, Hash::ZERO)));
        prop_assert_eq!(coding.decode(root, &chunks[..coding.needed()]), Ok(bytes));
    }
}
