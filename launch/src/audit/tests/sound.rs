//! Stores that must pass, and folders that cannot be audited.

use spchain_proto::{Evidence, Hash, Height, Kind, Params, Round, Statement};

use super::*;
use crate::audit::{Options, audit_expecting, audit_with};

#[test]
fn an_honest_run_passes_with_credits_on_their_way() {
    let mut run = Run::new();
    run.grow(12);
    let report = run.audit();
    assert_clean(&report);
    assert_eq!(
        (&report.heights[..], report.blocks_checked, report.slots_final),
        (&[12, 12][..], 24, 24)
    );
    assert_eq!((report.transfers_debited, report.transfers_credited), (48, 47));
    assert_eq!((report.epochs_completed, report.epochs_recomputed, report.nodes_moved), (2, 2, 4));
    assert!(report.states_compared >= 16 && report.notes.is_empty(), "{report}");
}

#[test]
fn a_transfer_that_was_reported_complete_must_be_credited() {
    let mut run = Run::new();
    let finals = run.grow(2);
    let ids = |done: &Final| Vec::from_iter(done.block.body().transfers.iter().map(|one| one.id()));
    assert_clean(&audit_expecting(run.dir(), &ids(&finals[1])).unwrap());
    let report = audit_expecting(run.dir(), &ids(&finals[3])).unwrap();
    assert_finds(&report, "1 transfers were reported complete and are not credited");
}

#[test]
fn hosts_may_hold_different_ranges_of_a_shard() {
    let mut run = Run::new();
    let mut finals = run.chain.grow(9);
    run.store(0, run.chain.writes.clone());
    finals.extend(run.chain.grow(3));
    let start = finals
        .iter()
        .position(|done| done.snapshot.is_some() && done.head.header.shard.0 == 1)
        .unwrap();
    let install =
        Write::Install(finals[start].snapshot.clone().unwrap(), finals[start].ledger.clone());
    let later = finals[start + 1..].iter().filter(|done| done.head.header.shard.0 == 1);
    let decisions = run.chain.writes.iter().filter(|write| shard_of(write).is_none()).cloned();
    run.store(1, decisions.chain([install]).chain(later.cloned().map(Write::Final)));
    run.store(
        2,
        run.chain.writes.iter().filter(|write| shard_of(write) != Some(ShardId(1))).cloned(),
    );
    let report = run.audit();
    assert_clean(&report);
    assert_eq!((report.heights, report.replayed_from), (vec![12, 12], vec![0, 0]));
}

#[test]
fn a_pruned_run_is_replayed_from_snapshots() {
    let params = Params { epoch_blocks: 11, handover_blocks: 1, ..Params::default() };
    let mut run = Run::of(SampleChain::with(Scheme::StandIn, params));
    (run.chain.transfers, run.chain.payload, run.budget_bytes) =
        (40, vec![7; 1000].into(), 3 << 20);
    (0..10).for_each(|_| _ = run.grow(6));
    let report = run.audit();
    assert_clean(&report);
    assert!(report.replayed_from.iter().all(|height| (1..55).contains(height)), "{report}");
    assert_eq!((report.transfers_debited, report.transfers_credited), (4800, 4780));
    assert!((1..report.epochs_completed).contains(&report.epochs_recomputed), "{report}");
}

#[test]
fn only_copies_of_running_hosts_may_credit_what_no_store_has_sent() {
    let mut run = Run::new();
    run.grow(1);
    run.chain.grow(1);
    run.store(
        1,
        run.chain.writes.iter().filter(|write| shard_of(write) == Some(ShardId(1))).cloned(),
    );
    assert_finds(&run.audit(), "shard 1 credited 2 batches from shard 0, which sent 1");
    assert_clean(&audit_with(run.dir(), Options { running: true, ..Options::default() }).unwrap());
}

#[test]
fn evidence_names_its_culprit_unless_it_is_false() {
    let mut run = Run::new();
    run.grow(1);
    let (chain, members) = (&run.chain, run.chain.tables.latest().committees()[0].ids());
    let against = |voter, signer| {
        let votes = [1, 2].map(|block| {
            let at = chain.state(ShardId(0)).position(Round(0));
            let statement = Statement { at, kind: Kind::Yes(Hash([block; 32])) };
            (statement, chain.verifier.sign_vote(&chain.key(signer), &statement))
        });
        Write::Evidence(Arc::new(Evidence::Votes { voter, votes: Box::new(votes) }))
    };
    run.store(0, vec![against(members[1], members[1]); 3]);
    assert_clean(&run.audit());
    run.store(1, [against(members[2], members[1])]);
    let report = run.audit();
    assert_finds(&report, &format!("the evidence against node {}", members[2]));
    assert_eq!(report.culprits, [members[1]]);
}

#[test]
fn collected_stores_are_found_under_any_names() {
    let mut run = Run::new();
    run.grow(1);
    fs::rename(run.store_path(0), run.dir().join("from-alpha")).unwrap();
    assert_eq!((run.audit().hosts, run.chain.state(ShardId(0)).height()), (2, Height(1)));
}

#[test]
fn a_running_cluster_and_an_empty_folder_are_refused() {
    let run = Run::new();
    let refusal = || format!("{:#}", audit(run.dir()).unwrap_err());
    assert!(refusal().contains("holds no store"));
    let store = run.open(0);
    assert!(refusal().contains("the cluster is running"));
    drop(store);
    assert_clean(&run.audit());
    fs::remove_file(run.dir().join("genesis.json")).unwrap();
    assert!(refusal().contains("genesis.json"));
}
