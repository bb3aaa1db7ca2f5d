//! Votes that a host signs for several nodes, with real BLS keys, as a collector counts them.
//!
//! One shard of seven: nodes 0 to 2 are on host 0, nodes 3 to 5 on host 1, and node 6 collects.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spchain_actors::{Effect, Event, Host, Input, Machine, MemoryStore, Node, Note, Role, start};
use spchain_proto::*;

const YES: Kind = Kind::Yes(Hash::ZERO);
const RIVAL: Kind = Kind::Yes(Hash([1; 32]));

/// Those of nodes 4 and 5 add up to zero.
fn key(node: u32) -> NodeKey {
    match node {
        5 => key(4).negated().unwrap(),
        _ => NodeKey::from_seed(Scheme::Real, &[node as u8; 32]),
    }
}

struct Bench {
    host: Rc<Host>,
    collector: Box<dyn Machine>,
    certificate: Option<Arc<Certificate>>,
}

impl Bench {
    fn new() -> Self {
        let member = |id| Member { id: NodeId(id), host: HostId(id / 3), key: key(id).public() };
        let host = |id| HostInfo {
            id: HostId(id),
            key: EdPublicKey([id as u8; 32]),
            address: String::new(),
        };
        let verifier = Verifier::new(Arc::new(Genesis {
            version: FORMAT_VERSION,
            scheme: Scheme::Real,
            params: Params::default(),
            hosts: (0..3).map(host).collect(),
            shards: vec![(0..7).map(member).map(Arc::new).collect()],
            accounts: Vec::new(),
        }));
        let host = Host::new(verifier.into(), Rc::new(MemoryStore::default()), 1).unwrap();
        let node = Node::new(&host, NodeId(6), key(6));
        start(Role::ShardMember, &node, Duration::ZERO, &mut Vec::new());
        let collector = start(Role::VoteCollector, &node, Duration::ZERO, &mut Vec::new());
        Self { host, collector, certificate: None }
    }

    fn statement(&self, kind: Kind) -> Statement {
        Statement { at: self.host.ledger(ShardId(0)).unwrap().state().position(Round(0)), kind }
    }

    /// What these nodes' own host makes of their votes.
    fn signed(&self, voters: &[u32], kind: Kind) -> Vec<(NodeId, VoteSignature)> {
        let verifier = Verifier::new(self.host.verifier().genesis().clone());
        let host = Host::new(verifier.into(), Rc::new(MemoryStore::default()), 1).unwrap();
        voters.iter().for_each(|id| host.sign_votes_for(&Node::new(&host, NodeId(*id), key(*id))));
        let signatures = voters.iter().map(|id| (NodeId(*id), VoteSignature::ZERO)).collect();
        let mut message =
            Message::Votes(Votes { statement: self.statement(kind), signatures }.into());
        host.sign_votes(&mut message);
        let Message::Votes(votes) = message else { unreachable!() };
        votes.signatures.clone()
    }

    /// In the name of `sender`, for these places, made with these nodes' keys.
    fn forged(
        &self,
        sender: u32,
        signers: &[(usize, u32)],
        kind: Kind,
    ) -> Vec<(NodeId, VoteSignature)> {
        let keys: Vec<_> = signers.iter().map(|(_, id)| key(*id)).collect();
        let signers: Vec<_> = signers.iter().map(|(place, _)| *place).zip(&keys).collect();
        vec![(
            NodeId(sender),
            self.host.verifier().sign_jointly(&signers, &self.statement(kind)).unwrap(),
        )]
    }

    fn hear(&mut self, signatures: Vec<(NodeId, VoteSignature)>, kind: Kind) -> Vec<String> {
        let (from, mut effects) = (signatures[0].0, Vec::new());
        let message = Message::Votes(Votes { statement: self.statement(kind), signatures }.into());
        self.collector.handle(Duration::ZERO, Input::Message { from, message }, &mut effects);
        self.collector.settle(Duration::ZERO, &mut effects);
        let line = |effect| match effect {
            Effect::Tell(_, Note::Certified(one)) => {
                self.certificate = Some(one.shared());
                format!("certified by {:?}", Vec::from_iter(one.signers.places()))
            }
            Effect::Event(Event::Refused { from, .. }) => format!("refused {from}"),
            Effect::Event(Event::Evidence(evidence)) => {
                format!("evidence against {}", evidence.culprit())
            }
            other => panic!("{other:?}"),
        };
        effects.into_iter().map(line).collect()
    }

    fn vote(&mut self, voters: &[u32], kind: Kind) -> Vec<String> {
        self.hear(self.signed(voters, kind), kind)
    }
}

#[test]
fn a_certificate_of_joint_votes_is_byte_for_byte_that_of_single_ones() {
    let (mut joint, mut single) = (Bench::new(), Bench::new());
    assert_eq!(joint.signed(&[0, 1, 2], YES).len(), 1);
    assert!(joint.vote(&[0, 1, 2], YES).is_empty());
    assert_eq!(joint.vote(&[3, 4], YES), ["certified by [0, 1, 2, 3, 4]"]);
    let votes = (0..5).flat_map(|voter| single.signed(&[voter], YES)).collect();
    single.hear(votes, YES);
    assert_eq!(joint.certificate, single.certificate);
}

#[test]
fn nodes_whose_keys_cancel_sign_alone() {
    let mut bench = Bench::new();
    assert_eq!(bench.signed(&[4, 5], YES).len(), 2);
    assert_eq!(bench.signed(&[3, 4, 5], YES).len(), 1);
    assert!(bench.vote(&[4, 5], YES).is_empty());
    assert_eq!(bench.vote(&[0, 1], YES), ["certified by [0, 1, 4, 5]"]);
}

#[test]
fn no_member_counts_twice_and_those_left_out_count_when_they_vote_again() {
    let mut bench = Bench::new();
    for voters in [&[0, 1][..], &[0, 1], &[1], &[1, 2], &[3]] {
        assert!(bench.vote(voters, YES).is_empty(), "{voters:?}");
    }
    assert_eq!(bench.vote(&[2], YES), ["certified by [0, 1, 2, 3]"]);
}

#[test]
fn only_its_sender_answers_for_a_wrong_joint_vote() {
    let mut bench = Bench::new();
    assert!(bench.hear(bench.forged(0, &[(0, 0), (1, 0), (2, 0)], YES), YES).is_empty());
    assert_eq!(bench.vote(&[3, 4], YES), ["refused 0"]);
    assert_eq!(bench.vote(&[1, 2], YES), ["certified by [1, 2, 3, 4]"]);
}

#[test]
fn a_joint_vote_holds_no_place_of_another_host() {
    let mut bench = Bench::new();
    assert!(bench.hear(bench.forged(3, &[(0, 0), (3, 3)], YES), YES).is_empty());
    assert_eq!(bench.vote(&[0, 1, 2], YES), ["refused 3"]);
    assert_eq!(bench.vote(&[4], YES), ["certified by [0, 1, 2, 4]"]);
}

#[test]
fn evidence_names_each_who_is_in_two_joint_votes_and_nobody_who_is_only_named() {
    let mut bench = Bench::new();
    bench.vote(&[0, 1, 2], YES);
    assert_eq!(bench.vote(&[1, 2], RIVAL), ["evidence against 1", "evidence against 2"]);

    let mut bench = Bench::new();
    bench.vote(&[1, 2], YES);
    assert_eq!(bench.hear(bench.forged(0, &[(0, 0), (1, 0)], RIVAL), RIVAL), ["refused 0"]);
}

#[test]
fn a_delay_report_is_never_joint() {
    let bench = Bench::new();
    let (verifier, report) = (bench.host.verifier(), Statement::delay(ShardId(0), Epoch(0), 9));
    let joint = verifier.sign_jointly(&[(0, &key(0)), (1, &key(1))], &report).unwrap();
    let committee = bench.host.tables().committee(Epoch(0), ShardId(0)).unwrap();
    assert_eq!(verifier.combine(&committee, report, &[(0, &joint)]).unwrap_err(), [0]);
}
