use std::io::Write;
use std::path::Path;
use std::time::Duration;

use spchain_runtime::scenario::{Action, ActorName, Schedule};
use tempfile::NamedTempFile;

use super::*;

const CLEAN: &str = "# café\n[[fault]]\nat = \"5s\"\naction = \"kill\"\ntarget = \"host:1\"\n\n\
    [[fault]]\nat = \"9s\"\naction = \"pause\"\ntarget = \"node:2\"\nfor = \"3s\"\n";

fn saved(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

/// `text` in Windows-1252, as far as that agrees with Latin-1.
fn legacy(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

fn load(bytes: impl AsRef<[u8]>) -> Result<Schedule, String> {
    load_scenario_for(saved(bytes).path(), [20, 3, 4], Duration::from_secs(30))
        .map_err(|error| format!("{error:#}"))
}

#[test]
fn a_scenario_means_the_same_however_it_is_saved() {
    let clean = load(CLEAN).unwrap();
    assert_eq!(clean.faults.len(), 2);
    for (name, bytes) in [
        ("UTF-16", format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("Windows-1252", legacy(CLEAN)),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("no last line end", CLEAN.trim_end().into()),
        ("Ctrl-Z", format!("{CLEAN}\x1a").into()),
        ("zstd", zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()),
    ] {
        assert_eq!(load(bytes).as_ref(), Ok(&clean), "{name}");
    }
    assert_eq!(load(CLEAN.to_uppercase()), Ok(clean));
}

#[test]
fn errors_give_the_line_and_the_cause() {
    for (old, new, line, cause) in [
        ("for =", "fro =", 11, "unknown key `fro`; did you mean `"),
        ("target = \"node", "tagret = \"node", 10, "did you mean `target`?"),
        ("pause", "puase", 9, "unknown value `puase`; did you mean `pause`?"),
        ("for = \"3s\"\n", "", 7, "`pause` needs `for`"),
        ("at = \"9s\"\n", "", 7, "missing key `at`"),
        ("node:2", "node:20", 7, "there is no node:20"),
        ("\"3s\"", "\"3s\";", 11, "no semicolons"),
        ("\"3s\"", "3s", 11, "in quotes"),
        ("\"3s\"", "3", 11, "a duration in quotes"),
        ("\"3s\"", "“3s”", 11, "straight quotes"),
        ("# café", "```toml", 1, "code fence"),
        ("# café", "Faults of the week", 1, "title"),
        ("for = \"3s\"", "for = \"3s\"\nFor = \"4s\"", 12, "the same key"),
    ] {
        for line_end in ["\n", "\r\n", "\r"] {
            let error = load(CLEAN.replace(old, new).replace('\n', line_end)).unwrap_err();
            assert!(error.contains(&format!(":{line}: ")) && error.contains(cause), "{error}");
        }
    }
    assert!(load("# nothing\n").unwrap_err().contains("no [[fault]]"));
    assert!(load("[fault]\nat = '1s'").unwrap_err().contains("double brackets"));
}

#[test]
fn keys_and_values_of_any_struct_ignore_case_but_text_is_never_guessed() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(rename_all = "kebab-case")]
    enum Mode {
        FixedLeader,
    }
    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Config {
        run_dir: String,
        mode: Mode,
    }
    let text = "Run-Dir = 'Café'\nMODE = 'Fixed_Leader'";
    let (config, line_of) = load_toml::<Config>(saved(text).path()).unwrap();
    assert_eq!(config, Config { run_dir: "Café".into(), mode: Mode::FixedLeader });
    assert_eq!((line_of("run_dir"), line_of("mode"), line_of("seed")), (Some(1), Some(2), None));
    let error = load_toml::<Config>(saved(legacy(text)).path()).err().unwrap().to_string();
    assert!(error.contains(":1: this value is in an unknown code page"), "{error}");
}

#[test]
fn a_fault_repeats_so_many_times_or_while_the_load_lasts() {
    let repeated =
        |keys: &str| load(format!("[[fault]]\nat = '5s'\naction = 'kill'\ntarget = 'all'\n{keys}"));
    let starts =
        |keys| Vec::from_iter(repeated(keys).unwrap().faults.iter().map(|it| it.at.as_secs()));
    assert_eq!(starts("every = '12.5s'"), [5, 17]);
    assert_eq!(starts("every = '20s'\ntimes = 3"), [5, 25, 45]);
    let error = repeated("every = '1ms'\ntimes = 4000000000").unwrap_err();
    assert!(error.contains(":1: ") && error.contains("at most 100000 faults"), "{error}");
}

#[test]
fn named_scenarios_fit_a_small_cluster() {
    for (name, _) in scenario::NAMED {
        let scenario =
            load_scenario_for(Path::new(name), [20, 3, 4], Duration::from_secs(30)).unwrap();
        let is_brief = scenario.faults.iter().all(|it| it.ends_at() < Duration::from_secs(30));
        assert!(is_brief, "{name}");
    }
    let panics =
        load_scenario_for(Path::new("actor-panics"), [20, 3, 4], Duration::from_secs(30)).unwrap();
    for &actor in ActorName::ALL {
        assert!(panics.faults.iter().any(|fault| fault.action == Action::Panic { actor }));
    }
    let error = load_scenario_for(Path::new("leader-kil"), [20, 3, 4], Duration::from_secs(30))
        .unwrap_err()
        .to_string();
    assert!(error.contains("did you mean `leader-kill`?"), "{error}");
}
