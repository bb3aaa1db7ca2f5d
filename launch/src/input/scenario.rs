//! Scenario files, and the named scenarios that ship inside the binary.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::de::IgnoredAny;
use spchain_runtime::scenario::Schedule;
use toml::Spanned;

use super::nearest;
use super::toml_file::TomlFile;

macro_rules! embed {
    ($($name:literal),+) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),+]
    };
}

pub(super) const NAMED: &[(&str, &str)] = embed![
    "actor-panics",
    "bad-disk",
    "bad-network",
    "blackout",
    "host-kill",
    "leader-kill",
    "partition",
    "silent-disk"
];

/// With all repeats.
const MOST_FAULTS: usize = 100_000;

/// Reads the file at this path or, if there is none, the named scenario. Checks it against a
/// cluster, giving the line of a fault that does not fit. Each repeat becomes a fault of its own;
/// those without `times` go on for the load's `duration`.
pub(crate) fn load_scenario_for(
    name_or_path: &Path,
    [nodes, hosts, shards]: [u32; 3],
    duration: Duration,
) -> Result<Schedule> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Places {
        fault: Vec<Spanned<IgnoredAny>>,
    }

    let file = find(name_or_path)?;
    let mut scenario = parse(&file)?;
    for (index, fault) in std::mem::take(&mut scenario.faults).into_iter().enumerate() {
        let room = MOST_FAULTS - scenario.faults.len();
        scenario.faults.extend(fault.starts(duration).take(room + 1));
        let problem = match fault.check(nodes, hosts, shards) {
            Err(problem) => problem.to_string(),
            Ok(()) if scenario.faults.len() <= MOST_FAULTS => continue,
            Ok(()) => {
                format!("a scenario starts at most {MOST_FAULTS} faults; limit it by `times`")
            }
        };
        let offset = file.parse::<Places>()?.fault.get(index).map(|fault| fault.span().start);
        return Err(file.error_at(offset, &format!("fault {} ({fault}): {problem}", index + 1)));
    }
    Ok(scenario)
}

fn parse(file: &TomlFile) -> Result<Schedule> {
    let scenario: Schedule = file.parse()?;
    // A run that injects nothing would pass, and be taken for one that survived its faults.
    ensure!(!scenario.faults.is_empty(), file.error_at(None, "the scenario has no [[fault]]"));
    Ok(scenario)
}

fn find(path: &Path) -> Result<TomlFile> {
    let word = path.to_string_lossy();
    let named = NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word.replace('_', "-")));
    match named {
        Some((name, text)) if !path.is_file() => Ok(TomlFile::embedded(name, text)),
        None if matches!(path.try_exists(), Ok(false)) => {
            let names: Vec<_> = NAMED.iter().map(|(name, _)| *name).collect();
            let guess = nearest(&word, &names)
                .filter(|_| path.extension().is_none())
                .map_or(".".into(), |name| format!("; did you mean `{name}`?"));
            bail!("{word}: no such file or named scenario{guess} The names: {}", names.join(", "))
        }
        _ => TomlFile::read(path),
    }
}
