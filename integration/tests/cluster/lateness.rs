//! Hosts notice when their peers' messages take longer than Δ.

use serde_json::Value;

use crate::harness::{Scratch, number, wait_for, wait_until};
use crate::http::{Host, hosts};

const THREE: &str =
    "--nodes 3 --shards 1 --processes 3 --epoch-blocks 0 --rate 0 --duration forever";

fn metric(host: &Host, name: &str) -> f64 {
    let (text, start) = (host.get("/metrics").text, format!("spchain_{name}{{}} "));
    let sample = text.lines().find_map(|line| line.strip_prefix(&start));
    sample.unwrap_or_else(|| panic!("no {name}: {text}")).parse().unwrap()
}

fn warning(scratch: &Scratch, fits: impl Fn(&Value) -> bool) -> Value {
    wait_for("the warning", || scratch.events("peer_late").into_iter().find(&fits))
}

#[test]
fn a_latency_above_delta_is_warned_of_and_exported() {
    let scratch = Scratch::new();
    let _cluster = scratch.start(&format!("{THREE} --delta 50ms --latency 120ms"));
    for host in hosts(&scratch) {
        wait_until("the whole delay", || metric(&host, "peer_delay_seconds") >= 0.12);
        assert!(metric(&host, "late_probes_total") > 0.0);
    }
    let warning = warning(&scratch, |_| true);
    assert_eq!((&warning["level"], number(&warning, "delta_ms")), (&"warn".into(), 50));
    assert!(number(&warning, "delay_ms") >= 50, "{warning}");
}

#[test]
fn a_peer_is_on_time_until_it_is_delayed() {
    let scratch = Scratch::roomy();
    let _cluster = scratch.start(&format!("{THREE} --delta 3s"));
    let host = &hosts(&scratch)[0];
    wait_until("some probes", || metric(host, "probes_total") >= 10.0);
    assert_eq!(metric(host, "late_probes_total"), 0.0);
    assert!(metric(host, "peer_delay_seconds") > 0.0);

    scratch.command("fault run delay host:2 --by 4s --for 1h").succeeded();
    assert_eq!(number(&warning(&scratch, |line| number(line, "delay_ms") >= 4_000), "peer"), 2);
    wait_until("the metric", || metric(host, "peer_delay_seconds") >= 4.0);
    assert!(metric(host, "late_probes_total") > 0.0);
}
