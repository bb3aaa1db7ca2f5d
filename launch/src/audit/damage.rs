//! Every damaged file of a run: those that hosts found when they started, and those that are now.

use std::path::Path;

use spchain_runtime::live;
use spchain_runtime::store::DamagedFile;

use super::tally::{Kind, Tally};
use super::{Options, Stores};
use crate::folder::{BUNDLE, HOST_LIST, RunFolder};

pub(super) fn find(
    dir: &RunFolder,
    stores: &Stores,
    options: Options,
    tally: &Tally,
) -> Vec<DamagedFile> {
    let within = |path: &Path| path.strip_prefix(dir.path()).unwrap_or(path).to_owned();
    let mut all = Vec::new();
    for (archive, condition) in stores.archives.iter().zip(&stores.conditions) {
        archive.damage().iter().for_each(|damage| tally.find(Kind::Damage, damage.clone()));
        all.extend(condition.damage(&within(archive.path()), options.run_began_ms.unwrap_or(0)));
        let home = archive.path().parent().unwrap_or(archive.path());
        for (name, reason) in live::damaged_files(home) {
            let path = home.join(name);
            tally.find(Kind::Damage, format!("{} is damaged: {reason}", path.display()));
            all.push(DamagedFile::new(
                &within(&path),
                &reason,
                Err("its host has not started since"),
            ));
        }
    }
    for damage in dir.damaged() {
        // People edit these two. And a run does not rest on what an earlier one has left.
        let is_edited = [BUNDLE, HOST_LIST].iter().any(|name| damage.path.ends_with(name));
        match is_edited || options.run_began_ms.is_some() {
            true => tally.note(damage.to_string()),
            false => tally.find(Kind::Damage, damage.to_string()),
        }
        let reason = format!("it {}", damage.reason);
        all.push(DamagedFile::new(&within(&damage.path), &reason, Err("it is still so")));
    }
    all
}
