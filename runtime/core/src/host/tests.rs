//! Mailboxes, folding and link faults, each by itself.

use spchain_actors::To;
use spchain_actors::internal::{Delivery, MemberMessage};
use spchain_proto::internal::Message;
use spchain_proto::{Chunks, Epoch, Lane, ShardId, Statement};

use super::mailbox::Mailbox;
use super::*;
use crate::fault::{Action, Target};

/// Of host 0, among five.
fn room() -> Room {
    Room::new(HostId(0), 5)
}

/// Returns how many letters that dropped.
fn post(mailbox: &mut Mailbox, room: &mut Room, host: u32, lane: Lane, token: u64) -> usize {
    let input = Delivery::Peer { from: NodeId(host), message: Message::Ping { token } };
    mailbox.post(&room.letter(HostId(host), lane, 100_000, input).unwrap())
}

fn tokens(mailbox: Mailbox) -> Vec<u64> {
    let mut tokens = Vec::new();
    mailbox.read(|input| match input {
        Delivery::Peer { message: Message::Ping { token }, .. } => tokens.push(*token),
        Delivery::Timer(timer) => tokens.push(timer.as_outside().unwrap()),
        other => panic!("{other:?}"),
    });
    tokens
}

#[test]
fn consensus_comes_first_and_timers_last() {
    let (mut mailbox, mut room) = (Mailbox::default(), room());
    mailbox.timers.push(Timer::outside(4));
    for (lane, token) in [(Lane::Bulk, 3), (Lane::Block, 2), (Lane::Control, 0), (Lane::Control, 1)]
    {
        post(&mut mailbox, &mut room, 0, lane, token);
    }
    assert_eq!(tokens(mailbox), [0, 1, 2, 3, 4]);
}

#[test]
fn a_flood_evicts_only_its_own_old_messages() {
    let (mut mailbox, mut room) = (Mailbox::default(), room());
    post(&mut mailbox, &mut room, 1, Lane::Control, 0);
    let mut dropped = 0;
    for token in 1..=5_000 {
        dropped += post(&mut mailbox, &mut room, 2, Lane::Control, token);
        assert!(
            room.used(Lane::Control)
                <= limits::mailbox_bytes(Lane::Control) + limits::PETTY_BYTES + 101_000
        );
    }
    let kept = tokens(mailbox);
    assert_eq!((kept[0], kept[kept.len() - 1], kept.len() + dropped), (0, 5_000, 5_001));
    assert_eq!(room.used(Lane::Control), 0);
}

#[test]
fn a_peer_that_fills_its_room_leaves_every_other_its_own() {
    for lane in [Lane::Control, Lane::Block, Lane::Bulk] {
        let mut room = room();
        let fill = |host| -> Vec<_> {
            let letter = || {
                room.letter(
                    HostId(host),
                    lane,
                    1 << 20,
                    Delivery::Local(MemberMessage::Wake.into()),
                )
            };
            std::iter::from_fn(letter).take(1_000).collect()
        };
        let floods = [1, 2, 0].map(fill);
        assert!(floods.iter().all(|flood| (8..1_000).contains(&flood.len())));
        assert_eq!(floods[0].len(), floods[1].len());
    }
}

#[test]
fn floods_cost_a_larger_sender_no_message_in_a_mailbox() {
    for lane in [Lane::Control, Lane::Block, Lane::Bulk] {
        let (mut mailbox, mut room) = (Mailbox::default(), room());
        let most = limits::mailbox_bytes(lane) as u64 / 110_000;
        (0..most - 1).for_each(|token| _ = post(&mut mailbox, &mut room, 0, lane, token));
        for host in 1..5 {
            (0..30).for_each(|_| _ = post(&mut mailbox, &mut room, host, lane, u64::MAX));
        }
        post(&mut mailbox, &mut room, 0, lane, most - 1);
        let honest = tokens(mailbox).into_iter().filter(|token| *token != u64::MAX);
        assert!(honest.eq(0..most), "{lane:?}");
    }
}

#[test]
fn full_bulk_keeps_its_oldest_and_leaves_consensus_its_room() {
    let (mut mailbox, mut room) = (Mailbox::default(), room());
    let dropped: usize =
        (1..=500).map(|token| post(&mut mailbox, &mut room, 0, Lane::Bulk, token)).sum();
    let bulk =
        || room.letter(HostId(0), Lane::Bulk, 1 << 20, Delivery::Local(MemberMessage::Wake.into()));
    let elsewhere: Vec<_> = std::iter::from_fn(bulk).take(1_000).collect();
    assert!(dropped > 0 && elsewhere.len() < 1_000);
    assert_eq!(post(&mut mailbox, &mut room, 0, Lane::Control, 0), 0);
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
        links.add(Action::Delay { by }, (targets, None), by);
        let held = |links: &Links, leaves_here: bool| {
            let passage = Passage { from, to, leaves_here };
            links.fate(passage, &mut ChaCha8Rng::seed_from_u64(1)).unwrap()
        };
        assert_eq!(held(&links, true) + held(&links, false), delay);
        links.heal(by);
        assert!(links.are_sound());
    }
}

#[test]
fn a_partition_from_some_spares_the_rest() {
    let mut links = Links::default();
    let action = Action::Partition { from: Some(Target::Node(2)) };
    links.add(action, (&[NodeId(0), NodeId(1)], Some(&[NodeId(2)])), Duration::MAX);
    let passes = [(0, 1), (0, 2), (2, 1), (0, 3), (3, 2)].map(|(from, to)| {
        let (from, to) = (NodeId(from), NodeId(to));
        let passage = Passage { from, to, leaves_here: true };
        links.fate(passage, &mut ChaCha8Rng::seed_from_u64(1)).is_some()
    });
    assert_eq!(passes, [true, false, false, true, true]);
    let classes = [0, 1, 2, 3].map(|node| links.class(NodeId(node)));
    assert_eq!(classes, [Some(1), Some(1), Some(2), Some(0)]);
}

#[test]
fn a_vote_sent_again_does_not_overtake_the_joint_vote_that_holds_it() {
    use spchain_proto::{VoteSignature, Votes};

    let statement = Statement::delay(ShardId(0), Epoch(0), 1);
    let [committee, askers] = [(); 2].map(|()| Arc::<[NodeId]>::from([NodeId(9)]));
    let (own, unsigned) = (VoteSignature([1; 96]), VoteSignature::ZERO);
    let mut sends = Coalescer::default();
    for (node, to, signature) in
        [(0, &askers, own), (1, &committee, unsigned), (1, &askers, own), (2, &committee, unsigned)]
    {
        let votes = Votes { statement, signatures: vec![(NodeId(node), signature)] };
        sends.add(NodeId(node), Some(0), To::Group(to.clone()), Message::Votes(votes.into()));
    }
    let voters = sends.sends.iter().map(|send| Vec::from_iter(send.message.speaks_for()));
    let expected =
        [&[0][..], &[1, 2], &[1]].map(|ids| Vec::from_iter(ids.iter().copied().map(NodeId)));
    assert_eq!(Vec::from_iter(voters), expected);
}
