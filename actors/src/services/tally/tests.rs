//! Six members on two hosts, so four are a quorum.

use spchain_proto::Kind;

use super::*;
use crate::fixture::{Shard, key};

struct Count {
    shard: Shard,
    statement: Statement,
    tally: Tally,
    suspects: Suspects,
}

impl Count {
    fn new() -> Self {
        let shard = Shard::of(6);
        let (statement, suspects) =
            (Statement { at: shard.first, kind: Kind::Skip }, Suspects::default());
        Self { tally: Tally::new(shard.committee.clone(), NodeId(0)), shard, statement, suspects }
    }

    fn alone(&self, signer: u32) -> VoteSignature {
        self.shard.verifier.sign_vote(&key(signer), &self.statement)
    }

    fn jointly(&self, named: &[usize], signers: &[u32]) -> VoteSignature {
        let keys = Vec::from_iter(signers.iter().map(|one| key(*one)));
        let signers = Vec::from_iter(named.iter().copied().zip(&keys));
        self.shard.verifier.sign_jointly(&signers, &self.statement).unwrap()
    }

    fn add(&mut self, voter: u32, signature: VoteSignature) -> bool {
        let votes =
            Votes { statement: self.statement, signatures: vec![(NodeId(voter), signature)] };
        self.tally.add(&votes.into(), &self.suspects)
    }

    fn vote<const N: usize>(&mut self, voters: [u32; N]) -> [bool; N] {
        voters.map(|voter| self.add(voter, self.alone(voter)))
    }

    fn certify(&mut self) -> (Vec<NodeId>, Option<Vec<usize>>) {
        let faulty = self.tally.certify(self.statement, &self.shard.verifier);
        (faulty, self.tally.certificate.as_ref().map(|one| one.signers.places().collect()))
    }

    fn half(&mut self, here: u32) -> Result<bool, Vec<NodeId>> {
        self.tally.check_half(self.statement, &self.shard.verifier, |node| node.0 == here)
    }
}

#[test]
fn a_quorum_is_completed_once_by_distinct_members_in_good_standing() {
    let mut count = Count::new();
    count.suspects.find_faulty(NodeId(5), "vote");
    assert_eq!(count.vote([0, 0, 1, 2, 5, 9]), [false; 6]);
    assert_eq!((count.certify(), count.tally.messages.len()), ((vec![], None), 3));
    assert_eq!(count.vote([3, 4]), [true, false]);
    assert_eq!(count.certify(), (vec![], Some(vec![0, 1, 2, 3, 4])));
    assert!(count.tally.has_quorum() && !count.tally.is_ripe());
}

#[test]
fn a_joint_vote_counts_only_if_all_its_signers_are_new() {
    let mut count = Count::new();
    let (first, second) = (count.jointly(&[0, 1], &[0, 1]), count.jointly(&[1, 2], &[1, 2]));
    assert_eq!([count.add(0, first), count.add(2, second), count.add(1, first)], [false; 3]);
    assert_eq!(count.vote([1, 2, 3]), [false, false, true]);
    assert_eq!(count.certify().1, Some(vec![0, 1, 2, 3]));
    let senders = [0, 1, 2, 3, 4].map(|place| count.tally.vote_of(place).map(|(sender, _)| sender));
    assert_eq!(senders, [Some(0), Some(0), Some(2), Some(3), None]);
}

#[test]
fn a_joint_vote_for_another_hosts_member_stands_only_for_its_sender() {
    let mut count = Count::new();
    count.add(0, count.jointly(&[0, 3], &[0, 3]));
    assert_eq!(count.vote([3, 4, 5]), [false, false, true]);
    assert_eq!(count.tally.vote_of(3).map(|(sender, _)| sender), Some(3));
    assert_eq!(count.certify(), (vec![NodeId(0)], None));
}

#[test]
fn only_its_sender_answers_for_a_wrong_joint_vote() {
    let mut count = Count::new();
    count.add(0, count.jointly(&[0, 1, 2], &[0, 1, 9]));
    assert_eq!(count.vote([3]), [true]);
    assert_eq!(count.certify(), (vec![NodeId(0)], None));
    assert_eq!(count.vote([0, 3, 1, 2, 4]), [false, false, false, false, true]);
    assert_eq!(count.certify(), (vec![], Some(vec![1, 2, 3, 4])));
}

#[test]
fn the_sum_leaves_out_wrong_votes_and_marks_their_voters() {
    let mut count = Count::new();
    let sum = |count: &mut Count| {
        count.tally.sum(count.statement, &count.shard.verifier, &count.suspects)
    };
    assert_eq!(sum(&mut count), None);
    count.vote([0, 2]);
    count.add(1, count.alone(9));
    assert!(sum(&mut count).unwrap().signers.places().eq([0, 2]));
    assert_eq!([0, 1].map(|node| count.suspects.is_faulty(NodeId(node), "vote")), [false, true]);
}

#[test]
fn half_counts_only_if_it_is_exact_real_and_elsewhere() {
    let mut count = Count::new();
    count.vote([0, 1]);
    assert_eq!(count.half(5), Ok(false));
    count.add(2, count.alone(9));
    assert_eq!(count.half(5), Err(vec![NodeId(2)]));
    count.vote([3]);
    assert_eq!([count.half(5), count.half(3)], [Ok(true), Ok(false)]);
    count.vote([4]);
    assert_eq!(count.half(5), Ok(false));
}

#[test]
fn a_message_is_kept_whole_only_if_half_of_it_counts() {
    for (entries, holders) in [(6, 2), (7, 1)] {
        let mut count = Count::new();
        let signatures =
            (3..3 + entries).rev().map(|voter| (NodeId(voter), count.alone(voter))).collect();
        let votes = Arc::new(Votes { statement: count.statement, signatures });
        count.tally.add(&votes, &count.suspects);
        assert_eq!((Arc::strong_count(&votes), count.half(0)), (holders, Ok(true)));
    }
}
