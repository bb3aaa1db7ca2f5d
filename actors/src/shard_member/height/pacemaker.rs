//! When a round has taken too long. A skip vote promises nothing, so each member may judge that for
//! itself, and no safety rests on anything here.

use std::time::Duration;

use spchain_proto::internal::{Stage, outlast};
use spchain_proto::{Height, Round, Timing};

use super::lead;
use super::view::View;
use crate::context::MemberContext;
use crate::messages::{BeaconMessage, CollectorMessage, Deadline, Progress, RoundTimer};

/// So many rounds without any digest say nothing about Δ: their leaders may just have proposed none.
const ROUNDS_WITHOUT_GROWTH: u32 = 4;

#[derive(Default)]
pub(super) struct Pacemaker {
    /// When it last echoed: at this height, and at the one before.
    pub echoed_at: Option<Duration>,
    pub paced_from: Option<Duration>,
    /// Whether anybody has sent it a digest for this height, right or not.
    pub has_heard_of_a_block: bool,
    /// Whether a wait on closing has ended at this height.
    has_closed: bool,
    round: RoundClock,
}

#[derive(Default)]
struct RoundClock {
    /// How much its deadlines have grown.
    failures: u32,
    pace: Pace,
    has_judged_leader: bool,
    stands_by: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Pace {
    #[default]
    InTime,
    /// The digest or the body has missed its deadline.
    Late,
    /// The whole round has.
    Overdue,
}

fn wait(view: &View, after: Duration, deadline: Deadline, context: &mut MemberContext) {
    view.wait(after, RoundTimer::Deadline(deadline), context);
}

/// For its skip certificate to reach the others, their wait on closing, and their yes certificates to
/// come back.
fn wait_for_locks(timing: &Timing) -> Duration {
    outlast(timing.vote * 2 + outlast(timing.vote * 2))
}

impl Pacemaker {
    pub fn is_late(&self) -> bool {
        self.round.pace >= Pace::Late
    }

    pub fn is_overdue(&self) -> bool {
        self.round.pace == Pace::Overdue
    }

    pub fn miss_deadline(&mut self) {
        self.round.pace = self.round.pace.max(Pace::Late);
    }

    /// With `waits_to_choose`, the node leads and must first hear what the others are locked on.
    pub fn open_round(&mut self, view: &View, waits_to_choose: bool, context: &mut MemberContext) {
        let (timing, round, failures) = (&view.timing, view.round, self.failures(view, context));
        self.round = RoundClock { failures, ..RoundClock::default() };
        self.report(view, context);

        // An epoch's first leader may be a mover, which has the state block to fetch first.
        let paced_as = Round(view.parent.head().epoch_end.is_some().into());
        // The first leader may be waiting for the block interval to pass.
        let due = self.paced_from.unwrap_or(context.now) + timing.interval;
        let is_paced = round.0 == 0 && view.parent.height().0 > 0;
        let pause = if is_paced { due.saturating_sub(context.now) } else { Duration::ZERO };
        wait(view, pause + timing.digest_deadline(paced_as, failures), Deadline::Digest, context);
        let whole = timing.round_deadline(paced_as, failures) + self.time_to_choose(view);
        wait(view, pause + whole, Deadline::Round, context);
        if waits_to_choose {
            view.wait(wait_for_locks(timing), RoundTimer::BeforeChoosing, context);
        }
        if view.leader_of(round.next(), context) == context.me() {
            wait(view, pause + timing.delta, Deadline::StandBy, context);
        }
        // Pulling batches takes a round trip. A leader pulls once more if it has the time, and with
        // no work ahead, the next height's leader begins now.
        let has_time = round.0 == 0 && (!pause.is_zero() || self.paced_from.is_none());
        if (view.leader == context.me() && has_time)
            || (!context.verifier().params().concurrent_voting && view.is_successor(context))
        {
            lead::gather(view, context);
        }
    }

    /// What a leader may wait before it chooses, grown as the deadlines are.
    fn time_to_choose(&self, view: &View) -> Duration {
        let waits = Timing { body: wait_for_locks(&view.timing), ..view.timing };
        if view.round.0 == 0 { Duration::ZERO } else { waits.body_deadline(self.round.failures) }
    }

    pub fn report(&self, view: &View, context: &mut MemberContext) {
        let progress = Progress { at: view.at(), overdue: self.is_overdue() };
        context.tell(CollectorMessage::Progress(progress));
        context.tell(BeaconMessage::Progress(progress));
    }

    pub fn await_body(&self, view: &View, context: &mut MemberContext) {
        wait(view, view.timing.body_deadline(self.round.failures), Deadline::Body, context);
    }

    /// No digest has come by the first deadline. A leader that waits before it chooses has passed on
    /// a digest or a yes certificate, and then gets more time.
    pub fn on_no_digest(&mut self, view: &View, holds_yes: bool, context: &mut MemberContext) {
        if view.round.0 > 0 && (self.has_heard_of_a_block || holds_yes) {
            wait(view, self.time_to_choose(view), Deadline::LastDigest, context);
        } else {
            self.miss_deadline();
        }
    }

    pub fn on_round_deadline(&mut self, view: &View, context: &mut MemberContext) {
        self.round.pace = Pace::Overdue;
        wait(view, view.timing.request_timeout() * 2, Deadline::Round, context);
    }

    pub fn on_closed(&mut self) {
        (self.has_closed, self.round.has_judged_leader) = (true, false);
    }

    /// The next round's leader pulls its batches once this round looks like failing.
    pub fn stand_by(&mut self, view: &View, context: &mut MemberContext) {
        if !std::mem::replace(&mut self.round.stands_by, true)
            && view.leader_of(view.round.next(), context) == context.me()
        {
            lead::gather(view, context);
        }
    }

    /// Waits for no digest of a leader that says that it lags, or has signed nothing at the last two
    /// heights. After a wait on closing, one that has signed nothing at this height is down or late.
    pub fn pass_over_silence(&mut self, view: &View, has_echoed: bool, context: &MemberContext) {
        if std::mem::replace(&mut self.round.has_judged_leader, true)
            || has_echoed
            || view.leader == context.me()
        {
            return;
        }
        let (presence, last) = (view.replica.presence.read(), view.parent.height());
        let since =
            if self.has_closed { last.next() } else { Height(last.0.saturating_sub(1).max(1)) };
        let is_silent = || presence.is_silent(view.leader, since, view.committee.quorum());
        let is_away = match presence.stage(view.leader) {
            Some(Stage::Following) => self.has_closed && is_silent(),
            // Were all to lag, one of them must still get its turn.
            Some(_) => view.round.0 < ROUNDS_WITHOUT_GROWTH || is_silent(),
            None => (self.has_closed || !presence.is_awaited(view.leader, last)) && is_silent(),
        };
        if is_away {
            self.miss_deadline();
        }
    }

    /// The earlier rounds of this height that failed although their leader was up. Only those hint
    /// that the deadlines are too short; growing after a dead leader would just lengthen the outage.
    fn failures(&self, view: &View, context: &MemberContext) -> u32 {
        // This starts the count of heights for which each member has not been heard.
        context.host().present(&view.replica);
        let (presence, height) = (view.replica.presence.read(), view.parent.height().next());
        let earlier = (0..view.round.0).rev().take(4 * Timing::MOST_GROWTH as usize);
        let leaders = earlier.map(|round| view.leader_of(Round(round), context));
        let up = leaders.filter(|leader| presence.has_voted(*leader, height));
        let excused = if self.has_heard_of_a_block { 0 } else { ROUNDS_WITHOUT_GROWTH };
        (up.count() as u32).saturating_sub(excused)
    }
}
