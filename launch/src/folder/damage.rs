//! Files that are not what was written: finding them, and telling the way out.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Result;
use serde::de::IgnoredAny;
use spchain_runtime::locking::lock;

use super::digest::{self, Finding};
use super::{
    BUNDLE, CHAIN, FETCHED, GENESIS, HOST_LIST, HOSTS, LABELS, NAMES, OPERATOR_KEY, RUN, RUN_SPARE,
    RunFolder, SCENARIO, SETTINGS, SUMMARY, TOKEN, parse_json,
};
use crate::output::say;

/// Without a digest, these still show damage that leaves no JSON.
const JSON_FILES: [&str; 7] = [RUN, RUN_SPARE, HOST_LIST, NAMES, SUMMARY, SETTINGS, BUNDLE];
const MISMATCH: &str = "it does not match its digest";

/// As text, it is a sentence with the way out.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Damage {
    pub(crate) path: PathBuf,
    /// As in `is empty`.
    pub(crate) reason: String,
}

impl Damage {
    pub(crate) fn new(path: &Path, cause: impl Display) -> Self {
        let reason = match fs::metadata(path).is_ok_and(|file| file.len() == 0) {
            true => "is empty".to_owned(),
            false => format!("is cut short or damaged ({cause})"),
        };
        Self { path: path.into(), reason }
    }

    /// The sentence for a file that was written again.
    pub(crate) fn as_mended(&self) -> String {
        format!("{} {}, and was mended", self.path.display(), self.reason.replacen("is", "was", 1))
    }

    fn way_out(&self) -> &'static str {
        let path = &self.path;
        match name(path) {
            _ if self.is_digest() => "delete it, which leaves its file unchecked",
            GENESIS | HOST_LIST | TOKEN | LABELS | NAMES if is_beside(path, RUN) => {
                "resume the run, which makes it again"
            }
            BUNDLE if path.ancestors().nth(2).is_some_and(|hosts| is_beside(hosts, RUN)) => {
                "resume the run, which makes it again; that of a host that joined later must come \
                 from a copy, or be deleted to go on without that host"
            }
            RUN | RUN_SPARE
                if path.parent().is_some_and(|dir| RunFolder::from(dir).run_file().is_ok()) =>
            {
                "resume the run, which makes it again"
            }
            RUN | RUN_SPARE => {
                "restore it from a copy, or start anew with another --dir; `cluster audit` and \
                 `cluster export` work without it"
            }
            GENESIS => "copy it again from the deployment's folder, or from another host",
            TOKEN => "the token is wrong until you restore it from a copy",
            OPERATOR_KEY => "no node can join until you restore it from a copy",
            _ if is_beside(path, SETTINGS) => "restore it from a copy, or delete it",
            _ => "restore it from a copy",
        }
    }

    fn is_digest(&self) -> bool {
        self.path.extension().is_some_and(|it| it == digest::EXTENSION)
    }

    /// Writes a damaged digest again, and leaves any other file alone.
    pub(crate) fn renew_digest(&self) -> Result<()> {
        if self.is_digest() { digest::add_digest(&self.path.with_extension("")) } else { Ok(()) }
    }
}

impl Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}; {}", self.path.display(), self.reason, self.way_out())?;
        if self.reason.contains(MISMATCH) {
            let digest = digest::path_of(&self.path);
            write!(formatter, ". If you edited it, delete {}", digest.display())?;
        }
        Ok(())
    }
}

impl std::error::Error for Damage {}

fn name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fn is_beside(path: &Path, other: &str) -> bool {
    path.with_file_name(other).exists()
}

/// Fails if the file differs from its digest.
pub(crate) fn require_sound(path: &Path) -> Result<(), Damage> {
    match digest::examine(path) {
        Finding::DamagedFile => Err(Damage::new(path, MISMATCH)),
        _ => Ok(()),
    }
}

/// Like [`require_sound`], but a file that users edit gets one warning. Hosts check the keys and
/// the chain id in those against each other.
pub(crate) fn check(path: &Path) -> Result<(), Damage> {
    static WARNED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    let Err(damage) = require_sound(path) else { return Ok(()) };
    let may_be_edited = match name(path) {
        GENESIS => !is_beside(path, RUN) && !is_beside(path, FETCHED),
        name => [HOST_LIST, BUNDLE, SCENARIO].contains(&name),
    };
    if may_be_edited && lock(&WARNED).insert(path.into()) {
        say(format_args!("warning: {damage}"));
    }
    if may_be_edited { Ok(()) } else { Err(damage) }
}

impl RunFolder {
    /// Those of its files outside the stores that are not what was written. It changes nothing.
    pub(crate) fn damaged(&self) -> Vec<Damage> {
        let list = |dir: PathBuf| {
            let entries = fs::read_dir(dir).into_iter().flatten().flatten();
            BTreeSet::from_iter(entries.map(|entry| entry.path()))
        };
        let folders = [self.path().into(), self.join(CHAIN)].into_iter();
        let files = folders.chain(list(self.join(HOSTS))).flat_map(list);
        let damage = |path: PathBuf| match digest::examine(&path) {
            Finding::DamagedFile => Some(Damage::new(&path, MISMATCH)),
            Finding::DamagedDigest => {
                Some(Damage::new(&digest::path_of(&path), "its two lines are not one digest"))
            }
            Finding::Unchecked if JSON_FILES.contains(&name(&path)) => {
                parse_json::<IgnoredAny>(&path).err()?.downcast().ok()
            }
            Finding::Unchecked | Finding::Sound => None,
        };
        files.filter_map(damage).collect()
    }
}
