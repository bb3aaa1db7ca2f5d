use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::super::frame::encode;
use super::*;

const LIMIT: usize = 20_000;

fn decode_in_pieces(stream: &[u8], piece_bytes: usize) -> (Vec<Bytes>, Option<FrameTooLarge>) {
    let (mut decoder, mut frames, mut fed) = (FrameDecoder::new(LIMIT), Vec::new(), 0);
    for mut piece in stream.chunks(piece_bytes) {
        fed += piece.len();
        loop {
            match decoder.decode(&mut piece) {
                Ok(Some(frame)) => frames.push(frame),
                Ok(None) => break,
                Err(error) => return (frames, Some(error)),
            }
        }
        assert!(piece.is_empty() && decoder.allocated_bytes() <= (2 * fed).min(LIMIT));
    }
    (frames, None)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn frames_survive_any_cutting(shapes in vec((any::<u8>(), prop_oneof![0..9usize, 0..=LIMIT]), 0..8), piece in 1..3000usize) {
        let frames: Vec<_> = shapes.into_iter().map(|(byte, length)| filled(byte, length)).collect();
        prop_assert_eq!(decode_in_pieces(&encode(frames.clone()).concat(), piece), (frames, None));
    }

    #[test]
    fn any_stream_decodes_alike_however_it_is_cut(stream in vec(prop_oneof![5 => Just(0), 1 => any::<u8>()], 0..400), piece in 1..20usize) {
        let (frames, error) = decode_in_pieces(&stream, piece);
        prop_assert!(stream.starts_with(&encode(frames.clone()).concat()));
        prop_assert_eq!((frames, error), decode_in_pieces(&stream, 400));
    }

    #[test]
    fn a_hello_decodes_only_from_its_own_bytes(
        (wire_version, chain_id, from, to, incarnation) in any::<(u16, [u8; 32], u32, u32, u64)>(),
        (at, flip, length) in (0..54usize, any::<u8>(), prop_oneof![Just(54), 0..80usize]),
    ) {
        let hello = Hello { wire_version, chain_id, from, to, incarnation };
        let mut bytes = hello.encode();
        prop_assert_eq!(Hello::decode(&bytes, wire_version), Ok(hello));
        bytes[at] ^= flip;
        bytes.resize(length, 0);
        match Hello::decode(&bytes, wire_version) {
            Ok(other) => prop_assert_eq!(other.encode(), bytes),
            Err(_) => prop_assert!(at < 6 || length != 54),
        }
    }
}

#[test]
fn small_frames_share_one_write() {
    assert_eq!(
        encode(vec!["ab".into(), "".into(), "c".into()]),
        [&b"\0\0\0\x02ab\0\0\0\0\0\0\0\x01c"[..]]
    );
}

#[test]
fn a_hello_of_another_version_is_named_whatever_follows() {
    assert_eq!(Hello::decode(b"SPCH\0\x02", 1).unwrap_err().kind, RefusalKind::OtherVersion);
}
