//! Holds the crates to their layers. Cargo orders the crates; these tests order what is in them.
//!
//! They read every `use` and every path in the code, and follow re-exports to the definition. They
//! cannot see a method that is called on a value whose type the caller never names.

mod imports;
mod made_up;
mod rules;
mod sources;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;

use imports::Import;
use rules::{file_circles, forbidden, module_circles, out_of_order};

const PROTO: &str = "spchain_proto";
const ACTORS: &str = "spchain_actors";
const CORE: &str = "spchain_runtime_core";
const HARNESS: &str = "spchain_harness";
const TRACES: &str = "spchain_traces";
const LAUNCH: &str = "spchain";

static IMPORTS: LazyLock<BTreeSet<Import>> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let read = |file: &Path| std::fs::read_to_string(root.join(file)).ok();
    let mut modules = sources::Modules::new();
    for (name, folder) in [
        (PROTO, "proto/src"),
        (ACTORS, "actors/src"),
        (CORE, "runtime/core/src"),
        (HARNESS, "runtime/harness/src"),
        // The facade has no layers, but paths lead through it.
        ("spchain_runtime", "runtime/src"),
        (TRACES, "launch/traces/src"),
        (LAUNCH, "launch/src"),
    ] {
        sources::read_crate(name, Path::new(folder), &read, &mut modules);
    }
    imports::imports(&modules)
});

#[track_caller]
fn assert_none(complaints: Vec<String>) {
    assert!(complaints.is_empty(), "\n{}\n", complaints.join("\n"));
}

/// The chain's types are mutual: a block holds batches, and a batch proves itself by a block's
/// header. So only what lies below all of them has an order.
#[test]
fn the_foundations_of_proto_know_nothing_of_the_chain() {
    for module in ["ids", "error", "params", "routing"] {
        assert_none(forbidden(&IMPORTS, &[PROTO, module], &[(PROTO, "ids drift")]));
    }
}

/// The five actors share a row, so they meet only in messages and services.
#[test]
fn imports_in_the_actors_point_down() {
    let rows = [
        "event role store",
        "memory_store voter",
        "messages",
        "services",
        "host",
        "trust",
        "context",
        "weakened",
        "actor",
        "beacon_committee cross_shard_router leader shard_member vote_collector",
        "compat",
        "node_supervisor",
        "internal",
    ];
    assert_none(out_of_order(&IMPORTS, ACTORS, &rows));
}

#[test]
fn the_actors_files_form_no_circle() {
    assert_none(file_circles(&IMPORTS, ACTORS));
}

/// `host` decides, so it stands below all that does I/O, and both drivers stand on it.
#[test]
fn imports_in_the_core_point_down() {
    let rows = [
        "anchor durable locking units",
        "fault topology",
        "host",
        "logging net",
        "testnet",
        "store",
        "live sim",
        "api",
    ];
    assert_none(out_of_order(&IMPORTS, CORE, &rows));
}

#[test]
fn imports_in_the_harness_point_down() {
    let rows = [
        "figures",
        "timeline",
        "load",
        "scenario summary",
        "simulation",
        "byzantine",
        "campaign live",
    ];
    assert_none(out_of_order(&IMPORTS, HARNESS, &rows));
}

#[test]
fn the_trace_readers_form_no_circle() {
    assert_none(module_circles(&IMPORTS, TRACES));
}

#[test]
fn the_launchers_modules_form_no_circle() {
    assert_none(module_circles(&IMPORTS, LAUNCH));
}

/// The data of the chain, which a judge must read to judge it.
const CHAIN_DATA: &str = "batch block crypto digest error genesis hash header ids message params \
                          transfer vote wire Committee Decision Table State";

/// A fault in shared code would hide itself. So the checker works out leaders, active sets, quorums
/// and balances anew: it has no `Verifier`, no `Ledger` and no election. It sees the actors only
/// through their events, and asks a host for no more than its parameters and tables.
#[test]
fn the_checker_shares_no_rule_with_what_it_checks() {
    let allowed = [
        (PROTO, CHAIN_DATA),
        (PROTO, "Final Work guards place Placement"),
        (ACTORS, "Event Host"),
        (CORE, "kind_of"),
        (HARNESS, "figures"),
    ];
    assert_none(forbidden(&IMPORTS, &[HARNESS, "simulation", "checker"], &allowed));
}

/// The audit replays stored blocks by the ledger's rules, and takes no host's word for the result.
/// So it has nothing of the actors, the host, the harness or the run, and only reads a store.
#[test]
fn the_audit_uses_nothing_of_a_running_cluster() {
    let allowed = [
        (PROTO, CHAIN_DATA),
        (PROTO, "active_set election epoch ledger merkle verifier"),
        (CORE, "Archive Condition DamagedFile ShardCondition StoreError StoredBlock name_blocks"),
        (CORE, "BlockEvent damaged_files lock"),
        (TRACES, "escape_controls"),
        (LAUNCH, "folder output"),
    ];
    assert_none(forbidden(&IMPORTS, &[LAUNCH, "audit"], &allowed));
}
