//! The six rules: propose, echo, vote, commit, close, final.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::weaken::{self, Weakness};
use spchain_proto::{
    Certificate, Checked, Digest, Evidence, Executed, Invalid, Kind, Message, Round, Statement,
};

use super::{RoundState, Voter, Wait, may_build_on};
use crate::context::Context;
use crate::host::Replica;
use crate::shard_member::Alarm;
use crate::{Event, Note, Role, VoteRecord, machine};

impl Voter {
    /// **Propose.** The block of the highest yes certificate, or else a new one.
    pub(super) fn propose(&mut self, replica: &mut Replica, context: &mut Context) {
        if !self.round.must_choose || self.record.refused {
            return;
        }
        let at = self.at();
        let note = match self.best.clone().filter(|_| !weaken::is(Weakness::CommitOnMajority)) {
            Some(best) if best.round() >= at.round => None,
            Some(best) => {
                if best.approves().and_then(|block| replica.find(context.host(), block)).is_none() {
                    return self.fetch_needed_block(replica, context);
                }
                Some(Note::ProposeAgain { at, justification: best })
            }
            None => {
                let paced_from = self.paced_from.filter(|_| at.round.0 == 0);
                Some(Note::Propose {
                    at,
                    parent: None,
                    not_before: self.after_interval(paced_from),
                })
            }
        };
        self.round.must_choose = false;
        if let Some(note) = note {
            context.tell(Role::Leader, note);
        }
    }

    fn after_interval(&self, since: Option<Duration>) -> Duration {
        since.map_or(Duration::ZERO, |since| since + self.timing.interval)
    }

    /// **Echo.** Passes on the round's first digest. A second one is evidence, and ends the round.
    pub(super) fn echo(
        &mut self,
        digest: &Arc<Digest>,
        replica: &mut Replica,
        context: &mut Context,
    ) -> Result<(), Invalid> {
        let first = self.record.echoed.clone();
        let seen =
            first.as_ref().is_some_and(|first| Arc::ptr_eq(first, digest) || first == digest);
        if seen || self.round.second_digest.is_some() {
            return Ok(());
        }
        let leader = self.round.leader;
        let (digest, justification) = context.verifier().digest(&self.committee, leader, digest)?;
        if let Some(justification) = justification {
            self.on_yes_certificate(justification, replica, context);
        }
        let digest = digest.shared();
        match first {
            None => {
                self.record.echoed = Some(digest.clone());
                self.save(context);
                // The echo guards a vote, and there is none at a height that is decided.
                if self.decided.is_none() {
                    self.pass_on_digest(digest, context);
                }
                self.await_body(context);
            }
            Some(first) => {
                self.record.refused = true;
                self.round.second_digest = Some(digest.clone());
                self.save(context);
                let digests = [first, digest];
                digests.iter().for_each(|digest| self.pass_on_digest(digest.clone(), context));
                context.keep_evidence(Evidence::Digests { leader, digests });
            }
        }
        Ok(())
    }

    fn pass_on_digest(&self, digest: Arc<Digest>, context: &mut Context) {
        if !weaken::is(Weakness::NoEcho) {
            context.broadcast(&self.committee, Message::Digest(digest));
        }
    }

    /// The timers start when the echo before them leaves.
    pub(super) fn await_body(&mut self, context: &mut Context) {
        self.news = true;
        self.echoed_at = Some(context.now);
        self.round.waited_since_echo = weaken::is(Weakness::NoWaitBeforeVote);
        self.wait(self.timing.before_vote, Wait::BeforeVote, context);
        if !self.is_ahead {
            self.wait(self.timing.body_deadline(self.round.failures), Wait::BodyDeadline, context);
        }
    }

    /// **Vote.** Yes at most once. A missed deadline does not rule a later yes out: a skip vote
    /// promises nothing, and a minority's would otherwise cost the whole round.
    pub(super) fn vote(&mut self, may_promise: bool, context: &mut Context) {
        if let (None, Some(digest)) = (self.record.yes, &self.record.echoed) {
            self.record.refused |= !self.lock_allows(digest);
            let ready = self.round.body.is_some() && self.round.waited_since_echo;
            if ready && !self.record.refused && may_promise {
                let block = digest.block;
                self.record.yes = Some(block);
                self.cast(Kind::Yes(block), context);
                context.tell(Role::BeaconCommittee, Note::Voted(self.at()));
                self.lead_after(self.round.body.as_ref(), context);
            }
        }
        if self.record.refused || self.round.missed_deadline {
            self.skip(context);
        }
    }

    fn skip(&mut self, context: &mut Context) {
        if !std::mem::replace(&mut self.record.skip, true) {
            self.cast(Kind::Skip, context);
            self.stand_by(context);
        }
    }

    /// The next round's leader pulls its batches once this round looks like failing.
    pub(super) fn stand_by(&mut self, context: &mut Context) {
        if !std::mem::replace(&mut self.round.stands_by, true)
            && self.leads(self.record.round.next(), context)
        {
            context.tell(Role::CrossShardRouter, Note::Gather(self.parent.shard()));
        }
    }

    /// The next height's leader proposes as soon as it has signed for the parent.
    fn lead_after(&self, parent: Option<&Arc<Executed>>, context: &mut Context) {
        if let Some(parent) = parent.filter(|one| leads_after(one, context)) {
            let (at, not_before) =
                (parent.state().position(Round(0)), self.after_interval(self.echoed_at));
            context
                .tell(Role::Leader, Note::Propose { at, parent: Some(parent.clone()), not_before });
        }
    }

    /// A verified digest's justification is a yes certificate for the digest's own block.
    fn lock_allows(&self, digest: &Digest) -> bool {
        let justified = digest.justification.as_ref().map(|certificate| certificate.round());
        self.record.lock.as_ref().is_none_or(|lock| justified >= Some(lock.round()))
            || weaken::is(Weakness::NoLock)
            || weaken::is(Weakness::CommitOnMajority)
    }

    /// A yes certificate of an earlier round binds if it comes during a recap or a wait on closing.
    pub(super) fn lock_on_what_it_missed(&mut self, context: &Context) {
        let VoteRecord { round, lock, best, .. } = &mut self.record;
        if best != lock && best.as_ref().is_some_and(|best| best.round() < *round) {
            lock.clone_from(best);
            self.save(context);
        }
    }

    /// Whether a certificate would change something, and is worth verifying: each comes from every
    /// member.
    pub(super) fn wants(&self, certificate: &Certificate) -> bool {
        let round = certificate.round();
        match certificate.statement.kind {
            _ if self.decided.is_some() => false,
            _ if certificate.commits().is_some() => true,
            Kind::Yes(_) => self.record.best.as_ref().is_none_or(|best| round > best.round()),
            Kind::Skip => round >= self.record.round,
            _ => false,
        }
    }

    pub fn on_certificate(
        &mut self,
        certificate: Checked<Certificate>,
        replica: &mut Replica,
        context: &mut Context,
    ) {
        match certificate.statement.kind {
            _ if certificate.statement.at.parent != self.parent.hash() => {}
            _ if !self.wants(&certificate) => {}
            _ if certificate.commits().is_some() => self.on_final(certificate, replica, context),
            Kind::Skip => self.close(&certificate, replica, context),
            _ => self.on_yes_certificate(certificate, replica, context),
        }
    }

    /// **Commit**, first half: passes on a higher yes certificate, and follows it to its round.
    fn on_yes_certificate(
        &mut self,
        certificate: Checked<Certificate>,
        replica: &mut Replica,
        context: &mut Context,
    ) {
        let round = certificate.round();
        if self.record.best.as_ref().is_some_and(|best| best.round() >= round) {
            return;
        }
        self.record.best = Some(certificate.shared());
        self.best = Some(certificate.clone());
        if round > self.record.round {
            self.enter(certificate.shared(), replica, context);
        } else {
            self.save(context);
        }
        if !weaken::is(Weakness::YesNotPassedOn) {
            context.broadcast(&self.committee, Message::Certificate(certificate.shared()));
        }
        self.await_passing_on(context);
        if let (true, Some(block)) = (weaken::is(Weakness::CommitAfterSkip), certificate.approves())
        {
            let commit = Statement { kind: Kind::Commit(block), ..certificate.statement };
            context.broadcast(&self.committee, context.sign(commit));
        }
    }

    /// It signs commit only in a step after the certificate has left. Were both to leave together,
    /// a slow disk could hold the certificate back for longer than others wait on closing.
    pub(super) fn await_passing_on(&self, context: &mut Context) {
        if self.record.best.as_ref().is_some_and(|best| best.round() == self.record.round) {
            self.wait(Duration::ZERO, Wait::PassedOn, context);
        }
    }

    /// **Commit**, second half: signs for this round's yes certificate.
    pub(super) fn commit(&mut self, replica: &Replica, context: &mut Context) {
        let best = self
            .record
            .best
            .as_ref()
            .filter(|best| best.round() == self.record.round && self.round.passed_on);
        let (None, Some(block)) = (self.record.commit, best.and_then(|best| best.approves()))
        else {
            return;
        };
        self.record.commit = Some(block);
        self.cast(Kind::Commit(block), context);
        if self.record.yes != Some(block) {
            self.lead_after(replica.bodies.valid(block), context);
        }
    }

    /// **Close.** Passes on a skip certificate, and enters the round after it. There it signs no yes
    /// or commit until 2Δv have passed. By then it holds the yes certificate of anybody who signed
    /// commit before seeing the skip.
    fn close(&mut self, skip: &Checked<Certificate>, replica: &mut Replica, context: &mut Context) {
        context.broadcast(&self.committee, Message::Certificate(skip.shared()));
        self.wait_to_close(skip.round(), context);
        let at = skip.statement.at;
        if replica.skipped < Some(at) {
            replica.skipped = Some(at);
            let leader = self.parent.leader(context.verifier().params(), &self.committee, at.round);
            context.event(Event::Skipped { at, slot: self.parent.slot(at.round), leader });
        }
        self.enter(skip.shared(), replica, context);
    }

    pub(super) fn wait_to_close(&self, round: Round, context: &mut Context) {
        let waits = match () {
            () if weaken::is(Weakness::NoWaitOnClosing) => 0,
            () if weaken::is(Weakness::ShortWaitOnClosing) => 1,
            () => 2,
        };
        let alarm = Alarm::Round(self.parent.position(round), Wait::Closing);
        context.after(self.timing.vote * waits, machine::Alarm::Member(alarm));
    }

    pub(super) fn end_closing(&mut self, round: Round) {
        self.record.closing.take_if(|skip| skip.round() == round);
        (self.has_closed, self.round.has_judged_leader) = (true, false);
    }

    fn enter(&mut self, opened_by: Arc<Certificate>, replica: &mut Replica, context: &mut Context) {
        self.record = entered(std::mem::take(&mut self.record), opened_by);
        // Even if the wait on closing ends before it next acts, its lock must follow until then.
        self.deaf |= self.record.closing.is_some();
        self.save(context);
        self.open_round(RoundState::default(), replica, context);
        // A member that lags keeps only a sender's last few digests.
        self.echo_ahead_again(self.committee.ids(), context);
    }

    /// **Final.** Passes on the commit certificate. The block is applied as soon as it is at hand.
    ///
    /// Where its yes certificate has gone to all, all are voting commit, and to tell a few is enough.
    /// That still shows everybody that the height before is decided. A host's nodes send as one.
    fn on_final(
        &mut self,
        certificate: Checked<Certificate>,
        replica: &Replica,
        context: &mut Context,
    ) {
        let all = self.committee.ids();
        let is_expected =
            self.record.best.as_ref().is_some_and(|yes| yes.round() == certificate.round());
        let to = match is_expected && replica.users().len() == 1 {
            true => context.host().sample(all, all.len().isqrt() + 3),
            false => all.clone(),
        };
        context.send_all(to, Message::Certificate(certificate.shared()));
        self.decided = Some(certificate);
    }

    pub(super) fn apply_final(&mut self, replica: &mut Replica, context: &mut Context) -> bool {
        let Some((block, certificate)) = self.needed_block() else { return false };
        let Some(executed) = replica.find(context.host(), block) else {
            // A body that is on its way gets a whole tick.
            if self.record.echoed.as_ref().is_none_or(|digest| digest.block != block) {
                self.fetch_needed_block(replica, context);
            }
            return false;
        };
        replica.finalize(&executed, certificate, context);
        true
    }
}

/// The record in the round of a yes certificate, or after that of a skip certificate. The best yes
/// certificate becomes the lock.
pub(super) fn entered(before: VoteRecord, opened_by: Arc<Certificate>) -> VoteRecord {
    let closing = (opened_by.statement.kind == Kind::Skip).then(|| opened_by.clone());
    VoteRecord {
        height: before.height,
        round: if closing.is_some() { opened_by.round().next() } else { opened_by.round() },
        opened_by: Some(opened_by),
        lock: before.best.clone(),
        best: before.best,
        closing,
        ..VoteRecord::default()
    }
}

/// Whether this node leads the first round on top of a block, and may start before it is final.
pub(super) fn leads_after(block: &Executed, context: &Context) -> bool {
    let (state, params, tables) =
        (block.state(), context.verifier().params(), context.host().tables());
    may_build_on(state, context)
        && tables
            .committee(state.metadata().epoch, state.shard())
            .is_ok_and(|committee| state.leader(params, &committee, Round(0)) == context.me())
}
