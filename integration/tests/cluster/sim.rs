//! `cluster sim`.

use crate::harness::{Scratch, number};

#[test]
fn one_seed_writes_the_same_summary_and_ledgers_twice() {
    let scratch = Scratch::light();
    let run = |dir: &str, seed: u32| {
        let flags = format!("sim --nodes 10 --duration 5s --rate 40 --chaos --json --seed {seed}");
        let summary = scratch.command(&format!("{flags} --dir {dir}")).passed();
        assert_eq!(summary["mode"], "sim");
        assert!(number(&summary, "sim.deliveries") > 0);
        assert!(scratch.read(&format!("{dir}/report.html")).contains("</html>"));
        ["summary.json", "ledgers.digest"].map(|name| scratch.read(&format!("{dir}/{name}")))
    };
    let first = run("first", 7);
    assert_eq!(first, run("again", 7));
    assert_ne!(first[1], run("other", 8)[1]);
    scratch.command("sim --dir first").refused("holds a run already");
    assert_eq!(scratch.read("first/summary.json"), first[0]);
}

#[test]
fn a_campaign_runs_every_seed_and_one_seed_shows_its_events() {
    let scratch = Scratch::light();
    let report = scratch.command("sim --seeds 0..3 --json").succeeded().json();
    assert_eq!(report["verdict"], "pass");
    assert_eq!([0, 1].map(|index| number(&report["campaigns"][index], "runs")), [3, 3]);
    let replay = scratch.command("sim --seeds 2 --campaign timing --events").succeeded();
    assert!(replay.stderr.contains("finalises") && replay.stderr.contains("drawn"));
}

#[test]
fn flags_that_cannot_be_simulated_are_refused() {
    let scratch = Scratch::light();
    scratch.command("sim --duration forever").refused("must end");
    scratch.command("sim --seeds 5..5").refused("no seed");
    scratch.command("sim --seeds 0..9 --nodes 40").refused("draws every setting");
    scratch.command("sim --seeds 0..9 --events").refused("one seed");
    scratch.command("sim --campaign timing").refused("--seeds");
}

#[test]
fn a_delta_below_the_latency_is_warned_of_also_between_regions() {
    let scratch = Scratch::light();
    let warns = |flags: &str| {
        let run = scratch.command(&format!("sim --nodes 6 --duration 0s --drain 0s {flags}"));
        assert_eq!(run.code, Some(1), "{}", run.stderr);
        run.stderr.contains("warning: Δ (20 ms) is below the latency")
    };
    scratch.write(
        "two.toml",
        "[[region]]\nname = 'a'\nround_trips = ['2ms', '90ms']\n\
         [[region]]\nname = 'b'\nround_trips = ['90ms', '2ms']\n",
    );
    assert!(warns("--delta 20ms --latency 1ms..30ms") && warns("--delta 20ms --regions two.toml"));
    assert!(!warns("--delta 20ms --latency 10ms"));
}

#[test]
fn commands_for_live_runs_say_what_to_use_for_a_simulated_run() {
    let scratch = Scratch::light();
    scratch.command("sim --nodes 3 --duration 0s --dir run").succeeded();
    for flags in ["", " --follow", " --wait 1h"] {
        scratch.command(&format!("logs run{flags}")).refused("again with --events");
    }
    for words in ["audit run", "status run", "status run --wait 1h", "fault run kill node:0"] {
        scratch.command(words).refused("run is a simulated run, which has no hosts");
    }
}

#[test]
fn a_cluster_that_keeps_up_with_a_fixed_rate_says_so() {
    for shards in [1, 3] {
        let words = format!("sim --nodes 9 --shards {shards} --rate 50 --duration 20s --json");
        let summary = Scratch::light().command(&words).passed();
        let reason = summary["limit_reason"].as_str().unwrap();
        assert_eq!(summary["limit"], "load", "{reason}");
        assert!(reason.starts_with("the cluster kept up with 50 a second"), "{reason}");
    }
}

#[test]
fn full_links_are_the_clusters_limit_and_far_apart_blocks_are_not() {
    for (flags, limit) in [
        ("--bandwidth 2Mbps --rate 800 --duration 10s", "cluster"),
        ("--bandwidth 2Mbps --rate 980 --duration 10s", "cluster"),
        ("--bandwidth 2Mbps --rate 1100 --duration 20s --rate-shape ramp", "cluster"),
        ("--bandwidth 2Mbps --rate 1500 --duration 3s", "cluster"),
        ("--bandwidth 2Mbps --rate 550 --duration 5s", "load"),
        ("--latency 10ms..400ms --rate 400 --duration 3s --seed 2", "load"),
        ("--latency 5ms --set block_interval=3s --rate 100 --duration 6s", "load"),
    ] {
        let words = format!("sim --nodes 10 --shards 2 --epoch-blocks 0 --json {flags}");
        let summary = Scratch::light().command(&words).passed();
        assert_eq!(summary["limit"], limit, "{flags}: {}", summary["limit_reason"]);
    }
}

/// Node 14 catches up at 20.5 s, and reads the messages that it had kept when chunks come next.
#[test]
fn the_work_of_catching_up_is_not_blamed_on_the_next_message() {
    let flags = "--nodes 18 --shards 2 --seed 292 --rate 60 --duration 40s --epoch-blocks 0";
    let command = format!("sim {flags} --chaos --byzantine 0.15:equivocate --json");
    let summary = Scratch::light().command(&command).passed();
    assert!(number(&summary, "stores.found") > 0);
}
