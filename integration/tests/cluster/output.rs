//! Output that nobody reads stops no work, and changes no verdict.

use std::fs;
use std::io::{self, PipeReader, PipeWriter, Write};
use std::process::Command;

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::Signal;

use crate::harness::{Scratch, json_lines, number, wait_for, wait_until};
use crate::http::hosts;

/// One that takes no more.
fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(&[b'\n'; 4096]).is_ok() {}
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    (reader, writer)
}

fn to_closed_pipes(command: &mut Command) {
    command.stdout(io::pipe().unwrap().1).stderr(io::pipe().unwrap().1);
}

#[test]
fn a_launcher_and_a_host_go_on_while_their_pipes_are_full() {
    let (scratch, (_reader, writer)) = (Scratch::new(), full_pipe());
    let words = "--dir run --json --nodes 1 --rate 20 --duration 1s";
    let launcher = scratch.spawn_with(words, |it| _ = it.stderr(writer.try_clone().unwrap()));
    let height = launcher.finish().passed()["heights"][0].as_u64().unwrap();

    let host = scratch.spawn_with("host run/hosts/0/bundle.json", |it| _ = it.stdout(writer));
    scratch.command("send run --wait 2m").succeeded();
    let status = hosts(&scratch)[0].get("/v1/status").json(200);
    assert!(number(&status["shards"][0], "height") > height);
    host.signal(Signal::TERM);
    host.finish().succeeded();

    let _host = scratch.spawn_with("host run/hosts/0/bundle.json", to_closed_pipes);
    scratch.command("status run --wait 2m").succeeded();
    let metrics = hosts(&scratch)[0].get("/metrics").text;
    let dropped =
        metrics.lines().find_map(|it| it.strip_prefix("spchain_dropped_log_lines_total{} "));
    assert!(dropped.unwrap().parse::<f64>().unwrap() > 0.0);
}

#[test]
fn a_closed_pipe_changes_no_exit_status() {
    let scratch = Scratch::new();
    scratch.run("--nodes 1 --rate 20 --duration 1s").passed();
    let blocks = scratch.path("run/hosts/0/store/shards/0/000000000001.blocks");
    fs::File::options().write(true).open(blocks).unwrap().set_len(100).unwrap();
    let (short, silent) = ("--nodes 5 --duration 1s --drain 2s", "0.6:silent");
    for (words, code) in [
        (format!("sim {short} --rate 0"), 0),
        (format!("sim {short} --byzantine {silent}"), 1),
        (format!("sim {short} --byzantine {silent} --json --events"), 1),
        (format!("sweep --vary byzantine={silent} -- {short}"), 1),
        ("sim --seeds 1".to_owned(), 0),
        ("plan --nodes 20".to_owned(), 0),
        ("audit run".to_owned(), 1),
        ("export run epochs".to_owned(), 0),
        ("audit nowhere".to_owned(), 2),
    ] {
        scratch.command(&words).exited(code);
        scratch.spawn_with(&words, to_closed_pipes).finish().exited(code);
    }
}

#[test]
fn a_log_that_is_moved_away_is_opened_again_and_followed() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 1 --rate 20 --duration forever");
    let old =
        r#"{"timestamp":"2020-01-01T00:00:00Z","level":"info","event":"block_final","height":0}"#;
    scratch.write("run/logs/host-0.1.jsonl", format!("{old}\n"));
    let follower = scratch.spawn("logs run --follow --event block_final");
    for round in 0..2 {
        let seen =
            wait_for("a block", || Some(follower.stdout().lines().count()).filter(|it| *it > 1));
        let moved = scratch.path(&format!("run/logs/host-0.jsonl.{round}"));
        fs::rename(scratch.path("run/logs/host-0.jsonl"), moved).unwrap();
        wait_until("later blocks", || follower.stdout().lines().count() > seen + 5);
    }
    let height = cluster.interrupt().passed()["heights"][0].as_u64().unwrap();
    let followed = follower.finish().succeeded();
    let heights = json_lines(&followed.stdout).into_iter().map(|line| number(&line, "height"));
    assert_eq!(Vec::from_iter(heights), Vec::from_iter(0..=height));
    assert_eq!(followed.stderr, "");
}
