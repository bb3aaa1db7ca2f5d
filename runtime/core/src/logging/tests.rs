use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use tempfile::tempdir;

use super::*;

fn to_file(file: LogFile) -> LogConfig {
    LogConfig { file: Some(file), ..LogConfig::default() }
}

fn logging(config: LogConfig, events: impl FnOnce()) {
    tracing::subscriber::with_default(
        subscriber(config.level, Arc::new(Sink::open(&config).unwrap())),
        events,
    );
}

/// The lines of a log, without their timestamps.
fn lines(dir: &Path, name: &str) -> Vec<Value> {
    let parse = |line| {
        let mut fields: Map<String, Value> = serde_json::from_str(line).unwrap();
        humantime::parse_rfc3339(fields.remove("timestamp").unwrap().as_str().unwrap()).unwrap();
        Value::Object(fields)
    };
    fs::read_to_string(dir.join("logs").join(name)).unwrap().lines().map(parse).collect()
}

#[test]
fn a_line_starts_with_time_level_and_event() {
    let fields = Map::from_iter([("node".into(), 3.into()), ("event".into(), "x".into())]);
    assert_eq!(
        line::render(UNIX_EPOCH + Duration::from_micros(1_000_002), Level::WARN, Some(1), fields),
        concat!(
            r#"{"timestamp":"1970-01-01T00:00:01.000002Z","level":"warn","event":"x","host":1,"node":3}"#,
            "\n"
        )
    );
}

#[test]
fn fields_are_flat_and_keep_their_types() {
    let dir = tempdir().unwrap();
    logging(LogConfig { host: Some(2), ..to_file(LogFile::new(dir.path(), "a")) }, || {
        tracing::info!(
            event = "kinds",
            n = -3,
            ok = true,
            share = 0.5,
            amount = u128::MAX,
            text = "a\n\"b\""
        );
        tracing::info_span!("node", node = 7)
            .in_scope(|| tracing::warn!(event = "ids", transfers = %"ab  cd"));
        tracing::error!(event = "clash", level = 9, host = 5, transfers = "");
        tracing::info!(target: "some_crate", "plain {}", 1);
        tracing::debug!(event = "below_the_level");
        tracing::info!(target: "quinn_proto::endpoint", "about one packet");
    });
    let (amount, text) = (u128::MAX.to_string(), "a\n\"b\"");
    let expected = [
        json!({"level": "info", "event": "kinds", "host": 2, "n": -3, "ok": true, "share": 0.5, "amount": amount, "text": text}),
        json!({"level": "warn", "event": "ids", "host": 2, "node": 7, "transfers": ["ab", "cd"]}),
        json!({"level": "error", "event": "clash", "host": 5, "field_level": 9, "transfers": []}),
        json!({"level": "info", "event": "library", "host": 2, "message": "plain 1", "target": "some_crate"}),
    ];
    assert_eq!(lines(dir.path(), "a.jsonl"), expected);
}

#[test]
fn a_torn_line_is_cut_off_on_reopening() {
    let whole = "{\"timestamp\":\"2026-01-01T00:00:00Z\",\"event\":\"old\"}\n";
    for (before, torn_bytes) in [(0, 0), (0, 9), (1, 0), (1, 1), (2, 4095), (2, 4096), (1, 10_000)]
    {
        let dir = tempdir().unwrap();
        fs::create_dir(dir.path().join("logs")).unwrap();
        fs::write(dir.path().join("logs/a.jsonl"), whole.repeat(before) + &"{".repeat(torn_bytes))
            .unwrap();
        logging(to_file(LogFile::new(dir.path(), "a")), || tracing::info!(event = "new"));
        assert_eq!(lines(dir.path(), "a.jsonl").len(), before + 1);
    }
}

#[test]
fn rotation_keeps_the_newest_lines_in_a_bounded_number_of_files() {
    for keep in [0, 1, 3] {
        let dir = tempdir().unwrap();
        let file = LogFile { rotate_at_bytes: 200, keep, ..LogFile::new(dir.path(), "a") };
        logging(to_file(file), || (10..50).for_each(|n| tracing::info!(event = "count", n)));
        assert_eq!(fs::read_dir(dir.path().join("logs")).unwrap().count(), keep + 1);
        let names = (1..=keep)
            .rev()
            .map(|generation| format!("a.{generation}.jsonl"))
            .chain(["a.jsonl".into()]);
        let kept =
            names.flat_map(|name| lines(dir.path(), &name)).map(|line| line["n"].as_u64().unwrap());
        assert_eq!(kept.collect::<Vec<_>>(), (48 - 2 * keep as u64..50).collect::<Vec<_>>());
    }
}

#[test]
fn a_failed_write_is_counted_and_logging_recovers() {
    let dir = tempdir().unwrap();
    let logs = dir.path().join("logs");
    logging(to_file(LogFile { rotate_at_bytes: 1, ..LogFile::new(dir.path(), "a") }), || {
        tracing::info!(event = "first");
        fs::remove_dir_all(&logs).unwrap();
        fs::write(&logs, "in the way").unwrap();
        let before = failed_writes();
        tracing::info!(event = "lost");
        assert!(failed_writes() > before);
        fs::remove_file(&logs).unwrap();
        tracing::info!(event = "back");
    });
    let dropped = json!({"level": "warn", "event": "log_lines_dropped", "count": 1});
    assert_eq!(lines(dir.path(), "a.1.jsonl"), [json!({"level": "info", "event": "back"})]);
    assert_eq!(lines(dir.path(), "a.jsonl"), [dropped]);
}

#[test]
fn a_log_that_is_moved_is_opened_again_but_not_in_another_runs_folder() {
    let root = tempdir().unwrap();
    let (dir, moved) = (root.path().join("run"), root.path().join("moved"));
    logging(to_file(LogFile::new(&dir, "a")), || {
        tracing::info!(event = "first");
        fs::rename(dir.join("logs/a.jsonl"), dir.join("logs/a.jsonl.1")).unwrap();
        tracing::info!(event = "second");
        fs::rename(&dir, &moved).unwrap();
        fs::create_dir(&dir).unwrap();
        tracing::info!(event = "third");
    });
    assert_eq!(lines(&moved, "a.jsonl"), [json!({"level": "info", "event": "second"})]);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn an_outlet_that_nobody_reads_drops_whole_lines_and_gives_the_rest_in_order() {
    let (reader, writer) = io::pipe().unwrap();
    let outlet = Outlet::new(writer).unwrap();
    let line = |number: usize| format!("{number:>999}");
    let taken = (0..10_000).take_while(|number| outlet.put(&(line(*number) + "\n"))).count();
    assert!((4_000..6_000).contains(&taken), "{taken}");
    let read = io::BufRead::lines(io::BufReader::new(reader)).take(taken).map(Result::unwrap);
    assert!(read.eq((0..taken).map(line)));
}

/// The hook is global, so the test runs itself again in a process of its own.
#[test]
fn a_panic_is_one_line_on_both_outputs() {
    const FOLDER: &str = "SPCHAIN_TEST_LOG_FOLDER";
    if let Some(dir) = std::env::var_os(FOLDER) {
        init(LogConfig { stdout: true, ..to_file(LogFile::new(dir, "a")) }).unwrap();
        std::thread::spawn(|| panic!("two\nlines")).join().unwrap_err();
        return;
    }
    let dir = tempdir().unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["a_panic_is_one_line_on_both_outputs", "--nocapture"]).env(FOLDER, dir.path());
    let output = child.output().unwrap();
    let [line] = &lines(dir.path(), "a.jsonl")[..] else { panic!("expected one line") };
    assert_eq!((&line["event"], &line["message"]), (&json!("panic"), &json!("two\nlines")));
    assert!(line["location"].as_str().unwrap().contains("tests.rs"));
    let written = fs::read_to_string(dir.path().join("logs/a.jsonl")).unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(&written));
    assert!(output.status.success() && output.stderr.is_empty());
}
