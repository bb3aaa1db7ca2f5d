//! Concurrent voting: the next height's first round begins on a block that is still being voted on.
//!
//! A voter that works ahead echoes, waits, relays its chunk and checks the body. It signs nothing,
//! and so stores no record, until its parent is final. There is one for each height, on the first
//! valid block, and it lasts until the height ends: what it has read is kept nowhere else.

use std::time::Duration;

use spchain_proto::weaken::{self, Hole};
use spchain_proto::{Position, Round};

use super::{RoundState, Voter, Wait, may_build_on};
use crate::context::Context;
use crate::host::Replica;
use crate::{Note, Role, VoteRecord};

impl Voter {
    /// The voter that works ahead, if this is its round.
    pub fn ahead_at(&mut self, at: &Position) -> Option<&mut Self> {
        self.ahead.as_deref_mut().filter(|ahead| ahead.at() == *at)
    }

    pub(super) fn work_ahead(&mut self, replica: &mut Replica, context: &mut Context) {
        if let Some(ahead) = &mut self.ahead {
            return ahead.check_body(replica, context);
        }
        let Some(body) = &self.round.body else { return };
        let parent = body.state().clone();
        if !may_build_on(&parent, context) || parent.metadata().epoch != self.committee.epoch {
            return;
        }
        let (params, committee) = (context.verifier().params(), self.committee.clone());
        // A leader's pull on seeing its parent may be answered too late, so it begins a height sooner.
        if parent.likely_successor(params, &committee, Round(0)) == context.me() {
            context.tell(Role::CrossShardRouter, Note::Gather(parent.shard()));
        }
        let record = VoteRecord { height: parent.height().next(), ..VoteRecord::default() };
        let mut ahead = Self::new(parent, committee, record, context);
        ahead.is_ahead = true;
        ahead.round.leader = ahead.parent.leader(params, &ahead.committee, Round(0));
        (self.ahead, self.news) = (Some(Box::new(ahead)), true);
    }

    /// The parent is final now. The wait since the echo goes on, or is over already.
    pub fn take_over(
        &mut self,
        paced_from: Option<Duration>,
        replica: &mut Replica,
        context: &mut Context,
    ) {
        (self.is_ahead, self.paced_from) = (false, paced_from);
        if weaken::is_open(Hole::AheadForgotten) {
            (self.record.refused, self.round.second_digest) = (false, None);
        }
        let so_far = RoundState { body: None, ..std::mem::take(&mut self.round) };
        self.open_round(so_far, replica, context);
        if self.record.echoed.is_some() {
            self.wait(self.timing.body_deadline(0), Wait::BodyDeadline, context);
        }
    }
}
