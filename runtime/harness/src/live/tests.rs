use std::time::{Duration, Instant};

use bytes::Bytes;
use spchain_actors::Admission;
use spchain_proto::{HostId, Params, Scheme, Transfer};
use spchain_runtime_core::live::{Bundle, BundleNode};
use spchain_runtime_core::testnet::{Accounts, Seeds, Testnet, test_account};

use super::LiveHost;
use crate::byzantine::Behaviour;

#[track_caller]
fn wait_until(what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn silent_nodes_are_counted_and_get_no_transfers() {
    let (seeds, scheme) = (Seeds::from_number(7), Scheme::Real);
    let params = Params { epoch_blocks: 0, ..Params::default() };
    let testnet = Testnet { seeds, scheme, nodes: 5, shards: 1, hosts: 1, params };
    let accounts = Accounts::synthetic(seeds, scheme, 1, 2);
    let genesis = testnet.genesis(&accounts, |_| "127.0.0.1:0".to_owned()).unwrap();
    let nodes = genesis.shards[0].iter().enumerate().map(|(place, member)| BundleNode {
        id: member.id,
        seed: seeds.node(member.id),
        byzantine: (place < 2).then_some(Behaviour::Silent),
    });
    let bundle = Bundle::new(HostId(0), seeds.host(HostId(0)), nodes.collect(), "token".to_owned());
    let (chain, folder) = (genesis.chain_id(), tempfile::tempdir().unwrap());
    let host = LiveHost::start(bundle, genesis, folder.path()).unwrap();

    wait_until("the start", || host.handle().status().ready);
    let [from, to] = [0, 1].map(|index| test_account(seeds, scheme, 1, index));
    for nonce in 0..5 {
        let transfer = Transfer::sign(&from, chain, to.address(), 5, nonce, Bytes::new());
        let answers = host.block_on(host.handle().submit(vec![transfer])).unwrap();
        assert_eq!(answers, [Admission::Accepted]);
    }
    wait_until("all five", || host.handle().status().counters.transfers_credited == 5);
    assert_eq!(host.handle().status().counters.byzantine_acts, 2);
}
