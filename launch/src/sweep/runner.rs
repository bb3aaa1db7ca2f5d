//! Makes one run of a study as a child process, unless its folder holds that very run already.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spchain_proto::Hash;

use super::inputs::{InputReader, Inputs, OWN_BUILD};
use super::{layers, mode};
use crate::client::NoProgress;
use crate::folder::{self, RunFolder, SUMMARY};
use crate::input::escape_controls;
use crate::output::say;
use crate::run::Control;

/// In the environment of a run that must end with the command that started it.
pub(crate) const SUPERVISED: &str = "SPCHAIN_SUPERVISED";
/// In the folder of a run that came to its own end.
const RECORD: &str = "inputs.json";
const TICK: Duration = Duration::from_millis(10);

#[derive(Serialize, Deserialize)]
struct Record {
    inputs: Inputs,
    /// Of `summary.json`, which a resume by hand replaces.
    summary: Hash,
}

/// A run that is yet to be made or found.
#[derive(PartialEq)]
pub(super) struct Planned {
    flags: Vec<String>,
    is_live: bool,
    inputs: Inputs,
}

impl Planned {
    pub(super) fn new(flags: Vec<String>, is_live: bool, reader: &mut InputReader) -> Result<Self> {
        let inputs = reader.read(&layers(&flags)?, mode(is_live))?;
        Ok(Self { flags, is_live, inputs })
    }

    fn command(&self) -> Vec<&str> {
        let flags = self.flags.iter().map(String::as_str);
        (!self.is_live).then_some("sim").into_iter().chain(flags).collect()
    }

    /// How the names of all folders with this command line begin.
    fn family(&self) -> String {
        format!("run-{}", &blake3::hash(self.command().join("\0").as_bytes()).to_hex()[..12])
    }

    /// Other inputs get another folder, so that no result is lost.
    fn name(&self) -> String {
        let inputs = Hash::of("sweep/inputs", &self.inputs);
        format!("{}-{}", self.family(), hex::encode(&inputs.0[..4]))
    }

    /// Figures of two states of a file do not belong in one table.
    pub(super) fn require_unchanged(&self, reader: &mut InputReader) -> Result<()> {
        let now = layers(&self.flags).and_then(|layers| reader.read(&layers, mode(self.is_live)));
        let changed = now.context("the inputs changed between the runs")?.differences(&self.inputs);
        ensure!(
            changed.is_empty(),
            "the {changed} changed between the runs; give the command again"
        );
        Ok(())
    }
}

pub(super) struct Runner {
    pub(super) folder: RunFolder,
    pub(super) reader: InputReader,
    control: Control,
}

impl Runner {
    pub(super) fn new(out: Option<&Path>, reader: InputReader) -> Result<Self> {
        let folder = RunFolder::claim(out)?;
        for file in folder.damaged() {
            say(format_args!("note      {} {}", file.path.display(), file.reason));
        }
        Ok(Self { folder, reader, control: Control::start()? })
    }

    /// Gives the name of the run's folder, and its summary. `title` is as in `run 1 of 4`.
    pub(super) fn measure(&mut self, title: &str, run: &Planned) -> Result<(String, Value)> {
        if self.control.interrupts() > 0 {
            return Err(self.stopped(&format!("interrupted before {title}")));
        }
        say(format_args!("{title}: cluster {}", escape_controls(&run.command().join(" "))));
        run.require_unchanged(&mut self.reader)?;
        let name = run.name();
        let dir = RunFolder::from(self.folder.join(&name));
        if !dir.exists() {
            self.tell_of_others(run);
        } else if let Err(cause) = require_reusable(&dir, run) {
            say(format_args!("again     {cause:#}"));
            // What is left would be resumed, and is no clean measurement.
            let _claim = RunFolder::claim(Some(&dir))?;
            fs::remove_dir_all(dir.path())
                .with_context(|| format!("cannot remove {}", dir.display()))?;
        } else {
            say(format_args!("reused    {name}: the settings, files and program are the same"));
            return Ok((name, folder::read_json(&dir.join(SUMMARY))?));
        }

        let status = self.await_child(run, &dir)?;
        if !dir.has(SUMMARY) {
            let ending = format!("the run in {} ended with {status}", dir.display());
            let is_cut_short = status.signal().is_some() || self.control.interrupts() > 0;
            bail!(if is_cut_short { self.stopped(&ending) } else { anyhow::anyhow!(ending) });
        }
        let summary: Value = folder::read_json(&dir.join(SUMMARY))?;
        if let Some(cause) = summary["cut_short"].as_str() {
            return Err(
                self.stopped(&format!("the run in {} was cut short: {cause}", dir.display()))
            );
        }
        run.require_unchanged(&mut self.reader)?;
        dir.write_json(RECORD, &Record { inputs: run.inputs, summary: summary_hash(&dir)? })?;
        Ok((name, summary))
    }

    /// The child stays in this process group, so that Ctrl-Z stops it too. It may thus get a signal
    /// twice, which only shortens the drain of a run that does not count.
    fn await_child(&self, run: &Planned, dir: &Path) -> Result<ExitStatus> {
        let spawned = Command::new(OWN_BUILD)
            .arg0("cluster")
            .args(run.command())
            .arg("--dir")
            .arg(dir)
            .env(SUPERVISED, "1")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn();
        let (mut child, mut passed_on) = (spawned.context("cannot start the run")?, 0);
        // `wait` would close the pipe, and so end the child.
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            if self.control.interrupts() > passed_on {
                passed_on += 1;
                let _ = kill_process(Pid::from_child(&child), Signal::TERM);
            }
            thread::sleep(TICK);
        }
    }

    fn stopped(&self, cause: &str) -> anyhow::Error {
        let out = self.folder.display();
        NoProgress(format!("{cause}. The same command with --out {out} goes on from there")).into()
    }

    /// Says why the latest run with this command line is not reused, if there is one.
    fn tell_of_others(&self, run: &Planned) {
        let (entries, family) = (self.folder.read_dir().into_iter().flatten(), run.family());
        let others =
            entries.flatten().filter(|it| it.file_name().to_string_lossy().starts_with(&family));
        let Some(latest) = others.max_by_key(|it| it.metadata().and_then(|it| it.modified()).ok())
        else {
            return;
        };
        let cause = match folder::read_json::<Record>(&latest.path().join(RECORD)) {
            Ok(record) => format!("the {} changed since", record.inputs.differences(&run.inputs)),
            Err(_) => "the inputs are not on record for".to_owned(),
        };
        say(format_args!("again     {cause} {}", latest.file_name().display()));
    }
}

fn summary_hash(dir: &RunFolder) -> Result<Hash> {
    let hash = folder::hash_file(&dir.join(SUMMARY));
    Ok(Hash(hash.with_context(|| format!("cannot read {}", dir.join(SUMMARY).display()))?.into()))
}

fn require_reusable(dir: &RunFolder, run: &Planned) -> Result<()> {
    if let Some(file) = dir.damaged().first() {
        bail!("{} {}", file.path.display(), file.reason);
    }
    ensure!(dir.has(RECORD), "the run in {} did not come to its own end", dir.display());
    let Record { inputs, summary } = folder::read_json(&dir.join(RECORD))?;
    let is_same = inputs == run.inputs && summary == summary_hash(dir)?;
    ensure!(is_same, "{} holds another run than its {RECORD} says", dir.display());
    Ok(())
}
