//! Silent faults of the disks, and what chaos may draw.

use spchain_runtime_core::sim::Shape;

use super::*;
use crate::byzantine::{self, Byzantine};
use crate::scenario::{Corruption, Schedule, StoreFile};

fn silent(at: Duration, how: Corruption, file: StoreFile, host: u32) -> Injection {
    let damage = fault(at, Action::Damage, Target::Host(host), millis(300));
    let mut injection = Injection::from(damage);
    (injection.corruption, injection.file) = (Some(how), Some(file));
    injection
}

#[test]
fn each_silent_fault_of_one_host_takes_something_and_the_run_passes() {
    use Corruption::*;
    use StoreFile::*;
    let mut settings = Settings::new(10, 2, 1);
    (settings.processes, settings.duration, settings.params.epoch_blocks) = (5, seconds(14), 10);
    let all = [(Flip, Blocks), (LostWrite, Blocks), (Rollback, Blocks), (Rollback, Ledger)];
    for (how, file) in
        all.into_iter().chain([(Flip, Snapshot), (Rollback, Decisions), (Flip, Votes)])
    {
        let mut simulation = Simulation::shaped(&settings, Shape::SharedHosts, None).unwrap();
        // One of these comes when blocks have followed the newest snapshot.
        for at in [9_000, 10_500] {
            simulation.inject_any(silent(millis(at), how, file, 1));
        }
        assert_passed(&simulation.finish());
        let damage = simulation.damage();
        assert!(damage.iter().all(|one| one.file == format!("hosts/1/{file}")), "{damage:?}");
        assert_eq!(damage.last().unwrap().mended, file != Votes, "{how} {damage:?}");
    }
}

#[test]
fn blocks_that_every_host_has_lost_are_named_and_others_come_back() {
    let mut settings = without_epochs(3, 1);
    (settings.processes, settings.duration, settings.drain_limit) = (3, seconds(12), seconds(10));
    let run = |how| {
        let mut simulation = Simulation::new(&settings).unwrap();
        (0..3).for_each(|host| {
            simulation.inject_any(silent(seconds(10), how, StoreFile::Blocks, host))
        });
        (simulation.finish(), simulation.damage())
    };
    let (outcome, damage) = run(Corruption::Flip);
    assert_passed(&outcome);
    assert!(damage.len() == 3 && damage.iter().all(|one| one.mended), "{damage:?}");
    let Outcome { summary, .. } = run(Corruption::Rollback).0;
    assert_eq!(summary.verdict, Verdict::Violation);
    assert!(summary.reason.starts_with("shard 0 was final up to height"), "{}", summary.reason);
    assert!(summary.reason.contains("no host holds its block"), "{}", summary.reason);
}

#[test]
fn chaos_counts_byzantine_members_before_it_damages_a_store_or_makes_a_node_late() {
    let mut settings = without_epochs(9, 1);
    (settings.processes, settings.duration) = (3, seconds(40));
    let struck = |adversary: Option<&str>| {
        let mut simulation = Simulation::shaped(&settings, Shape::SharedHosts, None).unwrap();
        let schedule = Schedule::chaos(1, seconds(200), 9, 3, 1).faults.into_iter();
        if let Some(text) = adversary {
            byzantine::install(&mut simulation, text.parse::<Byzantine>().unwrap(), 1);
        }
        simulation.run_until(seconds(1));
        Vec::from_iter(schedule.map(|one| one.bearable(&simulation, true, false)))
    };
    let count =
        |all: &[Injection], is: fn(&Injection) -> bool| all.iter().filter(|it| is(it)).count();
    let (honest, mixed) = (struck(None), struck(Some("0.45:equivocate")));
    assert!(count(&honest, |one| one.corruption.is_some()) >= 3);
    assert_eq!(count(&mixed, |one| one.action == Action::Damage), 0);
    let hinders_a_host =
        |one: &Injection| one.action.makes_late() && matches!(one.target, Target::Host(_));
    assert!(count(&honest, hinders_a_host) > 0);
    assert_eq!(count(&mixed, hinders_a_host), 0);
}
