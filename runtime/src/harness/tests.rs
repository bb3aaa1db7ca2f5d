use std::fs;
use std::path::Path;

/// Lowest first. Those of one row know nothing of each other.
const LAYERS: &[&[&str]] = &[
    &["fault"],
    &["host"],
    &["live", "sim"],
    &["harness/figures"],
    &["harness/timeline"],
    &["harness/load"],
    &["harness/summary", "harness/scenario"],
    &["harness/simulation"],
    &["harness/byzantine"],
    &["harness/campaign"],
];

/// The text of a folder's sources, without tests and the re-exports that keep old paths alive.
fn sources(path: &Path) -> String {
    if path.file_stem().is_some_and(|stem| stem == "tests") {
        return String::new();
    }
    let Ok(entries) = fs::read_dir(path) else {
        let text = fs::read_to_string(path).unwrap();
        return text.split("// Released paths.").next().unwrap().to_owned();
    };
    entries.map(|entry| sources(&entry.unwrap().path())).collect()
}

#[test]
fn imports_point_down_only() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (height, row) in LAYERS.iter().enumerate() {
        for module in *row {
            let text = sources(&root.join(module));
            for other in LAYERS[height..].concat().into_iter().filter(|other| other != module) {
                let name = other.rsplit('/').next().unwrap();
                for path in [format!("crate::{name}::"), format!("crate::harness::{name}::")] {
                    assert!(!text.contains(&path), "{module} uses {path}");
                }
            }
            let is_below = !module.starts_with("harness");
            assert!(!(is_below && text.contains("crate::harness")), "{module} uses the harness");
        }
    }
}
