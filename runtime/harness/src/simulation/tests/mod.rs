mod amnesia;
mod bulk;
mod campaigns;
mod checker;
mod disks;
mod elections;
mod faults;
mod field_cases;
mod links;
mod patterns;
mod pools;
mod reasons;
mod shared;
mod speed;
mod trust;

use std::cell::RefCell;
use std::time::Duration;

use spchain_proto::{Height, Scheme};
use spchain_runtime_core::sim::{Costs, Links};
use spchain_runtime_core::testnet;

use super::*;
use crate::load::Rate;
use crate::scenario::{Action, Fault, Scenario, Target};
use crate::summary::Verdict;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn without_epochs(nodes: u32, shards: u32) -> Settings {
    let mut settings = Settings::new(nodes, shards, 1);
    settings.params.epoch_blocks = 0;
    settings
}

impl Simulation {
    fn tick(&mut self) {
        self.stride(0);
    }
}

/// A script forces strides of one tick, and changes nothing else if it leaves all to the links.
#[test]
fn teams_that_run_a_stride_apart_give_the_figures_of_single_ticks() {
    let mut settings = without_epochs(132, 12);
    (settings.duration, settings.rate) = (seconds(4), Rate::PerSecond(240));
    let paused = fault(millis(1234), Action::Pause, Target::Node(40), millis(321));
    let [strided, single] = [false, true].map(|scripted| {
        let mut simulation = Simulation::new(&settings).unwrap();
        simulation.inject(paused);
        if scripted {
            simulation.script(|_| Route::Link);
        }
        assert_eq!(simulation.world.network.stride(), if scripted { 1 } else { 50 });
        let outcome = simulation.finish();
        assert_passed(&outcome);
        let (votes, latency) = (outcome.sim.vote_delays, outcome.summary.latency_ms.completed);
        [votes.mean_ms, votes.max_ms as f64, latency.mean]
    });
    for (strided, single) in strided.into_iter().zip(single) {
        assert!((strided / single - 1.0).abs() < 0.05, "{strided} and {single}");
    }
}

/// Among so many commit certificates, some arrive in the same step as a member's heartbeat.
#[test]
fn members_that_keep_up_never_fetch_a_block() {
    let mut settings = without_epochs(15, 1);
    settings.links.latency.min = millis(90);
    settings.duration = seconds(60);
    let outcome = run(&settings);
    assert_passed(&outcome);
    assert!(outcome.summary.slots.finalised > 100);
    assert_eq!(outcome.sim.traffic.get("blocks"), None);
}

fn run(settings: &Settings) -> Outcome {
    Simulation::new(settings).unwrap().finish()
}

#[track_caller]
fn assert_passed(outcome: &Outcome) {
    assert_eq!(outcome.summary.verdict, Verdict::Pass, "{}", outcome.summary.reason);
}

fn fault(at: Duration, action: Action, target: Target, lasts: Duration) -> Fault {
    Fault { at, action, target, lasts: Some(lasts) }
}

/// Every event from now on, in order.
#[derive(Clone, Default)]
struct Log(Rc<RefCell<Vec<(Duration, NodeId, Event)>>>);

impl Log {
    fn of(simulation: &mut Simulation) -> Self {
        let log = Self::default();
        let events = log.0.clone();
        simulation.watch(move |now, at, event| {
            events.borrow_mut().push((now, NodeId(at.0), event.clone()))
        });
        log
    }

    fn all<T>(&self, pick: impl Fn(Duration, NodeId, &Event) -> Option<T>) -> Vec<T> {
        self.0.borrow().iter().filter_map(|(now, node, event)| pick(*now, *node, event)).collect()
    }

    /// Runs to the end of the tick in which `pick` finds a new event.
    #[track_caller]
    fn await_event<T>(
        &self,
        simulation: &mut Simulation,
        pick: impl Fn(NodeId, &Event) -> Option<T>,
    ) -> T {
        let limit = simulation.now() + seconds(120);
        while simulation.now() < limit {
            let seen = self.0.borrow().len();
            simulation.tick();
            if let Some(found) =
                self.0.borrow()[seen..].iter().find_map(|(_, node, event)| pick(*node, event))
            {
                return found;
            }
        }
        panic!("the event did not come");
    }
}

/// A transfer of 7 from the test account of one shard to that of another.
fn test_transfer(simulation: &Simulation, from: u32, to: u32, nonce: u64) -> Transfer {
    let Settings { seed, scheme, shards, .. } = simulation.settings;
    let key = |index| testnet::test_account(Seeds::from_number(seed), scheme, shards, index);
    Transfer::sign(
        &key(from),
        simulation.verifier.chain(),
        key(to).address(),
        7,
        nonce,
        Default::default(),
    )
}

/// The heights at which final blocks of the log credit a transfer from another shard.
fn credited_at(log: &Log, transfer: &Transfer) -> BTreeSet<Height> {
    let heights = log.all(|_, _, event| {
        let Event::Final(done) = event else { return None };
        let mut receipts =
            done.block.body().extras.batches.iter().flat_map(|batch| &batch.receipts);
        receipts.any(|receipt| receipt.transfer == transfer.id()).then_some(done.head.header.height)
    });
    heights.into_iter().collect()
}

#[test]
fn a_quiet_run_completes_every_transfer_across_an_epoch() {
    let outcome = run(&Settings { duration: seconds(15), ..Settings::new(15, 3, 1) });
    assert_passed(&outcome);
    let Outcome { summary, sim } = outcome;
    assert_eq!(summary.transfers.completed, 15 * 30);
    assert!(summary.transfers.cross_shard > 200 && summary.epochs.completed > 0, "{summary}");
    assert_eq!((summary.slots.skipped, sim.groups_rerouted), (0, 0));
    assert!((100..120).contains(&sim.vote_delays.p50_ms), "{:?}", sim.vote_delays);
    // Each transfer comes in once and crosses to the four other members of its shard.
    let each = |kind: &str| sim.traffic[kind].bytes / summary.transfers.completed;
    assert!((512..900).contains(&each("client_transfers")), "{:?}", sim.traffic);
    assert!((4 * 512..4 * 900).contains(&each("transfers")), "{:?}", sim.traffic);
}

#[test]
fn one_seed_gives_one_result_and_another_seed_another() {
    let with_seed = |seed| {
        let mut settings = Settings::new(10, 2, seed);
        settings.links.latency.min = millis(5);
        settings.scenario = Scenario::chaos(7, settings.duration, 10, 3, 2);
        run(&settings)
    };
    let (first, other) = (with_seed(1), with_seed(2));
    assert!(first.summary.faults.injected > 2);
    assert_eq!(first, with_seed(1));
    assert_ne!(first.sim.ledger_digest, other.sim.ledger_digest);
    assert_ne!(first.sim.vote_delays, other.sim.vote_delays);
}

#[test]
fn real_signatures_pass_too() {
    let outcome =
        run(&Settings { scheme: Scheme::Real, duration: seconds(1), ..Settings::new(6, 2, 1) });
    assert_passed(&outcome);
    assert_eq!(outcome.summary.transfers.completed, 20);
}

#[test]
fn slower_processors_and_disks_make_fewer_blocks() {
    let height = |costs| {
        let settings = Settings { costs, rate: Rate::PerSecond(0), ..without_epochs(3, 1) };
        run(&settings).summary.heights[0]
    };
    let free = height(Costs::FREE);
    assert!(height(Costs { sync_ns: 20_000_000, ..Costs::FREE }) < free);
    assert!(height(Costs { bls_verification_ns: 20_000_000, ..Costs::FREE }) < free);
}

#[test]
fn messages_later_than_delta_are_counted() {
    let mut settings =
        Settings { costs: Costs::FREE, duration: seconds(3), ..without_epochs(4, 1) };
    assert_eq!(run(&settings).sim.late_messages, 0);
    settings.params.delta_vote_ms = 99;
    let Outcome { sim, .. } = run(&settings);
    assert_eq!((sim.vote_delays.late, sim.digest_delays.late), (sim.vote_delays.count, 0));
    assert!(sim.late_messages > 100);
}

#[test]
fn a_newcomer_signs_and_a_leaver_does_not() {
    let mut settings =
        Settings { joins: vec![millis(100)], duration: seconds(20), ..Settings::new(8, 2, 1) };
    settings.leaves = vec![(millis(100), NodeId(6))];
    (settings.params.epoch_blocks, settings.params.work_bits) = (11, 4);
    let mut simulation = Simulation::new(&settings).unwrap();
    let log = Log::of(&mut simulation);
    assert_passed(&simulation.finish());
    let last_vote = |voter| {
        let epochs = log.all(|_, node, event| match event {
            Event::Voted(statement) if node == NodeId(voter) => Some(statement.at.epoch.0),
            _ => None,
        });
        epochs.into_iter().max().unwrap()
    };
    assert!(last_vote(6) <= 1 && last_vote(8) >= 2, "{} {}", last_vote(6), last_vote(8));
}

#[test]
fn bad_settings_are_refused_with_the_cause() {
    let refusal = |settings: Settings| Simulation::new(&settings).err().unwrap();
    assert!(refusal(Settings::new(2, 3, 1)).contains("3 shards"));
    assert!(refusal(Settings::new(2, 0, 1)).contains("0 shards"));
    assert!(
        refusal(Settings { joins: vec![millis(1)], ..without_epochs(3, 1) }).contains("epochs")
    );
    let faults = vec![fault(seconds(1), Action::Kill, Target::Node(9), seconds(1))];
    assert!(
        refusal(Settings { scenario: Scenario { faults }, ..without_epochs(3, 1) })
            .contains("node:9")
    );
}
