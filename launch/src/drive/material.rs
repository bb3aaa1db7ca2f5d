//! What the load is made of: synthetic transfers or a trace, and the accounts that either needs.

use std::sync::Arc;

use anyhow::Result;
use spchain_proto::{Hash, Scheme};
use spchain_runtime::load::{LoadConfig, Pattern, Source, TraceRow, Workload};
use spchain_runtime::testnet::{Accounts, Seeds};
use spchain_runtime::timeline::Timeline;
use spchain_traces::{Row, Trace};

use crate::config::{Config, Length, Rate};
use crate::folder::{LABELS, NAMES, RunFolder, json_bytes};
use crate::output;
use crate::trace::show_progress;

pub(crate) struct Material {
    trace: Option<Trace>,
    source: Source,
}

impl Material {
    /// Reads the whole trace, if there is one.
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let Some(path) = &config.trace else {
            return Ok(Self { trace: None, source: Source::Synthetic });
        };
        let trace =
            Trace::open_as(config.began, path, config.shards, &config.reading, &show_progress)?;
        let rows = trace.rows()?.map(|row| match row {
            Ok(Row { from, to, amount }) => Ok(TraceRow { from, to, amount }),
            Err(error) => Err(format!("{error:#}")),
        });
        Ok(Self { trace: Some(trace), source: Source::Trace(Box::new(rows)) })
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        self.trace.iter().flat_map(|trace| trace.survey.notes()).collect()
    }

    /// The same for the same transfers in the same order, however they are saved.
    pub(crate) fn trace_digest(&self) -> Option<Hash> {
        self.trace.as_ref().map(|trace| trace.survey.digest)
    }

    pub(crate) fn account_count(&self, config: &Config) -> u64 {
        let of_trace = |trace: &Trace| trace.survey.accounts.len() as u64;
        self.trace.as_ref().map_or(config.accounts.into(), of_trace)
    }

    /// How many transfers will be offered; 0 if nothing bounds them.
    pub(crate) fn transfer_count(&self, config: &Config) -> u64 {
        let paced = match (config.rate, config.length) {
            (Rate::PerSecond(rate), Length::For(time)) => Some(rate.saturating_mul(time.as_secs())),
            _ => None,
        };
        let rows = self.trace.as_ref().map(|trace| trace.survey.transfers);
        paced.into_iter().chain(rows).min().unwrap_or(0)
    }

    pub(crate) fn accounts(&self, config: &Config, seeds: Seeds, scheme: Scheme) -> Accounts {
        let (keys, all) = ((seeds, scheme, config.shards), self.account_count(config));
        let report = |made| output::show(|| format!("funding   {made} of {all} accounts"));
        match &self.trace {
            Some(trace) => Accounts::for_trace_reporting(keys, &trace.survey.accounts, &report),
            None => Accounts::synthetic_reporting(keys, config.accounts, &report),
        }
    }

    /// Says what the trace calls each stand-in.
    pub(crate) fn write_labels(&self, accounts: &Accounts, dir: &RunFolder) -> Result<()> {
        self.label_files(accounts).into_iter().try_for_each(|(name, bytes)| dir.write(name, bytes))
    }

    pub(crate) fn label_files(&self, accounts: &Accounts) -> Vec<(&'static str, Vec<u8>)> {
        let Some(Trace { survey, .. }) = &self.trace else { return Vec::new() };
        let names = (!survey.names.is_empty()).then(|| (NAMES, json_bytes(&survey.names)));
        [(LABELS, accounts.labels_csv().into())].into_iter().chain(names).collect()
    }

    pub(crate) fn pattern(&self, config: &Config) -> Pattern {
        let mut pattern = config.pattern.clone();
        pattern.due =
            self.trace.as_ref().map(|trace| trace.survey.due[..].into()).unwrap_or_default();
        pattern
    }

    pub(crate) fn into_source(self) -> Source {
        self.source
    }

    pub(crate) fn into_workload(
        self,
        config: &Config,
        chain: Hash,
        accounts: Arc<Accounts>,
        timeline: Timeline,
    ) -> Workload {
        let duration = if let Length::For(time) = config.length { Some(time) } else { None };
        let mut load = LoadConfig::new(chain, &config.params, config.seed, config.rate, duration)
            .paced_by_blocks(&config.params);
        load.transfer_bytes = config.transfer_bytes as usize;
        let pattern = self.pattern(config);
        let mut workload = Workload::new(load, accounts, self.source, timeline);
        workload.follow(&pattern);
        workload
    }
}
