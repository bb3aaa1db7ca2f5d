use std::net::{TcpListener, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use spchain_proto::{HostId, NodeId, ShardId};
use spchain_runtime::live::StartError;
use spchain_runtime::locking::lock;
use spchain_runtime::scenario::{ActorName, FaultError};

use super::*;
use crate::keeper::Kept;

fn three() -> ClusterBuilder {
    Cluster::builder().nodes(3).shards(1).set("epoch_blocks", 0)
}

#[test]
fn a_panicking_test_leaves_no_port_and_no_folder() {
    let cluster = three().start().unwrap();
    let (urls, dir) = (cluster.urls().to_vec(), cluster.dir.to_path_buf());
    let outcome = catch_unwind(AssertUnwindSafe(move || {
        cluster.inject(Action::Pause, Target::All, Some(Duration::from_secs(3_600))).unwrap();
        panic!("the test fails");
    }));
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"the test fails"));
    assert!(!dir.exists());
    for address in urls.iter().map(|url| url.trim_start_matches("http://")) {
        assert!(TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok());
    }
}

#[test]
fn two_clusters_with_one_seed_run_side_by_side() {
    let mut clusters = [(); 2].map(|()| three().set("seed", 1).start().unwrap());
    let recipient = Address([7; 20]);
    for (cluster, count) in clusters.iter_mut().zip([2, 3]) {
        let ids: Vec<_> = (0..count).map(|_| cluster.send(0, recipient, 10).unwrap()).collect();
        ids.iter().for_each(|id| cluster.wait_for(Event::Credit(*id), PATIENCE).unwrap());
    }
    assert_eq!(clusters.each_ref().map(|it| it.balance(recipient).unwrap()), [20, 30]);
    let audits = clusters.map(|cluster| cluster.stop().unwrap());
    assert_eq!(audits.map(|it| (it.is_clean(), it.transfers_credited)), [(true, 2), (true, 3)]);
}

#[test]
fn a_host_that_escalates_comes_back_and_a_transfer_that_it_lost_completes() {
    let mut cluster = three().nodes(1).start().unwrap();
    let (node, actor) = (NodeId(0), ActorName::VoteCollector);
    // Its nonce is ahead, so it is still in the pool when the host ends.
    let (key, recipient) = (cluster.wallet.key(0), cluster.account(1));
    let account = cluster.look_up(key.address()).unwrap();
    cluster.wallet.sign(&key, &account, recipient, 1).unwrap();
    let held_back = cluster.wallet.open.remove(0);
    let lost = cluster.send(0, recipient, 2).unwrap();

    for failure in 1..=12 {
        cluster.inject(Action::Panic { actor }, Target::Node(0), None).unwrap();
        let event = match failure {
            12 => Event::HostRestart(HostId(0)),
            4 | 8 => Event::NodeRestart(node),
            _ => Event::ActorRestart(node, actor),
        };
        cluster.wait_for(event, PATIENCE).unwrap();
    }
    let again = cluster.wait_for(Event::NodeRestart(node), Duration::ZERO);
    assert!(matches!(again, Err(Error::Timeout { .. })), "{again:?}");

    cluster.wallet.open.push(held_back);
    cluster.wait_for(Event::Credit(lost), PATIENCE).unwrap();
    cluster.inject(Action::Panic { actor }, Target::Node(0), None).unwrap();
    cluster.wait_for(Event::ActorRestart(node, actor), PATIENCE).unwrap();
    cluster.wait_for(Event::Block(ShardId(0)), PATIENCE).unwrap();
    assert!(cluster.stop().unwrap().is_clean());
}

#[test]
fn a_host_that_has_never_run_is_reported_at_its_first_failed_start() {
    let (host, (tried, tries)) = (Host::new(HostId(3)), mpsc::channel());
    let start = move |_| {
        tried.send(()).unwrap();
        Err(StartError::StandInSignatures.into())
    };
    let kept = [(host.id, Kept::new((host.clone(), None)))].into();
    let mut keeper = Keeper::start(Threads(Arc::new(start)), kept, |fleet| lock(fleet).tend());
    tries.recv_timeout(PATIENCE).unwrap();
    keeper.stop();
    assert!(matches!(host.check(), Err(Error::Start { host: HostId(3), .. })));
    assert!(host.check().is_ok());
}

#[test]
fn what_cannot_be_done_has_its_kind_of_error() {
    for (key, value) in [("nodse", "3"), ("shards", "4"), ("rate", "100")] {
        let error = three().set(key, value).start().err().unwrap();
        assert!(matches!(&error, Error::Setting(text) if text.contains(key)), "{error}");
    }
    let root = tempfile::tempdir().unwrap();
    let mut cluster = three().dir(root.path()).start().unwrap();
    assert!(matches!(three().dir(root.path()).start(), Err(Error::Folder(_))));

    let refusal = |action, target| cluster.inject(action, target, None).unwrap_err();
    let absent = refusal(Action::Kill, Target::Host(3));
    assert!(matches!(absent, Error::Fault(FaultError::NoSuchTarget { .. })));
    let endless = refusal(Action::Pause, Target::Host(0));
    assert!(matches!(endless, Error::Fault(FaultError::MissingKey { .. })));
    assert!(matches!(refusal(Action::Damage, Target::Host(0)), Error::Refused(_)));

    // Without a quorum the first transfer stays open, and its amount is spoken for.
    for host in [0, 1] {
        cluster.inject(Action::Kill, Target::Host(host), Some(Duration::from_secs(3_600))).unwrap();
    }
    let funds = cluster.balance(cluster.account(0)).unwrap();
    cluster.send(0, Address::ZERO, funds).unwrap();
    assert!(matches!(cluster.send(0, Address::ZERO, 1), Err(Error::Refused(_))));
    let never = Event::Credit(Hash::ZERO);
    let waited = cluster.wait_for(never, Duration::from_millis(50));
    assert!(matches!(waited, Err(Error::Timeout { event, .. }) if event == never));

    assert!(cluster.stop().unwrap().is_clean());
    assert!(audit::audit(root.path()).unwrap().is_clean());
}
