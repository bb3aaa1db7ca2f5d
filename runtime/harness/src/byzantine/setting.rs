//! `--byzantine SHARE:BEHAVIOUR`, and the nodes that it stands for.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use spchain_proto::{Genesis, Hash, NodeId};
use spchain_runtime_core::fault::{BadSetting, Behaviour, Share};
use spchain_runtime_core::stored_as_text;

use super::Leading;
use super::target_leader::ATTACK_AFTER_SLOTS;

/// Shares are kept in these parts, so that 0.29 of 100 members is 29 and not 28.
const PARTS: u64 = 1_000_000_000;

/// A share of every shard, and what those nodes do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Byzantine {
    parts: u64,
    /// For those that this list lacks it is the nearest one, `withhold`.
    pub behaviour: Behaviour,
    pub(super) leading: Option<Leading>,
    pub(super) attack_after_slots: u32,
}

impl Byzantine {
    /// `None` unless the share is from 0 to 1.
    pub fn new(share: f64, behaviour: Behaviour) -> Option<Self> {
        let parts = (share * PARTS as f64).round() as u64;
        let setting =
            Self { parts, behaviour, leading: None, attack_after_slots: ATTACK_AFTER_SLOTS };
        (0.0..=1.0).contains(&share).then_some(setting)
    }

    /// For `target-leader`: how many slots after a leader can be known it is silenced. The default is 3.
    #[must_use]
    pub fn attacking_after(self, slots: u32) -> Self {
        Self { attack_after_slots: slots, ..self }
    }

    /// The name of its behaviour.
    pub fn name(&self) -> &'static str {
        self.leading.map_or(self.behaviour.name(), Leading::name)
    }

    /// Whether a live run cannot have it.
    pub fn needs_simulator(&self) -> bool {
        self.leading.is_some() || self.behaviour.needs_simulator()
    }

    pub fn share(&self) -> f64 {
        self.parts as f64 / PARTS as f64
    }

    /// How many of a shard's members that is, rounded down.
    pub fn count_of(&self, members: usize) -> usize {
        // Half a part makes up for the rounding of a share such as 1/3.
        ((2 * self.parts + 1) * members as u64 / (2 * PARTS)) as usize
    }

    /// The Byzantine nodes, in order of id. With one seed, a larger share only adds nodes.
    pub fn choose(&self, genesis: &Genesis, seed: u64) -> Vec<NodeId> {
        let mut chosen = Vec::new();
        for shard in &genesis.shards {
            let mut members: Vec<_> = shard.iter().map(|member| member.id).collect();
            members.sort_by_cached_key(|node| Hash::of("byzantine", &(seed, node)));
            chosen.extend(members.into_iter().take(self.count_of(shard.len())));
        }
        chosen.sort_unstable();
        chosen
    }
}

impl FromStr for Byzantine {
    type Err = BadSetting;

    fn from_str(text: &str) -> Result<Self, BadSetting> {
        let (share, behaviour) =
            text.split_once(':').ok_or_else(|| BadSetting::Form(text.to_owned()))?;
        let leading = Leading::ALL.into_iter().find(|one| one.name() == behaviour.trim());
        let behaviour = leading.map_or_else(|| behaviour.parse(), |_| Ok(Behaviour::Withhold))?;
        let setting = share.parse().ok().and_then(|Share(share)| Self::new(share, behaviour));
        setting
            .map(|setting| Self { leading, ..setting })
            .ok_or_else(|| BadSetting::Share(share.to_owned()))
    }
}

impl fmt::Display for Byzantine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.share(), self.name())
    }
}

stored_as_text!(Byzantine);
