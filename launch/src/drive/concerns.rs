//! The hosts' concerns, in words for the verdict.

use std::collections::BTreeMap;

use spchain_runtime::live::Concerns;

/// Names each host that ran twice.
pub(super) fn violation(concerns: &[Concerns]) -> Option<String> {
    let duplicates = concerns.iter().flat_map(|one| &one.duplicates);
    let by_host: BTreeMap<_, _> = duplicates.map(|one| (one.host, one.address)).collect();
    joined(by_host.into_iter().map(|(host, address)| {
        format!("host {host} ran twice: a second process with its keys called from {address}")
    }))
}

/// Names the shards that cannot safely go on, and the way on.
pub(super) fn stall(concerns: &[Concerns]) -> Option<String> {
    let mut lost = BTreeMap::<_, usize>::new();
    for stall in concerns.iter().flat_map(|one| &one.stalls) {
        *lost.entry(stall.shard).or_default() += stall.nodes.len();
    }
    let shards = joined(lost.into_iter().map(|(shard, lost)| {
        format!(
            "shard {shard} cannot safely go on: {lost} of its members lost their record of votes, \
             and with those that do not answer they are half or more"
        )
    }))?;
    Some(format!(
        "{shards}; bring the missing members back, or resume with --vouch if they hold no block \
         that the others lack"
    ))
}

pub(crate) fn joined(causes: impl IntoIterator<Item = String>) -> Option<String> {
    causes.into_iter().reduce(|earlier, cause| format!("{earlier}; {cause}"))
}
