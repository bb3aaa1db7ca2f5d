use super::super::handshake::Greeting;
use super::*;

async fn refusal(host: &Host, peer: u32) -> Refusal {
    let mut found = None;
    until("there is a refusal", || {
        if let PeerState::Refused { refusal, .. } = host.state_of(peer) {
            found = Some(refusal);
        }
        found.is_some()
    })
    .await;
    found.unwrap()
}

/// A bare endpoint with the key of host 1, for sending what a real host never would.
async fn bare_connection(to: &Host) -> (quinn::Endpoint, quinn::Connection) {
    let endpoint = tls::endpoint(&seed(1), Listen::Socket(socket()), 2).unwrap();
    let connection =
        endpoint.connect(to.network.local_address(), tls::PROTOCOL).unwrap().await.unwrap();
    (endpoint, connection)
}

fn lone_host() -> Host {
    Host::start(config(0, socket(), vec![peer(1, "no port")]))
}

#[tokio::test]
async fn another_version_is_named_on_both_sides() {
    let [a, b] = configs();
    let (a, b) = (Host::start(a), Host::start(NetConfig { wire_version: 9, ..b }));
    for refusal in [refusal(&a, 1).await, refusal(&b, 0).await] {
        assert_eq!(refusal.kind, RefusalKind::OtherVersion);
        assert!(refusal.reason.contains('9') && refusal.reason.contains('1'), "{}", refusal.reason);
        assert!(refusal.reason.contains("stop all hosts"), "{}", refusal.reason);
    }
}

#[tokio::test]
async fn another_genesis_is_named_on_both_sides_whatever_its_key() {
    for seed in [seed(1), seed(77)] {
        let [a, b] = configs();
        let (a, b) = (Host::start(a), Host::start(NetConfig { chain_id: [0xab; 32], seed, ..b }));
        for refusal in [refusal(&a, 1).await, refusal(&b, 0).await] {
            assert_eq!(refusal.kind, RefusalKind::OtherChain);
            assert!(
                refusal.reason.contains("host 1 has") && refusal.reason.contains("abababab"),
                "{}",
                refusal.reason
            );
        }
    }
}

#[tokio::test]
async fn a_wrong_key_is_refused_in_both_directions() {
    let [a, b] = configs();
    let (mut a, mut impostor) = (Host::start(a), Host::start(NetConfig { seed: seed(77), ..b }));
    impostor.network.send(0, Lane::Control, "forged".into());
    a.network.send(1, Lane::Control, "private".into());
    assert_eq!(refusal(&impostor, 0).await.kind, RefusalKind::Stranger);
    let expected = PeerState::WrongKey { key: public_key(&seed(77)), host: None };
    until("the key is named", || a.state_of(1) == expected).await;
    assert_eq!((a.inbound.control.try_recv(), impostor.inbound.control.try_recv()), (None, None));
    assert_eq!(a.network.counters().connections_made, 0);
}

#[tokio::test]
async fn an_address_that_leads_to_another_host_disturbs_no_connection() {
    let [a, mut b] = connected().await;
    a.network.set_peers(vec![b.as_peer(), peer(2, b.network.local_address())]);
    let expected = PeerState::WrongKey { key: public_key(&seed(1)), host: Some(1) };
    until("the other host is named", || a.state_of(2) == expected).await;
    a.reaches(&mut b).await;
    assert_eq!(b.network.counters().connections_made, 1);
}

#[tokio::test]
async fn a_second_process_of_a_host_is_refused_until_the_first_has_gone() {
    for copied in [0, 1] {
        let mut hosts = Vec::from(connected::<2>().await);
        let (first, mut other) = (hosts.remove(copied), hosts.remove(0));
        let copy = Host::start(config(first.id, socket(), vec![other.as_peer()]));
        let refusal = refusal(&copy, other.id).await;
        assert!(refusal.reason.contains("runs twice"), "{}", refusal.reason);
        assert_eq!(other.network.duplicates(), [(copy.id, copy.network.local_address())].into());
        first.reaches(&mut other).await;
        assert_eq!(other.network.counters().connections_made, 1);

        first.network.close().await;
        copy.reaches(&mut other).await;
    }
}

#[tokio::test]
async fn the_self_probe_finds_a_wrong_advertised_address() {
    let [a, b] = connected().await;
    let (twin, nobody) = (Host::start(config(0, socket(), Vec::new())), socket());
    let probe =
        async |address: std::net::SocketAddr| a.network.probe_self(&address.to_string()).await;
    assert_eq!(probe(a.network.local_address()).await, Ok(()));
    assert!(matches!(
        probe(b.network.local_address()).await,
        Err(PeerState::WrongKey { host: Some(1), .. })
    ));
    assert!(
        probe(twin.network.local_address())
            .await
            .unwrap_err()
            .to_string()
            .contains("another process")
    );
    assert!(matches!(
        probe(nobody.local_addr().unwrap()).await,
        Err(PeerState::Unreachable { .. })
    ));
}

#[tokio::test]
async fn a_first_message_that_is_no_hello_is_refused() {
    let host = lone_host();
    let (_endpoint, connection) = bare_connection(&host).await;
    let mut greeting = Greeting::open(&connection).await.unwrap();
    greeting.write(b"GET / HTTP/1.1").await.unwrap();
    let answer = greeting.read().await.unwrap_err().to_string();
    assert!(answer.contains("not an SP-Chain hello"), "{answer}");
}

#[tokio::test]
async fn a_lane_that_breaks_the_format_ends_the_connection_with_the_reason() {
    let cases: [(&[&[u8]], &str); 3] = [
        (&[&[0, 0, 0x40, 0, 1]], "4194305 bytes is over the limit of 4194304"),
        (&[&[3]], "there is no lane 3"),
        (&[&[2], &[2]], "the bulk lane was opened twice"),
    ];
    for (contents, reason) in cases {
        let host = lone_host();
        let (_endpoint, connection) = bare_connection(&host).await;
        let mut greeting = Greeting::open(&connection).await.unwrap();
        let hello = Hello { wire_version: 1, chain_id: [7; 32], from: 1, to: 0, incarnation: 0 };
        greeting.write(&hello.encode()).await.unwrap();
        greeting.read().await.unwrap();
        for _card in 0..2 {
            greeting.write(&Card::default()).await.unwrap();
        }
        let mut streams = Vec::new();
        for bytes in contents {
            streams.push(connection.open_uni().await.unwrap());
            streams.last_mut().unwrap().write_all(bytes).await.unwrap();
        }
        let refusal = Refusal::received(&connection.closed().await).unwrap();
        assert!(refusal.reason.contains(reason), "{}", refusal.reason);
        assert_eq!(host.network.counters().connections_refused, 1);
    }
}

#[tokio::test]
async fn silent_handshakes_are_bounded_and_do_not_keep_peers_apart() {
    let host = lone_host();
    let endpoint = tls::endpoint(&seed(50), Listen::Socket(socket()), 2).unwrap();
    let (mut held, start) = (Vec::new(), Instant::now());
    while host.network.counters().handshakes_turned_away == 0 {
        assert!(start.elapsed() < PATIENCE, "{} silent connections were all let in", held.len());
        let dials =
            (0..32).map(|_| endpoint.connect(host.network.local_address(), tls::PROTOCOL).unwrap());
        held.extend(futures_util::future::join_all(dials).await.into_iter().flatten());
    }
    assert!(held.len() >= limits::PENDING_HANDSHAKES);

    let mut b = Host::start(config(1, socket(), vec![host.as_peer()]));
    host.network.set_peers(vec![b.as_peer()]);
    host.reaches(&mut b).await;
    until("the silent ones are closed", || {
        held.iter().all(|connection| connection.close_reason().is_some())
    })
    .await;
}

#[tokio::test]
async fn each_side_logs_a_repeated_refusal_once() {
    let log = tempfile::NamedTempFile::new().unwrap();
    // This runtime has one thread, so the subscriber sees these two hosts and no others.
    let subscriber =
        tracing_subscriber::fmt().with_writer(std::sync::Arc::new(log.reopen().unwrap())).finish();
    // With only one subscriber alive, tracing lets a thread that has none switch a call site off for all.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let _guard = tracing::subscriber::set_default(subscriber);
    let (start, host) = (Instant::now(), Host::start(config(0, socket(), Vec::new())));
    let stranger = Host::start(config(5, socket(), vec![host.as_peer()]));
    until("it was refused three times", || host.network.counters().connections_refused >= 3).await;
    let (reason, text) =
        (refusal(&stranger, 0).await.reason, std::fs::read_to_string(log.path()).unwrap());
    let allowed = 1 + (start.elapsed().as_secs() / limits::LOG_INTERVAL.as_secs()) as usize;
    for event in ["peer_refused", "refused_by_peer"] {
        let lines =
            text.lines().filter(|line| line.contains(event) && line.contains(&reason)).count();
        assert!((1..=allowed).contains(&lines), "{text}");
    }
}
