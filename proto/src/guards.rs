//! The rules that a test cannot remove from outside, because they lie inside a check.
//!
//! This is the one place that reads [`weaken`] for them. In a shipped binary all are constants.

use crate::weaken::{self, Hole, Weakness};

#[non_exhaustive]
pub struct Guards {
    /// A yes certificate makes no block final.
    pub only_commits_decide: bool,
    /// Nor does it prove a header to another shard, or to a node that syncs.
    pub only_commits_prove: bool,
    /// A retired committee's batch counts only if a trusted header pins it.
    pub retired_batches_need_pins: bool,
    /// A retired committee's header does not count.
    pub retired_headers_are_refused: bool,
    /// A state block counts as the next epoch's.
    pub state_blocks_need_their_table: bool,
    /// A decision shows that all committees of two epochs before have handed over.
    pub decisions_retire: bool,
    /// Only the next batch is credited.
    pub batches_are_numbered: bool,
    /// A header that vouches for a batch on the beacon is of no later epoch than those recorded.
    pub vouchers_are_in_step: bool,
    /// A snapshot, and each header in it, rests on a committee that has not handed over.
    pub snapshots_need_trusted_keys: bool,
    /// An early certificate is verified and kept, and no peer's claims steer a sync for long.
    pub laggards_resist_floods: bool,
    /// A member that may have missed messages asks for them before it promises anything.
    pub absentees_resync: bool,
    /// Delay reports whose keys add up to zero are aggregated in two parts.
    pub cancelling_keys_are_split: bool,
    /// An active set binds the draw only if it holds most members.
    pub active_sets_need_most_members: bool,
    /// Those who have led lately sit out.
    pub recent_leaders_sit_out: bool,
    /// Short ids collide only for those who spend much work on it.
    pub short_ids_are_long: bool,
    /// Long answers are pulled in slices.
    pub bulk_is_paced: bool,
}

#[inline]
pub fn guards() -> Guards {
    let (kept, closed) = (|rule| !weaken::is(rule), |hole| !weaken::is_open(hole));
    Guards {
        only_commits_decide: kept(Weakness::CommitOnMajority),
        only_commits_prove: kept(Weakness::YesIsProof),
        retired_batches_need_pins: closed(Hole::RetiredBatch),
        retired_headers_are_refused: closed(Hole::RetiredHeader),
        state_blocks_need_their_table: closed(Hole::EarlyStateBlock),
        decisions_retire: closed(Hole::DecisionRetiresNobody),
        batches_are_numbered: closed(Hole::UnnumberedBatch),
        vouchers_are_in_step: closed(Hole::VoucherAhead),
        snapshots_need_trusted_keys: closed(Hole::UnaskedSnapshot),
        laggards_resist_floods: closed(Hole::EvictedCertificates),
        absentees_resync: closed(Hole::NoRecap),
        cancelling_keys_are_split: closed(Hole::CancellingKeys),
        active_sets_need_most_members: closed(Hole::ShortRoll),
        recent_leaders_sit_out: closed(Hole::NoFixedLeaders),
        short_ids_are_long: closed(Hole::TinyShortIds),
        bulk_is_paced: closed(Hole::UnpacedBulk),
    }
}
