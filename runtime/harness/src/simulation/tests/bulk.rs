//! Bulk data on full links: bodies that a leader withheld, and the ledgers of movers.

use spchain_proto::internal::{Message as Current, Subject};
use spchain_proto::weaken::{self, Hole};
use spchain_proto::{CrossShardMessage, Hash, Page, Params};

use super::*;
use crate::byzantine;

fn late(outcome: &Outcome) -> u64 {
    outcome.sim.digest_delays.late + outcome.sim.vote_delays.late
}

fn withheld() -> Simulation {
    let settings =
        Settings { rate: Rate::PerSecond(1000), accounts: 2000, ..without_epochs(30, 1) };
    let mut simulation = Simulation::new(&Settings { duration: seconds(15), ..settings }).unwrap();
    byzantine::install(&mut simulation, "0.34:withhold".parse().unwrap(), 1);
    simulation
}

#[test]
fn a_withheld_body_makes_honest_members_late_only_if_they_fetch_it_whole_and_at_once() {
    let paced = withheld().finish();
    assert_passed(&paced);
    assert_eq!((late(&paced), paced.summary.premise_held()), (0, Some(true)));
    let unpaced = weaken::open(Hole::UnpacedBulk, || withheld().finish());
    assert_eq!((late(&unpaced) > 100, unpaced.summary.premise_held()), (true, Some(false)));
}

#[test]
fn a_run_that_demands_it_fails_on_a_late_message_that_no_fault_explains() {
    let finish = |mut simulation: Simulation| {
        simulation.demands_timeliness = true;
        simulation.finish()
    };
    let reason = weaken::open(Hole::UnpacedBulk, || finish(withheld())).summary.reason;
    assert!(reason.contains("later than Δ, and no fault had struck either"), "{reason}");
    let mut delayed = Simulation::new(&without_epochs(5, 1)).unwrap();
    delayed.inject(fault(
        seconds(1),
        Action::Delay { by: seconds(1) },
        Target::Node(0),
        seconds(3),
    ));
    let outcome = finish(delayed);
    assert_passed(&outcome);
    assert!(late(&outcome) > 0);
}

#[test]
fn a_fault_that_makes_half_with_the_byzantine_members_breaks_the_premise() {
    for (paused, held) in [(1, true), (2, false)] {
        let mut simulation = Simulation::new(&without_epochs(5, 1)).unwrap();
        byzantine::install_on(&mut simulation, &[NodeId(4)], byzantine::Behaviour::Silent, 1);
        (0..paused).for_each(|node| {
            simulation.inject(fault(seconds(1), Action::Isolate, Target::Node(node), seconds(2)))
        });
        assert_eq!(simulation.finish().summary.premise_held(), Some(held));
    }
}

/// Two shards of five on slow links, whose load changes many of their pages.
fn moving(rate: u64) -> Settings {
    let mut settings =
        Settings { duration: seconds(60), accounts: 20_000, ..Settings::new(10, 2, 1) };
    settings.links.bandwidth.bits_per_second = 2_000_000;
    settings.params = Params { epoch_blocks: 10, ..settings.links.params(10, 2) };
    Settings { rate: Rate::PerSecond(rate), ..settings }
}

#[test]
fn movers_on_full_links_make_nobody_late_and_vote_again() {
    let outcome = run(&moving(500));
    assert_passed(&outcome);
    assert!(outcome.summary.epochs.completed >= 2, "{}", outcome.summary);
    assert_eq!(late(&outcome), 0);
}

/// With `holds`, no download can end before its committee has retired.
fn pages_sent(holds: bool) -> (Vec<(NodeId, Hash)>, Log) {
    let mut simulation = Simulation::new(&moving(6)).unwrap();
    let (log, pages) = (Log::of(&mut simulation), Rc::new(RefCell::new(Vec::new())));
    let (sent, mut slices) = (pages.clone(), BTreeMap::<_, Vec<u8>>::new());
    simulation.script(move |passage| {
        // The batches and headers of a snapshot come last.
        if holds && matches!(passage.message, Message::GetPart { .. }) && passage.now < seconds(55)
        {
            return Route::Lose;
        }
        let whole = match passage.message.current() {
            Current::Slice { answer, bytes, .. } if matches!(answer.subject, Subject::Part(..)) => {
                let so_far = slices.entry((passage.sender, answer.number)).or_default();
                so_far.extend(bytes);
                spchain_proto::wire::decode(so_far).ok()
            }
            other => Some(other),
        };
        if let Some(Current::Pages { pages, .. }) = whole {
            sent.borrow_mut()
                .extend(pages.iter().map(|page| (passage.recipient, Page::hash_of(page))));
        }
        Route::Link
    });
    assert_passed(&simulation.finish());
    (pages.take(), log)
}

#[test]
fn a_mover_is_sent_no_page_twice_even_if_its_download_outlasts_a_committee() {
    for holds in [false, true] {
        let (pages, log) = pages_sent(holds);
        assert_eq!(BTreeSet::from_iter(&pages).len(), pages.len());
        assert!(pages.len() > 10_000 / 64, "{} pages", pages.len());
        let installed =
            log.all(|_, _, event| matches!(event, Event::SnapshotInstalled { .. }).then_some(()));
        let started =
            log.all(|_, _, event| matches!(event, Event::SnapshotStarted { .. }).then_some(()));
        assert!(installed.len() >= 2 && (!holds || started.len() > installed.len()));
    }
}

#[test]
fn a_leader_pulls_a_backlog_of_batches_without_holding_up_votes() {
    let settings =
        Settings { rate: Rate::PerSecond(4000), accounts: 2000, ..without_epochs(60, 2) };
    let mut simulation = Simulation::new(&Settings { duration: seconds(12), ..settings }).unwrap();
    byzantine::install(&mut simulation, "0.34:no-proposal".parse().unwrap(), 1);
    let outcome = simulation.finish();
    assert_passed(&outcome);
    assert_eq!(late(&outcome), 0);
}

#[test]
fn two_transfers_with_one_short_id_each_in_half_of_the_mempools_cost_no_round() {
    weaken::open(Hole::TinyShortIds, || {
        let settings = Settings { rate: Rate::PerSecond(0), ..without_epochs(5, 1) };
        let mut simulation = Simulation::new(&settings).unwrap();
        let key = testnet::test_account(Seeds::from_number(settings.seed), Scheme::StandIn, 1, 0);
        let chain = simulation.verifier().chain();
        let pay =
            |amount| Transfer::sign(&key, chain, key.address(), amount, 0, Default::default());
        let twin = (1..).map(pay).find(|one| one.short_id() == pay(0).short_id()).unwrap();
        simulation.script(|passage| match passage.message {
            Message::Spread { .. } => Route::Lose,
            _ => Route::Link,
        });
        simulation.tick();
        for (node, transfer) in (0..5).map(NodeId).zip([pay(0), twin].into_iter().cycle()) {
            simulation.submit(node, vec![transfer]);
        }
        let log = Log::of(&mut simulation);
        let outcome = simulation.finish();
        assert_passed(&outcome);
        assert_eq!(outcome.summary.slots.skipped, 0);
        let paid = log.all(|_, node, event| match event {
            Event::Final(done) if !done.block.body().transfers.is_empty() => Some(node),
            _ => None,
        });
        assert_eq!((paid.len(), outcome.sim.traffic.contains_key("missing_transfers")), (5, true));
    });
}

#[test]
fn a_batch_that_is_pushed_to_all_members_reaches_a_leader_from_few() {
    let settings = Settings { rate: Rate::PerSecond(40), ..without_epochs(40, 2) };
    let mut simulation = Simulation::new(&settings).unwrap();
    let (log, relays) = (Log::of(&mut simulation), Rc::new(RefCell::new(BTreeSet::new())));
    let (seen, members) = (relays.clone(), simulation.committee(ShardId(0)).ids().clone());
    let (source, relayers) = (simulation.committee(ShardId(1)).ids()[0], members.clone());
    // Nothing of shard 1 arrives but what is posted below.
    let is_open = Rc::new(RefCell::new(false));
    let opened = is_open.clone();
    simulation.script(move |passage| match passage.message {
        Message::Parcel(parcel)
            if parcel.destination == ShardId(0) && relayers.contains(&passage.sender) =>
        {
            seen.borrow_mut().insert(passage.sender);
            Route::Link
        }
        Message::Parcel(parcel)
            if !(parcel.relay && passage.sender == source && *opened.borrow()) =>
        {
            Route::Lose
        }
        _ => Route::Link,
    });
    simulation.run_until(seconds(3));
    let batches = log.all(|_, _, event| match event {
        Event::Final(done) if done.head.header.shard == ShardId(1) => done.batches.first().cloned(),
        _ => None,
    });
    let (destination, batches) = (ShardId(0), vec![batches[0].clone()]);
    let parcel =
        Arc::new(CrossShardMessage { destination, relay: true, headers: Vec::new(), batches });
    is_open.replace(true);
    members
        .iter()
        .for_each(|member| simulation.post(source, *member, Message::Parcel(parcel.clone())));
    simulation.run_until(millis(3150));
    assert!((1..=4).contains(&relays.borrow().len()), "{relays:?}");
}
