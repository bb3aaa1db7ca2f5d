//! Damaged stores and their menders, with no network between them.

use std::fs;
use std::path::Path;
use std::rc::Rc;

use spchain_actors::{Host, Store};
use spchain_proto::{Block, Final, FinalBlock, Hash, Height, Verifier, wire};

use super::*;
use crate::fault::{Corruption, StoreFile};
use crate::live::repair::{Found, Mender, Repair, Want};
use crate::store::sample::SampleChain;
use crate::store::{Archive, DiskStore, Lack, StoreConfig, corrupt};

const BLOCKS: usize = 14;

struct Stores {
    chain: SampleChain,
    finals: Vec<Arc<Final>>,
    folder: TempDir,
}

struct Peer {
    store: Rc<DiskStore>,
    host: Rc<Host>,
    mender: Mender,
}

impl Stores {
    fn of(hosts: u32) -> Self {
        let mut chain = SampleChain::new(Scheme::StandIn);
        let stores =
            Self { finals: chain.grow(BLOCKS), chain, folder: tempfile::tempdir().unwrap() };
        for store in (0..hosts).map(|host| stores.open(host).store) {
            stores.chain.writes.iter().for_each(|write| store.write(write.clone()));
        }
        stores
    }

    fn path(&self, host: u32) -> PathBuf {
        self.folder.path().join(host.to_string())
    }

    fn open(&self, host: u32) -> Peer {
        let mut config = StoreConfig::new(self.path(host), self.chain.verifier.chain(), Vec::new());
        // Several segments a shard.
        config.budget_bytes = 4 << 20;
        let store = Rc::new(DiskStore::open(config).unwrap());
        let verifier = Rc::new(Verifier::new(self.chain.verifier.genesis().clone()));
        let mut mender = Mender::default();
        mender.begin_pass(&store, Duration::ZERO);
        Peer { host: Host::new(verifier, store.clone(), 0).unwrap(), store, mender }
    }

    fn archive(&self, host: u32) -> Archive {
        Archive::open(&self.path(host), self.chain.verifier.chain()).unwrap()
    }
}

/// Runs one pass of each. `tamper` sees every answer.
fn mend(peers: &mut [Peer], mut tamper: impl FnMut(HostId, &mut Repair)) {
    let (all, mut now) = (Vec::from_iter((0..peers.len() as u32).map(HostId)), Duration::ZERO);
    while peers.iter().any(|one| one.mender.wants_a_turn(&one.store)) {
        if peers.iter().any(|one| one.store.is_mending()) {
            std::thread::yield_now();
            continue;
        }
        now += Duration::from_micros(200);
        for from in &all {
            let Peer { store, host, mender } = &mut peers[from.0 as usize];
            let others = || all.iter().copied().filter(|other| other != from).collect();
            for (to, mut message) in mender.step((host, store), others, now) {
                tamper(*from, &mut message);
                let Peer { store, host, mender } = &mut peers[to.0 as usize];
                mender.receive(
                    *from,
                    wire::decode(&wire::encode(&message)).unwrap(),
                    (host, store),
                    now,
                );
            }
        }
    }
}

fn holds(store: &DiskStore, done: &Final) -> bool {
    let stored = store.final_block(done.head.header.shard, done.head.header.height);
    stored.is_some_and(|stored| wire::encode(&stored) == wire::encode(&done.final_block()))
}

#[test]
fn whatever_one_host_still_holds_comes_back_to_all() {
    let kinds = [StoreFile::Blocks, StoreFile::Decisions];
    let mut fetched = 0;
    for seed in 0..30 {
        let (stores, how) = (Stores::of(3), Corruption::ALL[seed as usize % 3]);
        for (host, turn) in (0..3).flat_map(|host| (0..4).map(move |turn| (host, turn))) {
            let store = (&*stores.path(host), stores.chain.verifier.chain());
            corrupt(store, how, &kinds, seed * 100 + u64::from(host) * 10 + turn).unwrap();
        }
        let mut peers = [0, 1, 2].map(|host| stores.open(host));
        let held =
            |peers: &[Peer], done| peers.iter().filter(|one| holds(&one.store, done)).count();
        let before = Vec::from_iter(stores.finals.iter().map(|done| held(&peers, done)));
        let is_decided = |epoch| peers.iter().any(|one| one.store.decision(epoch).is_some());
        let has_decisions = (1..=3).map(spchain_proto::Epoch).all(is_decided);
        mend(&mut peers, |_, _| {});
        let after = Vec::from_iter(stores.finals.iter().map(|done| held(&peers, done)));
        assert!(before.iter().zip(&after).all(|(before, after)| (*before == 0) == (*after == 0)));
        if has_decisions && !before.contains(&0) {
            assert!(after.iter().all(|copies| *copies == 3), "seed {seed}: {after:?}");
            fetched += before.iter().map(|copies| 3 - copies).sum::<usize>();
            drop(peers);
            for archive in [0, 1, 2].map(|host| stores.archive(host)) {
                assert_eq!(archive.damage(), [""; 0]);
                let damage = archive.condition().damage(Path::new(""), 0);
                assert!(!damage.is_empty() && damage.iter().all(|one| one.mended), "{damage:?}");
            }
        }
    }
    assert!(fetched > 50, "{fetched}");
}

#[test]
fn a_snapshot_is_put_together_from_the_parts_that_each_host_has_left() {
    let stores = Stores::of(2);
    let (shard, height) =
        (ShardId(1), *stores.archive(0).snapshot_heights(ShardId(1)).last().unwrap());
    let file = |host| stores.path(host).join(format!("shards/1/{:012}.snapshot", height.0));
    let whole = fs::read(file(0)).unwrap();
    for (host, at) in [(0, 100), (1, whole.len() - 1)] {
        let mut bytes = whole.clone();
        bytes[at] ^= 1;
        fs::write(file(host), bytes).unwrap();
    }
    let mut peers = [0, 1].map(|host| stores.open(host));
    assert!(peers.iter().all(|one| one.store.lacks() == [Lack::Snapshot(shard, height)]));
    mend(&mut peers, |_, _| {});
    assert!([0, 1].iter().all(|host| fs::read(file(*host)).unwrap() == whole));
}

#[test]
fn a_peer_cannot_pass_off_another_block_or_certificate() {
    let stores = Stores::of(3);
    fs::remove_dir_all(stores.path(0).join("shards/1")).unwrap();
    let rival = |true_one: &FinalBlock| {
        let mut header = true_one.block.header().clone();
        header.parent = Hash([1; 32]);
        let certificate = stores.chain.commit(&header).shared();
        FinalBlock {
            block: Arc::new(Block::new(header, true_one.block.body().clone())),
            certificate,
        }
    };
    let (mut peers, mut lies) = ([0, 1, 2].map(|host| stores.open(host)), 0);
    mend(&mut peers, |from, message| {
        if let Repair::Answer(Want::Blocks(..), Some(Found::Blocks(blocks))) = message {
            // Each answer of host 1 is false. Host 2 gives one block, so that both are asked.
            lies += usize::from(from == HostId(1));
            let forged = rival(&blocks[0]);
            match (from.0, blocks[0].block.header().height == Height(BLOCKS as u64)) {
                (1, true) => blocks[0] = forged,
                (1, false) => blocks[0].certificate = forged.certificate,
                _ if blocks.len() > 1 => blocks[1] = rival(&blocks[1]),
                _ => {}
            }
        }
    });
    assert!(lies > 0 && stores.finals.iter().all(|done| holds(&peers[0].store, done)));
}

#[test]
fn what_no_host_holds_is_made_again_from_before_it() {
    let stores = Stores::of(1);
    fs::remove_file(stores.path(0).join("decisions.log")).unwrap();
    let mut peers = [stores.open(0)];
    mend(&mut peers, |_, _| {});
    let Peer { store, host, .. } = &peers[0];
    assert_eq!(store.lacks(), [Lack::Decisions(spchain_proto::Epoch(3))]);
    store.rewind(|shard| host.verifier().genesis_ledger(shard));
    for shard in SampleChain::SHARDS {
        assert_eq!(store.ledger(shard).unwrap().state().metadata().known_epoch().0, 0);
    }
}
