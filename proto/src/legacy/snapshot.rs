//! Snapshots of earlier formats, whose parts were equal runs of accounts.

use std::ops::Range;

use crate::ledger::accounts::{self, Accounts};
use crate::ledger::snapshot::PART_ACCOUNTS;
use crate::{Hash, Header, Page, Part};

/// In format 1, a part's headers were believed on their own certificates for so many epochs.
const UNPINNED_EPOCHS: u64 = 6;

pub(crate) fn account_parts(head: &Header, accounts: &Accounts) -> (Vec<Hash>, Vec<Range<usize>>) {
    let count = accounts.len();
    let runs =
        (0..count).step_by(PART_ACCOUNTS).map(|start| start..count.min(start + PART_ACCOUNTS));
    let part = |run: Range<usize>| {
        Some((part_hash(head, &Part::Accounts(accounts.between(run.clone())))?, run))
    };
    runs.filter_map(part).unzip()
}

pub(crate) fn part_hash(head: &Header, part: &Part) -> Option<Hash> {
    let fork = |[low, high]: [Hash; 2]| Hash::of_bytes("accounts/fork", &[&low.0, &high.0]);
    match part {
        _ if head.version == 1 => Some(Hash::of("part", part)),
        Part::Accounts(all) if all.len() <= PART_ACCOUNTS => {
            accounts::fold(all, &Page::hash_of, &fork)
        }
        _ => None,
    }
}

/// Whether a part's headers can be the ancestors of a checkpoint of format 1. There is only their
/// epoch to go by, and the parents of those that come in a row.
pub(crate) fn covers(head: &Header, headers: &[&Header]) -> bool {
    let dated = |header: &&Header| match header.height >= head.epoch_start {
        true => header.epoch == head.epoch && (header.height < head.height || *header == head),
        false => header.epoch < head.epoch && header.epoch.plus(UNPINNED_EPOCHS) >= head.epoch,
    };
    let linked = |pair: &[&Header]| {
        pair[1].height != pair[0].height.next() || pair[1].parent == pair[0].hash()
    };
    headers.iter().all(dated) && headers.windows(2).all(linked)
}
