//! Starting, running and stopping.

use spchain_proto::{Epoch, Lane};

use super::*;
use crate::fault::Behaviour;
use crate::live::{Exit, Unavailable, limits};
use crate::units::Latency;

#[test]
fn transfers_cross_shards_and_epochs_on_three_hosts() {
    let mut cluster = Cluster::plan(12, 2, 3);
    cluster.genesis.params.epoch_blocks = 10;
    let cluster = cluster.start_all();
    cluster.completes(0, &cluster.transfer(0));
    wait_until("two epochs", || cluster.status(1).epoch >= Epoch(2));
    cluster.completes(2, &cluster.transfer(1));
    let status = cluster.status(0);
    let counters = status.counters;
    assert!(counters.messages_absorbed > 0, "{counters:?}");
    assert_eq!((counters.actor_failures, counters.messages_refused, counters.forks), (0, 0, 0));
    let json = serde_json::to_string(&*status).unwrap();
    assert_eq!(serde_json::from_str::<HostStatus>(&json).unwrap(), *status);
}

#[test]
fn a_block_is_published_only_once_the_disk_has_it() {
    let cluster = Cluster::plan(1, 1, 1).start_all();
    let handle = cluster.hosts[&0].handle();
    let mut finals = handle.finals();
    for _ in 0..5 {
        let height = finals.blocking_recv().unwrap().head.header.height;
        assert!(handle.store().final_block(ShardId(0), height).is_some());
    }
}

#[test]
fn a_stopped_host_resumes_its_chain() {
    let mut cluster = Cluster::plan(3, 1, 1).start_all();
    cluster.completes(0, &cluster.transfer(0));
    let (height, mut host) = (cluster.height(0), cluster.hosts.remove(&0).unwrap());
    let handle = host.handle().clone();
    handle.stop();
    host.block_on(handle.stopped());
    assert_eq!(host.block_on(handle.with_host(|_| ())), Err(Unavailable::Stopped));
    assert_eq!(host.wait(), Exit::Stopped);
    drop(handle);

    cluster.start(0);
    assert!(cluster.height(0) >= height && !cluster.status(0).store.amnesia);
    cluster.advances(0);
    assert_eq!(cluster.submit(0, &cluster.transfer(0)), Admission::NonceUsed);
}

#[test]
fn a_host_whose_store_is_gone_abstains_and_syncs_again() {
    let mut cluster = Cluster::plan(3, 1, 3).start_all();
    cluster.advances(2);
    let height = cluster.height(2);
    cluster.hosts.remove(&2);
    std::fs::remove_dir_all(cluster.folder_of(2).join("store")).unwrap();
    cluster.start(2);
    assert!(cluster.status(2).store.amnesia);
    wait_until("the sync", || cluster.height(2) > height);
}

#[test]
fn a_new_store_signs_nothing_until_a_peer_has_answered() {
    // One host runs two of the three nodes, and could go on alone.
    let mut cluster = Cluster::plan(3, 1, 2);
    let large = (0..2).max_by_key(|host| cluster.bundles[*host as usize].nodes.len()).unwrap();
    cluster.start(large);
    let waited = FIRST_WAIT + Duration::from_secs(1);
    wait_until("the first wait", || {
        u128::from(cluster.status(large).uptime_ms) > waited.as_millis()
    });
    assert_eq!((cluster.status(large).counters.steps, cluster.status(large).ready), (0, false));
    cluster.start(1 - large);
    cluster.advances(large);
    assert!((0..2).all(|host| !cluster.status(host).store.amnesia));
}

#[test]
fn a_store_from_before_there_were_cards_goes_on_without_amnesia() {
    let mut cluster = Cluster::plan(3, 1, 3).start_all();
    cluster.advances(2);
    cluster.hosts.clear();
    for host in 0..3 {
        for name in ["identity.json", "peers.checked"] {
            std::fs::remove_file(cluster.folder_of(host).join(name)).unwrap();
        }
    }
    let cluster = cluster.start_all();
    cluster.advances(2);
    assert!((0..3).all(|host| !cluster.status(host).store.amnesia));
}

#[test]
fn latency_applies_within_a_host() {
    let mut cluster = Cluster::plan(3, 1, 1);
    let delay = Duration::from_millis(400);
    let params = &mut cluster.genesis.params;
    (params.delta_digest_ms, params.delta_vote_ms) = (400, 400);
    cluster.bundles[0].latency = Some(Latency { min: delay, max: delay });
    let began = Instant::now();
    let cluster = cluster.start_all();
    wait_until("a block", || cluster.height(0) > 0);
    // The digest's way, the wait before the vote, and the ways of two votes.
    assert!(began.elapsed() >= 4 * delay);
}

#[test]
fn a_host_that_is_kept_busy_turns_calls_away() {
    let cluster = Cluster::plan(1, 1, 1).start_all();
    let host = &cluster.hosts[&0];
    let (release, held) = std::sync::mpsc::channel::<()>();
    let answers = host.block_on(async {
        let blocker = host.handle().with_host(move |_| _ = held.recv());
        let calls = (0..2 * limits::COMMANDS).map(|_| host.handle().with_host(|_| ()));
        let calls = futures_util::future::join_all(calls);
        // Dropped only after the others have been polled to their first wait.
        let release = async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            drop(release);
        };
        tokio::join!(blocker, calls, release).1
    });
    assert!(answers.contains(&Ok(())) && answers.contains(&Err(Unavailable::Busy)));
    cluster.advances(0);
    assert!(cluster.status(0).waiting_bytes[Lane::Bulk as usize] == 0);
}

#[test]
fn a_start_that_cannot_work_says_why() {
    type Change = fn(&mut Bundle, &mut Genesis);
    let cases: [(Change, &str); 8] = [
        (|_, genesis| genesis.scheme = Scheme::StandIn, "stand-in signatures"),
        (|bundle, _| bundle.seed = [1; 32], "from another cluster"),
        (|bundle, _| bundle.id = HostId(9), "has no host 9"),
        (|bundle, _| bundle.nodes[0].seed = [1; 32], "not the one in the member table"),
        (|bundle, _| bundle.nodes[0].id = NodeId(99), "node 99 is not a member"),
        (|bundle, _| bundle.nodes.push(bundle.nodes[0].clone()), "stands twice"),
        (|bundle, _| bundle.token.clear(), "token is empty"),
        (|bundle, _| bundle.nodes[0].byzantine = Some(Behaviour::Twins), "simulator only"),
    ];
    for (change, words) in cases {
        let mut cluster = Cluster::plan(2, 1, 1);
        change(&mut cluster.bundles[0], &mut cluster.genesis);
        let folder = cluster.folder_of(0);
        let started = start(cluster.bundles.remove(0), cluster.genesis, &folder);
        let message = started.err().expect(words).to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_taken_port_is_named_before_the_store_is_touched() {
    let mut cluster = Cluster::plan(1, 1, 1);
    let squatter = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    cluster.bundles[0].api = squatter.local_addr().unwrap();
    let folder = cluster.folder_of(0);
    let started = start(cluster.bundles.remove(0), cluster.genesis, &folder);
    assert!(matches!(started, Err(StartError::Bind { protocol: "TCP", .. })));
    assert!(!folder.exists());
}

#[test]
fn a_bundle_reads_back_from_json() {
    let mut bundle = Cluster::plan(2, 1, 1).bundles.remove(0);
    bundle.peers.insert(HostId(3), "localhost:9".to_owned());
    bundle.nodes[1].byzantine = Some(Behaviour::DoubleVote);
    bundle.log_level = tracing::Level::DEBUG;
    let json = serde_json::to_string(&bundle).unwrap();
    assert!(serde_json::from_str::<Bundle>(&json).unwrap() == bundle);
}
