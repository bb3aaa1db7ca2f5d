use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::config::{Layers, Mode};
use crate::drive::Material;
use crate::run::{Prepared, prepare};

const TRACE: &str = "from,to,value\nann,bob,5\nann,cy,5\nbob,cy,7\n";
const FLIPS_PER_FILE: usize = 4;

/// A run's folder as a launcher leaves it, without stores.
struct Run {
    root: TempDir,
    dir: RunFolder,
}

impl Run {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        fs::write(root.path().join("t.csv"), TRACE).unwrap();
        let run = Self { dir: RunFolder::claim(Some(&root.path().join("run"))).unwrap(), root };
        let bundles = run.prepare().unwrap().bundles;
        run.dir
            .write_hosts(bundles.values().map(|it| HostEntry::of(it, it.api)).collect())
            .unwrap();
        run
    }

    /// Starts or resumes it.
    fn prepare(&self) -> Result<Prepared> {
        let mut layers = Layers::default();
        match self.dir.earlier_run()? {
            Some(earlier) => layers.resume(&earlier.settings, &self.dir)?,
            None => {
                let trace = format!("trace={}", self.root.path().join("t.csv").display());
                ["nodes=2", "processes=2", "seed=1234", &trace]
                    .iter()
                    .try_for_each(|it| layers.set(it))?
            }
        }
        let config = layers.resolve(Mode::Live { cores: 2 })?;
        prepare(&self.dir, &config, &Material::open(&config)?)
    }

    fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let folders = self.dir.homes().map(|id| self.dir.home(id)).chain([self.dir.path().into()]);
        let paths = folders.flat_map(|it| it.read_dir().unwrap()).map(|it| it.unwrap().path());
        paths.filter_map(|path| Some((path.clone(), fs::read(path).ok()?))).collect()
    }

    /// What commands read of it, but for the ports and the token, which a resume may draw again.
    fn facts(&self) -> [Result<Value>; 4] {
        let dir = &self.dir;
        [
            dir.run_file().map(|run| json!(run)),
            dir.genesis().map(|genesis| json!(genesis.chain_id())),
            dir.named_labels().map(|labels| json!(BTreeMap::from_iter(labels))),
            dir.token().map(|token| json!(token.len())),
        ]
    }

    fn keys(&self) -> Value {
        let bundles = [0, 1].map(|id| self.dir.bundle(HostId(id)).unwrap());
        json!(bundles.map(|it| json!([it.id, it.seed, it.nodes])))
    }

    fn edit(&self, name: &str, change: impl FnOnce(&mut Value)) {
        let mut value: Value = parse_json(&self.dir.join(name)).unwrap();
        change(&mut value);
        fs::write(self.dir.join(name), json_bytes(&value)).unwrap();
    }

    /// Takes away what the first two releases did not write.
    fn make_released(&self) {
        let is_new = |path: &PathBuf| path.extension().is_some_and(|it| it == digest::EXTENSION);
        self.files().into_keys().filter(is_new).for_each(|path| fs::remove_file(path).unwrap());
        fs::remove_file(self.dir.join(RUN_SPARE)).unwrap();
        self.edit(RUN, |run| {
            run.as_object_mut().unwrap().retain(|key, _| key != "chain" && key != "trace_digest")
        });
    }
}

/// Three times in four the file keeps its form, as a digit stays a digit.
fn flip(path: &Path, random: &mut ChaCha8Rng) {
    let mut bytes = fs::read(path).unwrap();
    let digits = Vec::from_iter((0..bytes.len()).filter(|at| (b'2'..=b'9').contains(&bytes[*at])));
    let (at, bit) = match random.gen_ratio(3, 4) {
        true => (digits[random.gen_range(0..digits.len())], 0),
        false => (random.gen_range(0..bytes.len()), random.gen_range(0..8)),
    };
    bytes[at] ^= 1 << bit;
    fs::write(path, bytes).unwrap();
}

fn paths(files: &[Damage]) -> Vec<&Path> {
    files.iter().map(|file| &*file.path).collect()
}

#[test]
fn a_flipped_bit_in_any_file_is_named_gives_no_wrong_answer_and_is_mended() {
    let (run, mut random) = (Run::new(), ChaCha8Rng::seed_from_u64(1));
    let (facts, keys) = (run.facts().map(Result::unwrap), run.keys());
    let mut files = Vec::from_iter(run.files().into_keys());
    files.retain(|path| *path != run.dir.join(SETTINGS));
    assert_eq!(files.len(), 19, "nine files, their digests, and that of the settings");
    for path in files.iter().flat_map(|path| [path; FLIPS_PER_FILE]) {
        flip(path, &mut random);
        assert_eq!(paths(&run.dir.damaged()), [path]);
        for (found, right) in run.facts().into_iter().zip(&facts) {
            match found {
                Ok(found) => assert_eq!(found, *right, "{}", path.display()),
                Err(error) => assert_eq!(error.downcast::<Damage>().unwrap().path, *path),
            }
        }
        assert_eq!(paths(&run.prepare().unwrap().mended), [path]);
        assert_eq!(run.dir.damaged(), []);
        assert_eq!((&run.facts().map(Result::unwrap), &run.keys()), (&facts, &keys));
    }
}

#[test]
fn a_damaged_result_is_never_read_and_stays_named_when_it_is_set_aside() {
    let (run, mut random) = (Run::new(), ChaCha8Rng::seed_from_u64(2));
    for name in RESULTS.into_iter().chain([SCENARIO]) {
        run.dir.write_json(name, &json!({"throughput_tps": 4567})).unwrap();
        flip(&run.dir.join(name), &mut random);
        assert!(require_sound(&run.dir.join(name)).is_err());
    }
    let error = read_json::<Value>(&run.dir.join(SUMMARY)).unwrap_err().to_string();
    assert!(error.contains("summary.json is cut short or damaged"), "{error}");
    assert_eq!(run.prepare().unwrap().mended, []);
    let names =
        ["report.1.html", "scenario.toml", "series.1.csv", "settings.1.json", "summary.1.json"];
    assert_eq!(paths(&run.dir.damaged()), names.map(|name| run.dir.join(name)));
}

#[test]
fn what_cannot_be_mended_is_named_with_the_way_out_and_nothing_changes() {
    let (run, mut random) = (Run::new(), ChaCha8Rng::seed_from_u64(3));
    let refuses = |texts: [&str; 2]| {
        let before = run.files();
        let error = run.prepare().err().unwrap().to_string();
        assert!(texts.iter().all(|text| error.contains(text)), "{error}");
        assert_eq!(run.files(), before);
    };
    fs::write(run.root.path().join("t.csv"), "from,to,value\nann,cy,5\nann,bob,5\nbob,cy,7\n")
        .unwrap();
    refuses(["t.csv is not what the run", "another order"]);
    fs::write(run.root.path().join("t.csv"), TRACE).unwrap();

    let joined = Bundle { id: HostId(2), ..run.dir.bundle(HostId(1)).unwrap() };
    run.dir.write_home(joined.id, BUNDLE, &json_bytes(&joined)).unwrap();
    run.edit("hosts/2/bundle.json", |bundle| bundle["id"] = 3.into());
    refuses(["hosts/2/bundle.json is cut short or damaged", "must come from a copy"]);

    [RUN, RUN_SPARE].iter().for_each(|name| flip(&run.dir.join(name), &mut random));
    refuses(["run.json is cut short or damaged", "restore it from a copy"]);
}

#[test]
fn a_released_folder_resumes_and_its_damage_shows_against_the_seed() {
    let run = Run::new();
    let (facts, keys) = (run.facts().map(Result::unwrap), run.keys());
    run.make_released();
    assert_eq!((run.dir.damaged(), run.prepare().unwrap().mended), (vec![], vec![]));
    assert_eq!(run.facts().map(Result::unwrap), facts, "it has its record from now on");

    run.make_released();
    for (id, chain) in [(0, json!(Hash::ZERO)), (1, facts[1].clone())] {
        let store = run.dir.home(HostId(id)).join(STORE);
        fs::create_dir(&store).unwrap();
        fs::write(store.join("format.json"), json!({"chain": chain}).to_string()).unwrap();
    }
    run.edit(GENESIS, |genesis| genesis["accounts"][0]["balance"] = "4".into());
    run.edit("hosts/1/bundle.json", |bundle| bundle["nodes"][0]["seed"] = "00".repeat(32).into());
    let names = [GENESIS, "hosts/1/bundle.json"].map(|name| run.dir.join(name));
    assert_eq!(paths(&run.prepare().unwrap().mended), names);
    assert_eq!((run.facts().map(Result::unwrap), run.keys()), (facts, keys));

    run.make_released();
    run.edit(RUN, |run| run["settings"]["seed"] = 1235.into());
    let error = run.prepare().err().unwrap().to_string();
    assert!(error.contains("run/run.json; if that is damaged"), "{error}");
}

#[test]
fn files_that_users_edit_are_read_as_they_stand() {
    let run = Run::new();
    run.edit(HOST_LIST, |list| list["hosts"][0]["api"] = "http://127.0.0.1:1".into());
    run.edit("hosts/0/bundle.json", |bundle| bundle["log_transfers"] = false.into());
    assert_eq!(run.dir.hosts().unwrap()[0].api, "http://127.0.0.1:1");
    assert!(!run.dir.bundle(HostId(0)).unwrap().log_transfers);
}

/// Whatever a reader can see of a write is what a kill can leave of it.
#[test]
fn no_moment_of_a_write_looks_like_damage() {
    let root = TempDir::new().unwrap();
    let dir = RunFolder::from(root.path());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..100).try_for_each(|turn| dir.write_json(SUMMARY, &turn)));
        while !writer.is_finished() {
            assert_eq!(dir.damaged(), []);
        }
        writer.join().unwrap().unwrap();
    });
    fs::write(digest::path_of(&dir.join(SUMMARY)), "").unwrap();
    assert_eq!(dir.damaged(), []);
}
