//! Measuring the network's delay, for the next epoch's Δ.
//!
//! Clocks are not synchronised, so a delay is half a round trip. Each probe is sent right behind a
//! vote to the whole shard, when the link's queue is longest.

use std::time::Duration;

use spchain_proto::internal::Message;
use spchain_proto::{Epoch, Height, Kind, NodeId, Position, ShardId, Statement, Votes};

use crate::context::BeaconContext;

/// Reports are rounded up to this fraction of the genesis Δ, so that a few aggregates hold them all.
const STEPS_PER_DELTA: u32 = 4;

#[derive(Default)]
pub(super) struct Delays {
    probe: Option<(NodeId, u64, Duration)>,
    samples: Samples,
    /// The report for one shard's epoch, and the height at which it was last sent.
    report: Option<((ShardId, Epoch), Height, Message)>,
}

/// In whole microseconds, which gives the same result on every machine.
#[derive(Default)]
struct Samples {
    count: u128,
    sum: u128,
    sum_of_squares: u128,
    highest: u128,
}

impl Samples {
    fn add(&mut self, delay: Duration) {
        let micros = delay.as_micros();
        self.count += 1;
        self.sum += micros;
        self.sum_of_squares += micros * micros;
        self.highest = self.highest.max(micros);
    }

    /// The maximum plus one standard deviation.
    fn bound_ms(&self) -> u32 {
        let count = self.count.max(1);
        let variance = (self.sum_of_squares / count).saturating_sub((self.sum / count).pow(2));
        u32::try_from((self.highest + variance.isqrt()).div_ceil(1000)).unwrap_or(u32::MAX)
    }
}

impl Delays {
    pub fn probe(&mut self, at: Position, context: &mut BeaconContext) {
        let host = context.host();
        let committee = host.tables().committee(at.epoch, at.shard).ok();
        let peer = committee.and_then(|committee| host.pick(committee.ids()));
        if let Some(peer) =
            peer.filter(|peer| !host.runs(*peer) && host.verifier().params().epoch_blocks > 0)
        {
            self.probe = Some((peer, at.height.0, context.now));
            context.send(peer, Message::Ping { token: at.height.0 });
        }
    }

    pub fn on_pong(&mut self, from: NodeId, token: u64, now: Duration) {
        if let Some((_, _, sent)) = self.probe.take_if(|probe| (probe.0, probe.1) == (from, token))
        {
            self.samples.add(now.saturating_sub(sent) / 2);
        }
    }

    /// Reports when a handover begins, and again at each height by which the state block is late.
    pub fn report(&mut self, at: Position, context: &mut BeaconContext) {
        let Some(ledger) = context.host().ledger(at.shard) else { return };
        let metadata = ledger.state().metadata();
        let Some(handover) = metadata.handover.filter(|_| metadata.epoch == at.epoch) else {
            return;
        };
        let message = match self.report.take_if(|(of, ..)| *of == (at.shard, at.epoch)) {
            Some(report) if at.height <= report.1.max(handover.height) => {
                return self.report = Some(report);
            }
            Some((_, _, message)) => message,
            None => {
                let params = context.verifier().params();
                let step = params.delta_ms().div_ceil(STEPS_PER_DELTA);
                let measured = params.bound_delta(std::mem::take(&mut self.samples).bound_ms());
                let delay_ms = match measured == params.bound_delta(0) {
                    true => measured,
                    false => measured.next_multiple_of(step),
                };
                context.sign(Statement::delay(at.shard, at.epoch, delay_ms))
            }
        };
        self.report = Some(((at.shard, at.epoch), at.height, message.clone()));
        if let Ok(committee) = context.host().tables().committee(at.epoch, at.shard) {
            context.broadcast(&committee, message);
        }
    }
}

/// Keeps one report per member for whoever leads the state block.
pub(super) fn keep_reports(reports: &Votes, context: &BeaconContext) {
    let Statement { at, kind: Kind::Delay(delay_ms) } = reports.statement else { return };
    let Some(replica) = context.host().replica(at.shard) else { return };
    let Some(committee) = context.host().committee(&replica) else { return };
    if reports.statement == Statement::delay(at.shard, committee.epoch, delay_ms) {
        let mut inbox = replica.epoch_inbox.write(context);
        for (member, signature) in &reports.signatures {
            if committee.place(*member).is_some() {
                inbox.add_report(committee.epoch, *member, (delay_ms, *signature));
            }
        }
    }
}
