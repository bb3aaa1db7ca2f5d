use std::fs;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use spchain_proto::{Params, Scheme};
use spchain_runtime::testnet::{Accounts, Seeds, Testnet};

use super::cgroup::Groups;
use super::*;
use crate::config::{Layers, Mode};

const LAPTOP: Amounts = Amounts {
    memory_bytes: 4 << 30,
    address_bytes: u64::MAX,
    threads: 1000,
    open_files: 256,
    disk_bytes: 1 << 30,
};

fn config(assignments: &[&str]) -> Config {
    let mut layers = Layers::default();
    assignments.iter().for_each(|assignment| layers.set(assignment).unwrap());
    layers.resolve(Mode::Live { cores: 2 }).unwrap()
}

#[test]
fn each_lack_is_named_with_its_numbers() {
    let config = config(&["nodes=4000"]);
    let needed = Amounts::needed(&config, 16_384, 100_000);
    check(&config, needed, LAPTOP).unwrap();
    for (available, text) in [
        (Amounts { memory_bytes: 100_000_000, ..LAPTOP }, "MB of memory, with 100 available"),
        (Amounts { address_bytes: 90_000_000, ..LAPTOP }, "in a process, with 90 available"),
        (Amounts { threads: 50, ..LAPTOP }, "threads, with 50 available"),
        (Amounts { open_files: 32, ..LAPTOP }, "open files, with 32 available"),
        (Amounts { disk_bytes: 5_000_000, ..LAPTOP }, "MB of disk, with 5 available"),
    ] {
        let error = check(&config, needed, available).unwrap_err().to_string();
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
fn a_host_keeps_fewer_accounts_in_less_memory_and_is_refused_in_too_little() {
    let (seeds, scheme) = (Seeds::from_number(1), Scheme::StandIn);
    let net = Testnet { seeds, scheme, nodes: 1, shards: 1, hosts: 1, params: Params::default() };
    let genesis =
        net.genesis(&Accounts::synthetic(seeds, scheme, 1, 2), |_| String::new()).unwrap();
    let within = |memory_bytes| check_host(&genesis, Amounts { memory_bytes, ..LAPTOP });
    assert_eq!(within(4 << 30).unwrap(), StoreConfig::DEFAULT_LEDGER_MEMORY_BYTES);
    assert_eq!(within(221 * MEGABYTE).unwrap() / MEGABYTE, 100);
    assert!(within(10 * MEGABYTE).unwrap_err().to_string().contains("with 10 available"));
}

/// The memory and the threads that are left.
fn left(membership: &str, files: &[(&str, &str)]) -> (Option<u64>, Option<u64>) {
    let mount = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = mount.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }
    let groups = Groups::new(membership.to_owned(), mount.path());
    (groups.memory_left(), groups.threads_left())
}

#[test]
fn the_tightest_of_a_group_and_its_ancestors_binds_under_version_2() {
    let member = "0::/lab.slice/a:b.service\n";
    let mut files = vec![
        ("other.slice/memory.max", "1"),
        ("lab.slice/a:b.service/memory.max", "max"),
        ("lab.slice/a:b.service/memory.current", "100"),
        ("lab.slice/a:b.service/pids.max", "max"),
    ];
    assert_eq!(left(member, &files), (None, None));
    files.extend([
        ("lab.slice/memory.max", "1000"),
        ("lab.slice/memory.current", "900"),
        (
            "lab.slice/memory.stat",
            "anon 500\nfile 400\nshmem 100\ninactive_file 250\nactive_file 50",
        ),
        ("lab.slice/pids.max", "64"),
        ("lab.slice/pids.current", "14"),
    ]);
    assert_eq!(left(member, &files), (Some(400), Some(50)));
    files.push(("lab.slice/a:b.service/memory.high", "90"));
    assert_eq!(left(member, &files).0, Some(0));
}

#[test]
fn a_jobs_limit_binds_its_steps_under_version_1() {
    let member = "5:pids:/job\n4:memory:/slurm/job/step\n3:cpu,cpuacct:/small\n0::/\n";
    let files = [
        ("memory/small/memory.limit_in_bytes", "1"),
        ("memory/slurm/job/step/memory.limit_in_bytes", "9223372036854771712"),
        ("memory/slurm/job/memory.limit_in_bytes", "1000"),
        ("memory/slurm/job/memory.usage_in_bytes", "700"),
        ("memory/slurm/job/memory.stat", "inactive_file 0\ntotal_inactive_file 200"),
        ("pids/job/pids.max", "30"),
    ];
    assert_eq!(left(member, &files), (Some(500), Some(30)));
}

#[test]
fn a_container_has_its_own_group_at_the_root() {
    assert_eq!(left("0::/\n", &[("memory.max", "70")]).0, Some(70));
    let stat = ("memory/memory.stat", "hierarchical_memory_limit 60");
    let files = [("memory/memory.limit_in_bytes", "70"), stat];
    assert_eq!(left("4:memory:/docker/3f\n", &files).0, Some(60));
    assert_eq!(left("", &files), (None, None));
}
