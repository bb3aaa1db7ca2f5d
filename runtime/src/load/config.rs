//! How much load is offered, and for how long.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use spchain_proto::{Hash, Params, Transfer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    /// Open loop; 0 for no load.
    PerSecond(u64),
    /// Closed loop: a new transfer for each one that a block takes.
    Max,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.trim();
        if word.eq_ignore_ascii_case("max") {
            return Ok(Self::Max);
        }
        word.parse().map(Self::PerSecond).map_err(|_| {
            format!("{word:?} is not a rate: give a whole number of transfers a second, or max")
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => rate.fmt(formatter),
            Self::Max => formatter.pad("max"),
        }
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::PerSecond(rate) => serializer.serialize_u64(*rate),
            Self::Max => serializer.serialize_str("max"),
        }
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl serde::de::Visitor<'_> for Visitor {
            type Value = Rate;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a whole number of transfers a second, or \"max\"")
            }

            fn visit_u64<E: serde::de::Error>(self, rate: u64) -> Result<Rate, E> {
                Ok(Rate::PerSecond(rate))
            }

            fn visit_i64<E: serde::de::Error>(self, rate: i64) -> Result<Rate, E> {
                self.visit_str(&rate.to_string())
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Rate, E> {
                text.parse().map_err(E::custom)
            }
        }

        source.deserialize_any(Visitor)
    }
}

#[derive(Clone, Debug)]
pub struct LoadConfig {
    pub chain: Hash,
    pub seed: u64,
    pub rate: Rate,
    /// None: until the trace ends or the load is stopped.
    pub duration: Option<Duration>,
    /// The size on the wire that transfers are padded to, as far as a payload's limit allows.
    pub transfer_bytes: usize,
    /// At [`Rate::Max`] a shard's window grows while transfers are debited within this time.
    pub debit_target: Duration,
    /// That window at the start. A large one can swamp a machine that all nodes share.
    pub(crate) first_window: usize,
    /// The shortest wait before an accepted transfer is sent again.
    pub least_timeout: Duration,
    pub(super) block_transfers: usize,
    pub(super) pool_transfers: usize,
}

impl LoadConfig {
    /// The paper's transfer size.
    pub const TRANSFER_BYTES: usize = 512;
    pub const MAX_TRANSFER_BYTES: usize = Transfer::OVERHEAD_BYTES + Transfer::MAX_PAYLOAD_BYTES;

    pub fn new(
        chain: Hash,
        params: &Params,
        seed: u64,
        rate: Rate,
        duration: Option<Duration>,
    ) -> Self {
        let timing = params.timing(params.delta_ms());
        let slot = (timing.delta * 4 + timing.pack).max(timing.interval);
        Self {
            chain,
            seed,
            rate,
            duration,
            transfer_bytes: Self::TRANSFER_BYTES,
            debit_target: slot * 2 + Duration::from_secs(1),
            first_window: params.block_transfers as usize / 16,
            least_timeout: (slot * 2).max(Duration::from_secs(1)),
            block_transfers: params.block_transfers.max(1) as usize,
            pool_transfers: params.pool_transfers as usize,
        }
    }

    /// The most transfers of one shard that wait for their debit.
    pub(super) fn window_limit(&self) -> usize {
        let busy_at = (self.pool_transfers / 2).max(1);
        match self.rate {
            // One block in the vote, one being packed, and one spreading to the pools.
            Rate::Max => busy_at.min(3 * self.block_transfers),
            // Past the point where hosts push back, so that it is they who set the limit.
            Rate::PerSecond(_) => busy_at + self.block_transfers,
        }
    }
}
