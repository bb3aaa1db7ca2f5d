//! A simulated run's summary for the terminal.

use std::fmt;

use super::Outcome;
use crate::harness::figures::grouped;
use crate::sim::Delays;

impl fmt::Display for Delays {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { count, mean_ms, p99_ms, max_ms, late, .. } = *self;
        let (late, count) = (grouped(late), grouped(count));
        write!(
            formatter,
            "mean {mean_ms:.0} ms, p99 {p99_ms} ms, max {max_ms} ms; {late} of {count} later than Δ"
        )
    }
}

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
        let rows = [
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
        rows.iter().try_for_each(|(name, text)| writeln!(formatter, "{name:<12}{text}"))?;
        if let Some(led) = self.summary.sim.as_ref().map(|sim| &sim["leaders"])
            && self.summary.faults.byzantine_nodes > 0
        {
            let [slots, blocks] = ["slots", "blocks"].map(|all| {
                let count = |key: &str| led[key].as_f64().unwrap_or_default();
                100.0 * count(&format!("byzantine_{all}")) / count(all).max(1.0)
            });
            let text = format!("{slots:.1}% of the slots and {blocks:.1}% of the blocks");
            writeln!(formatter, "{:<12}Byzantine members led {text}", "leaders")?;
        }
        writeln!(formatter, "{}", self.summary.to_string().trim_end())
    }
}
