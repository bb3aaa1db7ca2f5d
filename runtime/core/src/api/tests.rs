//! The document, the decoders and the bounds on connections. `integration/` tests the routes live.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::body::{Body, Bytes};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;
use spchain_proto::{AccountKey, Address, Hash, Height, Params, Scheme, ShardId, Transfer, wire};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::server::Bounds;
use super::shares::{Caller, Shares};
use super::*;
use crate::store::sample::SampleChain;

const PATIENCE: Duration = Duration::from_secs(60);
const BRIEF: Duration = Duration::from_millis(200);

#[test]
fn each_name_in_the_document_leads_to_one_thing() {
    let mut by_name = BTreeMap::new();
    for (name, schema) in routes::routes().into_iter().flat_map(|route| route.0) {
        let first = by_name.entry(name.clone()).or_insert_with(|| schema.clone());
        assert!(*first == schema, "two types are called {name}");
    }
    let (document, mut links) = (openapi::document(), 0);
    for rest in document.to_string().split(r##""$ref":"#"##).skip(1) {
        let link = rest.split('"').next().unwrap();
        assert!(document.pointer(link).is_some_and(Value::is_object), "{link} leads nowhere");
        links += 1;
    }
    assert!(links > by_name.len());
}

fn transfer(payload_bytes: usize) -> Transfer {
    let key = AccountKey::from_seed(Scheme::Real, &[1; 32]);
    Transfer::sign(
        &key,
        Hash::ZERO,
        Address::ZERO,
        u128::MAX,
        u64::MAX,
        vec![0; payload_bytes].into(),
    )
}

#[test]
fn the_fullest_submissions_fit_the_body_limit() {
    let largest = vec![transfer(Transfer::MAX_PAYLOAD_BYTES); MAX_TRANSFERS];
    assert!(wire::encoded_len(&largest) <= limits::SUBMISSION_BYTES);
    let json = serde_json::to_vec(&transfer(512)).unwrap();
    assert!((json.len() + 1) * MAX_TRANSFERS < limits::SUBMISSION_BYTES);
    assert_eq!(submit::decode(JSON, &json).unwrap(), [transfer(512)]);
}

#[test]
fn an_account_is_proved_from_the_first_block_of_format_3() {
    for version in [1, 2, 258] {
        let mut chain = SampleChain::in_format(version, Scheme::StandIn, Params::default());
        let funded = *chain.verifier.genesis().accounts_of(ShardId(1)).last().unwrap();
        let prove = |chain: &SampleChain| balance::prove(&chain.ledgers[1], funded.address);
        for why in ["is at its genesis", "format 1 or 2"] {
            let error = prove(&chain).unwrap_err();
            assert_eq!(error.code, ErrorCode::Unavailable);
            assert!(error.message.contains(why), "{}", error.message);
            chain.grow(1);
        }
        chain.is_upgraded = true;
        chain.grow(1);
        let BalanceProof { block, inclusion } = prove(&chain).unwrap();
        let proven = inclusion.account(funded.address, block.header.accounts_root().unwrap());
        assert_eq!(proven, Some(chain.state(ShardId(1)).account(&funded.address)));
    }
}

#[test]
fn a_stream_starts_where_its_query_says() {
    let starts: Vec<_> = stream::parse_starts("3,0:7").unwrap().into_iter().collect();
    assert_eq!(starts, [(ShardId(0), Some(Height(7))), (ShardId(3), None)]);
}

#[test]
fn a_message_that_quotes_its_input_is_cut_short() {
    let body = format!(r#"{{"{}": 1}}"#, "é".repeat(100_000));
    assert!(submit::decode(JSON, body.as_bytes()).unwrap_err().message.len() < 4096);
}

#[test]
fn only_counters_are_renamed_for_the_older_metrics_format() {
    let modern =
        "# HELP a A.\n# TYPE a counter\na_total 1\n# HELP a_b B.\n# TYPE a_b gauge\na_b 2\n# EOF\n";
    let older = "# HELP a_total A.\n# TYPE a_total counter\na_total 1\n# HELP a_b B.\n# TYPE a_b gauge\na_b 2\n";
    assert_eq!(metrics::classic(modern), older);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_submission_decodes_or_is_malformed(place: usize, byte: u8, cut: usize) {
        let transfers = [transfer(3), transfer(0)];
        let bodies = [(POSTCARD, wire::encode(&transfers[..])), (JSON, serde_json::to_vec(&transfers).unwrap())];
        for (format, mut body) in bodies {
            let length = body.len();
            prop_assert!(submit::decode(format, &body[..cut % length]).is_err());
            body[place % length] = byte;
            let code = submit::decode(format, &body).err().map(|error| error.code);
            prop_assert!(matches!(code, None | Some(ErrorCode::Malformed)));
        }
    }

    #[test]
    fn any_stream_query_parses_or_is_malformed(text in "[0-9:,é+-]{0,30}") {
        match stream::parse_starts(&text) {
            Ok(starts) => prop_assert_eq!(starts.len(), text.split(',').count()),
            Err(error) => prop_assert_eq!(error.code, ErrorCode::Malformed),
        }
    }
}

/// A server with room for two connections, whose routes `/flood` and `/drip` never end.
async fn narrow_server(head_time: Duration, write_time: Duration) -> std::net::SocketAddr {
    let chunk = || Ok::<_, io::Error>(Bytes::from_static(&[0; 1 << 16]));
    let flood = move || async move { Body::from_stream(futures_util::stream::repeat_with(chunk)) };
    let router = axum::Router::new().route("/flood", axum::routing::get(flood));
    let drop = |()| async { Some((Ok::<_, io::Error>("*"), tokio::time::sleep(BRIEF / 20).await)) };
    let drip = move || async move { Body::from_stream(futures_util::stream::unfold((), drop)) };
    let router = router.route("/drip", axum::routing::get(drip));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let bounds = Bounds { connections: 2, head_time, write_time };
    tokio::spawn(server::run(listener, router, bounds, std::future::pending()));
    address
}

async fn connect_and_say(address: std::net::SocketAddr, text: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(text.as_bytes()).await.unwrap();
    socket
}

const WHOLE_REQUEST: &str = "GET /flood HTTP/1.1\r\nhost: test\r\n\r\n";

async fn is_closed(socket: &mut TcpStream) -> bool {
    timeout(PATIENCE, tokio::io::copy(socket, &mut tokio::io::sink())).await.is_ok()
}

#[tokio::test]
async fn a_connection_past_the_bound_takes_the_place_of_an_idle_one_and_not_of_a_stream() {
    let address = narrow_server(PATIENCE * 2, PATIENCE * 2).await;
    let mut stream = connect_and_say(address, "GET /drip HTTP/1.1\r\nhost: test\r\n\r\n").await;
    while stream.read_u8().await.unwrap() != b'*' {}
    let mut idle = connect_and_say(address, "").await;
    let mut probe = connect_and_say(address, WHOLE_REQUEST).await;
    timeout(PATIENCE, probe.read_u8()).await.unwrap().unwrap();
    assert!(is_closed(&mut idle).await);
    stream.read_exact(&mut [0; 100]).await.unwrap();
}

#[tokio::test]
async fn a_client_that_stops_writing_or_reading_is_cut_off() {
    let long = PATIENCE * 2;
    for (text, head_time, write_time) in [("GET /flo", BRIEF, long), (WHOLE_REQUEST, long, BRIEF)] {
        let mut stalled = connect_and_say(narrow_server(head_time, write_time).await, text).await;
        // Unlike a read, a write tells of the end and takes nothing.
        let refused = async {
            while stalled.write_u8(b'o').await.is_ok() {
                tokio::time::sleep(BRIEF / 4).await;
            }
        };
        timeout(PATIENCE, refused).await.unwrap();
    }
}

#[test]
fn a_client_gets_half_of_what_is_shared_and_the_operator_a_half_of_its_own() {
    let shares = Shares::new(4);
    let take = |caller, amount| {
        Some(shares.none(caller)).and_then(|mut it| it.grow_to(amount).then_some(it))
    };
    let [one, same, two, three] = ["10.0.0.1", "::ffff:10.0.0.1", "fd00::1", "fd01::1"]
        .map(|it| Caller::at(it.parse().unwrap()));
    let first = take(one, 2).unwrap();
    assert!(take(same, 1).is_none());
    let _second = take(two, 2).unwrap();
    assert!(take(three, 1).is_none() && take(Caller::Operator, 3).is_none());
    let _operators = take(Caller::Operator, 2).unwrap();
    drop(first);
    assert!(take(three, 2).is_some());
}

#[test]
fn connections_leave_a_process_the_files_that_it_needs() {
    assert_eq!(FileLimit(256).host_connections(2), 202);
    assert_eq!(FileLimit(FileLimit::needed_by_host(16)).host_connections(16), 48);
    assert_eq!(FileLimit(256).page_connections(), 32);
    for files in 1..5000 {
        let limit = FileLimit::needed_beside_pages(files);
        assert!(limit - FileLimit(limit).page_connections() as u64 >= files, "{files}");
    }
    let ample = FileLimit(u64::MAX);
    assert_eq!([ample.host_connections(1024), ample.page_connections()], [limits::CONNECTIONS; 2]);
}
