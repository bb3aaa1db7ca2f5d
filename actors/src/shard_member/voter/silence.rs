//! Leaders that are down. A skip promises nothing, so each member may judge that for itself.

use spchain_proto::{Height, Kind, Round, Statement, Timing};

use super::Voter;
use crate::context::Context;
use crate::host::Replica;

/// The rounds after the present one for which a member may vote skip at once.
const SKIPPED_AHEAD: u32 = 4;

impl Voter {
    /// Each member signs something in a round that it closes. So after the wait on closing, one
    /// that has signed nothing at this height is down or late. In round 0 it takes two heights.
    fn has_silent_leader(&self, round: Round, replica: &Replica, context: &Context) -> bool {
        let since = match self.record.round {
            Round(0) => Height(self.parent.height().0.saturating_sub(1).max(1)),
            _ => self.record.height,
        };
        let leader = self.parent.leader(context.verifier().params(), &self.committee, round);
        let is_excused =
            self.record.round.0 == 0 && replica.presence.is_arriving(leader, self.parent.height());
        leader != context.me()
            && !is_excused
            && replica.presence.is_silent(leader, since, self.committee.quorum())
    }

    /// Waits for no digest of a silent leader. After round 0 it also votes to skip the silent
    /// leaders that follow in a row, so that one wait on closing serves for all.
    pub(super) fn pass_over_silence(&mut self, replica: &Replica, context: &mut Context) {
        let round = self.record.round;
        if std::mem::replace(&mut self.round.has_judged_leader, true)
            || self.record.echoed.is_some()
            || !self.has_silent_leader(round, replica, context)
        {
            return;
        }
        self.round.missed_deadline = true;
        let later = (1..=SKIPPED_AHEAD).filter_map(|step| round.0.checked_add(step)).map(Round);
        for round in later.filter(|_| round.0 > 0) {
            if !self.has_silent_leader(round, replica, context) {
                break;
            }
            let vote =
                context.sign(Statement { at: self.parent.position(round), kind: Kind::Skip });
            context.broadcast(&self.committee, vote);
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
        leaders.filter(|leader| replica.presence.has_voted(*leader, self.record.height)).count()
            as u32
    }
}
