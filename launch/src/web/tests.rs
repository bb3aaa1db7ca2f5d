use std::time::Duration;

use spchain_proto::{Height, NodeId, ShardId, ShortId, Slot};
use spchain_runtime::load::{BlockReport, Rate};
use spchain_runtime::summary::{Mode, Setup};

use super::*;

const HOSTILE: &str = "=1+1;@x,\"</script><!--<img src=x onerror=alert(1)>\n";

fn timeline() -> Timeline {
    let timeline = Timeline::new(Setup {
        mode: Mode::Sim,
        nodes: 10,
        shards: 2,
        processes: 3,
        seed: u64::MAX,
        delta_ms: 100,
        rate: Rate::Max,
        workload: HOSTILE.to_owned(),
        notes: vec![HOSTILE.to_owned()],
    });
    let block = BlockReport {
        shard: ShardId(1),
        height: Height(1),
        slot: Slot(3),
        leader: NodeId(7),
        credited: vec![ShortId::ZERO; 4],
        ..BlockReport::default()
    };
    timeline.watched(Duration::from_millis(1500), &block, &[0, 0]);
    timeline.fault(Duration::from_millis(2100), HOSTILE, None);
    timeline
}

fn written(name: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    write_report(&dir.path().into(), &timeline()).unwrap();
    std::fs::read_to_string(dir.path().join(name)).unwrap()
}

#[test]
fn a_report_holds_a_run_s_text_only_inside_its_data() {
    let report = written("report.html");
    assert_eq!(report.matches("</script>").count(), 2);
    assert!(!report.contains("<img") && !report.contains("<!--"));
    let (_, rest) = report.split_once("application/json\">").unwrap();
    let data: serde_json::Value =
        serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap();
    assert_eq!(data["marks"][0]["text"], HOSTILE);
    assert_eq!(data["seed"], "18446744073709551615");
    assert_eq!(report, written("report.html"), "one run gives one file");
}

#[test]
fn the_series_has_a_row_per_step_and_no_cell_that_starts_a_formula() {
    let text = written("series.csv");
    let rows: Vec<std::collections::HashMap<String, String>> =
        csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect();
    let column = |name: &str| rows.iter().map(|row| row[name].as_str()).collect::<Vec<_>>();
    assert_eq!(column("at_seconds"), ["0", "1", "2"]);
    assert_eq!(column("completed"), ["0", "4", "0"]);
    assert_eq!(column("shard_1_leader"), ["", "7", "7"]);
    assert_eq!(column("shard_1_skipped"), ["0", "2", "0"]);
    assert!(column("events")[2].starts_with("fault: =1+1,@x,\"</script>"));
    assert!(!text.contains(';') && text.lines().count() == 4);
}

#[test]
fn every_route_answers_under_the_policy() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let base = format!("http://{}", listener.local_addr().unwrap());
    runtime.spawn(axum::serve(listener, router(timeline(), &"".into())).into_future());
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    for (path, content) in [
        ("/", "dashboard/page.js"),
        ("/dashboard/page.js", "dashboard/timeline.json"),
        ("/dashboard/page.css", "--ink"),
        ("/dashboard/timeline.json", "\"leader\":7"),
    ] {
        let mut response = agent.get(format!("{base}{path}")).call().unwrap();
        assert_eq!(response.headers()["content-security-policy"], page::DASHBOARD_POLICY);
        assert!(response.body_mut().read_to_string().unwrap().contains(content), "{path}");
    }
}
