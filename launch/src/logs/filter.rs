//! Which lines to show.

use clap::ValueEnum;
use spchain_runtime::scenario::ActorName;

use super::entry::Entry;

/// A line must pass every flag that is given, and any one of a flag's values.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters (separate several values with commas)")]
pub(super) struct Filter {
    /// Only these hosts
    #[arg(long, value_name = "H", value_delimiter = ',')]
    host: Vec<u32>,
    /// Only these nodes
    #[arg(long, value_name = "N", value_delimiter = ',')]
    node: Vec<u32>,
    /// Only these shards
    #[arg(long, value_name = "S", value_delimiter = ',')]
    shard: Vec<u32>,
    /// Only these actors: ShardMember, Leader, VoteCollector, CrossShardRouter, BeaconCommittee
    #[arg(long, value_name = "A", value_delimiter = ',')]
    actor: Vec<ActorName>,
    /// Only this level and the more severe ones
    #[arg(long, value_name = "L", ignore_case = true)]
    level: Option<Level>,
    /// Only these events
    #[arg(long, value_name = "E", value_delimiter = ',')]
    event: Vec<String>,
    /// Only lines about these transfers, each given by its id or the start of it
    #[arg(long, value_name = "ID", value_delimiter = ',', value_parser = id_prefix)]
    transfer: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Level {
    Trace,
    Debug,
    Info,
    #[value(alias = "warning")]
    Warn,
    Error,
}

impl Filter {
    pub(super) fn accepts(&self, entry: &Entry) -> bool {
        let has_id =
            |key, ids: &[u32]| any_of(ids, |id| entry.values(key).iter().any(|value| value == id));
        let transfers = || entry.values("transfer").iter().chain(entry.values("transfers"));
        let level = || Level::from_str(entry.word("level")?, true).ok();
        has_id("host", &self.host)
            && has_id("node", &self.node)
            && has_id("shard", &self.shard)
            && any_of(&self.actor, |actor| entry.word("actor").is_some_and(|a| a.parse() == Ok(*actor)))
            // A level that is not known may be a severe one.
            && self.level.is_none_or(|least| level().is_none_or(|level| level >= least))
            && any_of(&self.event, |event| entry.word("event").is_some_and(|e| fold(e).eq(fold(event))))
            && any_of(&self.transfer, |prefix| {
                transfers().filter_map(|id| id.as_str()).any(|id| without_0x(id).starts_with(prefix))
            })
    }
}

fn any_of<T>(wanted: &[T], matches: impl Fn(&T) -> bool) -> bool {
    wanted.is_empty() || wanted.iter().any(matches)
}

fn fold(event: &str) -> impl Iterator<Item = char> {
    event.trim().chars().map(|c| if "-. ".contains(c) { '_' } else { c.to_ascii_lowercase() })
}

fn without_0x(id: &str) -> &str {
    id.strip_prefix("0x").unwrap_or(id)
}

fn id_prefix(text: &str) -> Result<String, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let digits = without_0x(&text);
    let is_hex = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hex.then(|| digits.to_owned()).ok_or("a transfer's id is written in hex digits")
}
