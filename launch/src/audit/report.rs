//! What an audit found, for people and as JSON.

use std::fmt;

use serde::{Serialize, Serializer};
use spchain_proto::NodeId;
use spchain_runtime::store::DamagedFile;

use crate::input::escape_controls;

/// What the stores of all hosts show, checked against each other and against the genesis.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct AuditReport {
    /// `pass` or `violation`.
    pub verdict: &'static str,
    /// The heights at which two blocks are final.
    pub forks: u64,
    /// Balances and credits on their way, less the supply at genesis. Where a host's stored accounts
    /// differ from the replay, those furthest from it count.
    #[serde(serialize_with = "decimal")]
    pub supply_delta: i128,
    /// The receipts that were credited again.
    pub double_credits: u64,
    /// The certificates that do not prove their block final.
    pub bad_certificates: u64,
    /// Every violation in words, those counted above too. The gravest is first.
    pub findings: Vec<String>,
    /// What limits the audit or is worth knowing, and is no violation.
    pub notes: Vec<String>,
    /// The stores that were read.
    pub hosts: usize,
    /// By shard: the last final height.
    pub heights: Vec<u64>,
    /// By shard: the height from which the replay is unbroken.
    pub replayed_from: Vec<u64>,
    /// Over all shards.
    pub blocks_checked: u64,
    /// Stored ledgers and snapshots that were compared with the replay.
    pub states_compared: u64,
    /// Those at heights whose blocks no host keeps.
    pub states_unreached: u64,
    /// The slots that ended with a final block.
    pub slots_final: u64,
    /// The rounds before the one that committed, over the blocks that are kept.
    pub slots_skipped: u64,
    /// Those that every shard has ended.
    pub epochs_completed: u64,
    /// Those whose randomness was computed again from the seeds.
    pub epochs_recomputed: u64,
    /// How often a node changed its shard.
    pub nodes_moved: u64,
    /// The debits since the genesis, whatever was pruned.
    pub transfers_debited: u64,
    /// The credits since the genesis.
    pub transfers_credited: u64,
    /// The nodes that stored evidence proves to have signed twice. That is no violation.
    pub culprits: Vec<NodeId>,
    /// The files that are damaged, and those that hosts have found so before.
    pub(crate) damaged: Vec<DamagedFile>,
}

fn decimal<S: Serializer>(amount: &i128, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(amount)
}

fn list(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

impl AuditReport {
    /// Whether there is no violation. Culprits are none.
    pub fn is_clean(&self) -> bool {
        self.findings.is_empty()
    }
}

impl fmt::Display for AuditReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { hosts, blocks_checked, states_compared, .. } = self;
        writeln!(
            out,
            "checked    {hosts} stores, {blocks_checked} blocks, {states_compared} stored states"
        )?;
        writeln!(out, "heights    {}", list(&self.heights))?;
        if self.replayed_from.iter().any(|height| *height > 0) {
            writeln!(out, "from       {}", list(&self.replayed_from))?;
        }
        writeln!(out, "slots      {} final, {} skipped", self.slots_final, self.slots_skipped)?;
        let Self { transfers_debited, transfers_credited, .. } = self;
        writeln!(out, "transfers  {transfers_debited} debited, {transfers_credited} credited")?;
        let Self { epochs_completed, epochs_recomputed, nodes_moved, .. } = self;
        writeln!(
            out,
            "epochs     {epochs_completed} completed, {nodes_moved} nodes moved, randomness recomputed for {epochs_recomputed}"
        )?;
        if !self.culprits.is_empty() {
            writeln!(out, "culprits   nodes {} signed twice", list(&self.culprits))?;
        }
        let Self { forks, double_credits, bad_certificates, supply_delta, .. } = self;
        writeln!(
            out,
            "audit      {forks} forks, {double_credits} double credits, {bad_certificates} bad certificates, supply off by {supply_delta}"
        )?;
        let mended =
            self.damaged.iter().filter(|one| one.mended).map(ToString::to_string).collect();
        for (label, lines) in
            [("mended", &mended), ("note", &self.notes), ("finding", &self.findings)]
        {
            lines
                .iter()
                .try_for_each(|line| writeln!(out, "{label:<11}{}", escape_controls(line)))?;
        }
        write!(out, "verdict    {}", self.verdict)
    }
}
