//! `cluster plan`: shard sizes, and the chance that a shard is lost to its Byzantine members.

use anyhow::{Result, anyhow};
use serde_json::{Value, json};
use spchain_proto::sizing;

use super::resolve::check_size;
use crate::output::{self, say};

#[derive(clap::Args)]
pub(crate) struct PlanArgs {
    /// Nodes, of which a third are taken to be Byzantine
    #[arg(long, value_name = "N")]
    nodes: u32,
    /// Shards [default: as for a run]
    #[arg(long, value_name = "M")]
    shards: Option<u32>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &PlanArgs) -> Result<()> {
    let nodes = args.nodes;
    let shards =
        check_size(nodes, args.shards).map_err(|(key, problem)| anyhow!("--{key}: {problem}"))?;
    let probability = sizing::failure_probability(nodes, shards);
    if let Some(note) = risk_note(nodes, probability) {
        say(format_args!("note: {note}"));
    }
    let text = if args.json {
        format!("{:#}", as_json(nodes, shards))
    } else {
        let bias = sizing::bias_factor(shards);
        let lines = [
            ("nodes", format!("{nodes}, of which {} Byzantine", nodes / 3)),
            ("shards", sizes_in_words(nodes, shards)),
            ("failure probability", format!("{probability:.3e} in each epoch")),
            ("under steering", format!("{:.3e}, at most {bias} times that", biased(nodes, shards))),
            ("bound", format!("{:.3e} (2^-20)", sizing::FAILURE_BOUND)),
        ];
        lines.map(|(name, value)| format!("{name:<21}{value}")).join("\n")
    };
    output::print(text)
}

pub(super) fn as_json(nodes: u32, shards: u32) -> Value {
    let probability = sizing::failure_probability(nodes, shards);
    json!({
        "nodes": nodes,
        "shards": shards,
        "shard_sizes": sizing::shard_sizes(nodes, shards),
        "byzantine_nodes": nodes / 3,
        "failure_probability": probability,
        "bound": sizing::FAILURE_BOUND,
        "within_bound": probability < sizing::FAILURE_BOUND,
        "bias_factor": sizing::bias_factor(shards),
        "biased_failure_probability": biased(nodes, shards),
    })
}

fn biased(nodes: u32, shards: u32) -> f64 {
    (sizing::failure_probability(nodes, shards) * sizing::bias_factor(shards)).min(1.0)
}

/// As in `4 shards of 5 or 6`.
pub(super) fn sizes_in_words(nodes: u32, shards: u32) -> String {
    let noun = if shards == 1 { "shard" } else { "shards" };
    match (nodes / shards, nodes.div_ceil(shards)) {
        (least, most) if least == most => format!("{shards} {noun} of {least}"),
        (least, most) => format!("{shards} {noun} of {least} or {most}"),
    }
}

pub(super) fn risk_note(nodes: u32, probability: f64) -> Option<String> {
    (probability >= sizing::FAILURE_BOUND).then(|| {
        let chance = match probability {
            0.01.. => format!("{probability:.2}"),
            _ => format!("{probability:.1e}"),
        };
        format!(
            "shards this small are for testing: with {} Byzantine nodes placed at random, the \
             failure probability is {chance}, over the bound of 2^-20",
            nodes / 3
        )
    })
}
