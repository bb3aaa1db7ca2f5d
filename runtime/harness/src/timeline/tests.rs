use spchain_proto::{NodeId, Slot};

use super::*;
use crate::load::Rate;
use crate::load::tests::model::{Model, config, setup, synthetic};

fn block(height: u64, slot: u64, epoch: u64) -> BlockReport {
    let (height, slot, epoch) = (Height(height), Slot(slot), Epoch(epoch));
    BlockReport { height, slot, epoch, leader: NodeId(slot.0 as u32), ..BlockReport::default() }
}

fn at(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[test]
fn a_long_run_is_coarsened_and_loses_no_count() {
    let mut model = Model::new(synthetic(config(Rate::PerSecond(3), Some(1100))));
    let summary = model.drain_within(1200);
    let view = model.workload.timeline.view();
    assert_eq!((view.step_seconds, view.points.len()), (4, 276));
    let sum = |field: fn(&Point) -> u64| view.points.iter().map(field).sum::<u64>();
    assert_eq!((sum(|point| point.offered), sum(|point| point.completed)), (3300, 3300));
    assert_eq!(sum(|point| point.cross_shard), summary.transfers.cross_shard);
    assert_eq!(sum(|point| point.shards[1].blocks), summary.heights[1]);
    let local: u64 = (0..4).map(|shard| view.flow.cells[shard][shard]).sum();
    assert_eq!(local, 3300 - summary.transfers.cross_shard);
    assert!(view.points.iter().zip(0..).all(|(point, index)| point.at_seconds == index * 4));
}

#[test]
fn skipped_slots_and_boundary_gaps_follow_from_the_headers() {
    let timeline = Timeline::new(setup(1, Rate::Max));
    let chain = [(1, 1, 0), (2, 2, 0), (3, 3, 0), (9, 6, 0), (10, 7, 0), (13, 8, 1), (14, 9, 1)];
    for (height, (second, slot, epoch)) in (1..).zip(chain) {
        timeline.block(at(second), &block(height, slot, epoch), &[]);
    }
    let view = timeline.view();
    let shard = view.shards[0];
    assert_eq!(
        (shard.height, shard.skipped, shard.leader, shard.epochs_completed),
        (7, 2, Some(9), 1)
    );
    assert_eq!(view.points[9].shards[0].skipped, 2);
    let gap = view.boundary_gap.unwrap();
    assert!(gap.longest_ms == 3000.0 && (gap.usual_ms - 1000.0).abs() < 5.0, "{gap:?}");
    assert!(timeline.all_final_since(at(14)) && !timeline.all_final_since(at(15)));
}

#[test]
fn late_reports_and_a_resumed_chain_s_past_are_not_skipped_slots() {
    let timeline = Timeline::new(setup(1, Rate::Max));
    timeline.resume(&[Height(100)]);
    for (height, slot) in [(101, 150), (103, 152), (102, 151), (104, 154)] {
        timeline.block(at(1), &block(height, slot, 9), &[]);
    }
    let shard = timeline.view().shards[0];
    assert_eq!((shard.height, shard.blocks, shard.skipped, shard.epochs_completed), (104, 4, 1, 0));
}

#[test]
fn nodes_count_as_moved_once_and_only_when_their_epoch_has_begun() {
    let timeline = Timeline::new(setup(1, Rate::Max));
    (0..3).for_each(|_| timeline.epoch(at(1), Epoch(1), 4));
    assert_eq!(timeline.nodes_moved(), 0);
    timeline.block(at(2), &block(1, 1, 1), &[]);
    assert_eq!((timeline.nodes_moved(), timeline.view().marks.len()), (4, 1));
}

#[test]
fn marks_and_the_largest_cluster_stay_bounded() {
    let timeline = Timeline::new(setup(1024, Rate::Max));
    timeline.fault(at(1), "x".repeat(10_000), None);
    (0..1000).for_each(|step| timeline.restart(at(step * 1000), Restart::Actor, "leader"));
    let view = timeline.view();
    assert_eq!((view.marks.len(), view.totals.actor_restarts), (MARKS_PER_KIND + 1, 1000));
    assert_eq!((view.marks[0].kind, view.marks[0].text.len()), (MarkKind::Fault, MARK_CHARACTERS));
    assert!(view.points.len() <= 32 && view.flow.cells.len() == FLOW_SIDE);
}

#[test]
fn a_watcher_counts_credits_and_flow_but_claims_no_latency() {
    let timeline = Timeline::watching(setup(2, Rate::Max));
    let credited = vec![spchain_proto::ShortId::ZERO; 5];
    timeline.watched(at(1), &BlockReport { credited, ..block(1, 1, 0) }, &[2, 7, 99]);
    timeline.watched(at(1), &BlockReport { shard: ShardId(2), ..block(1, 1, 0) }, &[1]);
    let view = timeline.view();
    assert_eq!((view.transfers.completed, view.transfers.cross_shard), (5, 3));
    assert_eq!(view.flow.cells, [[2, 7], [0, 0]]);
    assert_eq!((view.points[1].completed, view.points[1].latency_mean_ms), (5, None));
}
