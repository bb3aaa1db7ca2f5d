//! A run's folder: the names and formats of its files. A deployment's operator folder has some of
//! the same.

mod damage;
mod digest;
mod file;
pub(crate) mod operator;
mod operator_key;
mod run_file;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use spchain_proto::{Address, Genesis, Hash, HostId, NodeId};
use spchain_runtime::anchor::{self, Lock};
use spchain_runtime::live::{Bundle, Started};
use sysinfo::{Pid, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System};

pub(crate) use damage::{Damage, check, require_sound};
pub(crate) use digest::{add_digest, hash_file, remove_digest};
pub(crate) use file::*;
pub(crate) use operator_key::OperatorKey;
pub(crate) use run_file::RunFile;

const RUNS: &str = "runs";
pub(crate) const RUN: &str = "run.json";
const RUN_SPARE: &str = "run.spare.json";
pub(crate) const GENESIS: &str = "genesis.json";
pub(crate) const TOKEN: &str = "token";
pub(crate) const OPERATOR_KEY: &str = "operator.key";
pub(crate) const LABELS: &str = "labels.csv";
pub(crate) const NAMES: &str = "names.json";
pub(crate) const SCENARIO: &str = "scenario.toml";
pub(crate) const HOST_LIST: &str = "hosts.json";
pub(crate) const HOSTS: &str = "hosts";
pub(crate) const SUMMARY: &str = "summary.json";
pub(crate) const REPORT: &str = "report.html";
pub(crate) const SERIES: &str = "series.csv";
pub(crate) const SETTINGS: &str = "settings.json";
pub(crate) const RESULTS: [&str; 4] = [SUMMARY, REPORT, SERIES, SETTINGS];
/// The folder in which a simulation records its chain.
pub(crate) const CHAIN: &str = "chain";
/// An empty file beside stores that were fetched from running hosts.
pub(crate) const FETCHED: &str = "fetched";
// In a host's home.
pub(crate) const BUNDLE: &str = "bundle.json";
pub(crate) const STORE: &str = "store";

/// `hosts.json`, by which commands and scripts find a running cluster.
#[derive(Serialize, Deserialize)]
pub(crate) struct HostsFile {
    pub hosts: Vec<HostEntry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HostEntry {
    pub id: HostId,
    /// Absent while the host is down, and for a host on another machine.
    #[serde(default)]
    pub pid: Option<u32>,
    /// A base URL.
    pub api: String,
    pub nodes: Vec<NodeId>,
}

impl HostEntry {
    pub(crate) fn of(bundle: &Bundle, address: impl std::fmt::Display) -> Self {
        let nodes = bundle.nodes.iter().map(|node| node.id).collect();
        Self { id: bundle.id, pid: None, api: format!("http://{address}"), nodes }
    }

    pub(crate) fn is_alive(&self) -> bool {
        let Some(pid) = self.pid.map(Pid::from_u32) else { return false };
        let (mut system, only_status) =
            (System::new(), ProcessRefreshKind::nothing().without_tasks());
        system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), true, only_status);
        // In a container nobody may reap a host whose launcher is gone.
        system.process(pid).is_some_and(|process| process.status() != ProcessStatus::Zombie)
    }
}

#[derive(Clone)]
pub(crate) struct RunFolder {
    path: PathBuf,
    claim: Option<Arc<Lock>>,
}

/// A folder that may be in use, or absent.
impl<P: Into<PathBuf>> From<P> for RunFolder {
    fn from(path: P) -> Self {
        Self { path: path.into(), claim: None }
    }
}

impl Deref for RunFolder {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl RunFolder {
    /// Takes `dir`, making it if need be, or else a new folder under `runs/`. No other run uses it
    /// while this value or a clone lives.
    pub(crate) fn claim(dir: Option<&Path>) -> Result<Self> {
        let path = dir.map_or_else(|| fresh(Path::new(RUNS)), |dir| Ok(dir.to_owned()))?;
        let name = path.display();
        let lock = fs::create_dir_all(&path)
            .and_then(|()| File::open(&path).map(Lock))
            .with_context(|| format!("cannot use {name} as the run's folder"))?;
        match lock.take(true, anchor::A_LOOK) {
            Ok(()) => Ok(Self { path, claim: Some(lock.into()) }),
            Err(TryLockError::WouldBlock) => {
                bail!("{name} is in use by a running cluster; stop it, or give another --dir")
            }
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {name}")),
        }
    }

    /// Takes a new folder under this one's `runs/`.
    pub(crate) fn claim_new(&self) -> Result<Self> {
        Self::claim(Some(&fresh(&self.join(RUNS))?))
    }

    pub(crate) fn is_in_use(&self) -> bool {
        File::open(&self.path)
            .is_ok_and(|it| matches!(it.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Whether the host that `hosts.json` lists runs from this very folder. A copy of the folder has
    /// the same keys and ports.
    pub(crate) fn runs(&self, host: &HostEntry) -> bool {
        Self::from(self.home(host.id)).is_in_use() || (self.is_in_use() && host.is_alive())
    }

    /// Fails if the folder that was claimed is no longer at its path, where another run may be now.
    pub(crate) fn require_own(&self) -> Result<()> {
        let is_gone = self.claim.as_ref().is_some_and(|held| anchor::is_gone(&held.0, &self.path));
        ensure!(!is_gone, "the run's folder {} was deleted or moved", self.display());
        Ok(())
    }

    /// Like [`Self::require_own`], for a folder that has been filled. It also fails if that was emptied.
    pub(crate) fn require_run(&self) -> Result<()> {
        self.require_own()?;
        let is_there = self.has(RUN) || self.has(GENESIS);
        ensure!(is_there, "the files of the run in {} were deleted", self.display());
        Ok(())
    }

    pub(crate) fn refuse_simulated(&self) -> Result<()> {
        let name = self.display();
        ensure!(
            !is_simulated(self),
            "{name} is a simulated run, which has no hosts and no stores. It was checked as it ran, \
             and its {SUMMARY} has the verdict. `cluster dashboard {name}` shows its blocks, and \
             `cluster export {name} accounts` its balances"
        );
        Ok(())
    }

    /// The stores' own locks do not tell while the launcher is restarting all hosts.
    pub(crate) fn refuse_running(&self) -> Result<()> {
        ensure!(!self.is_in_use(), "the cluster in {} is running: stop it first", self.display());
        Ok(())
    }

    /// A host holds its store alone, and readers share it.
    pub(crate) fn refuse_readers(&self) -> Result<()> {
        let is_read = |host: &HostId| {
            File::open(self.home(*host).join(STORE)).map(Lock).is_ok_and(|store| {
                store.take(true, anchor::A_LOOK).is_err()
                    && store.0.try_lock_shared().is_ok()
                    && store.0.try_lock().is_err()
            })
        };
        ensure!(
            !self.hosts_with(STORE).first().is_some_and(is_read),
            "`cluster dashboard`, an audit or an export is reading the stores in {}; end it first",
            self.display()
        );
        Ok(())
    }

    pub(crate) fn is_blank(&self) -> bool {
        !self.exists() || self.read_dir().is_ok_and(|mut entries| entries.next().is_none())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.join(name).exists()
    }

    /// Whether a file is a secret follows from its name.
    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let is_secret = [RUN, RUN_SPARE, TOKEN, OPERATOR_KEY].contains(&name);
        let access = if is_secret { Access::Secret } else { Access::Shared };
        self.require_own()?;
        write_with_digest(&self.join(name), bytes.as_ref(), access)
    }

    pub(crate) fn write_json(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.write(name, json_bytes(value))
    }

    pub(crate) fn genesis(&self) -> Result<Genesis> {
        read_genesis(&self.join(GENESIS))
    }

    pub(crate) fn token(&self) -> Result<String> {
        let path = self.join(TOKEN);
        check(&path)?;
        let text = fs::read_to_string(&path);
        let text = text.with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!text.trim().is_empty(), Damage::new(&path, "it holds no token"));
        Ok(text.trim().to_owned())
    }

    /// The trace's address for each stand-in. Empty if the run replayed no trace.
    pub(crate) fn labels(&self) -> Result<HashMap<Address, String>> {
        let path = self.join(LABELS);
        if !path.exists() {
            return Ok(HashMap::new());
        }
        check(&path)?;
        let text = crate::input::open(&path).and_then(|file| Ok(std::io::read_to_string(file)?));
        let text = text.with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(text.ends_with('\n'), Damage::new(&path, "its last line has no end"));
        let rows = csv::Reader::from_reader(text.as_bytes()).into_deserialize();
        Ok(rows.collect::<Result<_, _>>().map_err(|cause| Damage::new(&path, cause))?)
    }

    /// Like [`Self::labels`], with the name where the trace has one in place of an address.
    pub(crate) fn named_labels(&self) -> Result<HashMap<Address, String>> {
        let mut labels = self.labels()?;
        if self.has(NAMES) {
            let mut names: HashMap<Address, String> = read_json(&self.join(NAMES))?;
            for label in labels.values_mut() {
                if let Some(name) = label.parse().ok().and_then(|address| names.remove(&address)) {
                    *label = name;
                }
            }
        }
        Ok(labels)
    }

    /// At least one.
    pub(crate) fn hosts(&self) -> Result<Vec<HostEntry>> {
        let (name, path) = (self.display(), self.join(HOST_LIST));
        ensure!(self.is_dir(), "{name}: no such folder");
        ensure!(path.exists(), "{name} is not a live run's folder: it has no {HOST_LIST}");
        let HostsFile { hosts } = read_json(&path)?;
        ensure!(!hosts.is_empty(), "{} lists no host", path.display());
        Ok(hosts)
    }

    pub(crate) fn write_hosts(&self, hosts: Vec<HostEntry>) -> Result<()> {
        self.write_json(HOST_LIST, &HostsFile { hosts })
    }

    pub(crate) fn home(&self, host: HostId) -> PathBuf {
        self.join(HOSTS).join(host.to_string())
    }

    /// In any order, and also those that are stray.
    pub(crate) fn homes(&self) -> impl Iterator<Item = HostId> + use<> {
        let entries = fs::read_dir(self.join(HOSTS)).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(HostId))
    }

    /// The hosts whose home has this file, in order.
    pub(crate) fn hosts_with(&self, name: &str) -> Vec<HostId> {
        self.other_hosts_with(name, |_| false)
    }

    pub(crate) fn other_hosts_with(
        &self,
        name: &str,
        is_known: impl Fn(HostId) -> bool,
    ) -> Vec<HostId> {
        let mut ids: BTreeSet<_> =
            self.homes().filter(|id| self.home(*id).join(name).exists()).collect();
        ids.retain(|id| !is_known(*id) && !self.is_stray(*id, name));
        Vec::from_iter(ids)
    }

    /// Whether a host's file is from a copy of another's home, or from a larger cluster.
    fn is_stray(&self, id: HostId, name: &str) -> bool {
        #[derive(Deserialize)]
        struct Named {
            id: HostId,
            /// A host that joined has those that admit it.
            #[serde(default)]
            decisions: Vec<IgnoredAny>,
        }
        let processes = self.run_file().ok().and_then(|run| run.settings.processes);
        let (is_late, bundle) =
            (processes.is_some_and(|all| id.0 >= all), self.home(id).join(BUNDLE));
        match parse_json::<Named>(&bundle) {
            Ok(named) if is_late => named.id != id || named.decisions.is_empty(),
            Ok(named) => named.id != id && name == BUNDLE,
            Err(_) => is_late && name == STORE && !bundle.exists(),
        }
    }

    pub(crate) fn bundle(&self, host: HostId) -> Result<Bundle> {
        read_json(&self.home(host).join(BUNDLE))
    }

    pub(crate) fn stored_chain(&self, host: HostId) -> Option<Hash> {
        #[derive(Deserialize)]
        struct Format {
            chain: Hash,
        }
        let format = read_json(&self.home(host).join(STORE).join("format.json"));
        format.ok().map(|Format { chain }| chain)
    }

    /// Whatever is in a host's home is for its owner only. The file gets a digest, so it must not
    /// be one that the host writes too.
    pub(crate) fn write_home(&self, host: HostId, name: &str, bytes: &[u8]) -> Result<()> {
        write_with_digest(&self.make_home(host)?.join(name), bytes, Access::Secret)
    }

    /// For a host whose home was deleted. The mark tells it so, also if no peer remembers it.
    pub(crate) fn mark_as_started(&self, host: HostId) -> Result<()> {
        write(&self.make_home(host)?.join(Started::FILE), b"", Access::Secret)
    }

    fn make_home(&self, host: HostId) -> Result<PathBuf> {
        self.require_own()?;
        let home = self.home(host);
        fs::create_dir_all(&home).with_context(|| format!("cannot make {}", home.display()))?;
        Ok(home)
    }

    /// Renames `summary.json` and its like to `summary.1.json`, with the first number that is free.
    pub(crate) fn set_aside(&self, names: &[&str]) -> Result<()> {
        let numbered =
            |name: &str, number: u32| self.join(name.replacen('.', &format!(".{number}."), 1));
        let is_free = |number: &u32| names.iter().all(|name| !numbered(name, *number).exists());
        let number = (1..u32::MAX).find(is_free).unwrap_or(0);
        for name in names.iter().filter(|name| self.has(name)) {
            digest::rename(&self.join(name), &numbered(name, number))
                .with_context(|| format!("cannot set {name} aside in {}", self.display()))?;
        }
        Ok(())
    }
}

pub(crate) fn is_simulated(dir: &Path) -> bool {
    dir.join(CHAIN).exists() && !dir.join(GENESIS).exists()
}

/// Makes `runs/DATE-TIME`, with a number after it if another run was as quick.
fn fresh(runs: &Path) -> Result<PathBuf> {
    let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let stamp = now.replace(['-', ':', 'Z'], "").replace('T', "-");
    let advice = || {
        let advice = if runs == RUNS { "; give --dir" } else { "" };
        format!("cannot make a folder under {}/{advice}", runs.display())
    };
    fs::create_dir_all(runs).with_context(advice)?;
    let mut path = runs.join(&stamp);
    for number in 2.. {
        match fs::create_dir(&path) {
            Ok(()) => break,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                path.set_file_name(format!("{stamp}-{number}"));
            }
            Err(error) => return Err(error).with_context(advice),
        }
    }
    Ok(path)
}
