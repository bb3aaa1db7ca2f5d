use clap::ValueEnum;

use super::*;

const TRANSCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/model/transcripts");

fn outcome(words: &str) -> Result<Outcome, String> {
    check(&Options::parse_from(["model"].into_iter().chain(words.split_whitespace())))
}

#[track_caller]
fn assert_holds(words: &str) {
    assert_eq!(outcome(words), Ok(Outcome::Holds), "{words}");
}

#[test]
fn three_members_with_one_byzantine_never_fork() {
    assert_holds("voting --rounds 3");
    assert_holds("voting --rounds 2 --heights 2");
    assert_holds("voting --rounds 1 --heights 2 --interleave");
}

#[test]
fn nor_do_they_with_a_restart_or_a_slow_disk() {
    assert_holds("voting --rounds 2 --restarts 1");
    assert_holds("voting --rounds 1 --heights 2 --restarts 1");
    assert_holds("voting --rounds 2 --stalls 1");
}

#[test]
fn honest_members_never_fork_under_any_timing() {
    assert_holds("voting --rounds 2 --byzantine 0 --restarts 1");
    assert_holds("voting --rounds 2 --byzantine 0 --losses 1");
}

#[test]
fn two_shards_keep_the_supply_and_refuse_old_keys() {
    assert_holds("handover --epochs 2 --sender 0");
    assert_holds("handover --epochs 3 --sender 1");
}

#[test]
fn the_search_finds_the_shortest_fork() {
    let shortest = std::fs::read_to_string(format!("{TRANSCRIPTS}/voting-echo.txt")).unwrap();
    let Ok(Outcome::Broken { transcript, .. }) = outcome("voting --rounds 1 --without echo") else {
        panic!("nothing was found");
    };
    assert!(shortest.ends_with(&transcript), "{transcript}");
}

#[test]
fn a_search_depth_first_comes_to_the_same_verdicts() {
    assert_holds("voting --depth-first --threads 2");
    let broken = outcome("voting --depth-first --without lock");
    assert!(matches!(broken, Ok(Outcome::Broken { .. })), "{broken:?}");
}

/// A transcript's first line has the bounds.
#[test]
fn each_rule_has_a_transcript_that_breaks_a_promise_only_without_it() {
    fn names<R: ValueEnum + 'static>(model: &str) -> impl Iterator<Item = String> {
        let name = |rule: &R| rule.to_possible_value().unwrap().get_name().to_owned();
        R::value_variants().iter().map(move |rule| format!("{model}-{}", name(rule)))
    }
    for name in names::<voting::Rule>("voting").chain(names::<handover::Rule>("handover")) {
        let file = format!("{TRANSCRIPTS}/{name}.txt");
        let text = std::fs::read_to_string(&file).unwrap();
        let words = text.lines().next().and_then(|line| line.strip_prefix("# ")).unwrap();
        let (sound, rule) = words.split_once(" --without ").unwrap();
        assert!(name.ends_with(rule), "{name}");
        let replay = |words: &str| {
            let mut options = Options::parse_from(["model"].into_iter().chain(words.split(' ')));
            options.replay = Some(file.clone().into());
            check(&options)
        };
        assert!(matches!(replay(words), Ok(Outcome::Broken { .. })), "{name}");
        assert!(matches!(replay(sound), Ok(Outcome::Holds | Outcome::Impossible { .. })), "{name}");
    }
}

#[test]
fn bounds_that_cannot_be_searched_are_refused() {
    assert!(outcome("voting --byzantine 3").unwrap_err().contains("must be honest"));
    assert!(outcome("voting --rounds 4 --heights 2").unwrap_err().contains("too many rounds"));
}
