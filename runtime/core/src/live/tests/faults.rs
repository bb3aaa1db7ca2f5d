//! Injected faults, and the supervision tree.

use std::rc::Rc;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};

use spchain_actors::{Effect, Input, Machine};

use super::*;
use crate::fault::ActorName;
use crate::host::{NodeState, Starter};
use crate::live::Exit;

/// Longer than any test.
const FOR_GOOD: Option<u64> = Some(3_600_000);

#[test]
fn each_actor_is_restarted_after_a_panic() {
    let cluster = Cluster::plan(6, 2, 2).start_all();
    for (index, actor) in ActorName::ALL.iter().copied().enumerate() {
        cluster.inject(Action::Panic { actor }, Target::All, None);
        wait_until("the restarts", || {
            cluster.status(0).nodes.iter().all(|node| node.actor_restarts[index] == 1)
        });
        cluster.completes(0, &cluster.transfer(index as u64));
    }
    let counters = cluster.status(0).counters;
    assert_eq!((counters.actor_failures, counters.actor_restarts), (15, 15));
    assert_eq!((counters.node_restarts, counters.evidence), (0, 0));
}

#[test]
fn repeated_panics_take_down_the_node_and_then_the_host() {
    let mut cluster = Cluster::plan(3, 1, 1).start_all();
    for failure in 1..=12 {
        wait_until("the restart", || cluster.status(0).nodes[0].state == NodeState::Running);
        let node = cluster.status(0).nodes[0].clone();
        assert_eq!(node.restarts, (failure - 1) / 4);
        cluster.inject(Action::Panic { actor: ActorName::Leader }, Target::Node(node.id.0), None);
        wait_until("the failure", || cluster.status(0).counters.actor_failures == failure);
    }
    assert_eq!(cluster.hosts.remove(&0).unwrap().wait(), Exit::Escalated);
}

#[test]
fn a_shard_outlives_its_leader() {
    let cluster = Cluster::plan(5, 1, 1).start_all();
    cluster.advances(0);
    let [leader] = cluster.inject(Action::Kill, Target::Leader(0), None)[..] else { panic!() };
    wait_until("its restart", || {
        cluster.status(0).nodes.iter().all(|node| node.restarts == u64::from(node.id == leader))
    });
    cluster.advances(0);
}

#[test]
fn a_majority_that_is_cut_off_stalls_the_shard_until_it_heals() {
    let actions = [
        Action::Kill,
        Action::Pause,
        Action::Isolate,
        Action::Loss { share: 1.0 },
        Action::Delay { by: Duration::from_secs(3) },
    ];
    std::thread::scope(|scope| {
        for action in actions {
            scope.spawn(move || {
                // All on one host, where no transport could do the work.
                let cluster = Cluster::plan(3, 1, 1).start_all();
                cluster.advances(0);
                for node in [0, 1] {
                    cluster.inject(action, Target::Node(node), Some(5_000));
                }
                wait_until("the stall", || cluster.status(0).shards[0].waiting.is_some());
                let waiting = cluster.status(0).shards[0].waiting.unwrap();
                assert!(waiting.heard < waiting.quorum, "{action:?}: {waiting:?}");
                cluster.advances(0);
            });
        }
    });
}

#[test]
fn a_partition_holds_when_only_its_target_knows_of_it() {
    let cluster = Cluster::plan(3, 1, 3).start_all();
    cluster.advances(0);
    let (action, lasts) = (Action::Partition { from: None }, FOR_GOOD.map(Duration::from_millis));
    let fault = Fault { at: Duration::ZERO, action, target: Target::Host(0), lasts };
    let host = &cluster.hosts[&0];
    host.block_on(host.handle().fault(fault.into())).unwrap().unwrap();
    cluster.advances(1);
    let stuck = cluster.height(0);
    cluster.advances(1);
    assert_eq!(cluster.height(0), stuck);
}

#[test]
fn nothing_leaves_a_host_while_its_disk_fails() {
    for action in [Action::DiskFull, Action::DiskFail] {
        let cluster = Cluster::plan(2, 1, 2).start_all();
        cluster.advances(0);
        cluster.inject(action, Target::Host(0), Some(4_000));
        wait_until("the failure", || cluster.status(0).store.failure.is_some());
        let first = cluster.status(0);
        assert!(first.store.failure.as_ref().unwrap().contains("disk") && !first.ready);
        let mut last = first.clone();
        wait_until("the recovery", || {
            let status = cluster.status(0);
            let fails = status.store.failure.is_some();
            if fails {
                last = status;
            }
            !fails
        });
        let work = |status: &HostStatus| (status.counters.messages_sent, status.counters.steps);
        assert_eq!(work(&first), work(&last));
        cluster.completes(0, &cluster.transfer(0));
        assert_eq!(cluster.status(1).counters.evidence, 0);
    }
}

#[test]
fn clients_are_told_to_wait_while_no_node_runs() {
    let cluster = Cluster::plan(2, 1, 1).start_all();
    cluster.advances(0);
    cluster.inject(Action::Kill, Target::Host(0), FOR_GOOD);
    assert_eq!(cluster.submit(0, &cluster.transfer(0)), Admission::Busy);
}

#[test]
fn a_fault_that_cannot_be_carried_out_is_refused() {
    let cluster = Cluster::plan(2, 1, 1).start_all();
    let cases = [
        (Action::Kill, Target::Node(9), "no node:9"),
        (Action::Kill, Target::Leader(3), "no leader:3"),
        (Action::Kill, Target::Shard(3), "no shard:3"),
        (Action::Pause, Target::All, "needs `for`"),
        (Action::Damage, Target::Host(0), "launcher"),
    ];
    let host = &cluster.hosts[&0];
    for (action, target, words) in cases {
        let fault = Fault { at: Duration::ZERO, action, target, lasts: None };
        let refusal = host.block_on(host.handle().fault(fault.into())).unwrap().unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
}

#[test]
fn a_step_that_does_not_return_ends_the_host() {
    /// Only the first input of the node waits at the gate.
    #[derive(Clone)]
    struct Hang(Arc<Barrier>, Arc<AtomicBool>);

    impl Machine for Hang {
        fn handle(&mut self, _: Duration, _: Input, _: &mut Vec<Effect>) {
            if !self.1.swap(true, Ordering::Relaxed) {
                self.0.wait();
            }
        }

        fn settle(&mut self, _: Duration, _: &mut Vec<Effect>) {}
    }

    let (cluster, gate) = (Cluster::plan(3, 1, 1), Arc::new(Barrier::new(2)));
    let bundle = cluster.bundles[0].clone();
    let (node, hang) = (bundle.nodes[0].id, Hang(gate.clone(), Arc::default()));
    let casting = casting(move || {
        let starter: Starter = Rc::new(move |_, _, _, _| Box::new(hang.clone()));
        BTreeMap::from([(node, Cast { name: "hang", starter, listens: true })])
    });
    let options = Options { step_seconds: Some(7), ..Options::default() };
    let parts = (bundle, cluster.genesis.clone(), &*cluster.folder_of(0));
    let mut host = RunningHost::launch(parts, options, casting, false).unwrap();
    host.serve(crate::api::serve);
    wait_until("a failing probe", || {
        use std::io::{Read, Write};
        let mut socket = std::net::TcpStream::connect(host.started().api).unwrap();
        socket.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).unwrap();
        answer.starts_with("HTTP/1.0 503") && answer.contains("has not moved")
    });
    assert_eq!(host.wait(), Exit::Escalated);
    gate.wait();
}

#[test]
fn a_clock_and_a_processor_change_their_speed_and_get_it_back() {
    let cluster = Cluster::plan(1, 1, 1).start_all();
    let host = &cluster.hosts[&0];
    for (action, rate) in [("clock", 0.01), ("slow", 0.001)] {
        cluster.advances(0);
        let fault = serde_json::json!({ "at": "0s", "action": action, "target": "node:0", "rate": rate, "for": "1s" });
        let order = serde_json::from_value(serde_json::json!({ "fault": fault })).unwrap();
        assert_eq!(host.block_on(host.handle().strike(order)).unwrap(), Ok(vec![NodeId(0)]));
        let (struck, faults) =
            (cluster.height(0), || host.block_on(host.handle().concerns()).unwrap().faults);
        let mut during = struck;
        wait_until("the fault's end", || {
            let (height, is_over) = (cluster.height(0), faults().is_empty());
            during = if is_over { during } else { height };
            is_over
        });
        assert!(during <= struck + 3, "{action}: from {struck} to {during}");
    }
    cluster.advances(0);
}
