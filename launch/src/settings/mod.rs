//! The keys of the config file. One `Settings` is one source's say; what it leaves out is `None`.

pub(crate) mod places;
mod values;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::Params;
use spchain_runtime::api::Origin;
use spchain_runtime::byzantine::Byzantine;
use spchain_runtime::load::{Rate, RateShape};
use spchain_runtime::units::{Bandwidth, HumanDuration, Latency};
use spchain_traces::{Paths, Reading, Unit};

use places::{Classes, Regions};
pub(crate) use values::{Funding, Length, LogLevel};

use crate::input::machine::Machine;

/// A field of [`Params`] that has no key here is a compile error.
macro_rules! settings {
    (
        run { $($run:ident: $run_type:ty,)+ }
        durations { $($duration:ident => $millis:ident,)+ }
        params { $($param:ident: $param_type:ty,)+ }
    ) => {
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct Settings {
            $(#[serde(skip_serializing_if = "Option::is_none")]
            pub(crate) $run: Option<$run_type>,)+
            $(#[serde(skip_serializing_if = "Option::is_none")]
            pub(crate) $duration: Option<HumanDuration>,)+
            $(#[serde(skip_serializing_if = "Option::is_none")]
            pub(crate) $param: Option<$param_type>,)+
        }

        impl Settings {
            pub(crate) const KEYS: &[&str] =
                &[$(stringify!($run),)+ $(stringify!($duration),)+ $(stringify!($param),)+];

            /// These settings, and those of `below` for the keys that they leave out.
            pub(crate) fn over(self, below: Self) -> Self {
                Self {
                    $($run: self.$run.or(below.$run),)+
                    $($duration: self.$duration.or(below.$duration),)+
                    $($param: self.$param.or(below.$param),)+
                }
            }

            pub(crate) fn only(&self, wanted: impl Fn(&str) -> bool) -> Self {
                Self {
                    $($run: self.$run.clone().filter(|_| wanted(stringify!($run))),)+
                    $($duration: self.$duration.filter(|_| wanted(stringify!($duration))),)+
                    $($param: self.$param.filter(|_| wanted(stringify!($param))),)+
                }
            }

            /// The keys that have a value, each with that value in a form fit for comparing.
            pub(crate) fn entries(&self) -> Vec<(&'static str, String)> {
                let entries = [
                    $((stringify!($run), text(&self.$run)),)+
                    $((stringify!($duration), text(&self.$duration)),)+
                    $((stringify!($param), text(&self.$param)),)+
                ];
                entries.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
            }

            /// `defaults` with the values that are set here. The error is the key of a duration
            /// that is not in whole milliseconds.
            pub(crate) fn params(&self, defaults: Params) -> Result<Params, &'static str> {
                Ok(Params {
                    $($millis: match self.$duration {
                        Some(duration) => millis(duration).ok_or(stringify!($duration))?,
                        None => defaults.$millis,
                    },)+
                    $($param: self.$param.unwrap_or(defaults.$param),)+
                })
            }

            pub(crate) fn from_params(params: &Params) -> Self {
                Self {
                    $($duration: Some(Duration::from_millis(params.$millis.into()).into()),)+
                    $($param: Some(params.$param),)+
                    ..Self::default()
                }
            }
        }
    };
}

settings! {
    run {
        nodes: u32,
        shards: u32,
        processes: u32,
        share_hosts: bool,
        uniform_leaders: bool,
        redraw_every_epoch: bool,
        closed: bool,
        seed: u64,
        duration: Length,
        rate: Rate,
        drain: HumanDuration,
        accounts: u32,
        transfer_bytes: u32,
        rate_shape: RateShape,
        cross_shard: f64,
        zipf: f64,
        hot_shard: f64,
        trace: Paths,
        trace_unit: Unit,
        trace_from: String,
        trace_to: String,
        trace_amount: String,
        trace_time: String,
        trace_names: bool,
        trace_little_endian: bool,
        trace_token: String,
        trace_rows: u64,
        trace_speed: f64,
        byzantine: Byzantine,
attack_after_slots: u32,
        scenario: PathBuf,
        chaos: bool,
        latency: Latency,
        bandwidth: Bandwidth,
        regions: Regions,
        bandwidth_classes: Classes,
        log_level: LogLevel,
        log_transfers: bool,
        store_budget_mb: u32,
        ledger_memory_mb: u32,
        export_transfers: u64,
        port: u16,
        fund: Vec<Funding>,
        cors: Vec<Origin>,
        delta: HumanDuration,
        machine: Vec<Machine>,
    }
    durations {
        delta_digest => delta_digest_ms,
        delta_body => delta_body_ms,
        delta_vote => delta_vote_ms,
        pack => pack_ms,
        block_interval => block_interval_ms,
        settle => settle_ms,
    }
    params {
        delta_floor_percent: u32,
        delta_cap_percent: u32,
        block_transfers: u32,
        pool_transfers: u32,
        epoch_blocks: u64,
        handover_blocks: u64,
        checkpoint_blocks: u64,
        work_bits: u32,
        joins_per_epoch: u32,
        evictions: u32,
        rejoin_permille: u32,
        bucket_size: u32,
        concurrent_voting: bool,
        rotate_leaders: bool,
        fixed_waits: bool,
    }
}

impl Settings {
    /// The keys that say how the trace is read.
    pub(crate) fn from_reading(reading: Reading) -> Self {
        let Reading {
            unit,
            from,
            to,
            amount,
            time,
            names,
            little_endian,
            token,
            rows,
            speed,
            as_released: _,
        } = reading;
        Self {
            trace_unit: unit,
            trace_from: from,
            trace_to: to,
            trace_amount: amount,
            trace_time: time,
            trace_names: names.then_some(true),
            trace_little_endian: little_endian.then_some(true),
            trace_token: token,
            trace_rows: rows,
            trace_speed: speed,
            ..Self::default()
        }
    }

    pub(crate) fn reading(&self) -> Reading {
        Reading {
            unit: self.trace_unit,
            from: self.trace_from.clone(),
            to: self.trace_to.clone(),
            amount: self.trace_amount.clone(),
            time: self.trace_time.clone(),
            names: self.trace_names.unwrap_or(false),
            little_endian: self.trace_little_endian.unwrap_or(false),
            token: self.trace_token.clone(),
            rows: self.trace_rows,
            speed: self.trace_speed,
            as_released: false,
        }
    }
}

fn text<T: Serialize>(value: &Option<T>) -> Option<String> {
    // Only a path that is not Unicode fails, and `Layers` refuses that.
    value.as_ref().map(|value| serde_json::to_string(value).unwrap_or_default())
}

/// Saturates, so that the range check names a duration that is too long.
fn millis(duration: HumanDuration) -> Option<u32> {
    let is_whole = duration.0.subsec_nanos().is_multiple_of(1_000_000);
    is_whole.then(|| duration.0.as_millis().try_into().unwrap_or(u32::MAX))
}
