use serde_json::json;

use super::*;
use crate::figures::{Rate, grouped};
use crate::load::tests::model::{Model, config, synthetic};

fn finished() -> Model {
    let mut model = Model::new(synthetic(config(Rate::PerSecond(40), Some(12))));
    model.drain();
    model
}

#[test]
fn the_json_has_every_promised_key_and_reads_back() {
    let resources = Some(Resources { cpu_seconds: 1.5, peak_memory_bytes: 7 });
    let summary = Summary::new(&finished().workload, Outcome { resources, ..Outcome::default() });
    let document = serde_json::to_value(&summary).unwrap();
    let numbers = "nodes shards processes seed failure_probability throughput_tps heights/3 \
        transfers/offered transfers/accepted transfers/completed transfers/cross_shard \
        transfers/pending latency_ms/debited/mean latency_ms/debited/p50 latency_ms/debited/p99 \
        latency_ms/completed/mean latency_ms/completed/p50 latency_ms/completed/p99 slots/final \
        slots/skipped epochs/completed epochs/nodes_moved faults/injected faults/byzantine_nodes \
        faults/byzantine_acts faults/actor_restarts faults/host_restarts audit/forks \
        audit/double_credits audit/bad_certificates resources/cpu_seconds \
        resources/peak_memory_bytes";
    for path in numbers.split_whitespace() {
        assert!(document.pointer(&format!("/{path}")).is_some_and(|one| one.is_number()), "{path}");
    }
    assert_eq!((&document["verdict"], &document["mode"]), (&json!("pass"), &json!("sim")));
    assert_eq!(document["audit"]["supply_delta"], "0");
    assert_eq!(document["faults"]["honest_majority"], true);
    assert_eq!(serde_json::from_value::<Summary>(document).unwrap(), summary);
    assert_eq!((summary.exit_code(), summary.epochs.completed), (0, 2));
}

#[test]
fn any_finding_is_a_violation_and_outranks_a_stall() {
    let (model, clean) = (finished(), Audit::default());
    for (audit, violation, reason) in [
        (Audit { forks: 1, ..clean }, None, "1 fork"),
        (Audit { supply_delta: -5, ..clean }, None, "the supply is off by -5"),
        (Audit { double_credits: 2, ..clean }, None, "2 double credits"),
        (Audit { bad_certificates: 1, ..clean }, None, "1 bad certificate"),
        (clean, Some("a wrong leader".to_owned()), "a wrong leader"),
    ] {
        let problem = Some("a host is down".to_owned());
        let outcome = Outcome { audit, violation, problem, ..Outcome::default() };
        let summary = Summary::new(&model.workload, outcome);
        assert_eq!((summary.verdict, &*summary.reason), (Verdict::Violation, reason));
        assert_eq!(summary.exit_code(), 1);
    }
}

#[test]
fn no_progress_names_the_shard_and_its_missing_quorum() {
    let mut model = Model::new(synthetic(config(Rate::PerSecond(40), Some(12))));
    model.run(5).shards[2].down = true;
    model.drain();
    let quorums = vec![Quorum { shard: ShardId(2), voting: 2, members: 5 }];
    let last_fault_at = Some(Duration::from_millis(5100));
    let outcome = Outcome { quorums, last_fault_at, ..Outcome::default() };
    let summary = Summary::new(&model.workload, outcome);
    let cause = "shard 2 has no quorum: 2 of its 5 members can vote, and a quorum is 3; \
                 shard 2 finalised no block after the last fault, at 5.1 s; ";
    assert!(summary.reason.starts_with(cause), "{summary}");
    assert_eq!((summary.verdict, summary.limit), (Verdict::NoProgress, Limit::Cluster));
    assert!(summary.transfers.pending > 0);
}

#[test]
fn a_drained_run_still_needs_a_block_after_its_last_fault() {
    let model = finished();
    let last_fault_at = Some(model.now + Duration::from_secs(1));
    let summary = Summary::new(&model.workload, Outcome { last_fault_at, ..Outcome::default() });
    assert_eq!(summary.verdict, Verdict::NoProgress);
    assert!(summary.reason.ends_with("likewise 1 more shard"), "{summary}");
}

#[test]
fn the_text_ends_with_the_verdict_and_escapes_control_characters() {
    let mut summary = finished().drain();
    summary.setup.workload = "a\u{1b}[2J\nverdict".to_owned();
    let text = summary.to_string();
    assert!(text.contains(r"a\u{1b}[2J\nverdict, 40 a second"), "{text}");
    assert!(text.contains("simulated") && text.contains("the load was the limit"), "{text}");
    assert!(text.lines().last().unwrap().starts_with("verdict     pass: "), "{text}");
    assert_eq!([0, 999, 1_002_030].map(grouped), ["0", "999", "1,002,030"]);
}

#[test]
fn a_live_fork_is_explained_by_the_settings_and_claims_no_lateness() {
    let model = finished();
    let (mut view, params) = (model.workload.timeline.view(), spchain_proto::Params::default());
    view.setup.mode = Mode::Live;
    let outcome = Outcome {
        audit: Audit { forks: 1, ..Audit::default() },
        faults: Faults { byzantine_nodes: 4, ..Faults::default() },
        ..Outcome::default()
    };
    let under = |millis| Observations::under(&params, Some(Duration::from_millis(millis)));
    model.workload.timeline.observe(|seen| *seen = under(400));
    let reason = "Δ (100 ms) is below the latency (up to 400 ms), with 4 Byzantine nodes (a live run \
                  does not measure who was late); 1 fork";
    assert_eq!(verdict::judge(&model.workload, &view, &outcome).1, reason);
    assert_eq!([99, 100].map(|millis| under(millis).warning().is_some()), [false, true]);
}
