//! The end of a run: healing, the demand for progress, and the figures.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{Hash, Height, NodeId, Scheme, ShardId, State, wire};
use spchain_runtime_core::sim::calendar::{Nanos, nanos};
use spchain_runtime_core::sim::flight::Timed;
use spchain_runtime_core::sim::{Costs, Delays, Links, Shape, Volume};

use super::Proofs;
use super::{Breach, Chore, Simulation, Violation};
use crate::summary::{self, Audit, Faults, Summary};

/// How often the drain looks whether it is over.
const DRAIN_STEP: Duration = Duration::from_millis(50);
/// A reason names so many nodes.
const NODES_NAMED: usize = 8;

/// A finished run.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub summary: Summary,
    /// The summary's `sim` part, typed.
    pub sim: Measures,
}

/// What only a simulation knows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Measures {
    /// A hash over each shard's last final header and all its accounts.
    pub ledger_digest: Hash,
    pub violations: Vec<Violation>,
    pub signatures: Scheme,
    pub links: Links,
    pub costs: Costs,
    pub deliveries: u64,
    pub digest_delays: Delays,
    pub body_delays: Delays,
    /// Of votes and certificates.
    pub vote_delays: Delays,
    /// The honest digests, bodies, votes and certificates that took longer than their Δ.
    pub late_messages: u64,
    /// The longest that a message then lay in the queue of an honest node that was busy or paused.
    pub longest_wait_ms: u64,
    pub proofs: Proofs,
    /// By kind of message.
    pub traffic: BTreeMap<String, Volume>,
    pub queue_overflows: u64,
    pub unsynced_writes_lost: u64,
    /// The most transfers that a client hands over at once.
    pub group_transfers: usize,
    pub groups_rerouted: u64,
}

impl Simulation {
    /// Runs the rest of the load and of the faults, drops the script, and demands recovery: every
    /// transfer completes, every shard has a new block, every honest member votes again, and every
    /// join and leave is decided. A fault that outlasts the drain limit is never healed.
    pub fn finish(&mut self) -> Outcome {
        while self.observer.workload.is_offering() {
            self.stride(Nanos::MAX);
        }
        self.world.network.script = None;
        let limit = self.settings.drain_limit;
        let horizon = self.world.network.now() + nanos(limit);
        while let Some(time) = self.agenda.iter().find_map(|((time, _), chore)| {
            (*time <= horizon && matches!(chore, Chore::Begin(_) | Chore::End(_))).then_some(*time)
        }) {
            self.run_until(Duration::from_nanos(time.max(self.world.network.now()) + 1));
        }
        self.agenda.retain(|_, chore| matches!(chore, Chore::Petition(_)));

        let (calm_at, heights) = (self.now(), self.timeline().heights());
        let recovered = |sim: &Self| {
            // A host may give up after the last fault has been injected.
            sim.observer.workload.is_drained()
                && !sim.agenda.values().any(|chore| matches!(chore, Chore::End(_)))
                && sim
                    .timeline()
                    .all_final_since(calm_at.max(sim.last_fault_at.unwrap_or_default()))
                && sim.problem(&heights).is_none()
        };
        while !recovered(self)
            && self.violations().is_empty()
            && self.observer.excess.is_none()
            && self.now() < calm_at.saturating_add(limit)
        {
            self.run_until(self.now() + DRAIN_STEP);
        }
        self.conclude(calm_at, &heights)
    }

    /// Whether the node is honest, runs, and is under no lasting fault.
    fn is_sound(&self, node: NodeId) -> bool {
        self.world.residents[node.0 as usize].honest
            && self.host(node).is_some()
            && !self.ongoing.values().any(|fault| fault.nodes.contains(&node))
    }

    /// What has not recovered since the shards were at these heights, beyond what the workload sees.
    fn problem(&self, heights: &[Height]) -> Option<String> {
        let checker = &self.observer.checker;
        let shards = || ShardId::all(self.settings.shards);
        let voted = |node: NodeId| {
            shards().any(|shard| checker.last_vote(node, shard) > heights[shard.index()])
        };
        let members = shards().flat_map(|shard| checker.committee(shard).ids().iter().copied());
        let idle = members.filter(|node| self.is_sound(*node) && !voted(*node));
        let named = |nodes: &mut dyn Iterator<Item = NodeId>| {
            let names: Vec<_> = nodes.take(NODES_NAMED).map(|node| node.to_string()).collect();
            Some(names.join(", ")).filter(|names| !names.is_empty())
        };
        named(&mut { idle })
            .map(|nodes| format!("honest members did not vote again, among them {nodes}"))
            .or_else(|| {
                let nodes = named(&mut self.petitions.iter().copied())?;
                Some(format!("the beacon did not decide on the join or leave of nodes {nodes}"))
            })
    }

    /// Checks every honest disk's ledgers against the model. Returns each shard's highest state,
    /// and by how much their money and the credits under way exceed the supply.
    fn audit(&mut self) -> (Vec<Arc<State>>, i128) {
        let genesis = |shard| (self.verifier.genesis_ledger(shard).state().clone(), 0);
        let mut highest: Vec<_> = ShardId::all(self.settings.shards).map(genesis).collect();
        let mut seen = BTreeSet::new();
        for computer in self.world.computers.iter().filter(|computer| computer.who.1) {
            for ledger in
                ShardId::all(self.settings.shards).filter_map(|shard| computer.disk.ledger(shard))
            {
                let state = ledger.state();
                if seen.insert(Arc::as_ptr(state)) {
                    let surplus = self.observer.checker.check_state(computer.who.0, state);
                    let best = &mut highest[state.shard().index()];
                    if state.height() > best.0.height() {
                        *best = (state.clone(), surplus);
                    }
                }
            }
        }
        let (states, surpluses): (Vec<_>, Vec<_>) = highest.into_iter().unzip();
        (
            states,
            surpluses.into_iter().fold(self.observer.checker.supply_delta(), i128::wrapping_add),
        )
    }

    /// `calm_at` is when the load and the faults were over, and the shards at these heights.
    pub(crate) fn conclude(&mut self, calm_at: Duration, heights: &[Height]) -> Outcome {
        let (states, supply_delta) = self.audit();
        let (checker, forks) = (&self.observer.checker, self.forks());
        let mut seen = self.observations(calm_at, &forks);
        let (shards, reached) = (|| ShardId::all(self.settings.shards), self.timeline().heights());
        seen.stalled =
            shards().filter(|one| reached[one.index()] <= heights[one.index()]).collect();
        // Where a shard stands still or is mostly under a fault, idle members only follow from that.
        let is_mostly_sound = |shard| {
            let members = checker.committee(shard).ids();
            2 * members.iter().filter(|node| self.is_sound(**node)).count() > members.len()
        };
        if seen.stalled.is_empty() && shards().all(is_mostly_sound) {
            seen.symptoms.extend(self.problem(heights));
        }
        self.timeline().observe(|all| *all = seen);
        let outcome = summary::Outcome {
            ended_at: self.now(),
            faults: Faults {
                byzantine_nodes: checker.byzantine().len() as u64,
                byzantine_acts: (self.count_acts)(),
                honest_majority: checker.honest_majority(),
                ..self.observer.faults
            },
            audit: Audit {
                forks: checker.count(Breach::Fork),
                supply_delta,
                double_credits: checker.count(Breach::DoubleCredit),
                bad_certificates: checker.count(Breach::BadCertificate),
            },
            resources: None,
            violation: checker
                .violations()
                .first()
                .map(Violation::to_string)
                .or_else(|| self.lost_block()),
            problem: (self.observer.excess.clone())
                .or_else(|| self.demands_timeliness.then(|| self.unprovoked_lateness())?),
            last_fault_at: self.last_fault_at,
            quorums: Vec::new(),
            heights: None,
        };
        let (mut summary, sim) =
            (Summary::new(&self.observer.workload, outcome), self.measures(&states));
        summary.sim = serde_json::to_value(&sim).ok();
        if let Some(sim) = &mut summary.sim {
            sim["premise_held"] = self.premise_held().into();
            sim["leaders"] = serde_json::json!(self.observer.leaders);
            if !forks.is_empty() {
                sim["forks"] = serde_json::json!(forks);
            }
            if self.world.shape == Shape::SharedHosts {
                sim["shared_hosts"] = self.settings.processes.into();
            }
        }
        self.timeline().finish(&summary);
        Outcome { summary, sim }
    }

    fn measures(&self, states: &[Arc<State>]) -> Measures {
        let content =
            |state: &Arc<State>| wire::encode(&(state.hash(), Vec::from_iter(state.accounts())));
        let traffic = &self.world.network.traffic;
        let delays = [Timed::Digest, Timed::Body, Timed::Vote].map(|timed| traffic.delays(timed));
        let [digest_delays, body_delays, vote_delays] = delays;
        Measures {
            ledger_digest: Hash::of("ledgers", &Vec::from_iter(states.iter().map(content))),
            violations: self.violations().to_vec(),
            signatures: self.settings.scheme,
            links: self.settings.links,
            costs: self.settings.costs,
            deliveries: traffic.deliveries,
            digest_delays,
            body_delays,
            vote_delays,
            late_messages: delays.iter().map(|delays| delays.late).sum(),
            traffic: traffic
                .volumes
                .iter()
                .map(|(kind, volume)| ((*kind).to_owned(), *volume))
                .collect(),
            longest_wait_ms: traffic.longest_wait_ms,
            proofs: self.observer.proofs,
            queue_overflows: traffic.overflows,
            unsynced_writes_lost: self.world.unsynced_writes_lost,
            group_transfers: self.clients.group_transfers(),
            groups_rerouted: self.clients.rerouted,
        }
    }
}
