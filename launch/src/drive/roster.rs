//! The hosts of a cluster, what each last said of itself, the member tables, and the time of the run.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::thread;
use std::time::Duration;

use spchain_proto::{Epoch, Height, HostId, Member, NodeId, ShardId};
use spchain_runtime::api::TableView;
use spchain_runtime::live::Concerns;
use spchain_runtime::locking::lock;
use spchain_runtime::summary::Majority;
use spchain_runtime::timeline::{Restart, Timeline};

use super::report::{Counters, Held, Report};
use crate::awake::Moment;
use crate::client::Client;

/// A host answers without waiting for its actors, so one that takes longer is paused or gone.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
/// These wait for the actors.
const CONCERNS_TIMEOUT: Duration = Duration::from_secs(10);
/// Shards switch epochs at different moments, but never this far apart.
const TABLES_KEPT: usize = 4;

pub(crate) struct Roster {
    token: String,
    byzantine: BTreeSet<NodeId>,
    began_at: OnceLock<Moment>,
    pub(crate) timeline: Timeline,
    state: Mutex<State>,
}

struct State {
    hosts: BTreeMap<HostId, Host>,
    tables: BTreeMap<Epoch, Arc<TableView>>,
    counters: Counters,
    attached_restarts: u64,
    majorities: BTreeMap<ShardId, Majority>,
}

struct Host {
    client: Client,
    /// The thread that asks for its status ends when this is dropped.
    _asker: Arc<Client>,
    /// Something else starts it, and may have done so long ago.
    is_attached: bool,
    /// It answered when it was last asked.
    is_up: bool,
    report: Option<Arc<Report>>,
}

/// A host that is up and holds a shard.
#[derive(Clone)]
pub(super) struct Holder {
    pub(super) id: HostId,
    pub(super) client: Client,
    pub(super) height: Height,
    pub(super) epoch: Epoch,
    pub(super) leader: Option<NodeId>,
    /// Its members that can vote in the shard now.
    pub(super) voting: usize,
}

impl Roster {
    pub(crate) fn new(token: String, byzantine: BTreeSet<NodeId>, timeline: Timeline) -> Arc<Self> {
        let (hosts, tables, counters, attached_restarts, majorities) = Default::default();
        let state = Mutex::new(State { hosts, tables, counters, attached_restarts, majorities });
        Arc::new(Self { token, byzantine, began_at: OnceLock::new(), timeline, state })
    }

    pub(super) fn start_clock(&self) {
        self.began_at.get_or_init(Moment::now);
    }

    /// Counts from the start of the load, and stands at zero before it.
    pub(crate) fn now(&self) -> Duration {
        self.began_at.get().map_or(Duration::ZERO, Moment::elapsed)
    }

    /// Watches the host for as long as the roster lives, or until it is added again.
    pub(crate) fn add(self: &Arc<Self>, id: HostId, client: Client) {
        self.watch(id, client, false);
    }

    /// Like [`Self::add`], for a host that something else runs. What it counted before its first
    /// report is left out, and its restarts are counted here.
    pub(crate) fn attach(self: &Arc<Self>, id: HostId, client: Client) {
        self.watch(id, client, true);
    }

    fn watch(self: &Arc<Self>, id: HostId, client: Client, is_attached: bool) {
        let asker = Arc::new(client.clone().with_timeout(STATUS_TIMEOUT));
        let (roster, wanted) = (Arc::downgrade(self), Arc::downgrade(&asker));
        let client = client.with_token(&self.token);
        let host = Host { client, _asker: asker, is_attached, is_up: false, report: None };
        self.state().hosts.insert(id, host);
        thread::spawn(move || {
            let ask = |(roster, asker): (Arc<Self>, Arc<Client>)| roster.ask(id, &asker);
            while let Some(pause) = roster.upgrade().zip(wanted.upgrade()).map(ask) {
                thread::sleep(pause);
            }
        });
    }

    /// Asks every host that is up once more, so that the counts are complete.
    pub(super) fn refresh(&self) {
        thread::scope(|scope| {
            for (id, client, _) in self.up() {
                scope.spawn(move || self.ask(id, &client.with_timeout(STATUS_TIMEOUT)));
            }
        });
    }

    /// Those of the hosts that answer now.
    pub(super) fn concerns(&self) -> Vec<Concerns> {
        thread::scope(|scope| {
            let ask = |(_, client, _): (_, Client, _)| {
                scope.spawn(move || client.with_timeout(CONCERNS_TIMEOUT).concerns().ok())
            };
            let asked: Vec<_> = self.up().into_iter().map(ask).collect();
            asked.into_iter().filter_map(|answer| answer.join().ok()?).collect()
        })
    }

    /// Gives the pause until the next time, which keeps the asking cheap in a large cluster.
    fn ask(&self, id: HostId, client: &Client) -> Duration {
        match client.status().map(|status| Report::of(&status)) {
            Ok(report) => {
                let epoch = report.epoch;
                self.take_report(id, report);
                self.fetch_tables(client, epoch);
            }
            Err(_) => self.mark_down(id),
        }
        let state = self.state();
        let nodes = state.latest().map_or(0, |table| table.shards.iter().map(Vec::len).sum());
        Duration::from_millis((20 * state.hosts.len()).max(nodes / 4).clamp(200, 2_000) as u64)
    }

    fn take_report(&self, id: HostId, report: Report) {
        let state = &mut *self.state();
        let Some(host) = state.hosts.get_mut(&id) else { return };
        let before = host.report.as_ref().filter(|before| before.started == report.started);
        let before = match (before, &host.report) {
            (Some(before), _) => before.counters,
            (None, None) if host.is_attached => report.counters,
            (None, Some(_)) if host.is_attached => {
                state.attached_restarts += 1;
                let text = format_args!("host {id} was restarted");
                self.timeline.restart(self.now(), Restart::Host, text);
                Counters::default()
            }
            (None, _) => Counters::default(),
        };
        // Two answers may cross.
        let counters = before.zip(report.counters, u64::max);
        let new = counters.zip(before, u64::saturating_sub);
        (host.is_up, host.report) = (true, Some(Arc::new(Report { counters, ..report })));
        state.counters = state.counters.zip(new, u64::saturating_add);
        for (what, count, noun) in [
            (Restart::Actor, new.actor_restarts, "an actor"),
            (Restart::Node, new.node_restarts, "a node"),
        ] {
            // The count is the host's word, so it must not set the length of a loop.
            for _ in 0..count.min(100_000) {
                let text = format_args!("host {id} restarted {noun}");
                self.timeline.restart(self.now(), what, text);
            }
        }
    }

    /// Takes every table up to `newest` in turn, so that no move and no lost majority is missed.
    fn fetch_tables(&self, client: &Client, newest: Epoch) {
        loop {
            let next = self.state().latest().map_or(newest, |table| table.epoch.next());
            if next > newest {
                return;
            }
            match client.table(Some(next)) {
                Ok(table) if table.epoch == next => self.take_table(table),
                _ => return,
            }
        }
    }

    fn take_table(&self, table: TableView) {
        let mut state = self.state();
        if let Some(before) = state.latest() {
            if before.epoch >= table.epoch {
                return;
            }
            let arrivals = |(now, then): (&Vec<Arc<Member>>, &Vec<Arc<Member>>)| {
                now.iter()
                    .filter(|one| then.binary_search_by_key(&one.id, |it| it.id).is_err())
                    .count()
            };
            let moved = table.shards.iter().zip(&before.shards).map(arrivals).sum();
            self.timeline.epoch(self.now(), table.epoch, moved);
        }
        for (shard, members) in (0..).map(ShardId).zip(&table.shards) {
            let byzantine = members.iter().filter(|one| self.byzantine.contains(&one.id)).count();
            if let Some(majority) = Majority::of(table.epoch, byzantine, members.len()) {
                state.majorities.entry(shard).or_insert(majority);
            }
        }
        state.tables.insert(table.epoch, Arc::new(table));
        if state.tables.len() > TABLES_KEPT {
            state.tables.pop_first();
        }
    }

    /// Nothing more goes to this host until it answers again.
    pub(crate) fn mark_down(&self, id: HostId) {
        self.state().hosts.entry(id).and_modify(|host| host.is_up = false);
    }

    pub(super) fn up(&self) -> Vec<(HostId, Client, Arc<Report>)> {
        let state = self.state();
        let up = state.hosts.iter().filter(|(_, host)| host.is_up);
        up.filter_map(|(id, host)| Some((*id, host.client.clone(), host.report.clone()?))).collect()
    }

    pub(super) fn clients(&self) -> Vec<(HostId, Client)> {
        self.state().hosts.iter().map(|(id, host)| (*id, host.client.clone())).collect()
    }

    pub(super) fn host_count(&self) -> usize {
        self.state().hosts.len()
    }

    /// Those furthest along come first.
    pub(super) fn holders(&self, shard: ShardId) -> Vec<Holder> {
        let state = self.state();
        let holder = |(id, host): (&HostId, &Host)| {
            let held = host.report.as_ref().filter(|_| host.is_up)?.shards.get(&shard)?;
            let Held { height, epoch, leader, voting, .. } = *held;
            Some(Holder { id: *id, client: host.client.clone(), height, epoch, leader, voting })
        };
        let mut holders: Vec<_> = state.hosts.iter().filter_map(holder).collect();
        holders.sort_by_key(|holder| std::cmp::Reverse(holder.height));
        holders
    }

    /// Whether every host is up, and at these heights in the shards where it votes.
    pub(super) fn has_reached(&self, heights: &[Height]) -> bool {
        let has_reached = |report: &Arc<Report>| {
            let mut shards = report.shards.iter().filter(|(_, held)| held.has_members);
            shards.all(|(shard, held)| Some(&held.height) >= heights.get(shard.index()))
        };
        self.state().hosts.values().all(|host| host.is_up && host.report.iter().all(has_reached))
    }

    /// Whether every host is ready, and every node has its record of votes.
    pub(super) fn is_whole(&self) -> bool {
        self.state()
            .hosts
            .values()
            .all(|host| host.is_up && host.report.iter().all(|it| it.is_whole))
    }

    /// Whether some shard has yet to enter the epoch of the newest member table.
    pub(super) fn is_handing_over(&self) -> bool {
        let lags = |report: &Report| report.shards.values().any(|held| held.epoch < report.epoch);
        self.up().iter().any(|(.., report)| lags(report))
    }

    pub(super) fn latest_table(&self) -> Option<Arc<TableView>> {
        self.state().latest().cloned()
    }

    /// Those of the epoch that the shard is in.
    pub(super) fn members(&self, shard: ShardId) -> Vec<Arc<Member>> {
        let epoch = self.holders(shard).first().map(|holder| holder.epoch);
        let state = self.state();
        let table = epoch.and_then(|epoch| state.tables.get(&epoch)).or(state.latest());
        table.and_then(|table| table.shards.get(shard.index())).cloned().unwrap_or_default()
    }

    /// Over all hosts, and all their restarts.
    pub(super) fn counters(&self) -> Counters {
        self.state().counters
    }

    pub(super) fn attached_restarts(&self) -> u64 {
        self.state().attached_restarts
    }

    /// Those that the run's settings declare.
    pub(crate) fn byzantine(&self) -> &BTreeSet<NodeId> {
        &self.byzantine
    }

    /// For each shard, the first member table that left it no honest majority.
    pub(super) fn majorities(&self) -> BTreeMap<ShardId, Majority> {
        self.state().majorities.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl State {
    fn latest(&self) -> Option<&Arc<TableView>> {
        self.tables.values().next_back()
    }
}
