use std::net::TcpListener;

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
