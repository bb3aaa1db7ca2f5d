//! Each rule of the voter in a few lines: an input, and after `=>` all that it does.

use spchain_proto::{Certificate, Hash, Kind, Position, Round, Statement};

use super::{Action, Input, Permit, Voter, Wait, echoes_to_repeat, step};
use crate::fixture::{BLOCKS, Shard};
use crate::store::VoteRecord;

struct Script {
    shard: Shard,
    voter: Voter,
    stored: VoteRecord,
}

fn letter(block: Hash) -> char {
    if block == BLOCKS[0] { 'A' } else { 'B' }
}

fn said(Statement { at, kind }: Statement) -> String {
    match kind {
        Kind::Yes(block) | Kind::Commit(block) => {
            format!("{} {} {}", kind.name(), letter(block), at.round)
        }
        _ => format!("{} {}", kind.name(), at.round),
    }
}

impl Script {
    fn new() -> Self {
        let shard = Shard::of(3);
        Self { voter: shard.voter(), stored: shard.voter().record().clone(), shard }
    }

    fn inputs(&mut self, words: &str) -> Vec<Input> {
        let block = |word| BLOCKS[usize::from(word == "B")];
        let number = |word: &str| word.parse().unwrap();
        let certificate =
            |round, kind| Input::Certificate(self.shard.certificate(number(round), kind));
        let sign = |permit, is_late| vec![Input::Permit(permit), Input::Sign { is_late }];
        vec![match Vec::from_iter(words.split(' '))[..] {
            ["digest", name, round] => self.shard.digest(number(round), block(name), None),
            ["digest", name, round, "with", old] => {
                self.shard.digest(number(round), block(name), Some(number(old)))
            }
            ["yes", name, round] => certificate(round, Kind::Yes(block(name))),
            ["commit", name, round] => certificate(round, Kind::Commit(block(name))),
            ["skip", round] => certificate(round, Kind::Skip),
            ["waited", round] => Input::Elapsed(Round(number(round)), Wait::BeforeVote),
            ["passed", round] => Input::Elapsed(Round(number(round)), Wait::PassedOn),
            ["closed", round] => Input::Elapsed(Round(number(round)), Wait::Closing),
            ["valid"] => Input::ValidBody,
            ["invalid"] => Input::InvalidBody,
            ["lead"] => Input::Lead,
            ["proposed"] => Input::Proposed,
            ["parent"] => Input::ParentFinal,
            ["sign"] => return sign(Permit::All, false),
            ["sign", "late"] => return sign(Permit::All, true),
            ["sign", "skips"] => return sign(Permit::SkipOnly, false),
            ["sign", "nothing"] => return sign(Permit::Nothing, true),
            ["restart"] => {
                self.voter = self.shard.resumed(self.stored.clone());
                Input::Resumed
            }
            _ => panic!("{words}"),
        }]
    }

    fn line(&mut self, action: Action) -> String {
        match action {
            Action::Store(record) => {
                self.stored = record;
                "store".into()
            }
            Action::EnterRound => "enter".into(),
            Action::Propose(None) => "propose".into(),
            Action::Propose(Some(yes)) => format!("propose with {}", said(yes.statement)),
            Action::Echo(digest) => format!("echo {}", letter(digest.block)),
            Action::AwaitBody => "fetch".into(),
            Action::Accuse([one, other]) => {
                format!("accuse {}{}", letter(one.block), letter(other.block))
            }
            Action::PassOn(one) => format!("pass on {}", said(one.statement)),
            Action::Wait(at, wait, length) => format!("{wait:?} {} {length:?}", at.round),
            Action::Vote(statement) => format!("vote {}", said(statement)),
            Action::Second(statement) => format!("second {}", said(statement)),
            Action::Skipped(at) => format!("skipped {}", at.round),
            Action::Decide(one) => format!("decide {}", said(one.statement)),
        }
    }

    /// Inputs are parted by semicolons. Without `=>`, what they do is left open.
    #[track_caller]
    fn play(mut self, script: &str) -> Self {
        for line in script.lines().map(str::trim) {
            let (inputs, expected) =
                line.split_once(" =>").map_or((line, None), |(a, b)| (a, Some(b.trim())));
            let mut done = Vec::new();
            for words in inputs.split("; ") {
                for input in self.inputs(words) {
                    let actions = step(&mut self.voter, input);
                    done.extend(actions.into_iter().map(|action| self.line(action)));
                }
            }
            assert!(
                expected.is_none_or(|all| all == done.join(", ")),
                "{line}\nbut: {}",
                done.join(", ")
            );
        }
        self
    }

    fn repeated(&self) -> String {
        let certificates = self.voter.certificates_to_repeat().map(|one| said(one.statement));
        let echoes = echoes_to_repeat(&self.voter).map(|one| format!("echo {}", letter(one.block)));
        Vec::from_iter(certificates.chain(echoes)).join(", ")
    }

    fn needed(&self) -> Option<char> {
        self.voter.needed_block().map(|(block, _)| letter(block))
    }
}

#[track_caller]
fn play(script: &str) -> Script {
    Script::new().play(script)
}

#[test]
fn a_round_that_succeeds() {
    let script = play(
        "valid; waited 0; passed 0; digest A 1; sign =>
         digest A 0 => store, echo A, BeforeVote 0 102ms, fetch
         digest A 0; valid; waited 1; closed 0; sign =>
         waited 0; sign => store, vote yes A 0
         sign =>
         yes A 0; sign => store, pass on yes A 0, PassedOn 0 0ns
         yes A 0; yes B 0; passed 1; sign =>
         passed 0; sign => store, vote commit A 0
         sign =>
         commit A 0 => decide commit A 0
         commit A 0; skip 0; yes B 1; sign late =>",
    );
    assert_eq!(script.repeated(), "yes A 0, commit A 0, echo A");
    assert_eq!(script.needed(), Some('A'));
}

#[test]
fn a_yes_needs_both_the_body_and_the_wait_in_either_order() {
    play("digest A 0\n waited 0; waited 0; sign =>\n valid; sign => store, vote yes A 0");
    play("digest A 0\n invalid; sign => store, vote skip 0\n valid; waited 0; sign =>");
}

#[test]
fn a_second_digest_is_passed_on_once_and_outlasts_a_restart() {
    let script = play(
        "digest A 0; valid; waited 0
         digest B 0 => store, echo A, echo B, accuse AB
         digest B 0 =>",
    );
    assert_eq!(script.repeated(), "echo A, echo B");
    script.play("restart\n valid; waited 0; lead; sign => store, vote skip 0");
}

#[test]
fn a_skip_rules_out_no_yes_and_a_yes_no_skip() {
    play(
        "sign late => store, vote skip 0\n digest A 0\n valid; waited 0; sign late => store, vote yes A 0",
    );
    play("digest A 0; valid; waited 0; sign\n sign late => store, vote skip 0");
}

#[test]
fn without_a_permit_it_promises_nothing() {
    play(
        "digest A 0; valid; waited 0; yes A 0; passed 0
         sign nothing; sign skips =>
         sign => store, vote yes A 0, store, vote commit A 0",
    );
}

#[test]
fn closing_ends_the_old_round_and_holds_back_the_new_one() {
    let script = play(
        "yes A 0; passed 0
         skip 0 => pass on skip 0, Closing 0 204ms, skipped 0, store, enter
         sign => second skip 0
         skip 0; sign =>
         digest A 1 with 0; valid; waited 1; yes A 1; passed 1
         closed 1; sign =>
         closed 0; sign => store, vote yes A 1, store, vote commit A 1",
    );
    assert_eq!(script.repeated(), "yes A 1, skip 0, echo A");
    play("sign late; skip 0\n sign =>");
    play("skip 0; skip 1; sign; digest A 2; valid; waited 2\n closed 0; sign =>");
}

#[test]
fn a_yes_certificate_takes_it_to_that_round_with_no_wait() {
    let script = play(
        "yes A 2 => store, enter, pass on yes A 2, PassedOn 2 0ns
         yes B 1; skip 1; digest B 1 =>
         passed 2; sign => store, vote commit A 2",
    );
    assert_eq!(script.repeated(), "yes A 2");
}

#[test]
fn a_yes_certificate_of_an_earlier_round_locks_until_the_member_may_promise() {
    let refused = "digest B 1; valid; waited 1\n sign => store, vote skip 1";
    let late = "sign late; skip 0";
    play(&format!("yes A 0; {late}; closed 0; sign\n {refused}"));
    play(&format!(
        "{late}\n yes A 0 => store, pass on yes A 0\n closed 0; sign => store\n sign =>\n {refused}"
    ));
    play(&format!("{late}; closed 0; sign; sign skips; yes A 0; sign\n {refused}"));
    play(&format!("{late}; restart; yes A 0; closed 0; sign; restart\n {refused}"));
    play(&format!(
        "{late}; closed 0; sign; yes A 0; digest B 1; valid; waited 1\n sign => store, vote yes B 1"
    ));
    play(&format!(
        "{late}; digest A 1; valid; waited 1; yes A 1\n closed 0; sign => store, vote yes A 1"
    ));
}

#[test]
fn a_justification_counts_as_a_yes_certificate() {
    play(
        "skip 1; closed 1; sign; yes A 1
         digest B 2 with 0 => store, echo B, BeforeVote 2 102ms, fetch",
    );
    play(
        "skip 1\n digest B 2 with 0 => store, pass on yes B 0, store, echo B, BeforeVote 2 102ms, fetch",
    );
}

#[test]
fn a_leader_proposes_the_block_of_its_highest_yes_certificate() {
    play("sign =>\n lead; sign skips => propose\n sign => propose\n proposed; sign =>");
    let script = play("yes A 0; sign late; skip 0");
    assert_eq!(script.needed(), None);
    assert_eq!(script.play("lead; sign => propose with yes A 0").needed(), Some('A'));
    assert_eq!(play("yes A 0\n lead; sign =>").needed(), None);
}

#[test]
fn after_a_restart_each_wait_begins_again_and_no_vote_is_cast_twice() {
    play("restart =>");
    play(
        "skip 0; sign; digest A 1; yes A 1
         restart => BeforeVote 1 102ms, fetch, PassedOn 1 0ns, Closing 0 204ms
         valid; waited 1; passed 1; sign => second skip 0
         closed 0; sign late => store, vote yes A 1, store, vote skip 1, store, vote commit A 1
         restart; valid; waited 1; passed 1
         sign late =>",
    );
}

#[test]
fn a_record_of_format_1_that_closes_its_own_round_is_in_the_next() {
    let mut script = Script::new();
    script.stored.closing = Some(script.shard.certificate(0, Kind::Skip).shared());
    assert_eq!(script.play("restart => Closing 0 204ms").voter.at().round, Round(1));
}

#[test]
fn a_decided_height_gets_no_echo_but_still_yields_evidence() {
    play(
        "commit A 0
         digest A 0 => store, BeforeVote 0 102ms, fetch
         digest B 0 => store, echo A, echo B, accuse AB",
    );
}

#[test]
fn work_ahead_keeps_its_wait_and_its_refusal() {
    let ahead = || {
        let mut script = Script::new();
        script.voter = Voter::ahead(script.shard.first, script.shard.verifier.params().timing(100));
        script.play(
            "skip 0; yes A 0; commit A 0 =>\n digest A 0 => echo A, BeforeVote 0 102ms, fetch",
        )
    };
    assert_eq!(ahead().repeated(), "echo A");
    ahead().play("valid; parent; waited 0; sign =>\n valid; parent; sign => store, vote yes A 0");
    ahead().play("digest B 0; parent; valid; waited 0\n sign => store, vote skip 0");
    assert_eq!(ahead().play("parent; sign late").stored.height, Script::new().shard.first.height);
}

#[test]
fn what_is_said_on_top_of_another_parent_changes_nothing() {
    let (shard, mut other) = (Shard::of(3), Shard::of(3));
    other.first = Position { parent: Hash::ZERO, ..other.first };
    let kinds = [Kind::Yes(BLOCKS[0]), Kind::Skip, Kind::Commit(BLOCKS[0])];
    let certificates = kinds.map(|kind| Input::Certificate(other.certificate(0, kind)));
    let report = Input::Certificate(shard.certificate(0, Kind::Delay(1)));
    for input in certificates.into_iter().chain([other.digest(0, BLOCKS[0], None), report]) {
        assert_eq!(step(&mut shard.voter(), input), []);
    }
}

#[test]
fn it_has_verified_only_what_would_change_something() {
    let script = play("yes A 1; skip 1; digest A 2");
    let wants = |round, kind| {
        script.voter.wants(&Certificate::clone(&script.shard.certificate(round, kind)))
    };
    for (round, expected) in [(0, false), (1, false), (2, true)] {
        assert_eq!(
            [Kind::Yes(BLOCKS[1]), Kind::Skip].map(|kind| wants(round, kind)),
            [expected; 2]
        );
    }
    let Input::Digest(old, _) = script.shard.digest(1, BLOCKS[1], None) else { unreachable!() };
    assert!(!script.voter.wants_digest(&old.shared()));
}
