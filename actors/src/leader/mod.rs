//! Leader: packs a body while the previous block is voted on, then seals and disperses it.

mod pack;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Handler};
use spchain_proto::internal::{Message, Section};
use spchain_proto::{
    Block, Body, Certificate, Checked, Chunk, Chunks, Committee, Digest, Executed, Position, Rules,
    Signature, State, Transfer,
};

use crate::actor::{Life, NodeActor, Step, Stepped};
use crate::context::LeaderContext;
use crate::event::Event;
use crate::messages::{LeaderMessage, LeaderTimer, Turn};
use crate::services::Replica;

use crate::store::{Record, RecordKey, Write};

pub struct Leader {
    life: Life,
    /// Durable: for each parent that may yet be built on, the last digest signed.
    signed: Vec<Arc<Digest>>,
    /// Transfers packed during the vote on the parent. They apply whether or not it wins.
    draft: Vec<Transfer>,
    /// At most one for each shard in which the node is a member.
    waiting: Vec<Turn>,
    sent: Option<(Position, Duration)>,
}

impl Actor for Leader {
    type Context = actix::Context<Self>;
}

impl Handler<Step<LeaderMessage>> for Leader {
    type Result = Stepped;

    fn handle(&mut self, step: Step<LeaderMessage>, context: &mut Self::Context) -> Stepped {
        self.run(step, context)
    }
}

impl NodeActor for Leader {
    type Message = LeaderMessage;

    fn new(life: Life) -> Self {
        Self { life, signed: Vec::new(), draft: Vec::new(), waiting: Vec::new(), sent: None }
    }

    fn life(&mut self) -> &mut Life {
        &mut self.life
    }

    fn restore(&mut self, context: &mut LeaderContext) {
        let stored = context.host().store().record(RecordKey::Proposals(context.me()));
        if let Some(Record::Proposals(signed)) = stored.as_deref() {
            self.signed.clone_from(signed);
        }
    }

    fn receive(&mut self, message: LeaderMessage, context: &mut LeaderContext) {
        match message {
            LeaderMessage::Prepare(voted_on) => self.prepare(&voted_on, context),
            LeaderMessage::Propose(turn) => {
                self.waiting.retain(|older| older.at.shard != turn.at.shard);
                self.propose(turn, context);
            }
            LeaderMessage::ProposeAgain { at, justification } => {
                self.propose_again(at, &justification, context);
            }
            LeaderMessage::Timer(LeaderTimer(at)) => {
                if let Some(place) = self.waiting.iter().position(|turn| turn.at == at) {
                    let turn = self.waiting.remove(place);
                    self.propose(turn, context);
                }
            }
        }
    }
}

impl Leader {
    /// Concurrent voting: packs from senders that are not in the block being voted on.
    fn prepare(&mut self, voted_on: &Executed, context: &LeaderContext) {
        let Some(replica) = context.host().replica(voted_on.state().shard()) else { return };
        let busy: HashSet<_> =
            voted_on.block().body().transfers.iter().map(Transfer::sender).collect();
        self.draft.clear();
        let free = |transfer: &Transfer| !busy.contains(&transfer.sender());
        replica.mempool.read().pack(&replica.state(), &mut self.draft, pack::limits(context), free);
    }

    fn propose(&mut self, turn: Turn, context: &mut LeaderContext) -> Option<()> {
        let (at, host, params) = (turn.at, context.host(), context.verifier().params());
        let replica = &*host.replica(at.shard)?;
        let head = replica.state();
        let early =
            turn.parent.as_ref().filter(|parent| parent.block().header().parent == head.hash());
        let parent = early.map_or(head, |parent| parent.state().clone());
        let committee = host.tables().committee(at.epoch, at.shard).ok()?;
        let forgotten =
            replica.chain.read().forgotten_turns.get(&context.me()).is_some_and(|height| {
                (at.height, at.round.0) == (height.next(), 0)
                    || (at.height == *height && Turn::is_spare(at.round))
            });
        if parent.hash() != at.parent
            || forgotten
            || self.has_signed(at, &committee, replica, context)
        {
            return None;
        }

        // The host's members count only the proposals of rounds that have begun. Of the others only the
        // first is likely to be used, and worth filling.
        let rounds_ahead = at.round.0.saturating_sub(replica.chain.read().round.0);
        let pause = turn.not_before.saturating_sub(context.now);
        let limit = params.block_transfers as usize;
        let taken = early.map_or(0, |parent| parent.block().body().transfers.len());
        let may_fill = replica.mempool.read().len() >= limit + taken && !params.fixed_waits;
        let body = (pause.is_zero() || may_fill).then(|| match rounds_ahead {
            ..=1 => pack::body(replica, &parent, std::mem::take(&mut self.draft), context),
            _ => Body::default(),
        });
        let Some(body) = body.filter(|body| pause.is_zero() || body.transfers.len() == limit)
        else {
            let delta = params.timing(parent.metadata().delta_ms).delta;
            context.after(pause.min(delta), LeaderTimer(at));
            self.waiting.push(turn);
            return None;
        };
        let nonces = Vec::from_iter(replica.presence.read().nonces().take(Section::MAX_NONCES));
        let executed = seal(&parent, at, (body, Section::of_nonces(&nonces)), context)?;
        if rounds_ahead == 0 {
            replica.blocks.fill().add(executed.clone());
        }
        self.sign_and_send(at, executed.block(), None, &committee, replica, context);
        Some(())
    }

    fn propose_again(
        &mut self,
        at: Position,
        yes: &Checked<Certificate>,
        context: &mut LeaderContext,
    ) -> Option<()> {
        let host = context.host();
        let replica = &*host.replica(at.shard)?;
        let committee = host.tables().committee(at.epoch, at.shard).ok()?;
        if replica.state().hash() != at.parent || self.has_signed(at, &committee, replica, context)
        {
            return None;
        }
        let executed = host.find_child(replica, yes.approves()?)?;
        self.sign_and_send(at, executed.block(), Some(yes.shared()), &committee, replica, context);
        Some(())
    }

    /// Whether it must not sign for this round any more. A proposal for this very round is sent
    /// again if it went out long ago: before a restart, or before its parent's rounds were skipped.
    fn has_signed(
        &mut self,
        at: Position,
        committee: &Committee,
        replica: &Replica,
        context: &mut LeaderContext,
    ) -> bool {
        // Digests from further back are forgotten; a ledger that rolled back must not bring them up.
        if self
            .signed
            .iter()
            .any(|old| old.at.shard == at.shard && old.at.height > at.height.next())
        {
            return true;
        }
        let on_parent =
            |digest: &&Arc<Digest>| digest.at.parent == at.parent && digest.at.round >= at.round;
        let Some(digest) = self.signed.iter().find(on_parent).cloned() else { return false };
        let timing = context.verifier().params().timing(replica.state().metadata().delta_ms);
        let recent = self
            .sent
            .is_some_and(|(sent, when)| sent == at && context.now < when + timing.delta * 4);
        if digest.at == at
            && !recent
            && let Some(executed) = context.host().find_child(replica, digest.block)
        {
            let (_, _, chunks) =
                context.verifier().disperse(&executed.block().compact_block(), committee.size());
            self.send(digest, chunks, committee, replica, context);
        }
        true
    }

    fn sign_and_send(
        &mut self,
        at: Position,
        block: &Arc<Block>,
        justification: Option<Arc<Certificate>>,
        committee: &Committee,
        replica: &Replica,
        context: &mut LeaderContext,
    ) {
        let (host, verifier) = (context.host(), context.verifier());
        let (root, outline_bytes, chunks) =
            verifier.disperse(&block.compact_block(), committee.size());
        let signature = Signature::ZERO;
        let digest =
            Digest { at, block: block.hash(), root, outline_bytes, justification, signature };
        let digest = Arc::new(verifier.sign_digest(context.node.key(), digest));

        // A digest may be one height early, so the node can still come back to the height before.
        self.signed.retain(|old| {
            old.at.shard != at.shard
                || (old.at.parent != at.parent && old.at.height.next() >= at.height)
        });
        self.signed.push(digest.clone());
        host.store_block(replica, block);
        let record = Arc::new(Record::Proposals(self.signed.clone()));
        host.store().write(Write::Record(RecordKey::Proposals(context.me()), record));

        let (slot, transfers) = (block.header().slot, block.body().transfers.len());
        context.event(Event::Proposed { digest: digest.clone(), slot, transfers });
        self.send(digest, chunks, committee, replica, context);
    }

    fn send(
        &mut self,
        digest: Arc<Digest>,
        chunks: Vec<Arc<Chunk>>,
        committee: &Committee,
        replica: &Replica,
        context: &mut LeaderContext,
    ) {
        let at = digest.at;
        self.sent = Some((at, context.now));
        context.broadcast(committee, Message::Digest(digest));
        let message = |chunks| Message::Chunks(Arc::new(Chunks { at, chunks }));
        // An early proposal may be for the next epoch's committee, of whose presence nothing is known.
        let same_epoch = replica.state().metadata().epoch == at.epoch;
        let present = context.host().present(replica).filter(|_| same_epoch);
        let members = present.unwrap_or_else(|| committee.ids().clone());
        if chunks.len() == 1 {
            return context.send_all(members, message(chunks));
        }
        for (member, chunk) in committee.ids().iter().zip(chunks) {
            if members.binary_search(member).is_ok() {
                context.send(*member, message(vec![chunk]));
            }
        }
    }
}

/// Should a packed body ever break a rule, a block with less keeps the chain going, and the log says why.
fn seal(
    parent: &State,
    at: Position,
    (body, nonces): (Body, Option<Section>),
    context: &mut LeaderContext,
) -> Option<Arc<Executed>> {
    let (host, slot) = (context.host(), parent.slot(at.round));
    let seed = host.verifier().sign_seed(context.node.key(), at.shard, at.epoch, slot);
    let (rules, me) = (Rules { verifier: host.verifier(), tables: &host.tables() }, context.me());
    let plain = Body { transfers: body.transfers.clone(), ..Body::default() };
    [body, plain, Body::default()].into_iter().find_map(|body| {
        let sealed =
            rules.seal_with(parent, (slot, me, seed), body, Vec::from_iter(nonces.clone()));
        sealed.map_err(|reason| context.refuse("own body", me, reason)).ok()
    })
}
