//! Frames and their turns, each by itself.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spchain_proto::{Lane, Message, wire};

use super::*;
use crate::live::frames::{self, Framer};
use crate::live::limits;
use crate::live::turns::Turns;

#[test]
fn frames_are_decoded_in_turns_and_a_full_share_holds_up_only_its_peer() {
    let mut turns = Turns::new();
    (0..100).for_each(|number| turns.add(1, (1, number)));
    (0..3).for_each(|number| turns.add(2, (2, number)));
    assert_eq!([turns.take(), turns.take()], [Some((1, 0)), Some((2, 0))]);
    let charge = turns.charge(1, limits::INTAKE_BYTES);
    assert_eq!([turns.take(), turns.take(), turns.take()], [Some((2, 1)), Some((2, 2)), None]);
    drop(charge);
    assert!(futures_util::FutureExt::now_or_never(turns.freed.notified()).is_some());
    assert_eq!(turns.take(), Some((1, 1)));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn frames_carry_every_envelope_in_order(count in 1..3_000u32, recipients in 0..400u32) {
        let (mut framer, to) = (Framer::default(), (0..recipients).map(NodeId).collect::<Vec<_>>());
        let message = wire::encode(&Message::Ping { token: 1 });
        (0..count).for_each(|from| framer.add(HostId(1), Lane::Control, NodeId(from), &to, &message));
        let mut senders = Vec::new();
        for (lane, _, frame) in framer.take() {
            prop_assert!(frame.len() <= limits::FRAME_BYTES + 2);
            for envelope in frames::decode(lane, &frame).unwrap() {
                prop_assert_eq!(&envelope.to, &to);
                senders.push(envelope.from.0);
            }
        }
        prop_assert_eq!(senders, (0..count).collect::<Vec<_>>());
    }

    #[test]
    fn a_frame_that_is_cut_short_is_refused(kept in 0..9usize) {
        let mut framer = Framer::default();
        let message = wire::encode(&Message::Ping { token: u64::MAX });
        framer.add(HostId(1), Lane::Control, NodeId(1), &[NodeId(2)], &message);
        let (lane, _, frame) = framer.take().next().unwrap();
        prop_assert!(frames::decode(lane, &frame[..kept]).is_err());
    }
}
