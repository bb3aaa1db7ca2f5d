//! What is wrong, put together from what each host says of itself.

use std::collections::BTreeMap;

use super::super::spans;
use super::{Host, Status};
use crate::client::Problem;
use crate::input::escape_controls;

/// Shards first, then hosts. Hosts that say the same share a sentence.
pub(super) fn of(status: &Status) -> Vec<String> {
    let mut sentences = Vec::new();
    let mut stopped = Vec::new();
    for shard in &status.shards {
        let on_shard = |host| problems(host).find(|one| one.shard == Some(shard.shard));
        let holders = status.hosts.iter().filter(|host| shard.hosts.contains(&host.entry.id));
        // While some host sees the shard go on, the others' problems are their own.
        let all: Option<Vec<_>> = holders.filter(|host| is_running(host)).map(on_shard).collect();
        let telling = |one: &&Problem| (one.message.contains("voters"), one.kind == "stalled");
        if let Some(problem) = all.into_iter().flatten().max_by_key(telling) {
            sentences.push(problem.message.clone());
            stopped.push(shard.shard);
        }
    }
    let silent = status.silent_shards.iter();
    sentences.extend(silent.map(|shard| format!("no host that holds shard {shard} answers")));

    let mut by_words = BTreeMap::<String, Vec<u32>>::new();
    for host in &status.hosts {
        let own = problems(host).find(|one| one.shard.is_none_or(|it| !stopped.contains(&it)));
        let abstaining = host.checkup.as_ref().filter(|checkup| checkup.abstaining_nodes > 0);
        let words = [
            host.error.clone(),
            own.map(|problem| format!("not ready: {}", problem.message)),
            abstaining.map(|_| "nodes lost their record of votes, and do not vote yet".to_owned()),
        ];
        for words in words.into_iter().flatten() {
            by_words.entry(words).or_default().push(host.entry.id.0);
        }
    }
    let mut of_hosts = Vec::from_iter(by_words);
    of_hosts.sort_by_key(|(_, hosts)| hosts[0]);
    sentences.extend(of_hosts.into_iter().map(|(words, hosts)| {
        format!("host{} {}: {words}", if hosts.len() > 1 { "s" } else { "" }, spans(hosts))
    }));
    sentences.iter().map(|sentence| escape_controls(sentence)).collect()
}

fn problems(host: &Host) -> impl Iterator<Item = &Problem> {
    host.checkup.iter().flat_map(|checkup| &checkup.problems)
}

fn is_running(host: &Host) -> bool {
    host.checkup.as_ref().is_some_and(|checkup| checkup.obstacle().is_none())
}
