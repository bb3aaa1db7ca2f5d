//! The sources of settings laid over each other, remembering where each value was written.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use spchain_traces::{Began, Paths, Reading};

use super::{Config, Settings};
use crate::folder::RunFolder;
use crate::input::{self, escape_controls, excerpt, nearest};
use crate::settings::places::Regions;

const DEFAULT_FILE: &str = "cluster.toml";
/// What a resumed run may be given anew.
const CHANGEABLE: [&str; 8] = [
    "latency",
    "bandwidth",
    "regions",
    "bandwidth_classes",
    "store_budget_mb",
    "ledger_memory_mb",
    "port",
    "cors",
];

#[derive(Clone, Debug)]
struct Origin {
    /// As in `--nodes` or `cluster.toml:7`.
    place: String,
    /// False for a `cluster.toml` that merely lies in the working folder.
    was_asked_for: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Layers {
    pub(super) settings: Settings,
    pub(super) began: Began,
    origins: BTreeMap<&'static str, Origin>,
}

impl Layers {
    /// The config file, the flags over it, and each `--set` over those.
    pub(crate) fn read(
        file: Option<&Path>,
        flags: Settings,
        assignments: &[String],
    ) -> Result<Self> {
        let mut layers = Self::default();
        match file {
            Some(path) => layers.add_file(path, true)?,
            None if Path::new(DEFAULT_FILE).exists() => {
                layers.add_file(Path::new(DEFAULT_FILE), false)?;
            }
            None => {}
        }
        layers.add_flags(flags)?;
        assignments.iter().try_for_each(|assignment| layers.set(assignment))?;
        Ok(layers)
    }

    /// Reads no config file.
    pub(crate) fn flags_over(settings: Settings, flags: Settings) -> Result<Self> {
        let mut layers = Self { settings, ..Self::default() };
        layers.add_flags(flags).map(|()| layers)
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn set_size(&mut self, nodes: u32, processes: u32) {
        (self.settings.nodes, self.settings.processes) = (Some(nodes), Some(processes));
    }

    /// Whether a flag, or a file that a flag names, sets this key.
    pub(crate) fn given(&self, key: &str) -> bool {
        self.origins.get(key).is_some_and(|origin| origin.was_asked_for)
    }

    /// Lays `key=value` over all else. The value is TOML, and text needs no quotes.
    pub(crate) fn set(&mut self, assignment: &str) -> Result<()> {
        let place = format!("--set {}", escape_controls(assignment));
        let (word, value) = assignment
            .split_once('=')
            .with_context(|| format!("{place}: write KEY=VALUE, as in block_interval=500ms"))?;
        let key = word.trim().to_lowercase().replace('-', "_");
        if !Settings::KEYS.contains(&key.as_str()) {
            let advice = match nearest(&key, Settings::KEYS) {
                Some(guess) => format!("did you mean `{guess}`?"),
                None => format!("the keys: {}", Settings::KEYS.join(", ")),
            };
            bail!("{place}: unknown key {}; {advice}", excerpt(word));
        }
        let value = value.trim();
        let is_toml = value.parse::<toml::Value>().is_ok();
        let value = if is_toml { value.to_owned() } else { toml::Value::from(value).to_string() };
        let settings = toml::from_str(&format!("{key} = {value}"))
            .map_err(|error| anyhow!("{place}: {}", escape_controls(error.message())))?;
        self.add(settings, true, |_| place.clone())
    }

    /// Paths in the file count from its own folder.
    pub(super) fn add_file(&mut self, path: &Path, was_asked_for: bool) -> Result<()> {
        let (mut settings, line_of) = input::load_toml::<Settings>(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        settings.trace = settings.trace.map(|trace| trace.map(|path| folder.join(path)));
        let from_folder = |word: PathBuf| {
            let is_name = word.extension().is_none() && !folder.join(&word).exists();
            if is_name { word } else { folder.join(word) }
        };
        settings.scenario = settings.scenario.map(from_folder);
        if let Some(Regions::Named(word)) = &mut settings.regions {
            *word = from_folder(std::mem::take(word));
        }
        self.add(settings, was_asked_for, |key| match line_of(key) {
            Some(line) => format!("{}:{line}", path.display()),
            None => path.display().to_string(),
        })
    }

    pub(super) fn add_flags(&mut self, settings: Settings) -> Result<()> {
        self.add(settings, true, |key| format!("--{}", key.replace('_', "-")))
    }

    fn add(
        &mut self,
        mut layer: Settings,
        was_asked_for: bool,
        place: impl Fn(&str) -> String,
    ) -> Result<()> {
        let is_unicode = layer.trace.as_ref().is_none_or(Paths::is_unicode);
        ensure!(is_unicode, "{}: the path is not UTF-8; rename the file", place("trace"));
        let origin = |key| Origin { place: place(key), was_asked_for };
        self.origins.extend(layer.entries().into_iter().map(|(key, _)| (key, origin(key))));
        // Spelled out here, so that `--delta` also overrides a file's `delta_vote`.
        for (key, value) in
            [("delta_digest", &mut layer.delta_digest), ("delta_vote", &mut layer.delta_vote)]
        {
            if value.is_none() && layer.delta.is_some() {
                *value = layer.delta;
                self.origins.insert(key, origin("delta"));
            }
        }
        // Each source of faults replaces the other one of a lower layer.
        match (&layer.scenario, layer.chaos) {
            (Some(_), None) => self.settings.chaos = None,
            (None, Some(true)) => self.settings.scenario = None,
            _ => {}
        }
        self.settings.yield_links_to(&layer);
        self.settings = layer.over(std::mem::take(&mut self.settings));
        Ok(())
    }

    /// Takes in what [`Config::kept`] gave when the run began. Whatever was asked for must agree
    /// with it, but for the links, the stores' budgets, the ports and the origins.
    pub(crate) fn resume(&mut self, kept: &Settings, dir: &Path) -> Result<()> {
        // The releases that did not write these keys began their chains without them.
        let [closed, redraw_every_epoch] =
            [kept.closed, kept.redraw_every_epoch].map(|one| one.or(Some(false)));
        let kept = Settings { closed, redraw_every_epoch, ..kept.clone() };
        let began: BTreeMap<_, _> = kept.entries().into_iter().collect();
        let asked: BTreeMap<_, _> = self.settings.entries().into_iter().collect();
        // A trace may have moved, so it is compared by the genesis that it gives.
        let may_change = |key: &str| CHANGEABLE.contains(&key) || key.starts_with("trace");
        for (key, value) in asked.iter().filter(|(key, _)| self.given(key)) {
            let then = began.get(key).map(String::as_str);
            let then = then.or(["byzantine", "fund"].contains(key).then_some("none"));
            if let Some(then) = then.filter(|then| then != value && !may_change(key)) {
                let dir = dir.display();
                let problem = format!(
                    "{key} is {value}, but the run in {dir} began with {then}; leave it out to \
                     resume that run, or give another --dir"
                );
                return Err(self.error_at(key, &problem));
            }
        }
        let (now, mut kept) = (&self.settings, kept);
        let changed = now.only(|key| CHANGEABLE.contains(&key) && self.given(key));
        kept.yield_links_to(&changed);
        kept = changed.over(kept);
        if Settings::KEYS.iter().any(|key| key.starts_with("trace_") && self.given(key)) {
            kept = Settings::from_reading(now.reading()).over(kept);
        }
        let trace = now.trace.clone().filter(|_| self.given("trace")).or(kept.trace.take());
        self.settings.yield_links_to(&kept);
        let (byzantine, fund) = (kept.byzantine.take(), kept.fund.take());
        self.settings = Settings { trace, byzantine, fund, ..kept.over(self.settings.clone()) };
        let run = RunFolder::from(dir).run_file();
        self.began = run.map_or(Began::Now, |run| Began::earlier(run.trace_digest));
        Ok(())
    }

    /// An error that starts with the place where `key` was set, if it was.
    pub(crate) fn error_at(&self, key: &str, problem: &str) -> anyhow::Error {
        match self.origins.get(key) {
            Some(origin) => anyhow!("{}: {problem}", origin.place),
            None => anyhow!("{problem}"),
        }
    }
}

impl Config {
    /// For `cluster compare`: all that shaped a run, defaults included.
    pub(crate) fn all(&self) -> Settings {
        Settings {
            share_hosts: Some(self.share_hosts),
            duration: Some(self.length),
            rate: Some(self.rate),
            drain: Some(self.drain.into()),
            rate_shape: Some(self.pattern.shape),
            cross_shard: self.pattern.cross_shard,
            zipf: Some(self.pattern.zipf),
            hot_shard: self.pattern.hot_shard,
            trace_speed: self.reading.speed,
            scenario: self.scenario_name.clone(),
            chaos: Some(self.chaos),
            attack_after_slots: Some(self.attack_after_slots),
            log_level: Some(self.log_level),
            log_transfers: Some(self.log_transfers),
            ..self.kept()
        }
    }

    /// The settings that a resumed run keeps: all but its length, rate, faults and log level.
    pub(crate) fn kept(&self) -> Settings {
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let reading = Reading { speed: None, ..self.reading.clone() };
        Settings {
            nodes: Some(self.nodes),
            shards: Some(self.shards),
            processes: Some(self.processes),
            seed: Some(self.seed),
            accounts: Some(self.accounts),
            transfer_bytes: Some(self.transfer_bytes),
            store_budget_mb: Some((self.store_budget_bytes / 1_000_000) as u32),
            ledger_memory_mb: Some(self.ledger_memory_mb),
            trace: self.trace.as_ref().map(|trace| trace.map(absolute)),
            byzantine: self.byzantine,
            latency: self.latency,
            bandwidth: self.bandwidth,
            regions: self
                .topology
                .delays()
                .map(|_| Regions::Listed(self.topology.regions().into())),
            bandwidth_classes: self.bandwidth_classes.clone(),
            port: self.port,
            fund: Some(self.fund.clone()).filter(|all| !all.is_empty()),
            cors: Some(self.cors.clone()).filter(|all| !all.is_empty()),
            uniform_leaders: Some(self.uniform_leaders),
            redraw_every_epoch: Some(self.redraw_every_epoch),
            closed: Some(self.closed),
            ..Settings::from_params(&self.params).over(Settings::from_reading(reading))
        }
    }
}
