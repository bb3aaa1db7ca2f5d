//! BeaconCommittee: follows epochs. It takes in and serves the beacon's decisions, brings joins and
//! leaves to the beacon shard, and reports the delay from which the next Δ is chosen.
//!
//! What the beacon decides is a rule of its ledger, in [`spchain_proto::BeaconMetadata`]: every member
//! of shard 0 computes it from the recorded headers, and its consensus certifies the result.

mod delay;

use std::sync::Arc;

use actix::{Actor, Handler};
use delay::Delays;
use spchain_proto::internal::Message;
use spchain_proto::{CertifiedDecision, Epoch, Invalid, NodeId, Request, ShardId};

use crate::actor::{Life, NodeActor, Step, Stepped};
use crate::context::BeaconContext;
use crate::messages::{BeaconMessage, PollTimer, Progress};
use crate::trust::ANSWER_DECISIONS;

pub struct BeaconCommittee {
    life: Life,
    delays: Delays,
    /// The epoch at which the requests that wait for the beacon were last sifted.
    sifted: Epoch,
}

impl Actor for BeaconCommittee {
    type Context = actix::Context<Self>;
}

impl Handler<Step<BeaconMessage>> for BeaconCommittee {
    type Result = Stepped;

    fn handle(&mut self, step: Step<BeaconMessage>, context: &mut Self::Context) -> Stepped {
        self.run(step, context)
    }
}

impl NodeActor for BeaconCommittee {
    type Message = BeaconMessage;

    fn new(life: Life) -> Self {
        Self { life, delays: Delays::default(), sifted: Epoch(0) }
    }

    fn life(&mut self) -> &mut Life {
        &mut self.life
    }

    fn restore(&mut self, context: &mut BeaconContext) {
        await_admission(context);
    }

    fn receive(&mut self, message: BeaconMessage, context: &mut BeaconContext) {
        match message {
            BeaconMessage::Submit(request) => submit(request, context),
            BeaconMessage::Request { from, request } => keep_request(from, request, context),
            BeaconMessage::GetDecisions { from, after } => context.send_decisions(from, after),
            BeaconMessage::Decisions { from, decisions } => take_in(from, &decisions, context),
            BeaconMessage::DelayReports(reports) => delay::keep_reports(&reports, context),
            BeaconMessage::Ping { from, token } => context.send(from, Message::Pong { token }),
            BeaconMessage::Pong { from, token } => self.delays.on_pong(from, token, context.now),
            BeaconMessage::Progress(Progress { at, .. }) => {
                self.delays.report(at, context);
                self.sift_requests(context);
            }
            BeaconMessage::Voted(at) => self.delays.probe(at, context),
            BeaconMessage::Timer(PollTimer) => await_admission(context),
        }
    }
}

impl BeaconCommittee {
    /// Drops the waiting requests that the ledger has recorded, or that a new table makes stale or void.
    fn sift_requests(&mut self, context: &BeaconContext) {
        let (host, tables) = (context.host(), context.host().tables());
        let table = tables.latest();
        let is_new = std::mem::replace(&mut self.sifted, table.epoch) < table.epoch;
        let Some(replica) = host.replica(ShardId::BEACON) else { return };
        let state = replica.state();
        let recorded = state.metadata().beacon.as_ref().map_or(&[][..], |beacon| &beacon.requests);
        replica.epoch_inbox.write(context).retain_requests(|one| {
            recorded.iter().all(|done| done.node() != one.node())
                && (!is_new
                    || one.check(host.verifier(), &tables, (table.epoch, table), &[]).is_ok())
        });
    }
}

/// A newcomer has no shard to hear from, so it asks around until a table has it.
fn await_admission(context: &mut BeaconContext) {
    let table = context.host().tables().latest().clone();
    if table.member(context.me()).is_some()
        || table.retired().iter().any(|one| one.id == context.me())
    {
        return;
    }
    if let Some(peer) = context.host().pick(&table.members().map(|one| one.id).collect::<Vec<_>>())
    {
        context.send(peer, Message::GetDecisions { after: table.epoch });
    }
    context.after(context.host().genesis_timing().request_timeout(), PollTimer);
}

fn take_in(from: NodeId, decisions: &[Arc<CertifiedDecision>], context: &mut BeaconContext) {
    let mut more = false;
    for decision in decisions {
        match context.adopt(decision) {
            Ok(new) => more = new && decisions.len() >= ANSWER_DECISIONS,
            Err(Invalid::UnknownEpoch(_)) => more = true,
            Err(reason) => return context.refuse("decision", from, reason),
        }
    }
    if more {
        let after = context.host().tables().latest().epoch;
        context.send(from, Message::GetDecisions { after });
    }
}

fn submit(request: Arc<Request>, context: &mut BeaconContext) {
    let table = context.host().tables().latest().clone();
    if let Some(beacon) = table.committee(ShardId::BEACON) {
        context.broadcast(beacon, Message::Request(request));
    }
}

fn keep_request(from: NodeId, request: Arc<Request>, context: &mut BeaconContext) {
    let Some(replica) = context.host().replica(ShardId::BEACON) else { return };
    match context.host().screen_request(&request) {
        Ok(()) => replica.epoch_inbox.write(context).add_request(request),
        Err(reason) => context.refuse("request", from, reason),
    }
}
