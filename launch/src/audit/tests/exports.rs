//! `cluster export`, on the same stores.

use serde_json::{Value, json};
use spchain_proto::{Hash, Header, wire};

use super::*;
use crate::export::{Subject, export};

fn lines(run: &Run, what: Subject) -> Vec<Value> {
    let mut lines = Vec::new();
    let mut keep = |line| {
        lines.push(line);
        Ok(())
    };
    export(run.dir(), what, &mut keep).unwrap();
    lines
}

#[test]
fn accounts_are_those_after_the_last_block_though_the_ledgers_are_gone() {
    let mut run = Run::new();
    run.grow(7);
    let labelled = run.chain.verifier.genesis().accounts[0].address;
    fs::write(run.dir().join("labels.csv"), format!("address,label\n{labelled},0xab\n")).unwrap();
    let expected = SampleChain::SHARDS.into_iter().flat_map(|shard| {
        let genesis = run.chain.verifier.genesis_ledger(shard);
        run.chain.state(shard).accounts().map(move |(address, account)| {
            json!({
                "address": address.to_string(),
                "label": (address == labelled).then_some("0xab"),
                "shard": shard.0,
                "genesis": genesis.state().account(&address).balance.to_string(),
                "balance": account.balance.to_string(),
                "nonce": account.nonce,
            })
        })
    });
    let expected: Vec<_> = expected.collect();
    assert_eq!(lines(&run, Subject::Accounts), expected);
    (0..2).for_each(|host| fs::remove_dir_all(run.store_path(host).join("ledger")).unwrap());
    assert_eq!(lines(&run, Subject::Accounts), expected);
}

#[test]
fn blocks_name_their_signers_among_the_members_of_their_epoch() {
    let mut run = Run::new();
    let finals = run.grow(7);
    let (blocks, epochs) = (lines(&run, Subject::Blocks), lines(&run, Subject::Epochs));
    assert_eq!((blocks.len(), epochs.len()), (14, 2));
    assert_ne!(epochs[0]["members"], epochs[1]["members"]);
    assert_eq!(epochs[1]["randomness"], json!(run.chain.tables.latest().randomness));
    for done in finals {
        let (header, certificate) = (&done.head.header, &done.head.certificate);
        let line = &blocks[header.shard.index() * 7 + header.height.0 as usize - 1];
        let bytes = hex::decode(line["header"].as_str().unwrap()).unwrap();
        assert_eq!(wire::decode::<Header>(&bytes).unwrap(), *header);
        assert_eq!(line["hash"], json!(Hash::of_bytes("header", &[&bytes])));
        assert_eq!(line["message"], json!(certificate.statement.message(header.chain)));
        let epoch = &epochs[header.epoch.0 as usize];
        let members = epoch["members"][header.shard.index()].as_array().unwrap();
        assert_eq!(line["signers"].as_array().unwrap()[..], members[..2]);
        assert_eq!(
            epoch["public_keys"][header.leader.to_string()],
            json!(run.chain.key(header.leader).public())
        );
    }
}
