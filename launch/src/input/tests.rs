use std::io::Write;
use std::time::Duration;

use spchain_runtime::scenario::{Action, ActorName, Schedule};
use tempfile::NamedTempFile;

use super::*;

const CLEAN: &str = "# café\n[[fault]]\nat = \"5s\"\naction = \"kill\"\ntarget = \"host:1\"\n\n\
    [[fault]]\nat = \"9s\"\naction = \"pause\"\ntarget = \"node:2\"\nfor = \"3s\"\n";

pub(crate) fn saved(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

pub(crate) fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(crate) fn zipped(method: zip::CompressionMethod, names: &[&str], bytes: &[u8]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for name in names {
        let options = zip::write::SimpleFileOptions::default().compression_method(method);
        writer.start_file(*name, options).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

/// `text` in every encoding, line end and archive that must not change its meaning.
pub(crate) fn encodings(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    let marked = format!("\u{feff}{text}");
    let (first, second) = text.as_bytes().split_at(text.len() / 2);
    let members = ["README.md", "data/file", "__MACOSX/data/._file"];
    let mut long = zstd::Encoder::new(Vec::new(), 1).unwrap();
    long.window_log(31).and_then(|()| long.write_all(text.as_bytes())).unwrap();
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec();
    vec![
        ("mark", marked.clone().into()),
        ("two marks", format!("\u{feff}{marked}").into()),
        ("UTF-16LE", wide(&marked, u16::to_le_bytes)),
        ("UTF-16BE", wide(&marked, u16::to_be_bytes)),
        ("UTF-16LE, no mark", wide(text, u16::to_le_bytes)),
        ("UTF-16BE, no mark", wide(text, u16::to_be_bytes)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(text).0.into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no last line end", text.trim_end_matches('\n').into()),
        ("Ctrl-Z", format!("{text}\x1a").into()),
        ("gzip of UTF-16", gzipped(&wide(&marked, u16::to_le_bytes))),
        ("gzip in two members", [gzipped(first), gzipped(second)].concat()),
        ("zstd", [first, second].map(|part| zstd::encode_all(part, 1).unwrap()).concat()),
        ("gzip with zeros after it", [gzipped(text.as_bytes()), vec![0; 10_000]].concat()),
        ("zstd --long", [skippable.clone(), long.finish().unwrap(), skippable].concat()),
        ("zip", zipped(zip::CompressionMethod::Deflated, &members, text.as_bytes())),
        ("stored zip", zipped(zip::CompressionMethod::Stored, &["file"], text.as_bytes())),
    ]
}

fn load(bytes: impl AsRef<[u8]>) -> Result<Schedule, String> {
    load_scenario_for(saved(bytes).path(), 20, 3, 4).map_err(|error| format!("{error:#}"))
}

#[test]
fn a_scenario_means_the_same_however_it_is_saved() {
    let clean = load(CLEAN).unwrap();
    assert_eq!(clean.faults.len(), 2);
    for (name, bytes) in encodings(CLEAN) {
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
    let legacy = saved(encoding_rs::WINDOWS_1252.encode(text).0);
    let error = load_toml::<Config>(legacy.path()).err().unwrap().to_string();
    assert!(error.contains(":1: this value is in an unknown code page"), "{error}");
}

#[test]
fn damaged_archives_and_other_formats_are_named() {
    let stored = |names| zipped(zip::CompressionMethod::Stored, names, CLEAN.as_bytes());
    let mut altered = stored(&["a"]);
    let digit = altered.windows(2).position(|pair| pair == b"5s").unwrap();
    altered[digit] = b'6';
    for (bytes, cause) in [
        (altered, "wrong checksum"),
        (gzipped(CLEAN.as_bytes())[..40].to_vec(), "cut short"),
        ([gzipped(CLEAN.as_bytes()), b"\0\0and more text".to_vec()].concat(), "damaged"),
        (stored(&["a"])[..60].to_vec(), "cut short"),
        (stored(&["a", "b"]), "holds 2 files"),
        (stored(&["[Content_Types].xml"]), "workbook"),
        (b"\xfd7zXZ\0".to_vec(), "xz"),
        (vec![0; 100], "not text"),
    ] {
        let error = load(bytes).unwrap_err();
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn named_scenarios_fit_a_small_cluster() {
    for (name, _) in scenario::NAMED {
        let scenario = load_scenario_for(Path::new(name), 20, 3, 4).unwrap();
        let is_brief = scenario.faults.iter().all(|it| it.ends_at() < Duration::from_secs(30));
        assert!(is_brief, "{name}");
    }
    let panics = load_scenario_for(Path::new("actor-panics"), 20, 3, 4).unwrap();
    for &actor in ActorName::ALL {
        assert!(panics.faults.iter().any(|fault| fault.action == Action::Panic { actor }));
    }
    let error = load_scenario_for(Path::new("leader-kil"), 20, 3, 4).unwrap_err().to_string();
    assert!(error.contains("did you mean `leader-kill`?"), "{error}");
}
