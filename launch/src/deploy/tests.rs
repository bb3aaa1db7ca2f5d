use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use clap::Parser;
use proptest::prelude::*;
use spchain_proto::Genesis;
use spchain_runtime::live::Bundle;
use tempfile::TempDir;

use super::*;
use crate::folder::operator::Operator;
use crate::folder::{Damage, RunFolder, read_json, require_sound};
use crate::input::machine::Location;

const THREE: &str = r#"
    shards = 2
    accounts = 4
    seed = 1
    machine = [
        { address = "Alpha.example.net", nodes = 4 },
        { address = "2001:db8::7", nodes = 3, port = 9000, api_port = 9001 },
        { address = "10.0.0.3", nodes = 3, listen = "0.0.0.0", api_address = "gamma" },
    ]
"#;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: DeployArgs,
}

/// Deploys into the subfolder `out`.
fn deploy_in(root: &TempDir, config: &str, flags: &[&str]) -> Result<PathBuf> {
    let [file, out] = ["cluster.toml", "out"].map(|name| root.path().join(name));
    fs::write(&file, config)?;
    let words = ["deploy", out.to_str().unwrap(), "--config", file.to_str().unwrap()];
    run(&Command::try_parse_from(words.iter().chain(flags))?.args).map(|()| out)
}

fn deploy(config: &str, flags: &[&str]) -> (TempDir, PathBuf) {
    let root = TempDir::new().unwrap();
    let out = deploy_in(&root, config, flags).unwrap();
    (root, out)
}

fn bundle(out: &Path, host: u32) -> Bundle {
    read_json(&out.join(format!("hosts/{host}/bundle.json"))).unwrap()
}

/// The files under `dir`, with their text.
fn contents(dir: &Path) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => vec![(path.clone(), fs::read_to_string(path).unwrap())],
    };
    paths.flat_map(read).collect()
}

#[test]
fn each_secret_is_in_one_private_file() {
    let (_root, out) = deploy(THREE, &[]);
    let record: serde_json::Value = read_json(&out.join("operator/deployment.json")).unwrap();
    let mut secrets = vec![
        ("operator/token".to_owned(), Operator::open(&out.join("operator")).unwrap().token),
        ("operator/deployment.json".to_owned(), record["accounts_secret"].as_str().unwrap().into()),
    ];
    for host in 0..3 {
        let bundle = bundle(&out, host);
        let seeds = bundle.nodes.iter().map(|node| node.seed).chain([bundle.seed]);
        secrets.extend(seeds.map(|seed| (format!("hosts/{host}/bundle.json"), hex::encode(seed))));
    }
    assert_eq!(secrets.len(), 2 + 3 + 10);
    let (files, mode) = (contents(&out), |path| fs::metadata(path).unwrap().permissions().mode());
    for (home, secret) in secrets {
        let holders = files.iter().filter(|(_, text)| text.contains(&secret));
        assert_eq!(Vec::from_iter(holders.map(|(path, _)| path.clone())), [out.join(&home)]);
        assert_eq!(mode(out.join(home)) & 0o077, 0);
    }
    assert_eq!(mode(out.join("kubernetes/secrets.yaml")) & 0o077, 0);
}

#[test]
fn the_key_of_a_closed_cluster_is_with_the_operator_alone() {
    let (_root, out) = deploy(THREE, &["--set", "closed=true"]);
    let secret = RunFolder::from(out.join(FOLDER)).operator_key().unwrap().unwrap();
    let genesis: Genesis = read_json(&out.join("hosts/1/genesis.json")).unwrap();
    assert_eq!(genesis.settings().operator, Some(secret.key().public()));
    let (path, mut files) = (out.join("operator/operator.key"), contents(&out));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o077, 0);
    files.retain(|(_, text)| text.contains(secret.text().trim()) || text.contains(OPERATOR_KEY));
    assert_eq!(files, [(path, secret.text())]);
}

#[test]
fn the_seed_fixes_no_key() {
    let keys = |(_root, out): (TempDir, PathBuf)| {
        let genesis: Genesis = read_json(&out.join(GENESIS)).unwrap();
        let hosts = genesis.hosts.iter().map(|host| json!(host.key));
        let nodes = genesis.shards.iter().flatten().map(|member| json!(member.key));
        let accounts = genesis.accounts.iter().map(|account| json!(account.address));
        BTreeSet::from_iter(hosts.chain(nodes).chain(accounts).map(|key| key.to_string()))
    };
    assert!(keys(deploy(THREE, &[])).is_disjoint(&keys(deploy(THREE, &[]))));
}

#[test]
fn listening_advertised_and_api_addresses_are_apart() {
    let (_root, out) = deploy(THREE, &[]);
    let genesis: Genesis = read_json(&out.join("hosts/2/genesis.json")).unwrap();
    let listed = RunFolder::from(out.join("operator")).hosts().unwrap();
    let line = |host: usize| {
        let (Bundle { listen, api, .. }, address) =
            (bundle(&out, host as u32), &genesis.hosts[host].address);
        format!("{listen} {api} {address} {}", listed[host].api)
    };
    assert_eq!(line(0), "[::]:7400 [::]:7400 alpha.example.net:7400 http://alpha.example.net:7400");
    assert_eq!(line(1), "[::]:9000 [::]:9001 [2001:db8::7]:9000 http://[2001:db8::7]:9001");
    assert_eq!(line(2), "0.0.0.0:7400 0.0.0.0:7400 10.0.0.3:7400 http://gamma:7400");
    let hosts = |shard: usize| Vec::from_iter(genesis.shards[shard].iter().map(|it| it.host.0));
    assert_eq!([hosts(0), hosts(1)], [[0, 0, 1, 1, 2], [0, 0, 1, 2, 2]]);

    let compose: Genesis = read_json(&out.join("compose/genesis.json")).unwrap();
    assert_eq!(
        (compose.chain_id(), &*compose.hosts[1].address),
        (genesis.chain_id(), "host-1:7400")
    );
}

#[test]
fn machines_without_a_count_share_the_rest() {
    let config =
        "accounts = 2\nmachine = [{address = 'a'}, {address = 'b', nodes = 2}, {address = 'c'}]";
    for (flags, expected) in [(&[][..], [1, 2, 1]), (&["--nodes", "9"], [4, 2, 3])] {
        let (_root, out) = deploy(config, flags);
        assert_eq!([0, 1, 2].map(|host| bundle(&out, host).nodes.len()), expected);
    }
}

#[test]
fn byzantine_nodes_are_in_the_bundles_and_known_to_the_operator() {
    let (_root, out) = deploy(THREE, &["--set", "byzantine=0.4:silent"]);
    let nodes = (0..3).flat_map(|host| bundle(&out, host).nodes);
    let marked = BTreeSet::from_iter(nodes.filter(|it| it.byzantine.is_some()).map(|it| it.id));
    assert_eq!(marked.len(), 4);
    assert_eq!(Operator::open(&out.join("operator")).unwrap().record.byzantine, marked);
}

#[test]
fn a_flipped_bit_in_a_file_that_is_read_again_is_named() {
    let (_root, out) = deploy(THREE, &[]);
    let flipped = |name: &str, look: &dyn Fn(&Path)| {
        let (path, whole) = (out.join(name), fs::read(out.join(name)).unwrap());
        let mut bytes = whole.clone();
        *bytes.iter_mut().rfind(|byte| (b'2'..=b'9').contains(byte)).unwrap() ^= 1;
        fs::write(&path, bytes).unwrap();
        look(&path);
        fs::write(&path, whole).unwrap();
    };
    for name in ["operator/deployment.json", "operator/token"] {
        flipped(name, &|path| {
            let error = Operator::open(&out.join("operator")).err().unwrap();
            assert_eq!(error.downcast::<Damage>().unwrap().path, path);
        });
    }
    // Users edit these, so their readers only warn.
    for name in [
        "operator/hosts.json",
        "operator/genesis.json",
        "hosts/1/bundle.json",
        "hosts/1/genesis.json",
    ] {
        flipped(name, &|path| {
            assert!(require_sound(path).is_err() && read_json::<serde_json::Value>(path).is_ok());
        });
    }
}

#[test]
fn nothing_is_overwritten() {
    let (root, out) = deploy(THREE, &[]);
    let before = BTreeSet::from_iter(contents(&out));
    let error = deploy_in(&root, THREE, &[]).unwrap_err();
    assert!(error.to_string().contains("nothing is overwritten"), "{error}");
    assert_eq!(BTreeSet::from_iter(contents(&out)), before);
}

#[test]
fn a_failed_write_leaves_no_half_deployment() {
    let root = TempDir::new().unwrap();
    let files = [
        File::shared("a", "1").with_digest(),
        File::shared("b/c", "2"),
        File::copy("d/e", "absent"),
    ];
    output::write_all(root.path(), &files).unwrap_err();
    output::check_unused(root.path()).unwrap();
}

#[test]
fn bad_input_is_named_and_writes_nothing() {
    let at = |address: &str| format!("\n[[machine]]\naddress = '{address}'\n");
    let cases: [(String, &[&str], &str); 14] = [
        ("nodes = 3".into(), &[], "lists no machine"),
        (at("a:7400"), &[], "cluster.toml:3"),
        (at("[::1]:7400"), &[], "a port goes under `port`"),
        (at("0.0.0.0"), &[], "under `listen`"),
        (at("10.0.1"), &[], "not a whole IP address"),
        (at("a b; $(c) %n"), &[], "neither a DNS name"),
        (at("a") + "port = 0", &[], "cluster.toml:4"),
        (at("a") + "node = 2", &[], "`nodes`"),
        (at("a") + &at("A"), &[], "hosts 0 and 1 are both at a:7400"),
        (at("a") + "nodes = 2", &["--nodes", "3"], "--nodes: nodes is 3, but the machines have 2"),
        (at("a") + "nodes = 4294967295" + &at("b"), &[], "must be from 1 to"),
        (at("a"), &["--shards", "2"], "2 shards need"),
        (at("a"), &["--name", "a\nExecStart=b"], "small letters"),
        (at("a"), &["--image", "${HOME}"], "an image is written"),
    ];
    for (config, flags, text) in cases {
        let root = TempDir::new().unwrap();
        let error = format!("{:#}", deploy_in(&root, &config, flags).unwrap_err());
        assert!(error.contains(text), "{config} {flags:?}: {error}");
        assert!(!root.path().join("out").exists());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn an_address_that_is_taken_holds_nothing_special(text in "[a-c1._-]{0,3}[ -~\n\u{85}]?[a-c1]{0,2}") {
        if let Ok(location) = Location::try_from(text) {
            let is_plain = |it: char| it.is_ascii_alphanumeric() || "._-:".contains(it);
            prop_assert!(location.to_string().chars().all(is_plain));
        }
    }
}
