//! `cluster sweep` and `cluster bench`: what they report, never how fast.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, getpgid, kill_process_group};
use serde_json::{Value, json};

use crate::harness::{Scratch, number, process_state, wait_until};

const SMALL: &str = "--nodes 10 --shards 2 --duration 4s --rate 20 --drain 20s --epoch-blocks 0";

#[test]
fn a_sweep_gives_each_run_its_verdict_and_repeats_none() {
    let scratch = Scratch::light();
    let sweep = format!("sweep --vary byzantine=0:silent,0.6:silent --out out --json -- {SMALL}");
    let rows = scratch.command(&sweep).exited(1).json();
    assert_eq!([&rows[0]["verdict"], &rows[1]["verdict"]], ["pass", "no-progress"]);
    assert_eq!(scratch.read("out/sweep.csv").lines().count(), 3);
    let page = scratch.read("out/sweep.html");
    assert!(page.contains("simulated") && page.contains("<b>Failed:</b> 0.6:silent"), "{page}");

    let summary =
        scratch.path(&format!("out/{}/summary.json", rows[0]["folder"].as_str().unwrap()));
    let written = || fs::metadata(&summary).unwrap().modified().unwrap();
    let first = written();
    assert_eq!(scratch.command(&sweep).exited(1).json(), rows);
    assert_eq!(written(), first);
}

#[test]
fn a_sweep_reuses_a_run_only_while_all_that_it_read_and_wrote_is_the_same() {
    let scratch = Scratch::light();
    let config = "nodes = 2\nrate = 20\ntrace = 'parts'\nscenario = 's.toml'\nregions = 'r.toml'\n";
    let rows = |amount| format!("from,to,value\n0x{:040x},0x{:040x},{amount}\n", 1, 2);
    let fault = |at| format!("[[fault]]\nat = '{at}'\naction = 'panic'\ntarget = 'node:1'\n");
    let region = |time| format!("[[region]]\nname = 'one'\nround_trips = ['{time}']\n");
    fs::create_dir(scratch.path("parts")).unwrap();
    for (name, text) in
        [("parts/1.csv", rows(5)), ("s.toml", fault("10ms")), ("r.toml", region("2ms"))]
    {
        scratch.write(name, text);
    }
    let after = |name: &str, text: String, said: &str| {
        scratch.write(name, text);
        let sweep = scratch.command("sweep --vary shards=1 --out out --json").succeeded();
        assert!(sweep.stderr.contains(said), "{name}: {}", sweep.stderr);
        assert_eq!(sweep.stderr.contains("took "), said != "reused", "{name}: {}", sweep.stderr);
        sweep.json()[0].clone()
    };
    let first = after("cluster.toml", config.into(), "run 1 of 1");
    assert_eq!(after("cluster.toml", format!("{config}# A remark.\n"), "reused"), first);
    let larger = after("cluster.toml", config.replace("= 2\n", "= 3\n"), "the settings changed");
    assert_eq!([&first["nodes"], &larger["nodes"]], [2, 3]);
    after("r.toml", region("4ms"), "the settings changed");
    after("s.toml", fault("20ms"), "the scenario changed");
    after("parts/1.csv", rows(6), "the trace changed");
    let last = after("parts/2.csv", rows(7), "the trace changed");
    for name in ["summary.json", "inputs.json"] {
        let path = format!("out/{}/{name}", last["folder"].as_str().unwrap());
        let flipped = scratch.read(&path).replacen('3', "2", 1);
        assert_eq!(after(&path, flipped, &format!("{name} is cut short or damaged")), last);
    }
    assert!(scratch.path("out").join(first["folder"].as_str().unwrap()).exists());
}

#[test]
fn a_sweep_keeps_to_its_own_program_and_reuses_no_run_of_another() {
    let scratch = Scratch::light();
    let sweep = "sweep --vary nodes=1,2 --out out -- --duration 1s --rate 10";
    let built = env!("CARGO_BIN_EXE_cluster-under-test");
    // By another process, since a file that this one has open for writing cannot be run.
    let script = r#"cp "$0" other && echo >>other && exec ./other "$@""#;
    let mut other = Command::new("sh");
    other.args(["-c", script, built]).args(sweep.split(' ')).current_dir(scratch.path(""));
    let mut other = other.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    for line in BufReader::new(other.stderr.take().unwrap()).lines() {
        if line.unwrap().starts_with("run 1 of 2") {
            fs::remove_file(scratch.path("other")).unwrap();
            scratch.write("other", "a build that is not finished");
        }
    }
    assert!(other.wait().unwrap().success());
    let again = scratch.command(sweep).succeeded().stderr;
    assert_eq!(again.matches("the program changed").count(), 2, "{again}");
}

#[test]
fn a_run_that_a_signal_cut_short_is_marked_leaves_no_process_and_is_run_again() {
    let scratch = Scratch::new();
    let sweep = "sweep --live --vary rate=20 --out out --json -- --nodes 1 --duration 4s";
    let folder = || {
        let mut entries = scratch.path("out").read_dir().unwrap().map(|it| it.unwrap().path());
        let path = entries.find(|path| path.is_dir()).unwrap();
        format!("out/{}", path.file_name().unwrap().display())
    };
    let read = |name: &str| -> Value {
        serde_json::from_str(&scratch.read(&format!("{}/{name}", folder()))).unwrap()
    };
    for signal in [Signal::KILL, Signal::TERM, Signal::INT] {
        let mut running = scratch.spawn_with(sweep, |command| _ = command.process_group(0));
        running.wait_for_text("all hosts are up");
        let host = number(&read("hosts.json")["hosts"][0], "pid") as u32;
        let stat = fs::read_to_string(format!("/proc/{host}/stat")).unwrap();
        let launcher: u32 =
            stat.rsplit_once(") ").unwrap().1.split(' ').nth(1).unwrap().parse().unwrap();
        if signal == Signal::INT {
            // As a terminal does.
            kill_process_group(getpgid(Pid::from_raw(launcher as i32)).unwrap(), signal).unwrap();
        } else {
            running.signal(signal);
        }
        let ended = running.finish();
        let are_gone = || [host, launcher].into_iter().all(|pid| process_state(pid).is_none());
        if signal == Signal::KILL {
            wait_until("the run's end", are_gone);
            assert!(!scratch.path(&folder()).join("summary.json").exists());
        } else {
            assert!(are_gone() && ended.exited(1).stderr.contains("cut short: a signal ended it"));
            assert_eq!(read("summary.json")["cut_short"], "a signal ended it");
        }
    }
    scratch.copy(&folder(), "cut");
    let again = scratch.command(sweep).succeeded().stderr;
    assert!(again.contains("did not come to its own end"), "{again}");
    assert_eq!(read("summary.json")["load_seconds"], 4.0);

    let both = scratch.command(&format!("compare cut {} --json", folder())).succeeded().json();
    assert_eq!(both["figures"]["verdict"], json!(["cut-short", "pass"]));
    let throughput = &both["figures"]["throughput_tps"];
    assert!(throughput[0].is_null() && throughput[1].is_number(), "{both}");
}

#[test]
fn a_sweep_runs_every_combination() {
    let scratch = Scratch::light();
    let varied = "--vary shards=1,2 --vary concurrent_voting=true,false";
    let rows = scratch.command(&format!("sweep {varied} --json -- {SMALL}")).succeeded().json();
    let runs = rows.as_array().unwrap().iter();
    let runs: Vec<_> =
        runs.map(|row| (number(row, "shards"), row["series"].as_str().unwrap())).collect();
    let (on, off) = ("concurrent_voting=true", "concurrent_voting=false");
    assert_eq!(runs, [(1, on), (1, off), (2, on), (2, off)]);
}

#[test]
fn a_sweep_with_one_bad_run_starts_none() {
    let scratch = Scratch::light();
    let refused = |words, text| scratch.command(&format!("sweep --out out {words}")).refused(text);
    refused("--vary nodes", "KEY=A,B");
    refused("--vary nodse=4,8", "nodes");
    refused("--vary shards=2,11 -- --nodes 10", "shards=11");
    refused("--vary nodes=4 -- --duration forever", "must end");
    refused("--preset paper --only scale:7", "scale:4000");
    assert!(!scratch.path("out").exists());
}

#[test]
fn every_hot_path_is_timed() {
    let timings = Scratch::new().command("bench paths --json").succeeded().json();
    let micros = timings["microseconds"].as_object().unwrap();
    assert!(micros.contains_key("verify a transfer, in a batch of 4,096"), "{timings}");
    assert!(micros.values().all(|one| one.as_f64().unwrap() > 0.0), "{timings}");
}

#[test]
fn the_ceiling_counts_each_host_of_a_shard() {
    let scratch = Scratch::roomy();
    let flags = "--nodes 6 --shards 3 --processes 3 --duration 3s --rate 100 --json";
    let summary = scratch.command(&format!("bench live {flags}")).passed();
    assert_eq!(number(&summary, "signature_ceiling.hosts_per_shard"), 2);
    let figure = |path| summary.pointer(path).unwrap().as_f64().unwrap();
    let reached = figure("/signature_ceiling/share") * figure("/signature_ceiling/tps");
    assert!(reached > 0.0 && (reached - figure("/throughput_tps")).abs() < 0.01, "{summary:#}");
}
