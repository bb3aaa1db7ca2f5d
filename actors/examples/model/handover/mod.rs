//! The supply and promise 4, checked on the shipped ledger [`Rules`](spchain_proto::Rules).
//!
//! Two shards make blocks in any order. Consensus is taken as given, so a block is final if it is
//! valid. The adversary leads both, and fills each block with whatever it likes. It signs for a
//! committee towards a shard as soon as that shard has seen the committee hand over.

mod chain;
mod forgery;
mod plan;
mod shard;

use clap::{Args, ValueEnum};
use spchain_proto::weaken::{self, Hole};

pub use chain::Chain;

#[derive(Args, Clone, Copy, Debug)]
pub struct Bounds {
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(2..=9))]
    pub epochs: u64,
    /// How many batches each shard sends.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=9))]
    pub batches: u64,
    /// Only this shard sends any.
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..2))]
    pub sender: Option<u8>,
    /// Removes this rule.
    #[arg(long)]
    pub without: Option<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Rule {
    /// That a retired committee's batch needs a path to a trusted header's outbox root.
    OutboxPath,
    /// That a retired committee's header is refused.
    RefusingOldHeaders,
    /// That a state block is taken in only after the table that follows it.
    TableFirst,
    /// That a decision retires the committees of two epochs before.
    RetiringByDecision,
    BatchNumbers,
    /// That the beacon takes no path to a header of an epoch that its record has not reached.
    RecordingFirst,
}

impl Bounds {
    fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        let hole = match self.without {
            None => return call(),
            Some(Rule::OutboxPath) => Hole::RetiredBatch,
            Some(Rule::RefusingOldHeaders) => Hole::RetiredHeader,
            Some(Rule::TableFirst) => Hole::EarlyStateBlock,
            Some(Rule::RetiringByDecision) => Hole::DecisionRetiresNobody,
            Some(Rule::BatchNumbers) => Hole::UnnumberedBatch,
            Some(Rule::RecordingFirst) => Hole::VoucherAhead,
        };
        weaken::open(hole, call)
    }
}
