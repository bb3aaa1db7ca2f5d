//! How to read a trace, where the file does not tell.

use super::Unit;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Reading {
    /// The unit of the trace's amounts [default: wei, unless the file shows otherwise]
    #[arg(long = "trace-unit", id = "trace_unit", value_name = "UNIT", ignore_case = true)]
    pub unit: Option<Unit>,
    /// The trace's column for the sender [default: found by its name]
    #[arg(long = "trace-from", id = "trace_from", value_name = "COLUMN")]
    pub from: Option<String>,
    /// Its column for the recipient
    #[arg(long = "trace-to", id = "trace_to", value_name = "COLUMN")]
    pub to: Option<String>,
    /// Its column for the amount
    #[arg(long = "trace-amount", id = "trace_amount", value_name = "COLUMN")]
    pub amount: Option<String>,
    /// Its column for the time, for --trace-speed
    #[arg(long = "trace-time", id = "trace_time", value_name = "COLUMN")]
    pub time: Option<String>,
    /// Its accounts are names [default: if it holds no address]
    #[arg(long = "trace-names", id = "trace_names")]
    pub names: bool,
    /// Its Parquet amounts are bytes with the lowest first, as ClickHouse writes them
    #[arg(long = "trace-little-endian", id = "trace_little_endian")]
    pub little_endian: bool,
    /// Take only this token's rows, by symbol or contract; `all` adds up the amounts of all
    #[arg(long = "trace-token", id = "trace_token", value_name = "TOKEN")]
    pub token: Option<String>,
    /// Read only its first rows
    #[arg(long = "trace-rows", id = "trace_rows", value_name = "N")]
    pub rows: Option<u64>,
    /// Replay it at its own times, so many times as fast; in place of --rate
    #[arg(long = "trace-speed", id = "trace_speed", value_name = "FACTOR")]
    pub speed: Option<f64>,
    /// Take the transfers that the first two releases took, for a run that one of them began.
    #[arg(skip)]
    pub as_released: bool,
}

impl Reading {
    pub(crate) fn names_columns(&self) -> bool {
        self.from.is_some() || self.to.is_some() || self.amount.is_some()
    }
}
