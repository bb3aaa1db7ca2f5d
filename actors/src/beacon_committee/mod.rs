//! BeaconCommittee: follows epochs. It takes in and serves the beacon's decisions, brings joins and
//! leaves to the beacon shard, and reports the delay from which the next Δ is chosen.
//!
//! What the beacon decides is a rule of its ledger, in [`spchain_proto::BeaconMetadata`]: every member
//! of shard 0 computes it from the recorded headers, and its consensus certifies the result.

mod delay;

use std::sync::Arc;

use delay::Delays;
use spchain_proto::{CertifiedDecision, Epoch, Invalid, Message, NodeId, Request, ShardId};

use crate::context::{Actor, Context};
use crate::host::Service;
use crate::machine::Alarm;
use crate::trust::ANSWER_DECISIONS;
use crate::{Input, Note, Timer};

pub(crate) struct BeaconCommittee {
    delays: Delays,
    /// The epoch at which the requests that wait for the beacon were last sifted.
    sifted: Epoch,
}

impl Actor for BeaconCommittee {
    fn start(context: &mut Context) -> Self {
        await_admission(context);
        Self { delays: Delays::default(), sifted: Epoch(0) }
    }

    fn handle(&mut self, input: Input, context: &mut Context) {
        match input {
            Input::Timer(Timer(Alarm::Poll)) => await_admission(context),
            Input::Request(request) => submit(request, context),
            Input::Note(Note::Voted(at)) => self.delays.probe(at, context),
            Input::Note(Note::Position { at, .. }) => {
                self.delays.report(at, context);
                self.sift_requests(context);
            }
            Input::Message { from, message } => match message {
                Message::GetDecisions { after } => send_decisions(from, after, context),
                Message::Decisions(decisions) => take_in(from, &decisions, context),
                Message::Request(request) => keep_request(from, request, context),
                Message::Votes(reports) => delay::keep_reports(&reports, context),
                Message::Ping { token } => context.send(from, Message::Pong { token }),
                Message::Pong { token } => self.delays.on_pong(from, token, context.now),
                _ => {}
            },
            _ => {}
        }
    }
}

impl BeaconCommittee {
    /// A new table makes some waiting requests stale or void.
    fn sift_requests(&mut self, context: &Context) {
        let (host, tables) = (context.host(), context.host().tables());
        let table = tables.latest();
        if std::mem::replace(&mut self.sifted, table.epoch) < table.epoch
            && let Some(replica) = host.replica(ShardId::BEACON)
        {
            let holds = |one: &Request| {
                one.check(host.verifier(), &tables, (table.epoch, table), &[]).is_ok()
            };
            replica.change().inbox.retain_requests(holds);
        }
    }
}

/// A newcomer has no shard to hear from, so it asks around until a table has it.
fn await_admission(context: &mut Context) {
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
    context.after(context.host().genesis_timing().request_timeout(), Alarm::Poll);
}

/// Sends nothing if there is nothing newer.
pub(crate) fn send_decisions(to: NodeId, after: Epoch, context: &mut Context) {
    let tables = context.host().tables();
    let newer = tables.decisions_after(after);
    if !newer.is_empty() {
        let answer = Message::Decisions(newer.iter().take(ANSWER_DECISIONS).cloned().collect());
        context.answer(to, (Service::Decisions, ShardId::BEACON), answer);
    }
}

fn take_in(from: NodeId, decisions: &[Arc<CertifiedDecision>], context: &mut Context) {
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

fn submit(request: Arc<Request>, context: &mut Context) {
    let table = context.host().tables().latest().clone();
    if let Some(beacon) = table.committee(ShardId::BEACON) {
        context.broadcast(beacon, Message::Request(request));
    }
}

fn keep_request(from: NodeId, request: Arc<Request>, context: &mut Context) {
    let Some(replica) = context.host().replica(ShardId::BEACON) else { return };
    match context.host().screen_request(&request) {
        Ok(()) => replica.change().inbox.add_request(request),
        Err(reason) => context.refuse("request", from, reason),
    }
}
