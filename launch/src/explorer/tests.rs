use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use spchain_actors::{Store, Write};
use spchain_proto::{
    Account, Address, Epoch, Hash, Header, Height, NodeId, Scheme, ShardId, Signature,
};
use spchain_runtime::store::sample::SampleChain;
use spchain_runtime::store::{DiskStore, StoreConfig};

use super::Explorer;
use super::index::{Index, Reached};
use super::query::Query;
use super::recent::Recent;
use super::source::{Assignment, Debit, Place, Sheet, Source};

/// Two shards. Each block has 100 transfers, sends a batch, and credits the other's from two heights before.
struct Pruning {
    kept: std::ops::RangeInclusive<u64>,
}

fn id(height: u64, number: u64) -> Hash {
    Hash::of("test", &(height, number))
}

impl Source for Pruning {
    fn mode(&self) -> &'static str {
        "live"
    }

    fn shards(&self) -> u32 {
        2
    }

    fn height(&mut self, _: ShardId) -> Result<Height> {
        Ok(Height(*self.kept.end()))
    }

    fn block(&mut self, (shard, height): Place) -> Result<Option<Arc<Sheet>>> {
        let zero = Hash::ZERO;
        let header = Header {
            chain: zero,
            parent: zero,
            receipts_root: zero,
            body_hash: zero,
            version: 2,
            shard,
            epoch: Epoch(0),
            height,
            slot: Default::default(),
            leader: NodeId(0),
            seed: Signature::ZERO,
            epoch_start: Height(1),
            sent: vec![height.0; 2],
            sent_before_epoch: vec![0; 2],
            credited: vec![height.0.saturating_sub(2); 2],
            recorded: Vec::new(),
            state_root: None,
            decision: None,
            epoch_end: None,
        };
        let (sender, recipient) = (Address([1; 20]), Address([2; 20]));
        let debits = (0..100).map(|nonce| Debit {
            id: id(height.0, nonce),
            sender,
            recipient,
            amount: 1,
            nonce,
        });
        let (round, signers) = Default::default();
        let sheet = Sheet {
            header,
            round,
            signers,
            message: zero,
            signature: Signature::ZERO,
            debits: debits.collect(),
            transfers: 100,
        };
        Ok(self.kept.contains(&height.0).then(|| sheet.into()))
    }

    fn latest_epoch(&mut self) -> Result<Epoch> {
        Ok(Epoch(0))
    }

    fn assignment(&mut self, _: Epoch) -> Result<Option<Arc<Assignment>>> {
        Ok(None)
    }

    fn account(&mut self, _: Address) -> Result<Account> {
        Ok(Account::default())
    }
}

fn heights(index: &mut Index, kept: std::ops::RangeInclusive<u64>) -> Vec<u64> {
    assert!(
        index.extend(&mut Pruning { kept }, Instant::now() + Duration::from_secs(600)).unwrap()
    );
    index.entries(ShardId(1)).map(|entry| entry.place.1.0).collect()
}

#[test]
fn the_index_follows_a_chain_that_grows_and_is_pruned() {
    let (mut index, link) = (Index::new(2, 1 << 20), (ShardId(0), ShardId(1)));
    assert!(!index.extend(&mut Pruning { kept: 1..=5 }, Instant::now()).unwrap());
    assert_eq!(heights(&mut index, 1..=6), [1, 2, 3, 4, 5, 6]);
    assert_eq!(
        [4, 5].map(|batch| index.creditor(link, batch)),
        [Reached::At(Height(6)), Reached::NotYet]
    );
    assert_eq!((index.may_debit(id(3, 7)).len(), index.is_whole()), (2, true));
    assert_eq!(heights(&mut index, 20..=22), [20, 21, 22]);
    assert_eq!((index.creditor(link, 4), index.is_whole()), (Reached::By(Height(20)), false));
}

#[test]
fn the_index_keeps_the_newest_blocks_that_fit_its_budget() {
    let mut index = Index::new(2, 30_000);
    for head in [1000, 1050] {
        let kept = heights(&mut index, 1..=head);
        assert!(
            kept.last() == Some(&head) && (10..=30_000 / 2400).contains(&index.blocks()),
            "{kept:?}"
        );
    }
    let mut recent = Recent::new(10);
    (0..100).for_each(|key| *recent.get_or(key, || 0) += 1);
    assert_eq!(
        Vec::from_iter((0..100).filter(|key| recent.get(key).is_some())),
        Vec::from_iter(90..100)
    );
}

#[test]
fn a_search_is_read_by_its_form() {
    let block = || Query::Block((ShardId(1), Height(20)));
    for (text, query) in [
        (" ", Query::Overview),
        (&*format!("0X{}", id(1, 1).to_string().to_uppercase()), Query::Hash(id(1, 1))),
        ("1:20", block()),
        ("Block 1 20", block()),
        ("fork 1:20", Query::Fork((ShardId(1), Height(20)))),
        ("epoch 3", Query::Epoch(Epoch(3))),
        ("node:7", Query::Node(NodeId(7))),
        (" Nodeska ", Query::Account("Nodeska")),
        ("test:1", Query::Account("test:1")),
    ] {
        assert_eq!(Query::parse(text), query);
    }
}

#[test]
fn stores_show_where_their_chains_part_and_a_rival_certificate_that_one_kept() {
    let [mut ours, mut theirs] = [(); 2].map(|()| SampleChain::new(Scheme::Real));
    _ = (ours.grow(2), theirs.grow(2));
    let common = theirs.writes.clone();
    theirs.transfers = 1;
    let [one, other] = [&mut ours, &mut theirs].map(|chain| chain.extend(ShardId(0)));
    _ = (ours.extend(ShardId(0)), ours.extend(ShardId(0)), theirs.extend(ShardId(0)));
    let kept = [common.clone(), vec![Write::Fork(other.head.certificate.clone())]].concat();
    for (second, final_on) in [(theirs.writes, Some(1)), (kept, Some(0)), (common, None)] {
        let (dir, verifier) = (tempfile::tempdir().unwrap(), &ours.verifier);
        let genesis = serde_json::to_vec(verifier.genesis()).unwrap();
        std::fs::write(dir.path().join("genesis.json"), genesis).unwrap();
        for (host, writes) in [ours.writes.clone(), second].into_iter().enumerate() {
            let path = dir.path().join(format!("hosts/{host}/store"));
            let store = DiskStore::open(StoreConfig::new(path, verifier.chain(), Vec::new()));
            let store = store.unwrap();
            writes.into_iter().for_each(|write| store.write(write));
        }
        let mut explorer = Explorer::ended(&dir.path().into()).unwrap();
        let forks = explorer.answer("", 0).unwrap()["forks"].take();
        assert_eq!(forks, json!(Vec::from_iter(final_on.map(|_| [0, 3]))));
        let Some(final_on) = final_on else { continue };
        let fork = explorer.answer("fork 0:3", 0).unwrap();
        for (done, final_on) in [(&one, 1), (&other, final_on)] {
            let mut blocks = fork["blocks"].as_array().unwrap().iter();
            let block = blocks.find(|block| block["hash"] == json!(done.block.hash())).unwrap();
            let signers = block["signers"].as_array().unwrap().len();
            assert_eq!(signers, done.head.certificate.signers.count());
            assert_eq!(
                (&block["final_on"], block["leader"].is_null()),
                (&json!(final_on), final_on == 0)
            );
        }
        assert_eq!(fork["measures_lateness"], false);
    }
}
