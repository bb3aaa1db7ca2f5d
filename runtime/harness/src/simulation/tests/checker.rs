//! The checker is shown, by hand, each thing that it must catch.

use spchain_proto::{
    Account, Batch, Block, Body, Certificate, CertifiedHeader, Decision, Digest, Epoch, Evidence,
    Final, Hash, Header, Kind, Ledger, Position, Round, Signature, Statement, VoteSignature, Votes,
};

use super::*;

/// Two shards of five, the second of nodes 5 to 9, that have not started.
struct Bench(Simulation);

impl Bench {
    fn new(byzantine: &[u32]) -> Self {
        let mut simulation = Simulation::new(&without_epochs(10, 2)).unwrap();
        byzantine.iter().for_each(|node| simulation.observer.checker.corrupt(NodeId(*node)));
        Self(simulation)
    }

    fn checker(&mut self) -> &mut Checker {
        &mut self.0.observer.checker
    }

    fn found(&self) -> Vec<Breach> {
        self.0.violations().iter().map(|violation| violation.kind).collect()
    }

    fn root(&self, shard: u32) -> Header {
        self.0.verifier.genesis_ledger(ShardId(shard)).state().head().clone()
    }

    fn vote(&mut self, voters: &[u32], at: Position, kind: Kind) {
        for voter in voters.iter().copied().map(NodeId) {
            let votes = Votes {
                statement: Statement { at, kind },
                signatures: vec![(voter, VoteSignature::ZERO)],
            };
            self.checker().saw_send(voter, &Message::Votes(Arc::new(votes)).into());
        }
    }

    /// Has a majority commit a child of `parent`.
    fn commit(&mut self, parent: &Header, body: Body) -> Arc<Block> {
        let (committee, slot) = (self.0.committee(parent.shard), parent.slot.next());
        let leader = committee.elect(parent.chain, &Signature::ZERO, slot);
        self.commit_by(leader, parent, body)
    }

    fn commit_by(&mut self, leader: NodeId, parent: &Header, body: Body) -> Arc<Block> {
        let header = Header {
            leader,
            slot: parent.slot.next(),
            parent: parent.hash(),
            height: parent.height.next(),
            body_hash: body.hash(),
            ..parent.clone()
        };
        let (block, first) = (Arc::new(Block::new(header, body)), 5 * parent.shard.0);
        self.checker().saw_block(&block);
        self.vote(&[first, first + 1, first + 2], after(parent, 0), Kind::Commit(block.hash()));
        block
    }

    /// The block as a node would store it, with a certificate of these places.
    fn as_final(&self, block: &Arc<Block>, statement: Statement, places: &[usize]) -> Arc<Final> {
        let (signers, signature) = (places.iter().copied().collect(), Signature::ZERO);
        let certificate = Arc::new(Certificate { statement, signers, signature });
        Arc::new(Final {
            block: block.clone(),
            head: Arc::new(CertifiedHeader { header: block.header().clone(), certificate }),
            ledger: self.0.verifier.genesis_ledger(ShardId(0)),
            changed: Arc::default(),
            batches: Vec::new(),
            decision: None,
            snapshot: None,
        })
    }

    fn crediting(&self, transfer: &Transfer) -> Body {
        let block = Arc::new(Block::new(self.root(0), Body::default()));
        let statement = Statement { at: after(&self.root(0), 0), kind: Kind::Skip };
        let source = self.as_final(&block, statement, &[]).head.clone();
        let batch = Batch {
            source,
            destination: ShardId(1),
            subtree_roots: Arc::default(),
            receipts: vec![transfer.receipt()],
        };
        let mut body = Body::default();
        body.extras.batches.push(Arc::new(batch));
        body
    }
}

fn after(parent: &Header, round: u32) -> Position {
    let Header { shard, epoch, height, .. } = *parent;
    Position { shard, epoch, height: height.next(), round: Round(round), parent: parent.hash() }
}

fn debiting(transfer: &Transfer) -> Body {
    Body { transfers: vec![transfer.clone()], ..Body::default() }
}

const ONE: Hash = Hash([1; 32]);
const TWO: Hash = Hash([2; 32]);

#[test]
fn a_certificate_that_the_adversary_could_assemble_counts_though_nobody_sent_it() {
    for (byzantine, expected) in [(&[3][..], &[][..]), (&[3, 4], &[Breach::Fork])] {
        let mut bench = Bench::new(byzantine);
        let root = bench.root(0);
        bench.vote(&[0], after(&root, 0), Kind::Commit(ONE));
        bench.vote(&[1, 2], after(&root, 1), Kind::Commit(TWO));
        assert_eq!(bench.found(), expected);
        assert!(bench.checker().honest_majority());
    }
    assert!(!Bench::new(&[5, 6, 7]).checker().honest_majority());
}

#[test]
fn an_honest_node_may_repeat_itself_but_not_contradict_itself_or_go_back() {
    let mut bench = Bench::new(&[4]);
    let (first, second) = (after(&bench.root(0), 0), after(&bench.root(0), 1));
    for (at, kind) in [
        (first, Kind::Yes(ONE)),
        (first, Kind::Skip),
        (second, Kind::Yes(TWO)),
        (first, Kind::Yes(ONE)),
    ] {
        bench.vote(&[0, 4], at, kind);
    }
    assert_eq!(bench.found(), []);
    bench.vote(&[0, 4], second, Kind::Yes(ONE));
    bench.vote(&[0], first, Kind::Commit(ONE));
    for block in [ONE, ONE, TWO] {
        let digest = Digest {
            at: first,
            block,
            root: ONE,
            outline_bytes: 1,
            justification: None,
            signature: Signature::ZERO,
        };
        let event =
            Event::Proposed { digest: Arc::new(digest), slot: Default::default(), transfers: 0 };
        bench.checker().saw_event(NodeId(1), &event);
    }
    assert_eq!(bench.found(), [Breach::SignedTwice; 3]);
}

#[test]
fn a_credit_needs_a_decided_debit_and_comes_once() {
    let mut bench = Bench::new(&[]);
    let (real, invented) = (test_transfer(&bench.0, 0, 1, 0), test_transfer(&bench.0, 0, 1, 1));
    bench.commit(&bench.root(0), debiting(&real));
    let credit = bench.commit(&bench.root(1), bench.crediting(&real));
    assert_eq!((bench.found(), bench.checker().supply_delta()), (vec![], 0));
    let again = bench.commit(credit.header(), bench.crediting(&real));
    bench.commit(again.header(), bench.crediting(&invented));
    assert_eq!(bench.found(), [Breach::DoubleCredit, Breach::FalseCredit]);
    let summary = bench.0.conclude(Duration::ZERO, &[Height(0); 2]).summary;
    assert_eq!(
        (summary.verdict, summary.audit.supply_delta, summary.audit.double_credits),
        (Verdict::Violation, 14, 1)
    );
}

#[test]
fn of_five_members_one_may_lead_a_slot() {
    let refused = (0..5).map(NodeId).filter(|leader| {
        let mut bench = Bench::new(&[]);
        bench.commit_by(*leader, &bench.root(0), Body::default());
        bench.found() == [Breach::BadBlock]
    });
    assert_eq!(refused.count(), 4);
}

#[test]
fn a_table_must_follow_from_the_seeds_and_from_requests_that_came_before_them() {
    let found = |change: fn(&mut Decision), rejoin_permille| {
        let mut bench = Bench::new(&[]);
        let randomness = Decision::randomness(bench.0.verifier.chain(), Epoch(1), &[0; 48]);
        let mut decision =
            Decision { epoch: Epoch(1), randomness, joins: Vec::new(), leaves: Vec::new() };
        change(&mut decision);
        bench.commit(&bench.root(0), Body::default());
        let params = spchain_proto::Params { rejoin_permille, ..bench.0.settings.params.clone() };
        let table = Arc::new(bench.checker().tables()[0].after(&decision, &params));
        bench.checker().saw_table(&decision, table);
        Vec::from_iter(bench.0.violations().iter().map(|one| one.detail.clone())).concat()
    };
    assert_eq!(found(|_| {}, 50), "");
    assert!(found(|decision| decision.randomness = ONE, 50).contains("randomness"));
    assert!(found(|decision| decision.leaves.push(NodeId(1)), 50).contains("not fixed before"));
    assert!(found(|_| {}, 0).contains("not where the draw puts them"));
}

#[test]
fn a_decided_block_must_apply() {
    let mut bench = Bench::new(&[]);
    bench.commit(&bench.root(0), debiting(&test_transfer(&bench.0, 0, 1, 5)));
    bench.commit(&bench.root(1), debiting(&test_transfer(&bench.0, 2, 1, 0)));
    assert_eq!(bench.found(), [Breach::BadBlock; 2]);
}

#[test]
fn a_final_block_needs_the_commit_votes_of_its_own_epochs_majority() {
    let mut bench = Bench::new(&[]);
    let block = bench.commit(&bench.root(0), Body::default());
    let right = Statement { at: after(&bench.root(0), 0), kind: Kind::Commit(block.hash()) };
    let other_epoch = Statement { at: Position { epoch: Epoch(1), ..right.at }, ..right };
    let yes = Statement { kind: Kind::Yes(block.hash()), ..right };
    let cases = [
        (right, &[0, 1, 2][..]),
        (right, &[0, 1]),
        (right, &[0, 1, 3]),
        (yes, &[0, 1, 2]),
        (other_epoch, &[0, 1, 2]),
    ];
    for (wrong_so_far, (statement, places)) in cases.into_iter().enumerate() {
        let done = bench.as_final(&block, statement, places);
        bench.checker().saw_final(NodeId(0), &done);
        assert_eq!(bench.found(), vec![Breach::BadCertificate; wrong_so_far]);
    }
}

#[test]
fn a_member_that_left_may_not_keep_its_seat_and_an_epoch_has_one_table() {
    let mut bench = Bench::new(&[]);
    let (genesis, params) = (bench.checker().tables()[0].clone(), bench.0.settings.params.clone());
    let staying =
        Decision { epoch: Epoch(1), randomness: ONE, joins: Vec::new(), leaves: Vec::new() };
    let leaving = Decision { leaves: vec![NodeId(3)], ..staying.clone() };
    bench.checker().saw_table(&leaving, Arc::new(genesis.after(&staying, &params)));
    bench.checker().saw_table(&leaving, Arc::new(genesis.after(&leaving, &params)));
    assert_eq!(bench.found(), [Breach::BadCertificate, Breach::Fork]);
}

#[test]
fn only_byzantine_nodes_may_be_blamed() {
    let mut bench = Bench::new(&[4]);
    let vote = (Statement { at: after(&bench.root(0), 0), kind: Kind::Skip }, VoteSignature::ZERO);
    for (voter, expected) in [(4, &[][..]), (3, &[Breach::FalseEvidence])] {
        let evidence = Evidence::Votes { voter: NodeId(voter), votes: Box::new([vote; 2]) };
        bench.checker().saw_event(NodeId(0), &Event::Evidence(Arc::new(evidence)));
        assert_eq!(bench.found(), expected);
    }
}

#[test]
fn a_ledger_must_match_the_books_account_by_account() {
    let mut simulation = Simulation::new(&without_epochs(3, 1)).unwrap();
    simulation.run_until(seconds(2));
    let ledger = simulation.world.computers[0].disk.ledger(ShardId(0)).unwrap();
    let mut check = |change: fn(&mut [(spchain_proto::Address, Account)])| {
        let mut accounts: Vec<_> = ledger.state().accounts().collect();
        change(&mut accounts);
        let (head, metadata) = (ledger.head().unwrap().clone(), ledger.state().metadata().clone());
        let changed = Ledger::restore(head, metadata, accounts, [], []);
        (
            simulation.observer.checker.check_state(NodeId(0), changed.state()),
            simulation.violations().len(),
        )
    };
    assert_eq!(check(|_| {}), (0, 0));
    assert_eq!(check(|accounts| accounts[0].1.balance += 5), (5, 1));
    let moved = |accounts: &mut [(_, Account)]| {
        accounts[0].1.balance += 5;
        accounts[1].1.balance -= 5;
    };
    assert_eq!(check(moved), (0, 2));
}
