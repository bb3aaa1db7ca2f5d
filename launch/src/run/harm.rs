//! What `damage` and the silent faults do to the store of a host that is down.

use std::fs::{self, File};
use std::path::Path;

use spchain_proto::{Hash, HostId};
use spchain_runtime::scenario::Injection;
use spchain_runtime::store;

const VOTES: &str = "votes.journal";
/// What earlier recoveries have set aside.
const ATTIC: &str = "damaged";
/// More than a torn write, so that something that was acted on is lost.
const CUT_BYTES: u64 = 4_096;
/// A smaller file is a marker, written once, and has no tail to lose.
const LEAST_CUT_FILE_BYTES: u64 = 256;

pub(super) fn strike(
    (HostId(host), path): (HostId, &Path),
    chain: impl FnOnce() -> Hash,
    fault: Injection,
    seed: u64,
) {
    let Some(how) = fault.corruption else {
        let (votes, files) = (!fault.spares_votes, cut_tails(path, !fault.spares_votes));
        return tracing::warn!(event = "store_cut", host, files, votes);
    };
    let struck = store::corrupt((path, chain()), how, &fault.files(), seed);
    match struck.map_err(|error| error.to_string()) {
        Ok(Some(file)) => {
            tracing::warn!(event = "store_corrupted", host, %how, path = %file.display())
        }
        missed => {
            let reason = missed.err().unwrap_or("the store has no such file".to_owned());
            tracing::warn!(event = "fault_failed", %fault, reason);
            crate::output::say(format_args!("warning: {fault} struck no file: {reason}"));
        }
    }
}

/// Cuts the end off every file of a store, as a disk that lied about its writes would. Gives how
/// many it cut.
fn cut_tails(path: &Path, votes: bool) -> usize {
    if path.ends_with(ATTIC) || (!votes && path.ends_with(VOTES)) {
        return 0;
    }
    if let Ok(entries) = fs::read_dir(path) {
        return entries.flatten().map(|entry| cut_tails(&entry.path(), votes)).sum();
    }
    let cut = || {
        let file = File::options().write(true).open(path).ok()?;
        let bytes = Some(file.metadata().ok()?.len()).filter(|it| *it >= LEAST_CUT_FILE_BYTES)?;
        file.set_len(bytes - CUT_BYTES.min(bytes / 4)).ok()
    };
    usize::from(cut().is_some())
}
