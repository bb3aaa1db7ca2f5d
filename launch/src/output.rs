//! What the program prints. Nobody may be reading, so no work waits for standard error, and no
//! failed write changes a verdict.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use spchain_runtime::logging::Outlet;

const REDRAW: Duration = Duration::from_millis(250);
const PLAIN_LINE: Duration = Duration::from_secs(5);
/// Back to the first column, and clear the line.
const ERASE: &str = "\r\x1b[K";
/// A line that wrapped could not be erased.
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

struct Screen {
    shown_at: Option<Instant>,
    has_open_line: bool,
}

static SCREEN: Mutex<Screen> = Mutex::new(Screen { shown_at: None, has_open_line: false });

fn screen() -> MutexGuard<'static, Screen> {
    SCREEN.lock().unwrap_or_else(PoisonError::into_inner)
}

static STDERR: LazyLock<Option<Outlet>> = LazyLock::new(|| Outlet::new(io::stderr()).ok());

fn put(text: &str) {
    STDERR.iter().for_each(|stderr| _ = stderr.put(text));
}

/// Waits for a reader of standard error that is only slow.
pub(crate) fn flush() {
    STDERR.iter().for_each(Outlet::flush);
}

/// A command's result, on standard output.
pub(crate) fn print(text: impl Display) -> anyhow::Result<()> {
    flush();
    Ok(writeln!(io::stdout(), "{}", text.to_string().trim_end())?)
}

/// The result of a check. The status tells its verdict also when nobody reads the text.
pub(crate) fn print_verdict(text: impl Display, has_passed: bool) -> ExitCode {
    if let Some(error) = print(text).err().filter(|error| !is_closed_pipe(error)) {
        say(format_args!("warning: cannot write to standard output: {error}"));
    }
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Whoever read the output has had enough, as `head` does. An error that was given context is about
/// some other pipe or socket.
pub(crate) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// A line that stays.
pub(crate) fn say(line: impl Display) {
    let mut screen = screen();
    let erase = if std::mem::take(&mut screen.has_open_line) { ERASE } else { "" };
    put(&format!("{erase}{line}\n"));
}

/// A line that stays, about this moment of the run.
pub(crate) fn say_at(now: Duration, line: impl Display) {
    say(format_args!("{:>4}s  {line}", now.as_secs()));
}

/// The run's state: redrawn in place on a terminal, and elsewhere a plain line now and then.
pub(crate) fn show(line: impl FnOnce() -> String) {
    let mut screen = screen();
    let waited = screen.shown_at.get_or_insert_with(Instant::now).elapsed();
    if waited < REDRAW {
        return;
    }
    if io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb") {
        put(&format!("{ERASE}{WRAP_OFF}{}{WRAP_ON}", line()));
        *screen = Screen { shown_at: Some(Instant::now()), has_open_line: true };
    } else if waited >= PLAIN_LINE {
        put(&format!("{}\n", line()));
        screen.shown_at = Some(Instant::now());
    }
}

/// A value as one line of text. A list or an object stays JSON.
pub(crate) fn cell(value: &serde_json::Value) -> String {
    match value {
        serde_json::Value::Null => String::new(),
        serde_json::Value::String(text) => crate::input::escape_controls(text),
        other => other.to_string(),
    }
}

/// A spreadsheet must not take a user's value for a formula, whichever separator it assumes.
pub(crate) fn csv_cell(value: &serde_json::Value) -> String {
    let text = cell(value).replace(';', ",");
    if text.starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text }
}
