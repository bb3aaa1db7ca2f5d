use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::{TempDir, tempdir};

use super::*;

fn place() -> (TempDir, PathBuf) {
    let dir = tempdir().unwrap();
    let path = dir.path().join("host/votes.journal");
    (dir, path)
}

fn open(path: &Path) -> Result<Journal, JournalError> {
    Journal::open(path, DiskSwitch::default())
}

/// The file and its values after each of three syncs.
fn history(path: &Path) -> [(Vec<u8>, BTreeMap<u64, Bytes>); 3] {
    let mut journal = open(path).unwrap();
    [0, 1, 2].map(|step| {
        journal.put(step, format!("vote {step}"));
        journal.put(9, vec![step as u8; step as usize]);
        journal.remove(step.wrapping_sub(2));
        journal.sync().unwrap();
        (fs::read(path).unwrap(), journal.values.clone())
    })
}

fn assert_damaged_and_untouched(path: &Path, bytes: &[u8]) {
    fs::write(path, bytes).unwrap();
    assert!(
        matches!(open(path), Err(JournalError::Damaged { .. })),
        "{} passed",
        hex::encode(bytes)
    );
    assert_eq!(fs::read(path).unwrap(), bytes);
}

#[test]
fn what_was_synced_comes_back_and_nothing_else() {
    let (_dir, path) = place();
    let mut journal = open(&path).unwrap();
    assert!(journal.was_created());
    journal.put(1, "old");
    journal.put(1, "new");
    journal.put(2, "");
    journal.sync().unwrap();
    journal.put(1, "never synced");
    assert_eq!(journal.get(1).unwrap(), "never synced");
    assert!(matches!(open(&path), Err(JournalError::InUse { .. })));
    drop(journal);

    let journal = open(&path).unwrap();
    assert!(!journal.was_created());
    assert_eq!(journal.iter().collect::<Vec<_>>(), [(1, &"new".into()), (2, &"".into())]);
}

#[test]
fn the_format_stays_as_it_is() {
    let golden = hex::decode(concat!(
        "535043484a524e4c01000000634cb330",
        "3b00000000000000e03a3bd2",
        "130000000000000007000000000000000300000000000000796573bc6647b0"
    ))
    .unwrap();
    let values = BTreeMap::from([(7, Bytes::from("yes"))]);
    assert_eq!(format::image(&values), golden);
    assert_eq!(format::parse(&golden).ok().unwrap().values, values);
}

#[test]
fn a_cut_at_any_offset_is_damage() {
    let (_dir, path) = place();
    let [.., (file, _)] = history(&path);
    (0..file.len()).for_each(|length| assert_damaged_and_untouched(&path, &file[..length]));
}

#[test]
fn any_flipped_bit_is_damage() {
    let (_dir, path) = place();
    let [.., (file, _)] = history(&path);
    for bit in 0..8 * file.len() {
        let mut flipped = file.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert_damaged_and_untouched(&path, &flipped);
    }
}

#[test]
fn a_group_torn_at_any_offset_is_dropped_whole() {
    let (_dir, path) = place();
    let [_, (before, old_values), (after, new_values)] = history(&path);
    for written in before.len()..=after.len() {
        // A kill leaves a short file. A power cut may leave the full length, filled with zeros.
        for length in [written, after.len()] {
            let mut torn = [&before, &after[before.len()..written]].concat();
            torn.resize(length, 0);
            fs::write(&path, &torn).unwrap();
            let whole = torn[before.len()..] == after[before.len()..];
            let (file, values) = if whole { (&after, &new_values) } else { (&before, &old_values) };
            assert_eq!(&open(&path).unwrap().values, values);
            assert_eq!(&fs::read(&path).unwrap(), file);
        }
    }
}

#[test]
fn a_newer_format_is_refused_and_untouched() {
    let (_dir, path) = place();
    drop(open(&path).unwrap());
    let newer = [&format::preamble(2)[..], b"anything"].concat();
    fs::write(&path, &newer).unwrap();
    assert!(matches!(open(&path), Err(JournalError::NewerFormat { found: 2, .. })));
    assert_eq!(fs::read(&path).unwrap(), newer);
}

#[test]
fn a_bad_disk_is_named_and_the_whole_group_is_written_again() {
    for (fault, words) in
        [(DiskFault::Full, "is full: No space"), (DiskFault::Failing, "failed: Input/output")]
    {
        let ((_dir, path), switch) = (place(), DiskSwitch::default());
        let mut journal = Journal::open(&path, switch.clone()).unwrap();
        journal.put(1, "first");
        journal.put(2, vec![0; 1000]);
        switch.set(Some(fault));
        for _ in 0..2 {
            let error = journal.sync().unwrap_err().to_string();
            assert!(
                error.contains(&format!("the disk that holds {} {words}", path.display())),
                "{error}"
            );
        }
        switch.set(None);
        journal.put(2, "shorter");
        journal.sync().unwrap();
        assert_eq!(fs::metadata(&path).unwrap().len(), journal.file_bytes());
        drop(journal);
        assert_eq!(
            open(&path).unwrap().values,
            BTreeMap::from([(1, "first".into()), (2, "shorter".into())])
        );
    }
}

#[test]
fn compaction_bounds_the_file_and_its_failure_loses_nothing() {
    let (_dir, path) = place();
    let mut journal = open(&path).unwrap();
    journal.put(0, "kept");
    let mut largest_after = |rounds: u8| {
        let sizes = (0..rounds).map(|round| {
            journal.put(1, vec![round; 500_000]);
            journal.sync().unwrap();
            fs::metadata(&path).unwrap().len()
        });
        sizes.max().unwrap()
    };
    assert!(largest_after(20) <= COMPACT_FLOOR_BYTES);
    fs::create_dir(draft_of(&path)).unwrap();
    assert!(largest_after(10) > COMPACT_FLOOR_BYTES);
    fs::remove_dir(draft_of(&path)).unwrap();
    largest_after(10);
    assert!(largest_after(10) <= COMPACT_FLOOR_BYTES);
    assert!(matches!(open(&path), Err(JournalError::InUse { .. })));
    drop(journal);

    fs::write(draft_of(&path), "half a compaction").unwrap();
    assert!(
        open(&path).unwrap().values
            == BTreeMap::from([(0, "kept".into()), (1, vec![9; 500_000].into())])
    );
    assert!(!draft_of(&path).exists());
}

/// The test runs itself again as the writer, which prints each count once it is acknowledged.
#[test]
fn a_killed_writer_is_never_damage_and_loses_nothing_acknowledged() {
    const JOURNAL: &str = "SPCHAIN_TEST_JOURNAL";
    let count = |journal: &Journal| {
        journal.get(0).map_or(0, |value| u64::from_le_bytes(value[..].try_into().unwrap()))
    };
    if let Some(path) = std::env::var_os(JOURNAL) {
        let mut journal = open(path.as_ref()).unwrap();
        for next in (count(&journal) + 1..).take(10_000) {
            journal.put(0, next.to_le_bytes().to_vec());
            journal.put(1, vec![next as u8; 600_000]);
            journal.sync().unwrap();
            println!("\n{next}");
        }
        return;
    }
    let (_dir, path) = place();
    for round in 0..20 {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["a_killed_writer_is_never_damage", "--nocapture"]).env(JOURNAL, &path);
        let mut writer = command.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(writer.stdout.take().unwrap()).lines();
        let mut counts = lines.filter_map(|line| line.unwrap().parse::<u64>().ok());
        let first = counts.next().unwrap();
        std::thread::sleep(std::time::Duration::from_micros(370 * round));
        writer.kill().unwrap();
        writer.wait().unwrap();
        let journal = open(&path).unwrap();
        assert!(count(&journal) >= counts.last().unwrap_or(first));
        assert_eq!(journal.get(1).unwrap()[0], count(&journal) as u8);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_unacknowledged_tail_of_any_bytes_changes_nothing(tail in vec(prop_oneof![Just(0), Just(255), any::<u8>()], 0..80)) {
        let values = BTreeMap::from([(1, Bytes::from("vote"))]);
        let image = format::image(&values);
        let contents = format::parse(&[&image[..], &tail].concat()).ok().unwrap();
        prop_assert_eq!((contents.values, contents.length), (values, image.len()));
    }
}
