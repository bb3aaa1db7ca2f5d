//! A simulated run's summary for the terminal.

use std::fmt;

use spchain_proto::Scheme;
use spchain_runtime_core::sim::{Links, Shape};

use super::{Outcome, Settings};
use crate::figures::grouped;

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let sim = &self.sim;
        let total: u64 = sim.traffic.values().map(|volume| volume.bytes).sum();
        let mut kinds: Vec<_> = sim.traffic.iter().collect();
        kinds.sort_by_key(|(_, volume)| std::cmp::Reverse(volume.bytes));
        let shares = kinds.iter().map(|(kind, volume)| (kind, volume.bytes * 100 / total.max(1)));
        let shares = shares.filter(|(_, percent)| *percent > 0);
        let shares: Vec<_> = shares
            .map(|(kind, percent)| format!("{} {percent}%", kind.replace('_', " ")))
            .collect();
        let traffic =
            format!("{} deliveries, {} kB", grouped(sim.deliveries), grouped(total / 1000));
        let mut rows = vec![
            ("digests", sim.digest_delays.to_string()),
            ("bodies", sim.body_delays.to_string()),
            ("votes", sim.vote_delays.to_string()),
            (
                "queues",
                format!("a message then waited at most {} ms for its node", sim.longest_wait_ms),
            ),
            ("traffic", format!("{traffic}: {}", shares.join(", "))),
            ("ledgers", sim.ledger_digest.to_string()),
        ];
        if let Some(led) = self.summary.sim.as_ref().map(|sim| &sim["leaders"])
            && self.summary.faults.byzantine_nodes > 0
        {
            let [slots, blocks] = ["slots", "blocks"].map(|all| {
                let count = |key: &str| led[key].as_f64().unwrap_or_default();
                100.0 * count(&format!("byzantine_{all}")) / count(all).max(1.0)
            });
            let text = format!("{slots:.1}% of the slots and {blocks:.1}% of the blocks");
            rows.push(("leaders", format!("Byzantine members led {text}")));
        }
        if self.summary.premise_held() == Some(false) {
            let text = "broken: in some shard, Byzantine and late members were half, so it could have forked";
            rows.push(("premise", text.to_owned()));
        }
        self.summary.write(rows, formatter)?;
        writeln!(formatter)
    }
}

/// What was modelled, a sentence each.
pub(super) fn notes(settings: &Settings, shape: Shape) -> Vec<String> {
    let Links { latency, bandwidth } = settings.links;
    let cores = settings.costs.cores;
    let signatures = match settings.scheme {
        Scheme::Real => "Signatures are real.",
        Scheme::StandIn => "Signatures are stand-ins of the real size, charged at the real cost.",
    };
    let (time, computation) = match shape {
        Shape::HostPerNode => (
            format!("each node has its own link of {latency} and {bandwidth} each way"),
            format!(
                "Computation is memoised, and charged by a cost model at {cores} cores a node."
            ),
        ),
        _ => (
            format!(
                "{} hosts run the nodes, each with one link of {latency} and {bandwidth} a node each way",
                settings.processes
            ),
            format!(
                "A host's nodes share its ledgers, its checks and its disk. Computation is charged by \
                 a cost model at {cores} cores a host."
            ),
        ),
    };
    vec![format!("Simulated in virtual time: {time}."), computation, signatures.to_owned()]
}
