use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use spchain_proto::sizing;

use super::*;

const TWO_CORES: Mode = Mode::Live { cores: 2 };
const SIZES: [u32; 12] = [1, 2, 3, 4, 9, 20, 40, 100, 400, 680, 2000, 4000];

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    flags: RunFlags,
}

fn layers(words: &str) -> Result<Layers> {
    Line::try_parse_from(["cluster"].into_iter().chain(words.split_whitespace()))?.flags.layers()
}

fn live(words: &str) -> Config {
    layers(words).unwrap().resolve(TWO_CORES).unwrap()
}

fn with_file(text: &str, words: &str) -> Result<Config> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("my.toml");
    std::fs::write(&path, text)?;
    layers(&format!("--config {} {words}", path.display()))?.resolve(TWO_CORES)
}

fn shipped_file() -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../cluster.toml")).unwrap()
}

#[test]
fn the_shipped_file_changes_nothing() {
    for words in ["", "--nodes 1", "--nodes 4000", "--chaos", "--trace /t.csv", "--latency 1s"] {
        let words = format!("--seed 7 {words}");
        assert_eq!(with_file(&shipped_file(), &words).unwrap(), live(&words), "{words}");
    }
}

#[test]
fn the_shipped_file_has_every_key_with_a_valid_example() {
    let text = shipped_file();
    let is_key = |line: &&str| line.starts_with(|first: char| first.is_ascii_lowercase());
    let keys: Vec<_> =
        text.lines().map(|line| line.strip_prefix('#').unwrap_or(line)).filter(is_key).collect();
    let settings: Settings = toml::from_str(&keys.join("\n")).unwrap();
    let found: Vec<_> = settings.entries().into_iter().map(|(key, _)| key).collect();
    assert_eq!(found, Settings::KEYS);
}

#[test]
fn a_simulated_pool_holds_a_stall_at_the_given_rate() {
    let pool = |words| layers(words).unwrap().resolve(Mode::Sim).unwrap().params.pool_transfers;
    let asked =
        ["", "--rate 100", "--rate 8000", "--rate 999999", "--rate 8000 --set pool_transfers=9"];
    assert_eq!(asked.map(pool), [32_768, 32_768, 96_000, 131_072, 9]);
}

#[test]
fn flags_override_the_file_and_set_overrides_both() {
    let file = "nodes = 30\nshards = 2\nrate = 5\ndelta_vote = \"70ms\"\nevictions = 3";
    let config = with_file(file, "--nodes 40 --rate 6 --delta 90ms --set rate=max").unwrap();
    assert_eq!((config.nodes, config.shards, config.rate), (40, 2, Rate::Max));
    let Params { delta_digest_ms, delta_vote_ms, evictions, .. } = config.params;
    assert_eq!((delta_digest_ms, delta_vote_ms, evictions), (90, 90, 3));

    let config = live("--set block-interval=1.5s --set fixed_waits=true --set duration=forever");
    assert_eq!(config.params.block_interval_ms, 1500);
    assert!(config.params.fixed_waits);
    assert_eq!(config.length, Length::Forever);
}

#[test]
fn one_source_of_faults_replaces_the_other() {
    assert!(with_file("scenario = \"host-kill\"", "--chaos").unwrap().chaos);
    assert!(!with_file("chaos = true", "--scenario host-kill").unwrap().chaos);
}

#[test]
fn paths_count_from_the_file() {
    let trace = with_file("trace = \"t.csv\"", "").unwrap().trace.unwrap();
    let trace = trace.files().unwrap().remove(0);
    assert!(trace.is_absolute() && trace.ends_with("t.csv"), "{trace:?}");
}

#[test]
fn bad_input_names_its_place() {
    for (file, words, expected) in [
        ("\nnodez = 3", "", "my.toml:2: unknown key `nodez`; did you mean `nodes`?"),
        ("nodes = 3\n\nSHARDS = 4", "", "my.toml:3: 4 shards need at least as many nodes"),
        ("rate = -1", "", "my.toml:1: \"-1\" is not a rate"),
        ("duration = 60", "", "my.toml:1: write a duration in quotes"),
        ("block_transfers = 0", "", "my.toml:1: block_transfers is 0"),
        ("chaos = true\nscenario = \"host-kill\"", "", "my.toml:1: choose"),
        ("", "--nodes 0", "--nodes: nodes is 0"),
        ("", "--shards 0", "--shards: shards is 0"),
        ("", "--nodes 3 --processes 4", "--processes: processes is 4"),
        ("", "--nodes 20000 --shards 1", "--shards: 20000 nodes need more shards"),
        ("", "--delta 0s", "--delta: delta_digest, in milliseconds, is 0"),
        ("", "--delta 1500us", "--delta: delta_digest must be whole milliseconds"),
        ("", "--delta 9years", "--delta: delta_digest, in milliseconds, is"),
        ("", "--trace t.csv --rate 0", "--rate: at rate 0 a trace never ends"),
        ("", "--trace-unit ether", "--trace-unit: there is no trace"),
        ("", "--chaos --duration 1ms", "--duration: the run is too short"),
        ("", "--set nodes", "--set nodes: write KEY=VALUE"),
        ("", "--set evicshuns=1", "did you mean `evictions`?"),
        ("", "--set nodes=many", "--set nodes=many: invalid type"),
        ("", "--set accounts=1", "--set accounts=1: accounts is 1"),
    ] {
        let error = format!("{:#}", with_file(file, words).unwrap_err());
        assert!(error.contains(expected), "{file:?} {words}: {error}");
    }
}

#[test]
fn defaults_fit_every_size_and_machine() {
    for (nodes, cores) in SIZES.into_iter().flat_map(|n| [1, 2, 8, 96].map(|cores| (n, cores))) {
        let layers = layers(&format!("--nodes {nodes}")).unwrap();
        let config = layers.resolve(Mode::Live { cores }).unwrap();
        let Config { shards, processes, params, .. } = &config;
        assert!(*processes >= nodes.min(3), "{config:?}");
        for size in sizing::shard_sizes(nodes, *shards).into_iter().filter(|size| *size > 2) {
            assert!(2 * size.div_ceil(*processes) < size, "a host holds half: {config:?}");
        }
        let slot = Duration::from_millis(params.block_interval_ms.max(params.delta_ms()).into());
        let epoch = slot * (params.seed_blocks() + params.epoch_tail()) as u32;
        assert!(params.epoch_blocks > 0 && epoch < defaults::DURATION, "{config:?}");
    }
    assert_eq!(live("").nodes, 20);
    assert_eq!((live("--nodes 4000").shards, live("--nodes 4000").processes), (16, 3));
}

#[test]
fn links_add_to_delta_and_settling() {
    let (plain, slow) = (live("").params, live("--latency 100ms..300ms").params);
    assert!(slow.delta_ms() >= plain.delta_ms() + 290 && slow.settle_ms >= 300);
    assert!(live("--bandwidth 100kbps").params.delta_ms() > plain.delta_ms() + 100);
}

#[test]
fn a_simulation_has_the_papers_links_and_a_fixed_seed() {
    let config = layers("--nodes 4000").unwrap().resolve(Mode::Sim).unwrap();
    assert_eq!((config.processes, config.seed), (3, 1));
    assert_eq!(config.latency.unwrap().to_string(), "100ms");
    assert_eq!(config.bandwidth.unwrap().to_string(), "20Mbps");
}

#[test]
fn a_resumed_run_keeps_its_genesis_and_refuses_contradictions() {
    let first = live("--nodes 9 --delta 80ms --latency 5ms --duration 3s");
    let resumed = |words: &str| {
        let mut layers = layers(words)?;
        layers.resume(&first.kept(), Path::new("old"))?;
        layers.resolve(Mode::Live { cores: 64 })
    };
    for words in ["", "--nodes 9 --delta 80ms --rate 5"] {
        let config = resumed(words).unwrap();
        assert_eq!(config.kept(), first.kept());
        assert_eq!(config.length, Length::For(defaults::DURATION));
    }
    assert_eq!(resumed("--latency 9ms").unwrap().params, first.params);
    for words in ["--nodes 8", "--delta 81ms", "--epoch-blocks 0", "--byzantine 0.2:silent"] {
        let error = resumed(words).unwrap_err().to_string();
        let flag = words.split(' ').next().unwrap();
        assert!(error.starts_with(flag) && error.contains("the run in old began"), "{error}");
    }
}

#[test]
fn plan_gives_the_papers_formula() {
    let sizes =
        [(4, 170), (6, 190), (8, 210), (10, 220), (12, 225), (14, 230), (16, 250), (40, 250)];
    let found = sizes.map(|(shards, members)| {
        let plan = plan::as_json(shards * members, shards);
        format!("{:.2}", plan["failure_probability"].as_f64().unwrap() * 1e7)
    });
    assert_eq!(found, ["4.60", "8.24", "5.42", "5.11", "8.83", "6.03", "2.18", "10.56"]);
    assert_eq!(plan::as_json(10_000, 40)["within_bound"], false);
    let biased = |nodes, shards| {
        let plan = plan::as_json(nodes, shards);
        ["bias_factor", "biased_failure_probability"]
            .map(|key| format!("{:.1e}", plan[key].as_f64().unwrap()))
    };
    assert_eq!([biased(4000, 16), biased(20, 4)], [["6.9e1", "1.5e-5"], ["6.9e1", "1.0e0"]]);
    assert_eq!(plan::as_json(250, 1)["bias_factor"], 1.0);
}

#[test]
fn the_waits_follow_the_farthest_regions_and_the_slowest_class() {
    for mode in [TWO_CORES, Mode::Sim] {
        let params = |words| layers(words).unwrap().resolve(mode).unwrap().params;
        assert_eq!(
            params("--regions continents --bandwidth-classes 1:50Mbps+3:5Mbps"),
            params("--latency 164ms --bandwidth 5Mbps --processes 5")
        );
        assert_eq!(params("--regions continents:2"), params("--latency 45500us"));
    }
}

#[test]
fn regions_replace_a_lower_latency_and_bad_ones_are_refused() {
    let listed = |trips| format!("regions = [{{ name = \"a\", round_trips = {trips} }}]");
    let config = with_file("latency = \"1s\"", "--regions continents:2").unwrap();
    assert_eq!((config.latency, config.topology.regions().len()), (None, 2));
    assert!(with_file(&listed("[\"2ms\"]"), "--latency 1s").unwrap().topology.is_plain());
    let config = with_file(
        "latency = \"1s\"\nbandwidth = \"1Mbps\"",
        "--regions none --bandwidth-classes none",
    )
    .unwrap();
    assert!(config.latency.is_some() && config.bandwidth.is_some());
    for (file, words, cause) in [
        (listed("[]"), "", "my.toml:1: `a` has 0 round trips, and needs 1"),
        (listed("[2]"), "", "a latency in quotes"),
        (String::new(), "--regions continents --latency 1s", "not both"),
        (String::new(), "--regions continents:6", "continents:1 to continents:5"),
        (String::new(), "--regions continent", "the preset is `continents`"),
        (String::new(), "--regions continents --processes 3", "it takes 5 hosts"),
        (String::new(), "--bandwidth-classes 0:1Mbps", "above 0"),
        (String::new(), "--bandwidth-classes 20Mbps", "write shares and bandwidths"),
    ] {
        let error = format!("{:#}", with_file(&file, words).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}
