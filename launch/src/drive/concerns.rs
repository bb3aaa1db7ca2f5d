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

pub(crate) fn joined(causes: impl IntoIterator<Item = String>) -> Option<String> {
    causes.into_iter().reduce(|earlier, cause| format!("{earlier}; {cause}"))
}
