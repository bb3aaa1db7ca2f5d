//! Mailboxes, frames, coalescing and link faults, each by itself.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spchain_actors::{Input, Timer, To};
use spchain_proto::{Chunks, Epoch, Lane, Message, Statement, wire};

use super::*;
use crate::live::delivery::Coalescer;
use crate::live::frames::{self, Framer};
use crate::live::limits;
use crate::live::links::{Harm, Links, Passage};
use crate::live::mailbox::{Mailbox, Room};

/// Returns how many letters that dropped.
fn post(mailbox: &mut Mailbox, room: &Room, host: u32, lane: Lane, token: u64) -> usize {
    let input = Input::Message { from: NodeId(host), message: Message::Ping { token } };
    mailbox.post(&room.letter(HostId(host), lane, 100_000, input).unwrap())
}

fn tokens(mailbox: Mailbox) -> Vec<u64> {
    let token = |input| match input {
        Input::Message { message: Message::Ping { token }, .. } => token,
        Input::Timer(timer) => timer.as_outside().unwrap(),
        other => panic!("{other:?}"),
    };
    mailbox.into_inputs().map(token).collect()
}

#[test]
fn consensus_comes_first_and_timers_last() {
    let (mut mailbox, room) = (Mailbox::default(), Room::default());
    mailbox.timers.push(Timer::outside(4));
    for (lane, token) in [(Lane::Bulk, 3), (Lane::Block, 2), (Lane::Control, 0), (Lane::Control, 1)]
    {
        post(&mut mailbox, &room, 0, lane, token);
    }
    assert_eq!(tokens(mailbox), [0, 1, 2, 3, 4]);
}

#[test]
fn a_flood_evicts_only_its_own_old_messages() {
    let (mut mailbox, room) = (Mailbox::default(), Room::default());
    post(&mut mailbox, &room, 1, Lane::Control, 0);
    let mut dropped = 0;
    for token in 1..=5_000 {
        dropped += post(&mut mailbox, &room, 2, Lane::Control, token);
        assert!(room.used(Lane::Control) <= limits::mailbox_bytes(Lane::Control));
    }
    let kept = tokens(mailbox);
    assert_eq!((kept[0], kept[kept.len() - 1], kept.len() + dropped), (0, 5_000, 5_001));
    assert_eq!(room.used(Lane::Control), 0);
}

#[test]
fn full_bulk_keeps_its_oldest_and_leaves_consensus_its_room() {
    let (mut mailbox, room) = (Mailbox::default(), Room::default());
    let dropped: usize =
        (1..=500).map(|token| post(&mut mailbox, &room, 1, Lane::Bulk, token)).sum();
    let bulk = || room.letter(HostId(1), Lane::Bulk, 1 << 20, Input::Wake);
    let elsewhere: Vec<_> = std::iter::from_fn(bulk).take(1_000).collect();
    assert!(dropped > 0 && elsewhere.len() < 1_000);
    assert_eq!(post(&mut mailbox, &room, 1, Lane::Control, 0), 0);
    assert_eq!(tokens(mailbox), (0..=500 - dropped as u64).collect::<Vec<_>>());
}

#[test]
fn only_sends_of_one_class_to_one_group_are_folded() {
    let at = Statement::delay(ShardId(0), Epoch(0), 0).at;
    let groups: [Arc<[NodeId]>; 2] = [[NodeId(0)].into(), [NodeId(1)].into()];
    let mut sends = Coalescer::default();
    let cases = [(Some(0), 0), (Some(0), 0), (Some(0), 1), (Some(1), 0), (None, 0), (None, 0)];
    let folded = (0..).zip(cases).map(|(from, (class, group))| {
        let message = Message::Chunks(Chunks { at, chunks: Vec::new() }.into());
        sends.add(NodeId(from), class, To::Group(groups[group].clone()), message)
    });
    assert_eq!(folded.collect::<Vec<_>>(), [false, true, false, false, false, false]);
    assert!(sends.sends[0].is_joint && !sends.sends[1].is_joint);
}

#[test]
fn a_delay_strikes_what_its_target_sends_and_only_once() {
    let by = Duration::from_secs(1);
    let (from, to) = (NodeId(0), NodeId(1));
    for (targets, delay) in [(&[from][..], by), (&[to], Duration::ZERO), (&[from, to], by)] {
        let mut links = Links::default();
        links.add(Harm::Delay(by), targets, by).unwrap();
        let held = |links: &Links, leaves_here: bool| {
            let passage = Passage { from, to, leaves_here };
            links.fate(passage, &mut rand::thread_rng()).unwrap()
        };
        assert_eq!(held(&links, true) + held(&links, false), delay);
        links.heal(by);
        assert!(links.are_sound());
    }
}

#[test]
fn a_partition_from_some_spares_the_rest() {
    let mut links = Links::default();
    let far = Some([NodeId(2)].into());
    links.add(Harm::Partition(far), &[NodeId(0), NodeId(1)], Duration::MAX).unwrap();
    let passes = [(0, 1), (0, 2), (2, 1), (0, 3), (3, 2)].map(|(from, to)| {
        let (from, to) = (NodeId(from), NodeId(to));
        let passage = Passage { from, to, leaves_here: true };
        links.fate(passage, &mut rand::thread_rng()).is_some()
    });
    assert_eq!(passes, [true, false, false, true, true]);
    let classes = [0, 1, 2, 3].map(|node| links.class(NodeId(node)));
    assert_eq!(classes, [Some(1), Some(1), Some(2), Some(0)]);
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
