use std::net::TcpListener;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::fit::{self, Amounts};
use super::*;
use crate::config::Layers;

fn config(assignments: &[&str]) -> Config {
    let mut layers = Layers::default();
    assignments.iter().for_each(|assignment| layers.set(assignment).unwrap());
    layers.resolve(Mode::Live { cores: 2 }).unwrap()
}

#[test]
fn each_lack_is_named_with_its_numbers() {
    let config = config(&["nodes=4000"]);
    let needed = Amounts::needed(&config, 16_384, 100_000);
    let laptop = Amounts { memory_bytes: 4 << 30, open_files: 256, disk_bytes: 1 << 30 };
    fit::check(&config, needed, laptop).unwrap();
    for (available, text) in [
        (Amounts { memory_bytes: 100_000_000, ..laptop }, "MB of memory, with 100 available"),
        (Amounts { open_files: 32, ..laptop }, "open files, with 32 available"),
        (Amounts { disk_bytes: 5_000_000, ..laptop }, "MB of disk, with 5 available"),
    ] {
        let error = fit::check(&config, needed, available).unwrap_err().to_string();
        assert!(error.contains(text) && error.matches("available").count() == 1, "{error}");
    }
}

#[test]
fn an_endless_load_needs_no_more_disk_than_the_stores_budget() {
    let config = config(&["store_budget_mb=100"]);
    assert!(Amounts::needed(&config, 0, u64::MAX).disk_bytes < 400_000_000);
}

#[test]
fn accounts_count_against_the_memory_only_up_to_what_hosts_keep_there() {
    let needed =
        |megabytes: &str| Amounts::needed(&config(&[megabytes]), 10_000_000, 0).memory_bytes;
    assert_eq!(needed("ledger_memory_mb=110") - needed("ledger_memory_mb=10"), 300_000_000);
    assert_eq!(needed("ledger_memory_mb=1000"), needed("ledger_memory_mb=2000"));
}

#[test]
fn a_run_that_has_run_short_of_memory_stays_stopped_and_says_what_to_do() {
    static AVAILABLE: AtomicU64 = AtomicU64::new(2_000_000_000);
    let [roomy, short] = [(); 2].map(|()| Reserve::within(|| AVAILABLE.load(Relaxed)));
    AVAILABLE.store(201_000_000, Relaxed);
    roomy.check().unwrap();
    AVAILABLE.store(150_000_000, Relaxed);
    short.check().unwrap_err();
    AVAILABLE.store(2_000_000_000, Relaxed);
    let error = short.check().unwrap_err().to_string();
    assert!(error.contains("only 150 MB") && error.contains("resume"), "{error}");
}

#[test]
fn a_port_is_kept_unless_it_is_taken() {
    let address = Ports::default().fresh().unwrap();
    let mut ports = Ports::default();
    assert_eq!(ports.same_or_fresh(address).unwrap(), address);
    assert_ne!(ports.same_or_fresh(address).unwrap(), address);
    assert_ne!(Ports::default().same_or_fresh(address).unwrap(), address);
    drop(ports);
    let _other_program = TcpListener::bind(address).unwrap();
    assert_ne!(Ports::default().same_or_fresh(address).unwrap(), address);
}
