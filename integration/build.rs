//! Runs more of this package's tests at once than there are cores, since a cluster mostly waits.

fn main() {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let seats = (cores + 3).min(12);
    println!("cargo::rustc-env=CLUSTER_SEATS={seats}");
    // Cargo also sets these for the tests that it runs. The user's own count of threads stands.
    println!("cargo::rerun-if-env-changed=RUST_TEST_THREADS");
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        println!("cargo::rustc-env=RUST_TEST_THREADS={seats}");
    }
}
