//! What one client does leaves room for probes, for the load and for other clients.

use std::io::Write;
use std::net::TcpStream;

use spchain_proto::Address;

use crate::api::{Wallet, statuses};
use crate::harness::{Scratch, number, wait_until};
use crate::http::{Host, hosts};

fn connect_and_say(host: &Host, text: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(host.base.trim_start_matches("http://")).unwrap();
    socket.write_all(text).unwrap();
    socket
}

#[test]
fn probes_and_the_load_get_past_idle_connections_open_streams_and_unfinished_bodies() {
    let scratch = Scratch::new();
    let cluster = scratch.start("--nodes 1 --rate 50 --duration forever");
    let (host, wallet) = (&hosts(&scratch)[0], Wallet::open(&scratch, 0));
    let post = "POST /v1/transfers HTTP/1.1\r\nhost: test\r\ncontent-type: application/json\r\n";
    let bodies = [
        format!("{post}transfer-encoding: chunked\r\n\r\n1\r\n[\r\n"),
        format!("{post}content-length: 8000000\r\n\r\n{}", " ".repeat(7_999_999)),
    ];
    let mut held = Vec::new();
    for (count, text) in [
        (70, "GET /v1/stream?from=0 HTTP/1.1\r\nhost: test\r\n\r\n"),
        (400, ""),
        (8, &bodies[0]),
        (5, &bodies[1]),
    ] {
        held.extend((0..count).map(|_| connect_and_say(host, text.as_bytes())));
    }
    for path in ["/healthz", "/readyz", "/metrics"] {
        wait_until(path, || Host::at(&host.base).get(path).status == 200);
    }
    let transfer = wallet.pay(Address::ZERO, 1, 0);
    assert_eq!(statuses(&Host::at(&host.base), &[transfer]), ["accepted"]);
    assert!(number(&cluster.interrupt().passed(), "transfers.completed") > 0);
}
