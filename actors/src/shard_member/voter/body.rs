//! Getting hold of a round's body: chunks, the transfers that the pool lacks, whole blocks.

use std::sync::Arc;

use spchain_proto::{Certificate, Checked, Chunks, Coding, Hash, Invalid, Message, NodeId, Rules};

use super::rules::leads_after;
use super::{Voter, Wait};
use crate::context::Context;
use crate::host::{Progress, Replica};
use crate::{Note, Role};

/// The leader is sure to hold a missing transfer, but its link cannot serve many to everybody.
const FEW_TRANSFERS: usize = 32;
/// One of two peers may be down or Byzantine.
const PEERS_ASKED_FOR_A_BLOCK: usize = 2;

impl Voter {
    pub(super) fn on_chunks(
        &mut self,
        from: NodeId,
        chunks: &Chunks,
        replica: &mut Replica,
        context: &mut Context,
    ) {
        let Some(digest) = &self.record.echoed else { return };
        if from == self.round.leader && !self.round.relayed {
            let coding = Coding::new(digest.outline_bytes as usize, self.committee.size());
            let place = self.committee.place(context.me()).filter(|_| coding.is_coded());
            let own = chunks.chunks.iter().find(|chunk| Some(chunk.index()) == place);
            if let Some(own) = own.filter(|own| coding.proves(own, digest.root)) {
                self.round.relayed = true;
                let relay = Chunks { at: chunks.at, chunks: vec![own.clone()] };
                if let Some(present) = replica.present(context.host()) {
                    context.send_all(present.members.clone(), Message::Chunks(Arc::new(relay)));
                }
            }
        }
        if self.round.body.is_none() {
            replica.bodies.add_chunks(digest, self.committee.size(), &chunks.chunks);
        }
    }

    /// Stores the echoed digest's body once it is whole and valid, or refuses the round.
    pub(super) fn check_body(&mut self, replica: &mut Replica, context: &mut Context) {
        let waiting = self.round.body.is_none() && !self.record.refused;
        let Some(digest) = self.record.echoed.as_ref().filter(|_| waiting) else { return };
        let host = context.host();
        let rules = Rules { verifier: host.verifier(), tables: &host.tables() };
        let verdict = match replica.bodies.progress(digest, rules, &self.parent, &replica.pool) {
            Progress::Chunks => return,
            Progress::Transfers => {
                if !std::mem::replace(&mut self.round.awaits_transfers, true) {
                    self.wait(self.timing.delta / 2, Wait::Transfers, context);
                }
                return;
            }
            Progress::Invalid(reason) => Err(reason),
            Progress::Valid(executed) => {
                // Only a block that has a yes certificate may come from an earlier slot.
                let header = executed.block().header();
                let fresh = header.slot == self.parent.slot(self.record.round);
                let (params, again) = (host.verifier().params(), digest.justification.is_some());
                match header.parent == self.parent.hash() && (fresh || again) {
                    true if again => Ok(executed),
                    true => self.parent.endorses(params, executed.block()).map(|()| executed),
                    false => Err(Invalid::Header("it is of another slot")),
                }
            }
        };
        match verdict {
            Ok(executed) => {
                if replica.store(host, executed.block()) && replica.users().len() > 1 {
                    replica.wake(context);
                }
                if !self.is_ahead && leads_after(&executed, context) {
                    context.tell(Role::CrossShardRouter, Note::Gather(self.parent.shard()));
                    context.tell(Role::Leader, Note::Prepare(executed.clone()));
                }
                self.round.body = Some(executed);
            }
            Err(reason) => {
                self.record.refused = true;
                context.refuse("block", self.round.leader, reason);
            }
        }
    }

    pub(super) fn ask_for_transfers(&mut self, replica: &mut Replica, context: &mut Context) {
        let waiting = self.round.body.is_none() && !self.record.refused;
        let Some(digest) = self.record.echoed.as_ref().filter(|_| waiting) else { return };
        let patience = self.timing.delta * 2;
        if let Some(places) = replica.bodies.ask(digest, context.now, patience) {
            // The leader and a random member take turns.
            let leaders_turn =
                (places.len() <= FEW_TRANSFERS) == self.round.times_asked.is_multiple_of(2);
            let host = context.host();
            let other = replica.present(host).and_then(|present| host.pick(&present.members));
            let other = other.filter(|one| !host.runs(*one));
            let peer = other.filter(|_| !leaders_turn).unwrap_or(self.round.leader);
            self.round.times_asked += 1;
            context.send(
                peer,
                Message::GetTransfers { shard: digest.at.shard, block: digest.block, places },
            );
        }
        self.wait(patience, Wait::Transfers, context);
    }

    /// A leader can keep its chunks from the member that leads after it. That one has no time to
    /// wait for them once a quorum has voted yes.
    pub(super) fn fetch_to_lead(&self, replica: &mut Replica, context: &mut Context) {
        let (round, params) = (self.record.round, context.verifier().params());
        if self.round.body.is_none()
            && !self.round.awaits_transfers
            && let Some(yes) = self.best.as_ref().filter(|best| best.round() == round)
            && let Some(block) =
                yes.approves().filter(|block| replica.bodies.valid(*block).is_none())
            && self.parent.likely_successor(params, &self.committee, round) == context.me()
        {
            self.fetch((block, yes), replica, context);
        }
    }

    pub(super) fn fetch_needed_block(&self, replica: &mut Replica, context: &mut Context) {
        self.needed_block().into_iter().for_each(|needed| self.fetch(needed, replica, context));
    }

    /// Asks signers of a certificate for its block, once per host and time-out.
    fn fetch(
        &self,
        (block, certificate): (Hash, &Checked<Certificate>),
        replica: &mut Replica,
        context: &mut Context,
    ) {
        if !replica.catch_up.may_fetch(block, context.now, self.timing.request_timeout()) {
            return;
        }
        // Those who signed yes hold the block; those who signed commit need not.
        let approval = self.best.as_ref().filter(|best| best.approves() == Some(block));
        let mut holders = self.committee.signers(&approval.unwrap_or(certificate).signers);
        if approval.is_none() && context.host().chance(1, 2) {
            holders = self.committee.ids().to_vec();
        }
        holders.retain(|node| !context.host().runs(*node));
        // One signer in half a shard may be the only honest holder, and no round succeeds until a
        // leader finds it. A decided block has no such hurry: catching up spreads it too.
        let failed_rounds = match self.decided {
            Some(_) => 0,
            None => self.record.round.0.saturating_sub(certificate.round().next().0),
        };
        let count = PEERS_ASKED_FOR_A_BLOCK.saturating_mul(2usize.saturating_pow(failed_rounds));
        let peers = context.host().sample(&holders, count.min(holders.len()));
        replica.catch_up.fetch_from(&peers);
        context.send_all(peers, Message::GetBlock { shard: self.parent.shard(), block });
    }
}
