//! The manual of log events keeps in step with the code.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Adds the name of every event that the code under `path` logs, its tests apart.
fn logged(path: &Path, names: &mut BTreeSet<String>) {
    if path.file_stem().is_some_and(|stem| stem == "tests") {
        return;
    }
    if path.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| logged(&entry.unwrap().path(), names));
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let text = fs::read_to_string(path).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        for rest in code.flat_map(|line| line.split("event = \"").skip(1)) {
            names.extend(rest.split('"').next().map(str::to_owned));
        }
    }
}

#[test]
fn the_manual_lists_every_event_and_no_other() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    // The logger writes the first three itself, and one call chooses between the other two.
    let unscanned = ["panic", "library", "log_lines_dropped", "peer_refused", "refused_by_peer"];
    let mut in_code = BTreeSet::from(unscanned.map(str::to_owned));
    for folder in ["runtime/core/src", "runtime/harness/src", "launch/src"] {
        logged(&root.join(folder), &mut in_code);
    }
    let manual = fs::read_to_string(root.join("docs/logs.md")).unwrap();
    let (_, tables) = manual.split_once("\n## Events").unwrap();
    let first_cells = tables.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let listed: BTreeSet<_> = first_cells.map(str::to_owned).collect();
    let differing: Vec<_> = in_code.symmetric_difference(&listed).collect();
    assert!(differing.is_empty(), "only in the code or only in docs/logs.md: {differing:?}");
}
