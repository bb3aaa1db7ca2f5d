//! Starts `cluster` in a scratch folder, waits for what it does, and leaves no process behind.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use spchain::{Cluster, ClusterBuilder};
use tempfile::TempDir;

use crate::permits::Permits;

/// Generous, for a loaded machine. No passing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// `CLUSTER_UNDER_TEST` may give the absolute path of another build, such as an installed one.
fn program() -> PathBuf {
    let built = env!("CARGO_BIN_EXE_cluster-under-test");
    std::env::var_os("CLUSTER_UNDER_TEST").map_or(built.into(), PathBuf::from)
}

/// An empty working folder. The run lives in its subfolder `run`.
pub struct Scratch {
    root: TempDir,
    commands: AtomicU32,
    _permits: Option<Permits>,
}

impl Scratch {
    /// For a test that starts a cluster. By default each would make blocks as if it had the machine to itself.
    pub fn new() -> Self {
        let scratch = Self::with(Some(Permits::one()));
        scratch.write("cluster.toml", "block_interval = \"250ms\"\n");
        scratch
    }

    /// For a test whose cluster is large, or whose outcome depends on members being on time.
    pub fn roomy() -> Self {
        Self::with(Some(Permits::several()))
    }

    /// For a test that starts none.
    pub fn light() -> Self {
        Self::with(None)
    }

    fn with(permits: Option<Permits>) -> Self {
        let root = tempfile::Builder::new().prefix("cluster-test-").tempdir().unwrap();
        Self { root, commands: AtomicU32::new(0), _permits: permits }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// Starts `cluster` with these words, split at spaces.
    pub fn spawn(&self, words: &str) -> Running {
        self.spawn_with(words, |_| {})
    }

    /// Like [`Self::spawn`]. `change` may lead the output elsewhere.
    pub fn spawn_with(&self, words: &str, change: impl FnOnce(&mut Command)) -> Running {
        self.spawn_from(Command::new(program()), words, change)
    }

    /// Like [`Self::spawn`], under this limit, as in `-n 256`.
    pub fn spawn_under(&self, limit: &str, words: &str) -> Running {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\"")]).arg(program());
        self.spawn_from(shell, words, |_| {})
    }

    fn spawn_from(
        &self,
        mut command: Command,
        words: &str,
        change: impl FnOnce(&mut Command),
    ) -> Running {
        let number = self.commands.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] = ["out", "err"].map(|end| self.path(&format!("{number}.{end}")));
        command
            // Each of the many short processes would clear several huge pages.
            .env("MIMALLOC_ALLOW_THP", "0")
            .args(words.split_whitespace())
            .current_dir(self.root.path())
            .stdin(Stdio::null())
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap());
        change(&mut command);
        Running { child: command.spawn().unwrap(), words: words.to_owned(), stdout, stderr }
    }

    /// Runs any command to its end.
    pub fn command(&self, words: &str) -> Finished {
        self.spawn(words).finish()
    }

    /// Runs a cluster in `run` to its end.
    pub fn run(&self, flags: &str) -> Finished {
        self.command(&format!("--dir run --json {flags}"))
    }

    /// Starts a cluster in `run`, and waits until its load has begun.
    pub fn start(&self, flags: &str) -> Running {
        let mut running = self.spawn(&format!("--dir run --json {flags}"));
        running.wait_for_text("all hosts are up");
        running
    }

    /// For a cluster in `run` whose hosts are threads of the test.
    pub fn builder(&self) -> ClusterBuilder {
        Cluster::builder().dir(self.path("run"))
    }

    /// With all that is in it.
    pub fn copy(&self, from: &str, to: &str) {
        let copied = Command::new("cp").arg("-a").args([self.path(from), self.path(to)]).status();
        assert!(copied.unwrap().success());
    }

    /// The entries of `hosts.json`.
    pub fn hosts(&self) -> Vec<Value> {
        let file: Value = serde_json::from_str(&self.read("run/hosts.json")).unwrap();
        file["hosts"].as_array().unwrap().clone()
    }

    /// Those of the hosts that run now.
    pub fn pids(&self) -> Vec<u32> {
        self.hosts().iter().filter_map(|host| Some(host["pid"].as_u64()? as u32)).collect()
    }

    /// The lines of `cluster export run WHAT`.
    pub fn export(&self, what: &str) -> Vec<Value> {
        json_lines(&self.command(&format!("export run {what}")).succeeded().stdout)
    }

    /// The log lines of one event so far, over all processes and in time order.
    pub fn events(&self, event: &str) -> Vec<Value> {
        json_lines(&self.command(&format!("logs run --event {event}")).succeeded().stdout)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.root.disable_cleanup(true);
            eprintln!("the test's files are kept in {}", self.root.path().display());
        }
    }
}

/// Killed when dropped, which takes its hosts with it.
pub struct Running {
    child: Child,
    words: String,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Running {
    pub fn stdout(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    pub fn signal(&self, which: Signal) {
        signal(self.child.id(), which);
    }

    /// Waits for this text on standard error.
    pub fn wait_for_text(&mut self, text: &str) {
        wait_until(text, || {
            let (has_ended, stderr) = (self.child.try_wait().unwrap().is_some(), self.stderr());
            assert!(stderr.contains(text) || !has_ended, "ended before `{text}`:\n{stderr}");
            stderr.contains(text)
        });
    }

    pub fn finish(mut self) -> Finished {
        let what = format!("the end of `cluster {}`", self.words);
        let status = wait_for(&what, || self.child.try_wait().unwrap());
        let (stdout, stderr) = (self.stdout(), self.stderr());
        Finished { code: status.code(), words: self.words.clone(), stdout, stderr }
    }

    /// Ends the load as Ctrl-C does.
    pub fn interrupt(self) -> Finished {
        self.signal(Signal::INT);
        self.finish()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    words: String,
}

impl Finished {
    #[track_caller]
    pub fn exited(self, code: i32) -> Self {
        let Self { words, stdout, stderr, .. } = &self;
        assert_eq!(self.code, Some(code), "`cluster {words}` said:\n{stderr}\n{stdout}");
        self
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        self.exited(0)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|error| panic!("{error}: {}", self.stdout))
    }

    /// The summary of a run that passed.
    #[track_caller]
    pub fn passed(self) -> Value {
        let summary = self.succeeded().json();
        assert_eq!(summary["verdict"], "pass", "{summary:#}");
        assert_eq!(summary["transfers"]["completed"], summary["transfers"]["accepted"]);
        summary
    }

    /// Asserts the exit status of bad input, and a message with this text.
    #[track_caller]
    pub fn refused(self, text: &str) {
        let Self { words, stdout, stderr, .. } = self.exited(2);
        assert!(stderr.contains(text), "`cluster {words}` did not say `{text}`:\n{stderr}");
        assert_eq!(stdout, "");
    }
}

/// The whole number at a path such as `transfers.completed`.
#[track_caller]
pub fn number(document: &Value, path: &str) -> u64 {
    let found = path.split('.').fold(document, |value, key| &value[key]);
    found.as_u64().unwrap_or_else(|| panic!("no number at {path}: {document:#}"))
}

pub fn json_lines(text: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
    text.lines().map(parse).collect()
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let began_at = Instant::now();
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        // A look that runs a command must leave the cores to the clusters.
        sleep(
            (4 * began_at.elapsed()).clamp(Duration::from_millis(50), Duration::from_millis(500)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Only for processes that this test started, or that its launcher did.
pub fn signal(pid: u32, which: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), which).unwrap();
}

/// The letter that `ps` shows: `T` for a paused process. `None` if it has ended, reaped or not.
pub fn process_state(pid: u32) -> Option<char> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next().filter(|state| !matches!(state, 'Z' | 'X'))
}
