use std::fs::{self, OpenOptions};
use std::time::UNIX_EPOCH;

use clap::Parser;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: LogsArgs,
}

struct Run(TempDir);

/// A line whose `height` is also its time in microseconds.
fn line(height: u64, more: Value) -> String {
    let time = humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_micros(height));
    let mut line =
        json!({"timestamp": time.to_string(), "level": "info", "event": "tick", "height": height});
    line.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    format!("{line}\n")
}

fn lines(heights: impl IntoIterator<Item = u64>) -> String {
    heights.into_iter().map(|height| line(height, json!({}))).collect()
}

fn heights(output: &str) -> Vec<u64> {
    let height = |line| serde_json::from_str::<Value>(line).unwrap()["height"].as_u64().unwrap();
    output.lines().map(height).collect()
}

impl Run {
    fn new() -> Self {
        let run = Self(TempDir::new().unwrap());
        fs::create_dir(run.0.path().join("logs")).unwrap();
        run
    }

    fn log(&self, name: &str) -> PathBuf {
        self.0.path().join(format!("logs/{name}.jsonl"))
    }

    fn append(&self, name: &str, text: &str) {
        let mut file = OpenOptions::new().create(true).append(true).open(self.log(name)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
    }

    fn rotate(&self, name: &str, kept: u32) {
        for number in (1..kept).rev() {
            let [old, new] = [number, number + 1].map(|n| self.log(&format!("{name}.{n}")));
            if old.exists() {
                fs::rename(old, new).unwrap();
            }
        }
        fs::rename(self.log(name), self.log(&format!("{name}.1"))).unwrap();
    }

    fn save(&self, name: &str, content: Value) {
        fs::write(self.0.path().join(name), content.to_string()).unwrap();
    }

    fn print(
        &self,
        flags: &str,
        style: Style,
        wait: impl FnMut() -> bool,
    ) -> (String, Vec<String>) {
        let words =
            ["logs", self.0.path().to_str().unwrap()].into_iter().chain(flags.split_whitespace());
        let mut output = Vec::new();
        let warnings = print(&Command::parse_from(words).args, style, &mut output, wait).unwrap();
        (String::from_utf8(output).unwrap(), warnings)
    }

    fn heights(&self, flags: &str) -> Vec<u64> {
        heights(&self.print(flags, Style::Json, || unreachable!()).0)
    }
}

#[test]
fn hosts_and_rotated_files_merge_in_time_order() {
    let run = Run::new();
    for part in 0..12 {
        run.append("host-0", &lines((part * 40..(part + 1) * 40).step_by(2)));
        run.rotate("host-0", 20);
    }
    // Neighbours are swapped, as two threads may write them.
    run.append("host-1", &lines((1..480).step_by(2).map(|height| height ^ 2)));
    assert_eq!(run.heights(""), (0..480).collect::<Vec<_>>());
}

#[test]
fn filters_select_and_combine() {
    let run = Run::new();
    for (height, fields) in (1..).zip([
        json!({"host": 0, "node": 1, "shard": 0, "actor": "ShardMember", "transfer": "ab12"}),
        json!({"host": 1, "node": 11, "shard": 1, "actor": "vote_collector", "level": "warn"}),
        json!({"node": 1, "shard": 1, "event": "block_final", "transfers": ["00ab", "ab34"]}),
        json!({"level": "error"}),
        json!({"level": "debug"}),
    ]) {
        run.append("host-0", &line(height, fields));
    }
    for (flags, expected) in [
        ("--node 1", &[1, 3][..]),
        ("--node 1,11 --shard 1", &[2, 3]),
        ("--host 1", &[2]),
        ("--actor VoteCollector --actor shard-member", &[1, 2]),
        ("--level WARN", &[2, 4]),
        ("--level info", &[1, 2, 3, 4]),
        ("--event Block-Final", &[3]),
        ("--transfer ab", &[1, 3]),
        ("--transfer 0xAB34", &[3]),
        ("--transfer 12", &[]),
    ] {
        assert_eq!(run.heights(flags), expected, "{flags}");
    }
    for flags in [["--transfer", "xyz"], ["--actor", "cook"], ["--level", "loud"]] {
        assert!(Command::try_parse_from(["logs", "dir"].iter().chain(&flags)).is_err());
    }
}

#[test]
fn torn_lines_are_counted_and_cost_no_whole_line() {
    let run = Run::new();
    let torn = &lines([9])[..30];
    run.append("a", &format!("{}{torn}{}\n{torn}", lines([1]), line(2, json!({"text": "{"}))));
    run.append("b", &format!("{}\n{}", "x".repeat(9 << 20), lines([3]).trim_end()));
    let (output, warnings) = run.print("", Style::Json, || unreachable!());
    assert_eq!(heights(&output), [1, 2, 3]);
    assert_eq!(
        warnings,
        ["a: torn or unreadable lines left out: 2", "b: torn or unreadable lines left out: 1"]
    );
}

#[test]
fn following_survives_rotation_new_files_and_half_lines_until_the_run_ends() {
    let run = Run::new();
    run.save("summary.json", json!({}));
    let host = |pid: Option<u32>| json!({"id": 0, "pid": pid, "api": "", "nodes": []});
    run.save("hosts.json", json!({"hosts": [host(Some(std::process::id()))]}));
    let second = lines([2]);
    let (start, end) = second.split_at(25);
    run.append("a", &(lines([1]) + start));
    let mut step = 0;
    let (output, warnings) = run.print("--follow", Style::Json, || {
        step += 1;
        match step {
            1 => {
                for text in [end, &lines([3]), &lines([5])] {
                    run.append("a", text);
                    run.rotate("a", 5);
                }
                run.append("b", &lines([4, 6]));
            }
            2 => run.append("a", &lines([7])),
            3 => fs::write(run.log("b"), lines([8])).unwrap(),
            4 => {
                run.append("a", &lines([9]));
                run.save("hosts.json", json!({"hosts": [host(None), host(Some(i32::MAX as u32))]}));
            }
            _ => panic!("the run has ended"),
        }
        true
    });
    assert_eq!((heights(&output), warnings), ((1..=9).collect(), vec![]));
}

#[test]
fn a_torn_line_that_a_restarted_host_cuts_off_leaves_no_trace() {
    for after_restart in [1, 3] {
        let run = Run::new();
        run.append("a", &(lines([1]) + &lines([99])[..50]));
        let (output, warnings) = run.print("--follow", Style::Json, || {
            fs::write(run.log("a"), lines(1..=after_restart)).unwrap();
            run.save("summary.json", json!({}));
            true
        });
        assert_eq!((heights(&output), warnings), ((1..=after_restart).collect(), vec![]));
    }
}

#[test]
fn following_a_busy_writer_loses_and_repeats_nothing() {
    let run = Run::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for height in 0..600 {
                run.append("a", &lines([height]));
                if height % 7 == 0 {
                    run.rotate("a", 100);
                }
            }
            run.save("summary.json", json!({}));
        });
        let (output, _) = run.print("--follow", Style::Json, || true);
        assert_eq!(heights(&output), (0..600).collect::<Vec<_>>());
    });
}

#[test]
fn a_follower_that_rotation_overtakes_says_so() {
    let run = Run::new();
    run.append("a", &lines([1]));
    let (output, warnings) = run.print("--follow", Style::Json, || {
        for height in 2..=4 {
            run.rotate("a", 1);
            run.append("a", &lines([height]));
        }
        run.save("summary.json", json!({}));
        true
    });
    assert_eq!(heights(&output), [1, 3, 4]);
    assert!(warnings[0].contains("lines may be missing"));
}

#[test]
fn a_fresh_line_waits_for_an_earlier_one_of_a_slower_host() {
    let run = Run::new();
    let filter = Command::parse_from(["logs", "dir"]).args.filter;
    let mut merge = Merge::new(run.0.path().join("logs"), &filter);
    let mut output = Vec::new();
    for (name, written, settled) in [("a", vec![1, 4], 2), ("b", vec![3], 5)] {
        run.append(name, &lines(written));
        let until = Until::Settled(UNIX_EPOCH + Duration::from_micros(settled));
        merge.drain(until, |entry| render::write(&mut output, entry, Style::Json)).unwrap();
    }
    assert_eq!(heights(str::from_utf8(&output).unwrap()), [1, 3, 4]);
}

#[test]
fn a_closed_pipe_is_noticed_without_writing() {
    let (reader, writer) = io::pipe().unwrap();
    let watch = follow::ReaderWatch::new(writer).unwrap();
    assert!(watch.stays_for(Duration::from_millis(1)));
    drop(reader);
    assert!(!watch.stays_for(Duration::from_secs(60)));
}

#[test]
fn readable_lines_keep_text_as_text() {
    let run = Run::new();
    let fields = json!({"why": "a\nb", "\x1b": "\x1b[2J\u{9b}\u{202e}", "node": 7, "transfers": ["a", "b", "c", "d", "e"]});
    run.append("a", &line(2_000, fields));
    assert_eq!(
        run.print("", Style::Text { colour: false }, || unreachable!()).0,
        "1970-01-01T00:00:00.002Z INFO  tick                 node=7 height=2000 why=\"a\\nb\" \
         \\u{1b}=\\u{1b}[2J\\u{9b}\\u{202e} transfers=[a,b,c,+2]\n"
    );
}
