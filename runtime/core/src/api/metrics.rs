//! Prometheus metrics. Labels are shards, lanes, actors, routes and other fixed words: never a node,
//! an account or anything that a client chooses.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use spchain_actors::Role;

use super::{Answer, Api};
use crate::host::NodeState;
use crate::live::health::{Health, Kind};
use crate::live::{HostStatus, ShardStatus};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const CLASSIC: &str = "text/plain; version=0.0.4; charset=utf-8";
const LANES: [&str; 3] = ["control", "block", "bulk"];

type Labels = Vec<(&'static str, String)>;

/// What the API counts itself. The rest comes from the host's status at each scrape.
pub(super) struct Metrics {
    requests: Family<Labels, Counter>,
    durations: Family<Labels, Histogram>,
    answers: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Default for Metrics {
    fn default() -> Self {
        let durations = Family::new_with_constructor(
            (|| Histogram::new(exponential_buckets(0.001, 4.0, 8))) as fn() -> Histogram,
        );
        let metrics = Self { requests: Family::default(), durations, answers: Family::default() };
        for answer in Answer::KINDS {
            drop(metrics.answers.get_or_create(&[("answer", answer.name())]));
        }
        metrics
    }
}

impl Metrics {
    pub fn count_request(&self, route: &str, status: StatusCode, took: Duration) {
        let mut labels = vec![("route", route.to_owned())];
        self.durations.get_or_create(&labels).observe(took.as_secs_f64());
        labels.push(("code", status.as_str().to_owned()));
        self.requests.get_or_create(&labels).inc();
    }

    pub fn count_answers(&self, answers: &[Answer]) {
        for run in answers.chunk_by(|one, next| one.name() == next.name()) {
            self.answers.get_or_create(&[("answer", run[0].name())]).inc_by(run.len() as u64);
        }
    }
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", operation_id = "metrics", responses(
    (
        status = 200,
        description = "OpenMetrics if Accept asks for it, else the Prometheus text format.",
        content((String = "text/plain"), (String = "application/openmetrics-text")),
    ),
))]
pub(super) async fn scrape(State(api): State<Api>, headers: HeaderMap) -> impl IntoResponse {
    let mut scrape = Scrape(Registry::with_prefix("spchain"));
    let Metrics { requests, durations, answers } = &api.metrics;
    scrape.0.register("http_requests", "Answered requests", requests.clone());
    scrape.0.register(
        "http_request_duration_seconds",
        "Time to an answer's start",
        durations.clone(),
    );
    scrape.0.register("submitted_transfers", "Transfers that clients submitted", answers.clone());
    scrape.gauge("http_streams", "Open block streams", plain(api.streams.held() as f64));
    let disk_bytes = api.host.store().disk_bytes();
    scrape.gauge("store_bytes", "The store's size on disk", plain(disk_bytes as f64));
    let status = api.host.status();
    scrape.health(&api.host.health(), &status.shards);
    scrape.host(&status);
    scrape.shards(&status.shards);
    scrape.counters(&status);

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &scrape.0)
        .expect("a string takes any text");
    let accept = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    match accept.is_some_and(|accept| accept.contains("application/openmetrics-text")) {
        true => ([(header::CONTENT_TYPE, OPEN_METRICS)], text),
        false => ([(header::CONTENT_TYPE, CLASSIC)], classic(&text)),
    }
}

/// The library writes OpenMetrics only. In the older format a counter is described under the name
/// of its samples, which ends in `_total`, and no line marks the end.
pub(super) fn classic(open_metrics: &str) -> String {
    let mut text = open_metrics.trim_end_matches("# EOF\n").to_owned();
    let types = open_metrics.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    for name in types.filter_map(|line| line.strip_suffix(" counter")) {
        for mark in ["HELP", "TYPE"] {
            text = text.replace(&format!("# {mark} {name} "), &format!("# {mark} {name}_total "));
        }
    }
    text
}

struct Scrape(Registry);

fn plain(value: f64) -> Vec<(Labels, f64)> {
    vec![(Vec::new(), value)]
}

fn by<K: ToString>(
    label: &'static str,
    values: impl IntoIterator<Item = (K, f64)>,
) -> Vec<(Labels, f64)> {
    values.into_iter().map(|(key, value)| (vec![(label, key.to_string())], value)).collect()
}

impl Scrape {
    fn gauge(&mut self, name: &str, help: &str, samples: Vec<(Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        samples.iter().for_each(|(labels, value)| _ = family.get_or_create(labels).set(*value));
        self.0.register(name, help, family);
    }

    fn counter(&mut self, name: &str, help: &str, samples: Vec<(Labels, f64)>) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        samples.iter().for_each(|(labels, value)| _ = family.get_or_create(labels).inc_by(*value));
        self.0.register(name, help, family);
    }

    fn health(&mut self, health: &Health, shards: &[ShardStatus]) {
        self.gauge("ready", "1 if the host is ready", plain(health.problems.is_empty().into()));
        let count = |kind| health.problems.iter().filter(|one| one.kind == kind).count() as f64;
        let problems = by("kind", Kind::ALL.map(|kind| (<&str>::from(kind), count(kind))));
        self.gauge("problems", "Reasons for which the host is not ready", problems);
        let abstaining = plain(health.abstaining as f64);
        self.gauge("abstaining_nodes", "Nodes that lost their record of votes", abstaining);
        let age = |one: &ShardStatus| {
            Some((one.shard, health.applied_at.get(&one.shard)?.elapsed().as_secs_f64()))
        };
        let ages = by("shard", shards.iter().filter_map(age));
        self.gauge("shard_block_age_seconds", "Since the last block was applied", ages);
        let lateness = health.lateness;
        self.counter("probes", "Probes of the delay to peers", plain(lateness.probes as f64));
        let late = plain(lateness.late as f64);
        self.counter("late_probes", "Probes that showed a delay above the epoch's bound", late);
        let longest = plain(lateness.longest.as_secs_f64());
        self.gauge("peer_delay_seconds", "The longest one-way delay of the last minute", longest);
    }

    fn host(&mut self, status: &HostStatus) {
        let connected = status.peers.iter().filter(|peer| peer.connected).count();
        for (name, help, value) in [
            ("start_time_seconds", "When the host started", status.started_at_ms as f64 / 1e3),
            ("epoch", "The epoch of the newest member table", status.epoch.0 as f64),
            (
                "store_failing",
                "1 while the disk takes no writes",
                status.store.failure.is_some().into(),
            ),
        ] {
            self.gauge(name, help, plain(value));
        }
        let peers = [("connected", connected), ("disconnected", status.peers.len() - connected)];
        self.gauge(
            "peers",
            "Other hosts",
            by("state", peers.map(|(state, count)| (state, count as f64))),
        );
        let count = |state| status.nodes.iter().filter(|node| node.state == state).count() as f64;
        let nodes = NodeState::ALL.map(|state| (state.name(), count(state)));
        self.gauge("nodes", "This host's nodes", by("state", nodes));
        let waiting = LANES.into_iter().zip(status.waiting_bytes.map(|bytes| bytes as f64));
        self.gauge("mailbox_bytes", "Messages that wait for actors", by("lane", waiting));
    }

    fn shards(&mut self, shards: &[ShardStatus]) {
        let mut gauge = |name, help, value: fn(&ShardStatus) -> f64| {
            self.gauge(name, help, by("shard", shards.iter().map(|one| (one.shard, value(one)))));
        };
        gauge("shard_height", "The last final block", |one| one.height.0 as f64);
        gauge("shard_round", "The round of the next height", |one| one.round.0.into());
        gauge("shard_delta_seconds", "The epoch's delay bound", |one| {
            f64::from(one.delta_ms) / 1e3
        });
        gauge("shard_pool_transfers", "Transfers that wait for a block", |one| one.pool as f64);
        gauge("shard_members", "Members on all hosts", |one| one.members as f64);
        gauge("shard_voting_members", "Members that run on this host", |one| {
            one.local_voting as f64
        });
        gauge("shard_overdue", "1 while the next height is overdue", |one| {
            one.waiting.is_some().into()
        });
    }

    fn counters(&mut self, status: &HostStatus) {
        let counters = &status.counters;
        for (name, help, value) in [
            ("final_blocks", "Blocks applied", counters.blocks_final),
            ("skipped_rounds", "Rounds that a skip certificate closed", counters.rounds_skipped),
            ("debited_transfers", "Transfers in applied blocks", counters.transfers_debited),
            (
                "credited_transfers",
                "Transfers completed by applied blocks",
                counters.transfers_credited,
            ),
            ("votes", "Votes signed", counters.votes),
            ("refusals", "Peers' messages that an actor found invalid", counters.refusals),
            ("evidence", "Proofs of double signing", counters.evidence),
            ("forks", "Commit certificates that contradict the ledger", counters.forks),
            (
                "installed_snapshots",
                "Snapshots fetched and installed",
                counters.snapshots_installed,
            ),
            ("node_restarts", "Restarts of all actors of a node", counters.node_restarts),
            ("injected_faults", "Faults injected into this host", counters.faults_injected),
            ("byzantine_acts", "Acts of this host's Byzantine nodes", counters.byzantine_acts),
            ("store_syncs", "Writes forced to the disk", status.store.syncs),
            (
                "dropped_log_lines",
                "Lines that could not be written",
                crate::logging::failed_writes(),
            ),
        ] {
            self.counter(name, help, plain(value as f64));
        }
        self.counter(
            "actor_busy_seconds",
            "Time in actors' steps",
            plain(counters.step_micros as f64 / 1e6),
        );
        let restarts = Role::ALL.into_iter().enumerate().map(|(place, role)| {
            (role.name(), status.nodes.iter().map(|node| node.actor_restarts[place] as f64).sum())
        });
        self.counter("actor_restarts", "Restarts of one actor", by("actor", restarts));
        let lanes = status.network.lanes;
        for (name, help, values) in [
            ("network_sent_bytes", "Frames to other hosts", lanes.map(|one| one.sent_bytes)),
            (
                "network_received_bytes",
                "Frames from other hosts",
                lanes.map(|one| one.received_bytes),
            ),
            (
                "network_dropped_frames",
                "Frames that were not sent",
                lanes.map(|one| one.dropped_frames()),
            ),
            ("mailbox_dropped_messages", "Messages that found no room", counters.messages_dropped),
        ] {
            self.counter(
                name,
                help,
                by("lane", LANES.into_iter().zip(values.map(|value| value as f64))),
            );
        }
    }
}
