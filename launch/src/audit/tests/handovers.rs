//! Joins, leaves and Δ, in both chain formats. Each forged block bears a real quorum's signatures.

use std::cmp::Ordering;

use spchain_proto::{
    AccountKey, CertifiedDecision, Decision, Epoch, Hash, HostId, HostInfo, Join, Leave, NodeId,
    Params, Request, Statement,
};

use super::tampered::Forgery;
use super::*;

const BEACON: ShardId = ShardId::BEACON;
const FORMATS: [u16; 2] = [1, 2];

fn run_in(format: u16) -> Run {
    let params = Params { epoch_blocks: 8, handover_blocks: 1, work_bits: 8, ..Params::default() };
    Run::of(SampleChain::in_format(format, Scheme::Real, params))
}

fn join(run: &Run, node: u32) -> Join {
    let (node, key) = (NodeId(node), AccountKey::from_seed(Scheme::Real, &[9; 32]));
    let host = HostInfo { id: HostId(9), key: key.public(), address: "localhost:9".into() };
    let table = run.chain.tables.latest();
    Join::solve((node, &run.chain.key(node)), (host, &key), (table.epoch, table.randomness), 8)
}

fn leave(run: &Run, node: u32, signer: u32) -> Arc<Request> {
    let key = run.chain.key(NodeId(signer));
    Arc::new(Request::Leave(Leave::sign(run.chain.verifier.chain(), NodeId(node), &key)))
}

/// Grows the chain up to the beacon's first block of which `is_it` holds, and takes that apart.
fn forge_first(run: &mut Run, is_it: impl Fn(&spchain_proto::Header) -> bool) -> Forgery {
    while !is_it(run.chain.seal(BEACON).block().header()) {
        run.grow(1);
    }
    Forgery::next(run, BEACON)
}

#[test]
fn joins_and_leaves_at_every_height_pass() {
    for format in FORMATS {
        let mut run = run_in(format);
        for step in 0..12 {
            run.chain.requests.push(Arc::new(Request::Join(Box::new(join(&run, 10 + step)))));
            if step % 5 == 0 {
                run.chain.requests.push(leave(&run, step / 5, step / 5));
            }
            run.chain.grow(1);
        }
        run.grow(12);
        assert_eq!(run.chain.tables.latest().members().count(), 6 + 12 - 3);
        assert_clean(&run.audit());
    }
}

#[test]
fn a_request_without_its_proof() {
    type Make = fn(&Run) -> Arc<Request>;
    fn changed(run: &Run, change: impl Fn(&mut Join)) -> Arc<Request> {
        let mut join = join(run, 6);
        change(&mut join);
        Arc::new(Request::Join(Box::new(join)))
    }
    let cases: [(Make, &str); 6] = [
        (|run| leave(run, 1, 2), "the leave of node 1 is invalid"),
        (|run| leave(run, 7, 7), "the leave of node 7 is invalid"),
        (|run| changed(run, |join| join.work += 1), "the join of node 6 is invalid"),
        (|run| changed(run, |join| join.possession = join.node_signature), "node 6 is invalid"),
        (|run| changed(run, |join| join.node_signature = join.possession), "node 6 is invalid"),
        (|run| Arc::new(Request::Join(Box::new(join(run, 3)))), "the join of node 3 is invalid"),
    ];
    for (make, words) in cases {
        let mut run = run_in(2);
        let mut forgery = Forgery::next(&mut run, BEACON);
        forgery.body.extras.requests.push(make(&run));
        run.store(1, [forgery.signed(&run)]);
        let report = run.audit();
        assert_finds(&report, words);
        assert_finds(&report, "other waiting requests than the replay");
    }
}

#[test]
fn a_request_outside_the_beacon() {
    let mut run = run_in(2);
    let mut forgery = Forgery::next(&mut run, ShardId(1));
    forgery.body.extras.requests.push(leave(&run, 1, 1));
    run.store(1, [forgery.signed(&run)]);
    assert_finds(&run.audit(), "which only the beacon takes");
}

#[test]
fn a_decision_that_drops_hastens_or_invents_a_request() {
    type Change = fn(&mut Decision, &Run);
    // The beacon's first block records a leave: format 1 decides it for epoch 1, and 2 for epoch 2.
    let cases: [(u16, u64, Change, &str); 5] = [
        (1, 1, |decision, _| decision.leaves.clear(), "the leave of node 1"),
        (2, 2, |decision, _| decision.leaves.clear(), "the leave of node 1"),
        (2, 1, |decision, _| decision.leaves.push(NodeId(1)), "none"),
        (1, 2, |decision, _| decision.leaves.push(NodeId(2)), "none"),
        (2, 2, |decision, run| decision.joins.push(join(run, 6)), "the leave of node 1"),
    ];
    for (format, epoch, change, due) in cases {
        let mut run = run_in(format);
        run.chain.requests.push(leave(&run, 1, 1));
        let mut forgery = forge_first(&mut run, |header| {
            header.decision.is_some() && header.epoch.next().0 == epoch
        });
        let mut decision = forgery.honest.decision.as_ref().unwrap().decision.clone();
        change(&mut decision, &run);
        forgery.header.decision = Some(decision.hash());
        let block = forgery.signed(&run);
        let Write::Final(done) = &block else { panic!() };
        let decision = Arc::new(CertifiedDecision { decision, proof: done.head.clone() });
        run.store(1, [Write::Decision(decision), block]);
        assert_finds(&run.audit(), &format!("exactly the requests that were due: {due}"));
    }
}

#[test]
fn a_state_block_whose_reports_do_not_give_its_delta() {
    type Change = fn(&mut Forgery, &Run);
    fn report(run: &Run, delay_ms: u32) -> Arc<spchain_proto::Certificate> {
        run.chain.certify(Statement::delay(BEACON, Epoch(0), delay_ms)).shared()
    }
    let cases: [(Change, &str); 6] = [
        (|it, _| it.header.epoch_end.as_mut().unwrap().delta_ms = 1, "its Δ is 1 ms, and its"),
        (|it, run| it.body.extras.reports = vec![report(run, u32::MAX)], "and its reports give"),
        (|it, _| it.body.extras.reports.clear(), "only 0 of 3 members report"),
        (
            |it, run| {
                let committee = run.chain.tables.committee(Epoch(0), BEACON).unwrap();
                let (verifier, statement) =
                    (&run.chain.verifier, it.body.extras.reports[0].statement);
                let vote = verifier.sign_vote(&run.chain.key(committee.ids()[0]), &statement);
                let alone = verifier.combine(&committee, statement, &[(0, &vote)]).unwrap();
                it.body.extras.reports = vec![alone];
            },
            "only 1 of 3 members report",
        ),
        (|it, run| it.body.extras.reports.push(report(run, 1)), "reports its delay twice"),
        (|it, _| it.header.epoch_end = None, "holds delay reports and does not end the epoch"),
    ];
    for (change, words) in cases {
        let mut run = run_in(2);
        let mut forgery = forge_first(&mut run, |header| header.epoch_end.is_some());
        change(&mut forgery, &run);
        run.store(1, [forgery.signed(&run)]);
        assert_finds(&run.audit(), words);
    }
}

#[test]
fn a_state_block_before_any_decision() {
    let mut run = run_in(2);
    let mut forgery = Forgery::next(&mut run, BEACON);
    forgery.header.epoch_end = Some(spchain_proto::EpochEnd { table: Hash::ZERO, delta_ms: 150 });
    run.store(1, [forgery.signed(&run)]);
    assert_finds(&run.audit(), "before its handover is over");
}

#[test]
fn a_replay_from_any_snapshot_passes_with_requests_waiting() {
    for format in FORMATS {
        let mut chain = run_in(format);
        let mut finals = Vec::new();
        for step in 0..14 {
            chain.chain.requests.push(Arc::new(Request::Join(Box::new(join(&chain, 10 + step)))));
            finals.extend(chain.chain.grow(1));
        }
        let snapshots = finals.iter().filter(|done| done.head.header.shard == BEACON);
        for snapshot in snapshots.filter_map(|done| done.snapshot.clone()) {
            let (run, height) = (run_in(format), snapshot.manifest.height());
            let writes = chain.chain.writes.iter().filter_map(|write| match write {
                Write::Final(done) if shard_of(write) == Some(BEACON) => {
                    match done.head.header.height.cmp(&height) {
                        Ordering::Less => None,
                        Ordering::Equal => {
                            Some(Write::Install(snapshot.clone(), done.ledger.clone()))
                        }
                        Ordering::Greater => Some(write.clone()),
                    }
                }
                Write::Block(_) => None,
                other => Some(other.clone()),
            });
            run.store(0, writes);
            let report = run.audit();
            assert_clean(&report);
            assert_eq!(report.replayed_from[0], height.0);
        }
    }
}
