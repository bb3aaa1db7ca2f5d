//! Logs as one flat JSON object a line.
//!
//! Call sites write `tracing::info!(event = "block_final", node = 3)`. Each line has `timestamp`, `level` and `event`,
//! then the fields of the event and of the spans around it. A line that cannot be written is dropped and counted.

mod file;
mod line;
mod outlet;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use serde_json::{Map, Value};
pub use tracing::Level;
use tracing_subscriber::layer::SubscriberExt;

use file::RotatingFile;
use line::JsonLines;
pub use outlet::Outlet;

#[derive(Clone, Debug)]
pub struct LogConfig {
    pub level: Level,
    /// Written as `host` on every line that does not name one itself.
    pub host: Option<u32>,
    pub stdout: bool,
    pub file: Option<LogFile>,
    /// Whether a panic, which is always logged, also prints Rust's usual text on standard error.
    pub panics_to_stderr: bool,
}

impl Default for LogConfig {
    fn default() -> Self {
        LogConfig {
            level: Level::INFO,
            host: None,
            stdout: false,
            file: None,
            panics_to_stderr: false,
        }
    }
}

/// `DIR/logs/NAME.jsonl`, which one process at a time may write. `NAME.1.jsonl` is the newest rotated file.
#[derive(Clone, Debug)]
pub struct LogFile {
    /// The run's folder, not its `logs` folder.
    pub dir: PathBuf,
    pub name: String,
    pub rotate_at_bytes: u64,
    /// How many rotated files are kept beside the current one.
    pub keep: usize,
}

impl LogFile {
    /// Takes at most 160 MiB.
    pub fn new(dir: impl Into<PathBuf>, name: impl Into<String>) -> Self {
        LogFile { dir: dir.into(), name: name.into(), rotate_at_bytes: 32 << 20, keep: 4 }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("cannot open the log {}: {source}", path.display())]
    Open { path: PathBuf, source: io::Error },
    #[error("logging is already set up")]
    AlreadySet,
}

static FAILED_WRITES: AtomicU64 = AtomicU64::new(0);

/// How many lines this process could not write.
pub fn failed_writes() -> u64 {
    FAILED_WRITES.load(Ordering::Relaxed)
}

static STDOUT: OnceLock<Option<Outlet>> = OnceLock::new();

/// Call it before the process ends, for the lines that wait for a slow reader of standard output.
pub fn flush() {
    STDOUT.get().into_iter().flatten().for_each(Outlet::flush);
}

/// Sets up the process's logging and its panic hook.
pub fn init(config: LogConfig) -> Result<(), LogError> {
    let sink = Arc::new(Sink::open(&config)?);
    tracing::subscriber::set_global_default(subscriber(config.level, sink.clone()))
        .map_err(|_| LogError::AlreadySet)?;
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // Straight to the sink, because tracing may be what panicked.
        sink.write(Level::ERROR, line::panic_fields(panic));
        if config.panics_to_stderr {
            usual_hook(panic);
        }
    }));
    Ok(())
}

fn subscriber(level: Level, sink: Arc<Sink>) -> impl tracing::Subscriber + Send + Sync {
    tracing_subscriber::registry().with(JsonLines { level, sink })
}

struct Sink {
    host: Option<u32>,
    outputs: Mutex<Outputs>,
}

struct Outputs {
    stdout: Option<&'static Outlet>,
    file: Option<RotatingFile>,
    /// Since the last line that was written.
    dropped: u64,
}

impl Sink {
    fn open(config: &LogConfig) -> Result<Sink, LogError> {
        let file = config.file.clone().map(RotatingFile::open).transpose()?;
        let stdout = config.stdout.then(|| STDOUT.get_or_init(|| Outlet::new(io::stdout()).ok()));
        let outputs = Outputs { stdout: stdout.and_then(Option::as_ref), file, dropped: 0 };
        Ok(Sink { host: config.host, outputs: Mutex::new(outputs) })
    }

    fn write(&self, level: Level, fields: Map<String, Value>) {
        // The time is read under the lock, so that a file's lines are in time order and can be merged with others.
        let mut outputs = self.outputs.lock().unwrap_or_else(PoisonError::into_inner);
        let now = std::time::SystemTime::now();
        if !outputs.put(&line::render(now, level, self.host, fields)) {
            outputs.dropped += 1;
            FAILED_WRITES.fetch_add(1, Ordering::Relaxed);
        } else if outputs.dropped > 0 {
            let (event, count) = ("log_lines_dropped".into(), outputs.dropped.into());
            let fields = Map::from_iter([("event".into(), event), ("count".into(), count)]);
            if outputs.put(&line::render(now, Level::WARN, self.host, fields)) {
                outputs.dropped = 0;
            }
        }
    }
}

impl Outputs {
    fn put(&mut self, line: &str) -> bool {
        let printed = self.stdout.is_none_or(|stdout| stdout.put(line));
        self.file.as_mut().is_none_or(|file| file.append(line.as_bytes()).is_ok()) && printed
    }
}
