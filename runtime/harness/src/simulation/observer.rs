//! Passes what nodes send, store and report on to the checker, the workload and the trace.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spchain_actors::{Event, Host, To, Write};
use spchain_proto::internal::Message;
use spchain_proto::{
    CertifiedDecision, CertifiedHeader, Epoch, Final, Hash, Header, Height, Kind, NodeId, Params,
    Position, ShardId, Timing, Work,
};
use spchain_runtime_core::host::Notice;
use spchain_runtime_core::live::{Batches, Sendings};
use spchain_runtime_core::sim::calendar::{Nanos, nanos};
use spchain_runtime_core::sim::flight::Timed;
use spchain_runtime_core::sim::traffic::Delay;
use spchain_runtime_core::sim::{Station, Who, Witness};

use super::Proofs;
use super::checker::{self, Checker};
use super::leaders::Leaders;
use super::trace::Trace;
use crate::load::{BlockReport, Workload};
use crate::summary::Faults;
use crate::timeline::Restart;

/// Clients take a member to be up if it signed one of so many last blocks.
const RECENT_BLOCKS: usize = 4;

type SupervisorsWatcher = Box<dyn FnMut(Duration, &str, NodeId, Option<spchain_actors::Role>)>;
pub(super) type Watcher = Box<dyn FnMut(Duration, Station, &Event)>;

struct Shard {
    /// The highest round that an honest member has entered, and its leader.
    round: Option<(Height, Position, NodeId)>,
    timing: Timing,
    /// When honest leaders proposed the blocks of the last heights.
    proposed: BTreeMap<(Height, Hash), (Nanos, NodeId)>,
    /// Final blocks that only Byzantine nodes have stored so far. A snapshot may take all honest
    /// ones past them.
    unreported: BTreeMap<Height, Arc<Final>>,
    /// Final blocks that clients are being told of, and by how many hosts so far.
    spreading: BTreeMap<Height, (Arc<Final>, usize)>,
    /// The signers of the last few blocks that clients have seen.
    signers: VecDeque<Vec<NodeId>>,
    /// The highest block that clients have seen.
    head: Option<Arc<CertifiedHeader>>,
    sendings: Sendings,
}

/// What the workload must hear in the order of time, which is not the order in which teams run.
enum News {
    Final(Arc<Final>),
    Table(Epoch, usize),
}

pub(crate) struct Observer {
    pub checker: Checker,
    pub workload: Workload,
    pub decisions: Vec<Arc<CertifiedDecision>>,
    pub watchers: Vec<Watcher>,
    pub(super) supervisors_watcher: Option<SupervisorsWatcher>,
    pub trace: Trace,
    pub proofs: Proofs,
    pub leaders: Leaders,
    pub faults: Faults,
    /// The names of the supervisors' events that have occurred.
    pub supervision: BTreeSet<&'static str>,
    /// Computers whose hosts have given up in the present stride.
    pub escalated: BTreeSet<Station>,
    /// The first waste that an attack has caused: work, memory or time past its bound, or a body
    /// that its own leader had to throw away.
    pub excess: Option<String>,
    params: Params,
    shards: Vec<Shard>,
    /// Of the present stride, oldest first.
    news: VecDeque<(Nanos, News)>,
}

impl Observer {
    pub fn new(checker: Checker, workload: Workload, params: Params, shards: u32) -> Self {
        let timing = params.timing(params.delta_ms());
        let shards = (0..shards).map(|_| Shard {
            round: None,
            timing,
            proposed: BTreeMap::new(),
            unreported: BTreeMap::new(),
            spreading: BTreeMap::new(),
            signers: VecDeque::new(),
            head: None,
            sendings: Sendings::default(),
        });
        let (decisions, watchers, trace, proofs) = Default::default();
        let (faults, supervision, escalated, excess) = Default::default();
        Self {
            checker,
            workload,
            decisions,
            watchers,
            supervisors_watcher: None,
            trace,
            proofs,
            leaders: Leaders::default(),
            faults,
            supervision,
            escalated,
            excess,
            params,
            shards: shards.collect(),
            news: VecDeque::new(),
        }
    }

    pub fn leader(&self, shard: ShardId) -> Option<NodeId> {
        self.shards[shard.index()].round.map(|(_, _, leader)| leader)
    }

    /// That of the block after the last one that clients have seen.
    pub fn epoch(&self, shard: ShardId) -> Epoch {
        let head = self.shards[shard.index()].head.as_ref().map(|head| &head.header);
        head.map_or(Epoch(0), |head| head.epoch.plus(head.epoch_end.is_some().into()))
    }

    /// Of the shards that have a block.
    pub fn batches(&self, now: Duration) -> Vec<Batches> {
        let of = |shard: &Shard| {
            Some(shard.sendings.batches(now, &shard.head.as_ref()?.header, &shard.timing))
        };
        self.shards.iter().filter_map(of).collect()
    }

    fn note(&mut self, now: Nanos, news: News) {
        self.news.insert(self.news.partition_point(|(time, _)| *time <= now), (now, news));
    }

    /// Passes on all that happened before `time`.
    pub fn tell_workload(&mut self, time: Nanos) {
        while let Some((now, news)) = self.news.pop_front_if(|(then, _)| *then < time) {
            match news {
                News::Final(done) => self.finalised(now, &done),
                News::Table(epoch, moved) => {
                    self.workload.timeline.epoch(Duration::from_nanos(now), epoch, moved);
                }
            }
        }
    }

    /// A host's word of a final block has reached its clients. The block counts as seen once that
    /// holds for half of the shard's honest hosts, or else when the block after the next is final.
    pub fn told(&mut self, now: Nanos, shard: ShardId, height: Height) {
        let spreading = &mut self.shards[shard.index()].spreading;
        let Some((_, hosts)) = spreading.get_mut(&height) else { return };
        *hosts += 1;
        let is_seen = 2 * *hosts >= self.checker.honest_hosts(shard);
        let unseen = if is_seen { height.next() } else { Height(height.0 - 1) };
        let later = spreading.split_off(&unseen);
        for (done, _) in std::mem::replace(spreading, later).into_values() {
            self.finalised(now, &done);
        }
    }

    /// What any client can read off the certificates of the blocks that it has seen.
    pub fn has_signed_lately(&self, shard: ShardId, member: NodeId) -> bool {
        self.shards[shard.index()].signers.iter().any(|all| all.binary_search(&member).is_ok())
    }

    fn finalised(&mut self, now: Nanos, done: &Arc<Final>) {
        let header = done.block.header();
        let report = BlockReport::of(&done.block, self.shards.len() as u32);
        if !self.workload.observe(Duration::from_nanos(now), &report) {
            return;
        }
        self.proofs.count(done);
        self.leaders.count(done, &self.params, &self.checker);
        let shard = &mut self.shards[header.shard.index()];
        if let Some(table) = self.checker.tables().get(header.epoch.0 as usize) {
            let committee = &table.committees()[header.shard.index()];
            shard.signers.truncate(RECENT_BLOCKS - 1);
            shard.signers.push_front(committee.signers(&done.head.certificate.signers));
        }
        if shard.head.as_ref().is_none_or(|head| head.header.height < header.height) {
            shard.sendings.note(Duration::from_nanos(now), header, &shard.timing);
            shard.head = Some(done.head.clone());
        }
        shard.unreported.remove(&header.height);
        shard.proposed.retain(|(height, _), _| height.next() >= header.height);
    }

    /// How long an honest leader's body took to an honest member's disk, if this write is of one.
    fn body_delay(&self, now: Nanos, (node, honest): Who, write: &Write) -> Option<Delay> {
        let Write::Block(block) = write else { return None };
        let shard = self.shards.get(block.header().shard.index())?;
        let (proposed, leader) = shard.proposed.get(&(block.header().height, block.hash()))?;
        let (taken, bound) = (now.saturating_sub(*proposed), nanos(shard.timing.body));
        (honest && *leader != node).then_some(Delay { of: Timed::Body, taken, bound })
    }
}

impl Witness for Observer {
    fn spoke(&mut self, now: Nanos, node: NodeId, to: &To, message: &Message) {
        self.checker.now = Duration::from_nanos(now);
        self.trace.send(now, node, to, message);
        self.checker.saw_send(node, message);
    }

    fn read(&mut self, node: NodeId, host: &Host, message: &Message, work: Work) {
        if let Some(excess) = checker::excess(message, work, host) {
            self.excess.get_or_insert(format!("on node {node}, {excess}"));
        }
    }

    fn notice(&mut self, now: Nanos, computer: Station, notice: Notice) {
        let Some((event, node, role)) = notice.supervision() else { return };
        if let Some(watch) = &mut self.supervisors_watcher {
            watch(Duration::from_nanos(now), event, node, role);
        }
        let mut note = |event| {
            let actor = role.map_or(String::new(), |role| format!(" {}", role.name()));
            self.trace.line(now, format_args!("node {node} {event}{actor}"));
            self.supervision.insert(event);
        };
        note(event);
        let (timeline, now) = (&self.workload.timeline, Duration::from_nanos(now));
        match notice {
            Notice::ActorFailed { failure, .. } => {
                failure.rebuilt.iter().for_each(|_| note("state_rebuilt"))
            }
            Notice::ActorRestarted { role, .. } => {
                self.faults.actor_restarts += 1;
                timeline.restart(now, Restart::Actor, format!("{} of node {node}", role.name()));
            }
            Notice::NodeRestarted { .. } => {
                timeline.restart(now, Restart::Node, format!("node {node}"))
            }
            Notice::HostEscalated { .. } => _ = self.escalated.insert(computer),
            _ => {}
        }
    }

    fn bound(&self, message: &Message) -> Option<(Timed, Nanos)> {
        let timing = |at: &Position| self.shards[at.shard.index()].timing;
        let statement = match message {
            Message::Digest(digest) => {
                let Timing { delta, .. } = timing(&digest.at);
                let share = delta * self.params.delta_digest_ms / self.params.delta_ms();
                return Some((Timed::Digest, nanos(share)));
            }
            Message::Votes(votes) => &votes.statement,
            Message::Certificate(certificate) => &certificate.statement,
            _ => return None,
        };
        let bound = (Timed::Vote, nanos(timing(&statement.at).vote));
        (!matches!(statement.kind, Kind::Delay(_))).then_some(bound)
    }

    fn event(&mut self, now: Nanos, station: Station, (node, honest): Who, event: &Event) {
        self.checker.now = Duration::from_nanos(now);
        self.trace.event(now, node, event);
        self.watchers.iter_mut().for_each(|watch| watch(Duration::from_nanos(now), station, event));
        if !honest {
            return;
        }
        self.checker.saw_event(node, event);
        match event {
            Event::RoundEntered { at, leader, .. } => {
                let round = &mut self.shards[at.shard.index()].round;
                *round = (*round).max(Some((at.height, *at, *leader)));
            }
            // A spare proposal waits for its round, so its body's delay says nothing.
            Event::Proposed { digest, .. }
                if self.shards[digest.at.shard.index()].round.is_none_or(|(height, at, _)| {
                    height != digest.at.height || at.round >= digest.at.round
                }) =>
            {
                let proposed = &mut self.shards[digest.at.shard.index()].proposed;
                proposed.insert((digest.at.height, digest.block), (now, node));
            }
            Event::TableAdopted { table, moved } => {
                self.note(now, News::Table(table.epoch, *moved))
            }
            Event::Refused { what: "own body", reason, .. } => {
                self.excess.get_or_insert(format!("node {node} packed an invalid body: {reason}"));
            }
            _ => {}
        }
    }

    /// Unlike an event, a write cannot be lost in a crash and yet count.
    fn stored(
        &mut self,
        now: Nanos,
        (node, honest): Who,
        host: &Host,
        write: &Write,
    ) -> Option<Delay> {
        self.checker.now = Duration::from_nanos(now);
        match write {
            Write::Block(block) => self.checker.saw_block(block),
            Write::Decision(certified) => {
                let epoch = certified.decision.epoch;
                if let Ok(table) = host.tables().get(epoch) {
                    self.checker.saw_table(&certified.decision, table);
                }
                if epoch.0 > self.decisions.len() as u64 {
                    self.decisions.push(certified.clone());
                }
            }
            Write::Final(done) if honest => {
                self.checker.saw_final(node, done);
                let Header { shard, height, .. } = done.head.header;
                if height >= self.workload.next_height(shard) {
                    let shard = &mut self.shards[shard.index()];
                    if shard.spreading.last_key_value().is_none_or(|(last, _)| height > *last) {
                        shard.timing = self.params.timing(done.ledger.state().metadata().delta_ms);
                    }
                    shard.spreading.entry(height).or_insert_with(|| (done.clone(), 0));
                }
            }
            Write::Final(done) => {
                let Header { shard, height, .. } = done.head.header;
                if height >= self.workload.next_height(shard) {
                    self.shards[shard.index()].unreported.insert(height, done.clone());
                }
            }
            Write::Install(_, ledger) if honest => {
                self.checker.check_state(node, ledger.state());
                let unreported = &mut self.shards[ledger.state().shard().index()].unreported;
                let later = unreported.split_off(&ledger.state().height().next());
                for done in std::mem::replace(unreported, later).into_values() {
                    self.note(now, News::Final(done));
                }
            }
            _ => {}
        }
        self.body_delay(now, (node, honest), write)
    }
}
