mod limits;
mod measures;
pub(crate) mod model;

use super::*;
use crate::summary::{Limit, Verdict};
use model::{BLOCK_TRANSFERS, Model, SHARDS, config, replay, synthetic};

const SECOND: Duration = Duration::from_secs(1);

fn steady(rate: Rate, seconds: u64) -> Model {
    Model::new(synthetic(config(rate, Some(seconds))))
}

fn rows(count: u64) -> Vec<Result<TraceRow, String>> {
    let address = |number: u64| [(number % 10) as u8; 20];
    let row = |n: u64| TraceRow { from: address(n * n), to: address(n / 3), amount: n.into() };
    (0..count).map(|n| Ok(row(n))).collect()
}

#[test]
fn a_rate_that_the_cluster_carries_is_offered_exactly_and_nothing_goes_twice() {
    let summary = steady(Rate::PerSecond(201), 20).drain();
    let Counts { offered, completed, cross_shard, held_back, resubmitted, .. } = summary.transfers;
    assert_eq!((offered, completed, held_back, resubmitted), (4020, 4020, 0, 0));
    assert!((2900..3130).contains(&cross_shard), "three in four, not {cross_shard}");
    assert!((summary.throughput_tps - 201.0).abs() < 2.0, "{summary}");
    assert_eq!((summary.verdict, summary.limit), (Verdict::Pass, Limit::Load));
    // Half a poll and half a beat to the debit, and for three in four a whole one more to the credit.
    assert!((summary.latency_ms.debited.mean - 300.0).abs() < 10.0, "{summary}");
    assert!((summary.latency_ms.completed.mean - 675.0).abs() < 20.0, "{summary}");
}

#[test]
fn a_rate_of_zero_offers_nothing_and_passes() {
    let summary = steady(Rate::PerSecond(0), 3).drain();
    assert_eq!((summary.transfers, summary.throughput_tps), (Counts::default(), 0.0));
    assert_eq!((summary.verdict, summary.load_seconds), (Verdict::Pass, 3.0));
}

#[test]
fn the_closed_loop_fills_blocks_with_a_short_queue() {
    let summary = steady(Rate::Max, 40).drain();
    assert!((summary.throughput_tps - 512.0).abs() < 10.0, "{summary}");
    assert!(summary.latency_ms.debited.p99 <= 3.0 * 510.0, "{summary}");
    assert_eq!((summary.transfers.busy, summary.transfers.resubmitted), (0, 0));
    assert_eq!((summary.verdict, summary.limit), (Verdict::Pass, Limit::Cluster));
}

#[test]
fn the_closed_loop_shrinks_its_window_to_what_a_slow_cluster_takes() {
    let mut model = steady(Rate::Max, 60);
    model.run(20).capacity = BLOCK_TRANSFERS / 8;
    model.run(39);
    let queued = model.shards[0].pool.len();
    assert!((model.capacity..=6 * model.capacity).contains(&queued), "{queued}");
}

#[test]
fn silent_leaders_do_not_shrink_the_closed_loop() {
    let mut model = steady(Rate::Max, 200);
    model.skipped_in_ten = 6;
    let summary = model.drain_within(300);
    assert!(summary.throughput_tps > 0.95 * 0.4 * 512.0, "{summary}");
}

#[test]
fn overload_is_counted_and_not_queued() {
    let mut model = steady(Rate::PerSecond(5120), 30);
    let summary = model.drain();
    let counts = summary.transfers;
    assert!(model.most_outstanding <= 6 * BLOCK_TRANSFERS * SHARDS as usize);
    assert!((140_000..=29 * 5120).contains(&counts.held_back), "{summary}");
    // The last transfers to be offered fell due in the first seconds.
    assert!(summary.latency_ms.debited.p99 > 25_000.0, "{summary}");
    assert!(counts.busy > 0 && counts.resubmitted < counts.offered / 2, "{summary}");
    assert!(summary.throughput_tps > 500.0, "{summary}");
    assert_eq!((summary.verdict, summary.limit), (Verdict::Pass, Limit::Cluster));
}

#[test]
fn catching_up_hides_no_outage_and_is_no_throughput() {
    let mut model = steady(Rate::PerSecond(200), 100);
    model.run(1).shards.iter_mut().for_each(|shard| shard.down = true);
    model.run(18).shards.iter_mut().for_each(|shard| shard.down = false);
    let summary = model.drain();
    assert_eq!((summary.transfers.completed, summary.throughput_tps), (20_000, 200.0));
    assert!(summary.transfers.held_back > 0 && summary.limit == Limit::Cluster, "{summary}");
    // The outage's 3,600 transfers wait 9 s on average, whether or not they were sent meanwhile.
    assert!(summary.latency_ms.debited.mean > 3600.0 * 9000.0 / 20_000.0, "{summary}");
}

#[test]
fn dropped_transfers_go_again_and_keep_their_first_time() {
    for rate in [Rate::PerSecond(600), Rate::Max] {
        let mut model = steady(rate, 20);
        model.run(10).shards.iter_mut().for_each(|shard| shard.pool.clear());
        let summary = model.drain();
        assert_eq!(summary.verdict, Verdict::Pass, "{summary}");
        assert_eq!(summary.transfers.completed, model.credited.len() as u64);
        assert!(summary.transfers.resubmitted > 0 && summary.run_seconds < 26.0, "{summary}");
        assert!(summary.latency_ms.debited.p99 > 2500.0, "{summary}");
    }
}

#[test]
fn a_past_outage_does_not_delay_transfers_that_are_lost_again_and_again() {
    let mut model = steady(Rate::PerSecond(100), 12);
    model.run(2).shards.iter_mut().for_each(|shard| shard.down = true);
    model.run(8).shards.iter_mut().for_each(|shard| shard.down = false);
    model.run(2).capacity = 0;
    for _ in 0..30 {
        model.run(1).shards.iter_mut().for_each(|shard| shard.pool.clear());
    }
    assert!(model.workload.outstanding() > 0);
    model.capacity = BLOCK_TRANSFERS;
    let summary = model.drain_within(8);
    assert_eq!(summary.verdict, Verdict::Pass, "{summary}");
}

#[test]
fn blocks_far_slower_than_expected_cause_few_repeats() {
    let mut model = steady(Rate::PerSecond(30), 100);
    model.beat = 5 * SECOND;
    let counts = model.drain().transfers;
    assert_eq!(counts.completed, 3000);
    assert!(counts.resubmitted < 30, "{counts:?}");
}

#[test]
fn a_long_queue_is_not_taken_for_a_loss() {
    let mut model = steady(Rate::PerSecond(20), 400);
    model.run(5).beat = 15 * SECOND;
    let counts = model.drain_within(600).transfers;
    assert!(counts.completed > 7000 && counts.resubmitted < counts.completed / 4, "{counts:?}");
}

#[test]
fn a_dead_destination_bounds_the_load_and_its_return_completes_it() {
    let mut model = Model::new(synthetic(config(Rate::Max, None)));
    model.run(5).shards[2].down = true;
    model.run(120);
    assert_eq!(model.most_outstanding, OPEN_WINDOWS * 3 * BLOCK_TRANSFERS * SHARDS as usize);
    (model.shards[2].down, model.shards[2].pool) = (false, Default::default());
    model.workload.stop(model.now);
    let summary = model.drain();
    assert!(summary.verdict == Verdict::Pass && summary.run_seconds < 135.0, "{summary}");
}

#[test]
fn the_first_acceptance_ends_a_long_back_off() {
    let mut model = steady(Rate::PerSecond(100_000), 1);
    model.shards[0].down = true;
    model.run(30).shards[0].down = false;
    model.capacity = 0;
    assert!(model.run(3).shards[0].pool.len() >= 4 * BLOCK_TRANSFERS);
}

#[test]
fn a_credit_may_come_before_its_debit_and_before_the_answer() {
    let mut workload = synthetic(config(Rate::Max, None));
    let sent = workload.poll(Duration::ZERO, 8).remove(0).transfers;
    let transfer = sent.iter().find(|one| one.recipient.shard(SHARDS).0 != 0).unwrap();
    let (ids, shard) = (vec![transfer.short_id()], transfer.recipient.shard(SHARDS));
    let block = BlockReport { height: Height(1), ..BlockReport::default() };
    workload.observe(SECOND, &BlockReport { shard, credited: ids.clone(), ..block.clone() });
    workload.observe(2 * SECOND, &BlockReport { debited: ids, ..block.clone() });
    workload.answered(3 * SECOND, transfer.id(), Answer::Accepted);
    let Counts { offered, accepted, completed, cross_shard, pending, .. } = workload.counts();
    assert_eq!((offered, accepted, completed, cross_shard, pending), (8, 1, 1, 1, 0));
    assert_eq!(workload.meter.debited.quantiles().mean, 1000.0);
    assert!(!workload.observe(SECOND, &BlockReport { shard: ShardId(SHARDS), ..block }));
}

#[test]
fn a_missing_height_is_asked_for_again() {
    let mut workload = synthetic(config(Rate::Max, None));
    for (height, next) in [(1, 2), (3, 2), (u64::MAX, 2), (2, 4)] {
        let block = BlockReport { height: Height(height), ..BlockReport::default() };
        assert!(workload.observe(SECOND, &block));
        assert_eq!(workload.next_height(ShardId(0)), Height(next));
    }
}

#[test]
fn orders_that_are_being_signed_hold_their_place_in_the_window() {
    let mut workload = synthetic(config(Rate::Max, None));
    let orders = workload.due(Duration::ZERO, usize::MAX);
    assert!(workload.due(SECOND, usize::MAX).is_empty());
    workload.stop(SECOND);
    assert!(!workload.is_drained());
    orders.into_iter().for_each(|order| workload.sent(SECOND, &order.sign()));
    assert_eq!(workload.counts().offered, workload.outstanding() as u64);
}

#[test]
fn transfers_have_the_asked_size_and_share_one_payload() {
    for bytes in [200, 400, 512, 1100] {
        let mut workload =
            synthetic(LoadConfig { transfer_bytes: bytes, ..config(Rate::Max, None) });
        let submissions = workload.poll(Duration::ZERO, usize::MAX);
        let payload = submissions[0].transfers[0].payload.as_ptr();
        for transfer in submissions.iter().flat_map(|one| &one.transfers) {
            assert_eq!((wire::encode(transfer).len(), transfer.payload.as_ptr()), (bytes, payload));
        }
    }
}

#[test]
fn a_resumed_trace_applies_each_row_once() {
    for keeps_pools in [true, false] {
        let mut model = Model::new(replay(Rate::PerSecond(100), rows(600)));
        model.run(3);
        let applied: u64 = model.nonces.values().sum();
        model.shards.iter_mut().for_each(|shard| shard.pool.retain(|_| keeps_pools));
        model.resume(replay(Rate::PerSecond(100), rows(600)));
        let summary = model.drain();
        assert_eq!((summary.verdict, summary.transfers.completed), (Verdict::Pass, 600 - applied));
        let mut amounts: Vec<_> = model.credited.values().map(|one| one.amount).collect();
        amounts.sort_unstable();
        assert!(applied > 0 && amounts.into_iter().eq(0..600));
    }
}

#[test]
fn one_busy_sender_stays_within_the_nonces_that_hosts_take() {
    let row = |amount| Ok(TraceRow { from: [1; 20], to: [2; 20], amount });
    let mut model = Model::new(replay(Rate::PerSecond(5000), (0..2000).map(row).collect()));
    let fullest =
        (0..10).map(|_| model.run(1).shards.iter().map(|shard| shard.pool.len()).sum::<usize>());
    assert!((1..=2 * model::BLOCK_TRANSFERS).contains(&fullest.max().unwrap()));
    let Counts { completed, resubmitted, .. } = model.drain().transfers;
    assert_eq!((completed, resubmitted), (2000, 0));
}

#[test]
fn a_nonce_that_an_earlier_run_used_is_given_up() {
    let mut model = steady(Rate::Max, 60);
    let left: usize = model.run(10).shards.iter().map(|shard| shard.pool.len()).sum();
    let before = model.nonces.clone();
    model.resume(synthetic(LoadConfig { seed: 2, ..config(Rate::PerSecond(400), Some(20)) }));
    let summary = model.drain();
    let Counts { offered, accepted, completed, superseded, .. } = summary.transfers;
    assert!(superseded > 0 && superseded <= left as u64 && model.nonces != before, "{summary}");
    assert_eq!(
        (summary.verdict, accepted, offered),
        (Verdict::Pass, completed, completed + superseded)
    );
}

#[test]
fn on_a_new_chain_a_used_nonce_without_its_block_is_not_excused() {
    let mut model = steady(Rate::PerSecond(4), 1);
    model.nonces.insert(model.workload.signer.accounts.address(0), 1);
    assert_eq!(model.drain().verdict, Verdict::NoProgress);
}

#[test]
fn a_broken_trace_or_an_invalid_transfer_ends_the_load_with_its_reason() {
    let stranger = Ok(TraceRow { from: [77; 20], to: [1; 20], amount: 1 });
    for (last, reason) in [(Err("line 7".to_owned()), "line 7"), (stranger, "has no account")] {
        let summary = Model::new(replay(Rate::Max, [rows(5), vec![last]].concat())).drain();
        assert_eq!((summary.verdict, summary.transfers.completed), (Verdict::NoProgress, 5));
        assert!(summary.reason.contains(reason), "{summary}");
    }
    let mut workload = synthetic(config(Rate::Max, None));
    let id = workload.poll(Duration::ZERO, 8)[0].transfers[0].id();
    workload.answered(SECOND, id, Answer::Invalid("another chain".to_owned()));
    assert!(workload.is_drained() && workload.failure().unwrap().ends_with("another chain"));
}

#[test]
fn rates_read_from_text_and_from_toml() {
    assert_eq!((" MAX".parse(), "500".parse()), (Ok(Rate::Max), Ok(Rate::PerSecond(500))));
    let read = |text| toml::from_str::<std::collections::HashMap<String, Rate>>(text);
    assert_eq!(read("rate = 7").unwrap()["rate"], Rate::PerSecond(7));
    for bad in ["rate = -1", "rate = 1.5", "rate = 'fast'"] {
        assert!(read(bad).unwrap_err().to_string().contains("transfers a second"), "{bad}");
    }
    let summary = steady(Rate::PerSecond(u64::MAX), 2).drain();
    assert_eq!(summary.verdict, Verdict::Pass);
}
