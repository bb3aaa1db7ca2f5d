use super::*;

#[test]
fn public_key_matches_rfc_8032() {
    let seed =
        hex::decode("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60").unwrap();
    let key = public_key(&seed.try_into().unwrap());
    assert_eq!(
        hex::encode(key),
        "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mesh_has_one_connection_per_pair() {
    let mut hosts = configs::<6>().map(Host::start);
    for host in &mut hosts {
        for other in (0..6).filter(|other| *other != host.id) {
            until("it is connected", || host.network.is_connected(other)).await;
            assert!(host.network.send(other, Lane::Block, filled(host.id as u8, 10)));
        }
    }
    for host in &mut hosts {
        for _ in 0..5 {
            let (_, from, frame) = host.next().await;
            assert_eq!(frame, filled(from as u8, 10));
        }
        assert_eq!(host.network.counters().connections_made, 5);
    }
}

#[tokio::test]
async fn a_restarted_peer_replaces_its_stale_connection_from_a_new_address() {
    for victim in [0, 1] {
        let [first, second] = configs();
        let (doomed, survivor) = if victim == 0 { (first, second) } else { (second, first) };
        let (runtime, peers) = (own_runtime(), doomed.peers.clone());
        let doomed = Host::start_on(doomed, runtime.handle());
        let mut survivor = Host::start(survivor);
        doomed.reaches(&mut survivor).await;
        kill(runtime).await;

        let mut reborn = Host::start(config(victim, socket(), peers));
        until("the new connection is in use", || {
            // The stale one is replaced, not waited out.
            assert!(survivor.network.is_connected(victim));
            survivor.state_of(victim)
                == PeerState::Connected { remote: reborn.network.local_address() }
        })
        .await;
        survivor.reaches(&mut reborn).await;
        reborn.reaches(&mut survivor).await;
    }
}

#[tokio::test]
async fn a_dead_peer_is_noticed_and_gets_no_stale_frames_on_its_return() {
    let [a, b] = configs();
    let (runtime, peers) = (own_runtime(), b.peers.clone());
    let (mut a, b) = (Host::start(a), Host::start_on(b, runtime.handle()));
    b.reaches(&mut a).await;
    kill(runtime).await;
    until("it is unreachable", || matches!(a.state_of(1), PeerState::Unreachable { .. })).await;

    assert!(a.network.send(1, Lane::Control, "stale".into()));
    assert!(a.network.send(1, Lane::Bulk, filled(0, 1 << 20)));
    assert_eq!(a.network.backlog(Lane::Bulk), Backlog::default());
    until("the frames expire", || a.network.peer_status()[0].queued_bytes == [0; 3]).await;
    assert_eq!(a.counters(Lane::Control).dropped_peer_down, 1);
    a.reaches(&mut Host::start(config(1, socket(), peers))).await;
}

#[tokio::test]
async fn a_starved_peer_keeps_its_connection() {
    let [a, b] = configs();
    let runtime = own_runtime();
    let (a, mut b) = (Host::start(a), Host::start_on(b, runtime.handle()));
    a.reaches(&mut b).await;
    runtime.spawn(async { std::thread::sleep(Duration::from_secs(3)) }).await.unwrap();
    a.reaches(&mut b).await;
    assert_eq!(a.network.counters().connections_made, 1);
    kill(runtime).await;
}

/// Only the first host can dial, and it knows the second as `name`.
async fn reaches_by(name: &str, listen: &str) {
    let bind = || {
        UdpSocket::bind(listen).unwrap_or_else(|error| panic!("this test needs {listen}: {error}"))
    };
    let mut b = Host::start(config(1, bind(), vec![peer(0, "no port")]));
    let address = format!("{name}:{}", b.network.local_address().port());
    Host::start(config(0, bind(), vec![peer(1, address)])).reaches(&mut b).await;
}

#[tokio::test]
async fn a_peer_is_reached_by_its_name() {
    reaches_by("localhost", "127.0.0.1:0").await;
}

/// On a machine whose loopback has no IPv6, leave it out with `--skip over_ipv6`.
#[tokio::test]
async fn a_peer_is_reached_over_ipv6() {
    reaches_by("[::1]", "[::1]:0").await;
}

#[tokio::test]
async fn a_peer_is_found_at_a_changed_address() {
    let (nobody, mut b) = (socket(), Host::start(config(1, socket(), vec![peer(0, "no port")])));
    let a = Host::start(config(0, socket(), vec![peer(1, nobody.local_addr().unwrap())]));
    until("it is unreachable", || matches!(a.state_of(1), PeerState::Unreachable { .. })).await;
    let said = a.network.peer_status()[0].to_string();
    assert!(said.contains(&format!("no answer from {}", nobody.local_addr().unwrap())), "{said}");
    assert!(b.state_of(0).to_string().contains("cannot resolve no port"));
    a.network.set_peers(vec![b.as_peer()]);
    a.reaches(&mut b).await;
}

#[tokio::test]
async fn peers_are_admitted_and_removed_at_run_time() {
    let [mut a, mut b] = connected().await;
    let newcomer = Host::start(config(2, socket(), vec![a.as_peer()]));
    let refused = || matches!(newcomer.state_of(0), PeerState::Refused { by_peer: true, .. });
    until("the newcomer is refused", refused).await;

    a.network.set_peers(vec![b.as_peer(), newcomer.as_peer()]);
    newcomer.reaches(&mut a).await;
    a.network.set_peers(vec![b.as_peer()]);
    until("the newcomer is refused again", refused).await;
    assert!(!a.network.send(2, Lane::Bulk, "gone".into()));
    a.reaches(&mut b).await;
    assert_eq!(b.network.counters().connections_made, 1);
}

#[tokio::test]
async fn stopping_tells_the_peer_and_ends_the_channels() {
    let [Host { network, mut inbound, .. }, b] = connected().await;
    let address = network.local_address();
    let heard = until("the peer hears of it", || !b.network.is_connected(0));
    let heard = async {
        heard.await;
        b.state_of(0).to_string()
    };
    let ((), state) = tokio::join!(network.close(), heard);
    assert!(state.contains("the host is stopping"), "{state}");
    drop(network);
    assert_eq!(tokio::time::timeout(PATIENCE, inbound.recv()).await, Ok(None));
    drop(b);
    until("the port is free", || UdpSocket::bind(address).is_ok()).await;
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let taken = socket();
    let address = taken.local_addr().unwrap();
    let config = NetConfig { listen: Listen::Address(address), ..config(0, socket(), Vec::new()) };
    let error = Network::start(config, &Handle::current()).err().unwrap().to_string();
    assert!(error.contains(&address.to_string()), "{error}");
}

#[tokio::test]
async fn crossed_dials_leave_one_connection_and_lose_no_frame() {
    let [mut a, mut b] = configs().map(Host::start);
    let dial = async |host: &Host, other: u32| {
        let shared = &host.network.0.shared;
        let peer = shared.peers()[&other].clone();
        assert!(host.network.send(other, Lane::Block, "early".into()));
        handshake::dial(shared, &peer, &peer.address()).await
    };
    assert_eq!(tokio::join!(dial(&a, 1), dial(&b, 0)), (Ok(()), Ok(())));
    for host in [&mut a, &mut b] {
        assert_eq!(host.next().await.2, "early");
        assert_eq!(host.network.counters().connections_made, 1);
    }
}

#[test]
fn one_host_of_each_pair_leads_and_the_work_is_shared() {
    for host in 0..41 {
        let peers = || (0..41).filter(|peer| *peer != host);
        assert!(peers().all(|peer| turns::leads(host, peer) != turns::leads(peer, host)));
        assert_eq!(peers().filter(|peer| turns::leads(host, *peer)).count(), 20);
    }
}

#[tokio::test]
async fn connected_peers_hold_no_turn_to_dial() {
    let hosts = connected::<12>().await;
    // Host 0 does not lead for an odd id, so this dial queues behind those of its six other odd peers.
    let mut newcomer = Host::start(config(13, socket(), vec![peer(0, "no port")]));
    hosts[0].network.set_peers(hosts.iter().chain([&newcomer]).map(Host::as_peer).collect());
    hosts[0].reaches(&mut newcomer).await;
}
