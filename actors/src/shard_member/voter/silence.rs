//! Leaders that are down. A skip promises nothing, so each member may judge that for itself.

use spchain_proto::{Height, Round, Timing};

use super::Voter;
use crate::context::Context;
use crate::host::Replica;

/// So many rounds without any digest say nothing about Δ: their leaders may just have proposed none.
const ROUNDS_WITHOUT_GROWTH: u32 = 4;

impl Voter {
    /// Waits for no digest of a leader that has signed nothing at the last two heights. After a wait
    /// on closing, one that has signed nothing at this height is down or late.
    pub(super) fn pass_over_silence(&mut self, replica: &Replica, context: &Context) {
        let (leader, last) = (self.round.leader, self.parent.height());
        if std::mem::replace(&mut self.round.has_judged_leader, true)
            || self.record.echoed.is_some()
            || leader == context.me()
            || (!self.has_closed && replica.presence.is_arriving(leader, last))
        {
            return;
        }
        let since =
            if self.has_closed { last.next() } else { Height(last.0.saturating_sub(1).max(1)) };
        self.round.missed_deadline |=
            replica.presence.is_silent(leader, since, self.committee.quorum());
    }

    /// A member that closes a round before it has voted at this height signs that skip too.
    pub(super) fn show_presence(&mut self, context: &mut Context) {
        if let Some(skip) = &self.record.closing
            && !std::mem::replace(&mut self.has_voted, true)
        {
            context.broadcast(&self.committee, context.sign(skip.statement));
        }
    }

    /// The earlier rounds of this height that failed although their leader was up. Only those hint
    /// that the deadlines are too short; growing after a dead leader would just lengthen the outage.
    pub(super) fn failures(&self, replica: &mut Replica, context: &Context) -> u32 {
        replica.present(context.host());
        let params = context.verifier().params();
        let earlier = (0..self.record.round.0).rev().take(4 * Timing::MOST_GROWTH as usize);
        let leaders =
            earlier.map(|round| self.parent.leader(params, &self.committee, Round(round)));
        let up = leaders.filter(|leader| replica.presence.has_voted(*leader, self.record.height));
        let excused = if self.has_heard_of_a_block { 0 } else { ROUNDS_WITHOUT_GROWTH };
        (up.count() as u32).saturating_sub(excused)
    }
}
