use std::collections::BTreeSet;

use spchain_proto::{Address, ShardId};

use super::*;

fn testnet(seed: u64, scheme: Scheme) -> Testnet {
    let (seeds, params) = (Seeds::from_number(seed), Params::default());
    Testnet { seeds, scheme, nodes: 7, shards: 3, hosts: 2, params }
}

fn synthetic(net: &Testnet) -> Result<Genesis, String> {
    let accounts = Accounts::synthetic(net.seeds, net.scheme, net.shards, 10);
    net.genesis(&accounts, |host| format!("127.0.0.1:{}", 9000 + host.0))
}

#[test]
fn hosts_get_equal_shares_and_less_than_half_of_a_shard_where_sizes_allow() {
    let shapes = (1..=24).flat_map(|nodes| (1..=nodes).map(move |shards| (nodes, shards)));
    let small =
        shapes.flat_map(|(nodes, shards)| (1..=nodes).map(move |hosts| (nodes, shards, hosts)));
    for (nodes, shards, hosts) in small.chain([(4000, 16, 3), (10_000, 40, 7)]) {
        let dealt = deal(nodes, shards, hosts);
        assert!(dealt.concat().iter().map(|(node, _)| node.0).eq(0..nodes));
        for members in dealt.iter().chain([&dealt.concat()]) {
            let share = |host| members.iter().filter(|member| member.1 == HostId(host)).count();
            let shares: Vec<_> = (0..hosts).map(share).collect();
            let (least, most) = (shares.iter().min().unwrap(), shares.iter().max().unwrap());
            assert!(most - least <= 1, "{nodes} nodes, {shards} shards, {hosts} hosts");
            assert_eq!(*most, members.len().div_ceil(hosts as usize), "no deal gives a host less");
        }
    }
    assert!(deal(20, 4, 20).concat().iter().all(|(node, host)| node.0 == host.0));
}

#[test]
fn the_seed_alone_fixes_the_genesis_and_its_keys() {
    for scheme in [Scheme::Real, Scheme::StandIn] {
        let net = testnet(1, scheme);
        let genesis = synthetic(&net).unwrap();
        assert_eq!(genesis, synthetic(&net).unwrap());
        assert_ne!(genesis.chain_id(), synthetic(&testnet(2, scheme)).unwrap().chain_id());
        let member = &genesis.shards[2][1];
        assert_eq!(member.key, NodeKey::from_seed(scheme, &net.seeds.node(member.id)).public());
        assert_eq!(genesis.hosts[1].key.0, net::public_key(&net.seeds.host(HostId(1))));
    }
}

#[test]
fn more_shards_or_hosts_than_nodes_are_refused() {
    let net = testnet(1, Scheme::StandIn);
    let error = |net| synthetic(&net).unwrap_err();
    assert_eq!(error(Testnet { shards: 8, ..net.clone() }), "7 nodes cannot fill 8 shards");
    assert_eq!(error(Testnet { hosts: 8, ..net.clone() }), "7 nodes cannot fill 8 hosts");
    assert_eq!(error(Testnet { shards: 0, ..net }), "7 nodes cannot fill 0 shards");
}

#[test]
fn synthetic_accounts_are_even_over_shards_and_apart_from_the_funded_test_accounts() {
    let net = testnet(1, Scheme::StandIn);
    let accounts = Accounts::synthetic(net.seeds, net.scheme, 3, 10);
    assert!(accounts.addresses().map(|one| one.shard(3).0).eq([0, 1, 2].repeat(4)));
    let (own, genesis): (BTreeSet<_>, _) =
        (accounts.addresses().collect(), synthetic(&net).unwrap());
    for index in 0..TEST_ACCOUNTS {
        let address = test_account(net.seeds, net.scheme, 3, index).address();
        assert_eq!(address.shard(3), ShardId(index % 3));
        assert!(!own.contains(&address));
        assert!(genesis.accounts.iter().any(|one| one.address == address && one.balance > 0));
    }
}

#[test]
fn a_stand_in_lives_in_its_label_s_shard_and_holds_what_it_sends() {
    let net = testnet(1, Scheme::Real);
    let mut sent: Vec<_> = (1..=20).map(|byte| ([byte; 20], u128::from(byte))).collect();
    sent.push(([0xab; 20], u128::MAX - 210));
    let accounts = Accounts::for_trace(net.seeds, net.scheme, 3, &sent);
    let genesis = net.genesis(&accounts, |_| String::new()).unwrap();
    assert_eq!(genesis.supply(), Some(u128::MAX), "the test accounts give way");
    for (index, ((address, label), (wanted, sum))) in accounts.labels().zip(sent).enumerate() {
        assert_eq!((label, address.shard(3)), (wanted, Address(wanted).shard(3)));
        assert_eq!(accounts.key(index).address(), address);
        assert_eq!(genesis.accounts[index].balance, sum);
    }
    let last = format!("{},0x{}\n", accounts.address(20), "ab".repeat(20));
    assert!(accounts.labels_csv().ends_with(&last));
}
