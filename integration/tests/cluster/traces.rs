//! A replayed trace leaves each address with what it receives.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::harness::{Scratch, number};

const ROWS: u64 = 600;

/// Writes `trace.csv`, with zero amounts, amounts past 64 bits, transfers to the sender itself and
/// one busy sender. Gives what each address receives.
fn write_trace(scratch: &Scratch) -> BTreeMap<String, u128> {
    let address = |index: u64| format!("0x{:040x}", u128::from(index + 1) * 0x9e37_79b9_7f4a_7c15);
    let (mut text, mut received) = (String::from("from,to,value\n"), BTreeMap::new());
    for row in 0..ROWS {
        let from = address(if row % 3 == 0 { 0 } else { row % 41 });
        let to = address(row * row % 53);
        let amount = u128::from(row % 7) << (row % 90);
        writeln!(text, "{from},{to},{amount}").unwrap();
        received.entry(from).or_insert(0);
        *received.entry(to).or_insert(0) += amount;
    }
    scratch.write("trace.csv", text + &address(1) + ",,5\n");
    received
}

fn balances(scratch: &Scratch) -> BTreeMap<String, u128> {
    let accounts = scratch.export("accounts");
    let balances = accounts.iter().filter_map(|account| {
        Some((account["label"].as_str()?.to_owned(), account["balance"].as_str()?.parse().ok()?))
    });
    balances.collect()
}

#[test]
fn every_balance_is_the_sum_received() {
    let scratch = Scratch::new();
    let received = write_trace(&scratch);
    let summary = scratch.run("--nodes 9 --shards 3 --trace trace.csv").passed();
    let survey = scratch.command("trace trace.csv --shards 3 --json").succeeded().json();
    assert_eq!(number(&summary, "transfers.completed"), ROWS);
    assert_eq!(summary["transfers"]["cross_shard"], survey["cross_shard"]);
    assert_eq!(balances(&scratch), received);
}

#[test]
fn ledgers_that_do_not_fit_their_memory_give_the_same_balances() {
    let scratch = Scratch::new();
    let received = write_trace(&scratch);
    scratch.run("--nodes 9 --shards 3 --trace trace.csv --set ledger_memory_mb=0").passed();
    assert!(scratch.read("run/logs/host-0.jsonl").contains("ledgers_overflow"));
    assert_eq!(balances(&scratch), received);
}

#[test]
fn a_resumed_trace_goes_on_where_it_stopped() {
    let scratch = Scratch::new();
    let received = write_trace(&scratch);
    let first = scratch.run("--nodes 6 --shards 2 --trace trace.csv --rate 100 --duration 1s");
    let first = number(&first.passed(), "transfers.completed");
    assert!((1..ROWS).contains(&first));

    scratch.write("other.csv", scratch.read("trace.csv").replacen(",0\n", ",1\n", 1));
    scratch.run("--trace other.csv").refused("other.csv");

    assert_eq!(first + number(&scratch.run("").passed(), "transfers.completed"), ROWS);
    assert_eq!(balances(&scratch), received);
}

#[test]
fn a_run_names_all_that_the_survey_passes_over() {
    let scratch = Scratch::new();
    let row = format!(r#"{{"from": "0x{:040x}", "to": "0x{:040x}", "value": 5}}"#, 1, 2);
    scratch.write("a.json", format!("{{\"result\": [{row}]}}\n{{\"error\": \"busy\"}}\n"));
    scratch.write("b.json", "");
    let survey = scratch.command("trace a.json b.json").succeeded().stderr;
    let notes = Vec::from_iter(survey.lines().filter_map(|line| line.strip_prefix("note: ")));
    assert!(notes[1].ends_with("line 2 of a.json: `busy`") && notes[2].ends_with("`b.json`"));
    let flags = "--nodes 1 --trace a.json b.json";
    for run in [scratch.command(&format!("sim {flags} --dir sim")), scratch.run(flags)] {
        let said = run.succeeded().stderr;
        assert!(notes.iter().all(|note| said.contains(note)), "{said}");
    }
}
