//! Promises 1 and 2, checked on the shipped [`Voter`](spchain_actors::internal::voter::Voter).
//!
//! Honest members are real voters. All else is the adversary's: it leads every round, adds its votes
//! to any certificate, and hands any message that exists to any member at any moment. It is bound
//! only by the [`Clock`](clock::Clock), by which an honest member's message arrives within Δ.

mod alphabet;
mod automaton;
mod clock;
mod member;
mod removal;
mod shard;

use clap::Args;

pub use removal::Rule;
pub use shard::Shard;

#[derive(Args, Clone, Copy, Debug)]
pub struct Bounds {
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=7))]
    pub members: u8,
    /// With none there are no clocks, and a round has one digest.
    #[arg(long, default_value_t = 1)]
    pub byzantine: u8,
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=4))]
    pub rounds: u8,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    pub heights: u8,
    /// Tries all orders of moves at different heights too, though such moves commute.
    #[arg(long)]
    pub interleave: bool,
    /// How often in a run a member restarts.
    #[arg(long, default_value_t = 0)]
    pub restarts: u8,
    /// How often one restarts without its record of votes.
    #[arg(long, default_value_t = 0)]
    pub losses: u8,
    /// How often a slow disk holds back all that a member sends, while it goes on reading.
    #[arg(long, default_value_t = 0)]
    pub stalls: u8,
    /// Removes this rule.
    #[arg(long)]
    pub without: Option<Rule>,
}

impl Bounds {
    fn check(&self) -> Result<(), String> {
        let messages = (1..=self.rounds).map(|round| 5 + 2 * round).sum::<u8>() - 1;
        if self.honest() == 0 {
            Err("at least one member must be honest".into())
        } else if u32::from(messages * self.parents()) > alphabet::Set::BITS {
            Err("that is too many rounds for two heights".into())
        } else {
            Ok(())
        }
    }

    /// The blocks that are built on: the genesis, then A, then B.
    fn parents(&self) -> u8 {
        self.heights + u8::from(self.heights > 1 && self.interleave)
    }

    fn has_restarts(&self) -> bool {
        self.restarts > 0 || self.losses > 0
    }

    fn honest(&self) -> u8 {
        self.members.saturating_sub(self.byzantine)
    }

    fn has_clocks(&self) -> bool {
        self.byzantine > 0
    }

    fn lacks(&self, rule: Rule) -> bool {
        self.without == Some(rule)
    }
}
