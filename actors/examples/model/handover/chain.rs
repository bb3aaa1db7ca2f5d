//! Both shards, and the blocks that the adversary tries in them.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use spchain_proto::{Epoch, ShardId};
use stateright::{Model, Property};

use super::Bounds;
use super::forgery::Forgery;
use super::plan::Plan;
use super::shard::{FUNDS, Shard};
use crate::transcript::Story;

pub struct Chain(Bounds);

/// Two states count as one if they differ only in hashes, and in blocks that changed nothing. So
/// there are only so many, though a chain may be of any length.
#[derive(Clone)]
pub struct State {
    shards: [Arc<Shard>; 2],
    holds_a_forgery: bool,
    /// Of the last block.
    has_used_a_path: bool,
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        for shard in 0..2 {
            let (own, other) = self.sides(shard);
            let gists =
                |heights: Vec<u8>| Vec::from_iter(heights.iter().map(|one| other.gist_of(*one)));
            let mut unrecorded = gists(self.unrecorded(shard));
            unrecorded.dedup();
            let owed = other.batches.iter().skip(own.link().credited as usize);
            let owed =
                Vec::from_iter(owed.map(|one| other.gist_of(one.source.header.height.0 as u8)));
            (own.gist(), unrecorded, gists(self.news(shard)), gists(self.vouchers(shard)), owed)
                .hash(hasher);
        }
        (self.holds_a_forgery, self.has_used_a_path).hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        let hasher = ahash::RandomState::with_seeds(5, 6, 7, 8);
        hasher.hash_one(self) == hasher.hash_one(other)
    }
}

impl State {
    fn sides(&self, shard: usize) -> (&Shard, &Shard) {
        (&self.shards[shard], &self.shards[1 - shard])
    }

    /// For the beacon, the headers that it has yet to record.
    fn unrecorded(&self, shard: usize) -> Vec<u8> {
        let (own, other) = self.sides(shard);
        let recorded = own.state().metadata().beacon.iter().map(|one| one.recorded[1].0 as u8);
        recorded.flat_map(|height| height + 1..other.past.len() as u8).collect()
    }

    /// One header of each gist, of the committees that the shard has not seen hand over. What the
    /// others have really signed is no more than the adversary can.
    fn live_headers(&self, shard: usize) -> Vec<u8> {
        let (own, other) = self.sides(shard);
        let is_live = |height: &u8| other.head_at(*height).header.epoch >= own.has_seen;
        let heights = (1..other.past.len() as u8).filter(is_live);
        BTreeMap::from_iter(heights.map(|one| (other.gist_of(one), one))).into_values().collect()
    }

    /// The headers that the other shard than the beacon may take in, in any order.
    fn news(&self, shard: usize) -> Vec<u8> {
        if shard == ShardId::BEACON.index() { Vec::new() } else { self.live_headers(shard) }
    }

    /// The headers whose outbox roots hold the next batch that the shard is owed.
    fn vouchers(&self, shard: usize) -> Vec<u8> {
        let (own, other) = self.sides(shard);
        let Some(next) = other.batches.get(own.link().credited as usize) else { return Vec::new() };
        let mut all = self.live_headers(shard);
        all.retain(|height| other.past[usize::from(*height)].state().pinned(next).is_some());
        all
    }
}

/// Each plan with each of the choices.
fn vary<T: Clone>(plans: &mut Vec<Plan>, choices: &[T], set: impl Fn(&mut Plan, T)) {
    let with = |plan: &Plan, choice: &T| {
        let mut plan = plan.clone();
        set(&mut plan, choice.clone());
        plan
    };
    let more = Vec::from_iter(
        choices.iter().flat_map(|choice| plans.iter().map(|plan| with(plan, choice))),
    );
    plans.extend(more);
}

impl Chain {
    pub fn new(bounds: Bounds) -> Self {
        Self(bounds)
    }

    fn honest_looking(&self, state: &State, shard: usize) -> Vec<Plan> {
        let (Self(bounds), (own, other)) = (self, state.sides(shard));
        let (metadata, mut plans) =
            (own.state().metadata(), vec![Plan { shard, ..Plan::default() }]);
        let (unrecorded, credited) = (state.unrecorded(shard), own.link().credited);
        let mut headers =
            Vec::from_iter((1..=unrecorded.len()).map(|count| unrecorded[..count].to_vec()));
        headers.extend(state.news(shard).into_iter().map(|height| vec![height]));
        vary(&mut plans, &headers, |plan, headers| plan.headers = headers);

        let (sent, mut credits) = (other.batches.len() as u64, Vec::new());
        let vouchers =
            Vec::from_iter([None].into_iter().chain(state.vouchers(shard).into_iter().map(Some)));
        for last in credited + 1..=sent {
            credits.extend(vouchers.iter().map(|one| (Vec::from_iter(credited + 1..=last), *one)));
        }
        vary(&mut plans, &credits, |plan, credit| (plan.batches, plan.voucher) = credit);

        let sends = bounds.sender.is_none_or(|only| usize::from(only) == shard);
        let is_decided = other.decisions.len() > own.decisions.len();
        let may_end = own.state().ends_epoch() && metadata.epoch.0 + 1 < bounds.epochs;
        let once = |is_open: bool| Vec::from_iter(is_open.then_some(true));
        vary(&mut plans, &once(sends && own.link().sent < bounds.batches), |plan, _| {
            plan.pays = true
        });
        vary(&mut plans, &once(is_decided), |plan, _| plan.takes_decision = true);
        vary(&mut plans, &once(may_end), |plan, _| plan.ends_epoch = true);
        plans
    }

    fn hostile(&self, state: &State, shard: usize) -> Vec<Plan> {
        let ((own, other), empty) = (state.sides(shard), Plan { shard, ..Plan::default() });
        let next = own.link().credited + 1;
        let misnumbered =
            (1..=other.batches.len() as u64).map(|one| vec![one; 1 + usize::from(one == next)]);
        let mut plans =
            Vec::from_iter(misnumbered.map(|batches| Plan { batches, ..empty.clone() }));
        let vouchers =
            Vec::from_iter([None].into_iter().chain(state.vouchers(shard).into_iter().map(Some)));
        for keys in (0..own.has_seen.0).map(Epoch) {
            let with =
                |what, voucher| Plan { forgery: Some((what, keys)), voucher, ..empty.clone() };
            plans.extend(Forgery::OTHERS.map(|what| with(what, None)));
            plans.extend(
                vouchers.iter().flat_map(|one| Forgery::BATCHES.map(|what| with(what, *one))),
            );
        }
        plans
    }

    /// Money counts as on its way only while its source still holds the batch.
    fn keeps_the_supply(&self, state: &State) -> bool {
        let money = |shard| {
            let (own, other) = state.sides(shard);
            let owed = other.ledger().outbox(other.other(), own.link().credited);
            own.balance() + owed.flat_map(|one| &one.receipts).map(|one| one.amount).sum::<u128>()
        };
        money(0) + money(1) == 2 * FUNDS
    }

    /// Once a shard has the table of the other's newest header, and that header has its own committee.
    fn can_credit(&self, state: &State, shard: usize) -> bool {
        let (own, other) = state.sides(shard);
        let (next, head) = (own.link().credited + 1, other.state().head());
        let voucher =
            other.batches.get(next as usize - 1).and_then(|one| other.state().pinned(one));
        let plan = Plan {
            headers: state.unrecorded(shard),
            batches: vec![next],
            voucher: voucher.map(|_| head.height.0 as u8),
            ..Plan::default()
        };
        next > other.link().sent
            || head.epoch_end.is_some()
            || head.epoch > own.state().metadata().known_epoch()
            || self.0.during(|| own.seal(own.state(), plan.body(own, other)).is_ok())
    }
}

impl Model for Chain {
    type State = State;
    type Action = Plan;

    fn init_states(&self) -> Vec<State> {
        let shards = [0, 1].map(|id| Arc::new(Shard::new(ShardId(id))));
        vec![State { shards, holds_a_forgery: false, has_used_a_path: false }]
    }

    fn actions(&self, state: &State, plans: &mut Vec<Plan>) {
        for shard in 0..2 {
            plans.extend(self.honest_looking(state, shard));
            plans.extend(self.hostile(state, shard));
        }
    }

    fn next_state(&self, before: &State, plan: Plan) -> Option<State> {
        let (own, other) = before.sides(plan.shard);
        let next = self.0.during(|| own.with(plan.body(own, other))).ok()?;
        let mut state = before.clone();
        state.shards[plan.shard] = Arc::new(next);
        state.holds_a_forgery |= plan.forgery.is_some();
        let is_retired =
            |number: &u64| other.batches[*number as usize - 1].source.header.epoch < own.has_seen;
        state.has_used_a_path = plan.batches.iter().any(is_retired);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the supply is kept", Self::keeps_the_supply),
            Property::always("old keys change no ledger", |_, state: &State| {
                !state.holds_a_forgery
            }),
            Property::always("each batch can be credited", |chain: &Self, state| {
                (0..2).all(|shard| chain.can_credit(state, shard))
            }),
            Property::sometimes("a retired committee's batch is credited", |_, state: &State| {
                state.has_used_a_path
            }),
            Property::sometimes(
                "both shards reach the last epoch",
                |chain: &Self, state: &State| {
                    state.shards.iter().all(|one| one.state().head().epoch.0 + 1 == chain.0.epochs)
                },
            ),
        ]
    }
}

impl Story for Chain {
    fn event(&self, plan: &Plan) -> String {
        plan.to_string()
    }

    fn outcome(&self, before: &State, plan: &Plan) -> Vec<String> {
        let Some(after) = self.next_state(before, plan.clone()) else { return Vec::new() };
        let (old, new) = (&before.shards[plan.shard], &after.shards[plan.shard]);
        let head = new.state().head();
        let mut lines = vec![format!("height {}, of epoch {}", head.height, head.epoch)];
        lines.extend(head.decision.map(|_| format!("decides on epoch {}", head.epoch.next())));
        if new.has_seen > old.has_seen {
            lines.push(format!("sees the other's committee {} hand over", new.has_seen.0 - 1));
        }
        lines.extend((new.balance() != old.balance()).then(|| format!("holds {}", new.balance())));
        lines
    }
}
