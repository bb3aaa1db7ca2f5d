//! Takes the workload's transfers to members in small groups, and gets them past members that are
//! down, overloaded, or accept transfers and then keep them to themselves.
//!
//! Each sender goes only by its own answers, and by who has signed the last blocks. Losses that it cannot see, such as a crash of all who
//! held a transfer, are left to the workload's own time-outs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;
use spchain_actors::Admission;
use spchain_proto::{Address, NodeId, ShardId, Transfer};
use spchain_runtime_core::sim::calendar::{Nanos, TICK, nanos};
use spchain_runtime_core::sim::flight::{Answer, Flight, Payload};
use spchain_runtime_core::sim::network::Network;

use super::Settings;
use super::observer::Observer;
use crate::load;

const POLL_INTERVAL: Nanos = 20 * TICK;
/// A member has at least so many transfers left to spread before it is busy: three groups that fill
/// two packets each.
const QUEUED_TRANSFERS: u64 = 15;
const LARGEST_GROUP: u64 = 32;
/// The members that a group is offered to before the workload hears of the refusal.
const MOST_OFFERS: u32 = 5;
/// So many other members must deny having a group before its holder is taken to have dropped it.
const DENIALS: u32 = 3;
/// How long a member that failed a client is avoided.
const SHUNNED_FOR: Nanos = 60_000 * TICK;
/// The draws in which a member of each grade is looked for.
const DRAWS: usize = 12;

struct Group {
    shard: ShardId,
    transfers: Vec<Transfer>,
    offers: u32,
    /// The member that it was last offered to.
    holder: NodeId,
    /// Other members that were asked for it. All but the last have said no.
    asked: Vec<NodeId>,
    stage: Stage,
}

impl Group {
    fn client(&self) -> Address {
        self.transfers[0].sender()
    }
}

enum Stage {
    Offered,
    /// It was turned away, and waits for another offer.
    Refused,
    Spreading,
    Asked,
}

pub(super) struct Clients {
    /// By the number of the call or wait that each is in.
    groups: FxHashMap<u64, Group>,
    deadlines: BinaryHeap<Reverse<(Nanos, u64)>>,
    calls: u64,
    /// By the sender of a group's first transfer.
    shunned_until: FxHashMap<Address, FxHashMap<NodeId, Nanos>>,
    group_transfers: usize,
    crowded_bytes: u64,
    /// The longest that a member's queue of transfers gets, an answer takes, and spreading takes.
    queue_time: Nanos,
    answer_time: Nanos,
    spread_time: Nanos,
    random: ChaCha8Rng,
    /// Groups that went to another member because theirs had not answered, or had not spread them.
    pub rerouted: u64,
}

/// What the clients work with in one tick.
pub(super) struct Surroundings<'a> {
    pub now: Nanos,
    pub network: &'a mut Network,
    pub observer: &'a mut Observer,
}

impl Clients {
    pub fn new(settings: &Settings, random: ChaCha8Rng) -> Self {
        let (params, links) = (&settings.params, settings.links);
        let delta =
            nanos(Duration::from_millis(params.delta_ms().into())).max(nanos(links.latency.max));
        let members = u64::from(settings.nodes.div_ceil(settings.shards));
        let each_bytes = members * settings.transfer_bytes.max(Transfer::OVERHEAD_BYTES) as u64;
        let queue_time =
            nanos(links.bandwidth.time_to_send(QUEUED_TRANSFERS * each_bytes)).max(200 * TICK);
        let crowded_bytes =
            (links.bandwidth.bits_per_second / 8000).saturating_mul(queue_time / TICK);
        let fitting = (crowded_bytes / 3 + each_bytes / 2) / each_bytes;
        // At the highest rate the clients fill the links themselves, and repeats would drown those.
        let window_bytes = 3 * u64::from(params.block_transfers) * (each_bytes / members);
        let own_queue = links.bandwidth.time_to_send(window_bytes).min(super::WINDOW_TIME);
        let patience =
            if settings.rate == load::Rate::Max { own_queue.as_secs() * 1000 * TICK } else { 0 };
        Self {
            groups: FxHashMap::default(),
            deadlines: BinaryHeap::new(),
            calls: 0,
            shunned_until: FxHashMap::default(),
            group_transfers: fitting.clamp(1, LARGEST_GROUP) as usize,
            crowded_bytes,
            queue_time,
            answer_time: 3 * delta + queue_time + patience,
            spread_time: delta + 2 * queue_time + patience,
            random,
            rerouted: 0,
        }
    }

    /// A member that has more than this left to spread tells clients to slow down.
    pub fn crowded_bytes(&self) -> u64 {
        self.crowded_bytes
    }

    pub fn group_transfers(&self) -> usize {
        self.group_transfers
    }

    pub fn tick(&mut self, answers: &[Rc<Flight>], around: &mut Surroundings) {
        for flight in answers.iter().rev() {
            match &flight.payload {
                Payload::Answer { call, answer } if let Some(group) = self.groups.remove(call) => {
                    self.on_answer(group, answer, around);
                }
                Payload::Finality { shard, height, .. } => {
                    around.observer.told(around.now, *shard, *height);
                }
                _ => {}
            }
        }
        while let Some(&Reverse((_, call))) =
            self.deadlines.peek().filter(|first| first.0.0 <= around.now)
        {
            self.deadlines.pop();
            if let Some(group) = self.groups.remove(&call) {
                self.on_deadline(group, around);
            }
        }
        if around.now.is_multiple_of(POLL_INTERVAL) {
            for submission in
                around.observer.workload.poll(Duration::from_nanos(around.now), usize::MAX)
            {
                for transfers in submission.transfers.chunks(self.group_transfers) {
                    self.offer(submission.shard, transfers.to_vec(), 0, around);
                }
            }
        }
    }

    fn on_answer(&mut self, group: Group, answer: &Answer, around: &mut Surroundings) {
        let admissions = match answer {
            Answer::Admissions(admissions) => admissions,
            Answer::Known(false) => return self.ask(group, around),
            Answer::Known(true) => {
                let denied = &group.asked[..group.asked.len() - 1];
                return denied.iter().for_each(|member| self.shun(&group, *member, around.now));
            }
        };
        let (mut taken, mut refused) = (Vec::new(), Vec::new());
        for (transfer, admission) in group.transfers.into_iter().zip(admissions) {
            let answer = match admission {
                Admission::Busy if group.offers < MOST_OFFERS => {
                    refused.push(transfer);
                    continue;
                }
                Admission::Busy => load::Answer::Busy,
                Admission::Accepted => load::Answer::Accepted,
                Admission::NonceUsed => load::Answer::NonceUsed,
                Admission::Invalid(reason) => load::Answer::Invalid(reason.to_string()),
            };
            around.observer.workload.answered(
                Duration::from_nanos(around.now),
                transfer.id(),
                answer,
            );
            taken.extend((*admission == Admission::Accepted).then_some(transfer));
        }
        let pause = self.queue_time * u64::from(group.offers - 1) / 2;
        let waits = [(taken, Stage::Spreading, self.spread_time), (refused, Stage::Refused, pause)];
        for (transfers, stage, wait) in
            waits.into_iter().filter(|(transfers, ..)| !transfers.is_empty())
        {
            self.wait(Group { transfers, stage, asked: Vec::new(), ..group }, around.now + wait);
        }
    }

    fn on_deadline(&mut self, group: Group, around: &mut Surroundings) {
        match group.stage {
            Stage::Offered => self.reroute(group, around),
            Stage::Refused => {
                self.forgive_a_majority(&group, around);
                self.offer(group.shard, group.transfers, group.offers, around);
            }
            Stage::Spreading | Stage::Asked => self.ask(group, around),
        }
    }

    fn offer(
        &mut self,
        shard: ShardId,
        transfers: Vec<Transfer>,
        offers: u32,
        around: &mut Surroundings,
    ) {
        let (holder, offers) = (self.pick(shard, transfers[0].sender(), None, around), offers + 1);
        let group =
            Group { shard, transfers, offers, holder, asked: Vec::new(), stage: Stage::Offered };
        self.call(group, holder, around);
    }

    /// Asks one more member whether the group has reached it.
    fn ask(&mut self, mut group: Group, around: &mut Surroundings) {
        if group.asked.len() as u32 == DENIALS {
            return self.reroute(group, around);
        }
        let member = self.pick(group.shard, group.client(), Some(group.holder), around);
        group.asked.push(member);
        self.call(Group { stage: Stage::Asked, ..group }, member, around);
    }

    fn reroute(&mut self, group: Group, around: &mut Surroundings) {
        self.shun(&group, group.holder, around.now);
        if group.offers < MOST_OFFERS {
            self.rerouted += 1;
            return self.offer(group.shard, group.transfers, group.offers, around);
        }
        let (workload, now) = (&mut around.observer.workload, Duration::from_nanos(around.now));
        group
            .transfers
            .iter()
            .for_each(|one| workload.answered(now, one.id(), load::Answer::Unreachable));
    }

    fn call(&mut self, group: Group, member: NodeId, around: &mut Surroundings) {
        let (transfers, asks_only) = (group.transfers.clone(), matches!(group.stage, Stage::Asked));
        let call = self.wait(group, around.now + self.answer_time);
        around.network.call(around.now, member, Payload::Call { call, transfers, asks_only });
    }

    fn wait(&mut self, group: Group, until: Nanos) -> u64 {
        self.calls += 1;
        self.groups.insert(self.calls, group);
        self.deadlines.push(Reverse((until, self.calls)));
        self.calls
    }

    fn shun(&mut self, group: &Group, member: NodeId, now: Nanos) {
        let shunned = self.shunned_until.entry(group.client()).or_default();
        shunned.retain(|_, until| *until > now);
        shunned.insert(member, now + SHUNNED_FOR);
    }

    /// A majority has an honest member, and those who are left may turn everything away.
    fn forgive_a_majority(&mut self, group: &Group, around: &Surroundings) {
        let committee = around.observer.checker.committee(group.shard);
        let Some(shunned) = self.shunned_until.get_mut(&group.client()) else { return };
        shunned.retain(|member, until| *until > around.now && committee.place(*member).is_some());
        if shunned.len() >= committee.quorum() {
            shunned.clear();
        }
    }

    /// A random member: if possible neither shunned nor `except`, and best one that signed lately.
    fn pick(
        &mut self,
        shard: ShardId,
        client: Address,
        except: Option<NodeId>,
        around: &Surroundings,
    ) -> NodeId {
        let members = around.observer.checker.committee(shard).ids();
        let mut draw = || members[self.random.gen_range(0..members.len() as u32) as usize];
        let shunned = self.shunned_until.get(&client);
        let suits = |(turn, member): &(usize, NodeId)| {
            Some(*member) != except
                && shunned.and_then(|all| all.get(member)).is_none_or(|until| *until <= around.now)
                && (*turn >= DRAWS || around.observer.has_signed_lately(shard, *member))
        };
        let found = std::iter::repeat_with(&mut draw).take(2 * DRAWS).enumerate().find(suits);
        found.map_or_else(draw, |(_, member)| member)
    }
}
