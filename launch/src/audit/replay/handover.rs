//! The way from one epoch to the next: joins and leaves, the decision, and the state block's Δ.

use std::collections::BTreeSet;
use std::sync::Arc;

use spchain_proto::{
    Block, Certificate, Decision, Epoch, Header, Height, Kind, Metadata, Request, ShardId, State,
};

use super::Replay;

/// What a shard's blocks so far say of its next epoch.
pub(super) struct Handover {
    delta_ms: u32,
    /// Once the next member table is taken in: the first height that can be the state block.
    ends_from: Option<Height>,
    /// On the beacon: the requests that wait for a decision, oldest first.
    pending: Vec<Arc<Request>>,
    /// How many of them the next decision takes. A snapshot does not show that.
    due: Option<usize>,
}

impl Handover {
    pub fn starting_at(state: &State) -> Self {
        let metadata = state.metadata();
        let pending = pending_in(metadata).to_vec();
        let is_all_due = pending.is_empty() || state.head().decision.is_some();
        Self {
            delta_ms: metadata.delta_ms,
            ends_from: metadata.handover.map(|handover| handover.height),
            due: is_all_due.then_some(pending.len()),
            pending,
        }
    }

    pub fn agrees_with(&self, metadata: &Metadata) -> bool {
        (metadata.delta_ms, pending_in(metadata)) == (self.delta_ms, &self.pending)
    }
}

fn pending_in(metadata: &Metadata) -> &[Arc<Request>] {
    metadata.beacon.as_ref().map_or(&[], |beacon| &beacon.requests)
}

impl Replay<'_> {
    pub(super) fn follow_handover(
        &self,
        handover: &mut Handover,
        block: &Block,
        find: &dyn Fn(&str),
    ) {
        let (header, extras) = (block.header(), &block.body().extras);
        if header.shard == ShardId::BEACON {
            self.record_requests(handover, header, &extras.requests, find);
        } else if !extras.requests.is_empty() {
            find("it holds joins or leaves, which only the beacon takes");
        }
        if header.decision.is_some() {
            self.check_decision(handover, header, find);
        }
        if header.decision.is_some() || extras.decision.is_some() {
            handover.ends_from = Some(header.height.plus(self.verifier.params().handover_blocks));
        }
        let (reports, _) = extras.split_reports();
        match &header.epoch_end {
            Some(end) => {
                if handover.ends_from.take().is_none_or(|first| header.height < first) {
                    find("it ends the epoch before its handover is over");
                }
                self.check_reports(header, reports, end.delta_ms, find);
                handover.delta_ms = end.delta_ms;
            }
            None if reports.is_empty() => {}
            None => find("it holds delay reports and does not end the epoch"),
        }
    }

    fn record_requests(
        &self,
        handover: &mut Handover,
        header: &Header,
        requests: &[Arc<Request>],
        find: &dyn Fn(&str),
    ) {
        let is_decided = handover.ends_from.is_some();
        let known = Epoch(header.epoch.0.saturating_add(is_decided.into()));
        for request in requests {
            // Without the table the blocks of its epoch are found bad, or the copy ends before them.
            if let Some(table) = self.certificates.table(known)
                && let Err(reason) = request.check(
                    self.verifier,
                    &self.epochs.tables,
                    (known, table),
                    &handover.pending,
                )
            {
                find(&format!("{} is invalid: {reason}", name(request)));
            }
            handover.pending.push(request.clone());
        }
        // Chain format 1 also takes what comes before the last of the beacon's seeds that count.
        let seeds_end = header.epoch_start.plus(self.verifier.params().seed_blocks());
        let in_time = is_decided || header.height.next() < seeds_end;
        if in_time && header.version == 1 {
            handover.due = Some(handover.pending.len());
        }
    }

    fn check_decision(&self, handover: &mut Handover, header: &Header, find: &dyn Fn(&str)) {
        let kept =
            self.epochs.tables.decisions_after(header.epoch).first().map(|one| &one.decision);
        let held = kept.map_or(0, |decision| decision.joins.len() + decision.leaves.len());
        let due = handover.due.unwrap_or(held).min(handover.pending.len());
        let due: Vec<_> = handover.pending.drain(..due).collect();
        handover.due = Some(handover.pending.len());
        match kept {
            Some(decision) if Some(decision.hash()) != header.decision => {
                find("its decision is not the one that the hosts keep");
            }
            Some(decision) if !holds_exactly(decision, &due) => {
                let names: Vec<_> = due.iter().map(|request| name(request)).collect();
                let names = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
                find(&format!(
                    "its decision does not hold exactly the requests that were due: {names}"
                ));
            }
            Some(_) => {}
            None => self
                .tally
                .note(format!("no host keeps the decision that ends epoch {}", header.epoch)),
        }
    }

    /// The workers have checked each report's statement and signature.
    fn check_reports(
        &self,
        header: &Header,
        reports: &[Arc<Certificate>],
        delta_ms: u32,
        find: &dyn Fn(&str),
    ) {
        let Ok(committee) = self.certificates.committee(header.epoch, header.shard) else { return };
        let places = || reports.iter().flat_map(|report| report.signers.places());
        let (reporters, members) = (places().collect::<BTreeSet<_>>().len(), committee.size());
        if reporters < places().count() {
            find("a member reports its delay twice");
        }
        if 2 * reporters <= members {
            find(&format!("only {reporters} of {members} members report their delay"));
        }
        let delays = reports.iter().filter_map(|report| match report.statement.kind {
            Kind::Delay(delay_ms) => Some(delay_ms),
            _ => None,
        });
        let reported = delays.max().map(|highest| self.verifier.params().bound_delta(highest));
        if let Some(reported) = reported.filter(|reported| *reported != delta_ms) {
            find(&format!("its Δ is {delta_ms} ms, and its reports give {reported} ms"));
        }
    }
}

fn holds_exactly(decision: &Decision, requests: &[Arc<Request>]) -> bool {
    let leaves = requests.iter().filter(|one| one.as_join().is_none()).map(|one| one.node());
    requests.iter().filter_map(|one| one.as_join()).eq(&decision.joins)
        && leaves.eq(decision.leaves.iter().copied())
}

fn name(request: &Request) -> String {
    let kind = if request.as_join().is_some() { "join" } else { "leave" };
    format!("the {kind} of node {}", request.node())
}
