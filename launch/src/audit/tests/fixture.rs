//! A store and wire messages that an earlier build wrote. If these tests fail, a format changed.
//!
//! `REGENERATE_FIXTURES=1 cargo test --workspace --lib regenerate_fixtures -- --ignored` writes
//! those of the newest formats.

use std::collections::BTreeMap;
use std::io::{Cursor, Write as _};

use spchain_actors::{Record, RecordKey, VoteRecord};
use spchain_proto::internal::{LongAnswer, Message, Stage, Status, Subject};
use spchain_proto::wire::{self, Envelope, WIRE_VERSION};
use spchain_proto::{
    AccountKey, Chunks, Coding, CrossShardMessage, Digest, Epoch, FORMAT_VERSION, Genesis, Hash,
    Height, HostId, HostInfo, Join, NodeId, NodeKey, Pull, Request, Signature, Verifier, Votes,
};
use spchain_runtime::store::{STORE_FORMAT, StoreError};
use zip::write::SimpleFileOptions;

use super::*;

const BLOCKS: u64 = 7;
const VOTES: RecordKey = RecordKey::Votes(NodeId(0), ShardId(0));

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

/// The formats of the store and of the chain in each fixture.
const KEPT: [(u32, u16); 4] = [(1, 1), (2, 2), (3, 2), (STORE_FORMAT, FORMAT_VERSION)];

fn store_file(formats: (u32, u16)) -> PathBuf {
    match formats {
        (1, 1) => fixtures().join("store-1.zip"),
        (store, chain) => fixtures().join(format!("store-{store}-chain-{chain}.zip")),
    }
}

fn wire_file() -> PathBuf {
    fixtures().join(format!("wire-{WIRE_VERSION}.txt"))
}

/// By path from `root`.
fn contents(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            match path.is_dir() {
                true => folders.push(path),
                false => {
                    _ = files
                        .insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap())
                }
            }
        }
    }
    files
}

struct Fixture {
    folder: TempDir,
    verifier: Verifier,
    config: StoreConfig,
}

impl Fixture {
    fn unpack(formats: (u32, u16)) -> Self {
        let (folder, bytes) =
            (tempfile::tempdir().unwrap(), fs::read(store_file(formats)).unwrap());
        zip::ZipArchive::new(Cursor::new(bytes)).unwrap().extract(folder.path()).unwrap();
        let genesis: Genesis =
            crate::folder::read_json(&folder.path().join("genesis.json")).unwrap();
        assert_eq!(genesis.version, formats.1);
        let config = StoreConfig::new(
            folder.path().join("hosts/0/store"),
            genesis.chain_id(),
            vec![NodeId(0)],
        );
        Self { folder, verifier: Verifier::new(Arc::new(genesis)), config }
    }

    fn open(&self) -> Result<DiskStore, StoreError> {
        DiskStore::open(self.config.clone())
    }

    /// One of each variant, in order, made of what the store holds.
    fn messages(&self) -> Vec<Message> {
        let (store, shard, height) = (self.open().unwrap(), ShardId(1), Height(4));
        let last = store.final_block(shard, height).unwrap();
        let (block, statement) = (last.block.clone(), last.certificate.statement);
        let (manifest, decision) = (store.manifest(shard).unwrap(), store.decisions().remove(0));
        let transfers: Arc<[_]> = block.body().transfers[..].into();
        let key = NodeKey::from_seed(Scheme::Real, &[1; 32]);
        let (root, chunks) = Coding::new(40, 3).encode(&[5; 40]);
        let digest = Digest {
            at: statement.at,
            block: block.hash(),
            root,
            outline_bytes: 40,
            justification: Some(last.certificate.clone()),
            signature: Signature::ZERO,
        };
        let signatures = vec![(NodeId(3), self.verifier.sign_vote(&key, &statement))];
        let host_key = AccountKey::from_seed(Scheme::Real, &[2; 32]);
        let host =
            HostInfo { id: HostId(2), key: host_key.public(), address: "example.test:7000".into() };
        let join = Join::solve((NodeId(6), &key), (host, &host_key), (Epoch(1), Hash([3; 32])), 4);
        let (headers, batches) = (vec![manifest.head.clone()], block.body().extras.batches.clone());
        let (source, destination) = (ShardId(0), shard);
        let (hash, compact) = (block.hash(), Arc::new(block.compact_block()));
        let answer =
            LongAnswer { number: 7, length: 9000, shard, subject: Subject::Part(height, 2) };
        let outlines = [(compact.clone(), last.certificate.clone())].into();
        vec![
            Message::Digest(Arc::new(self.verifier.sign_digest(&key, digest))),
            Message::Votes(Arc::new(Votes { statement, signatures })),
            Message::Certificate(last.certificate.clone()),
            Message::Chunks(Arc::new(Chunks { at: statement.at, chunks })),
            Message::GetTransfers { shard, block: block.hash(), places: [0, 300].into() },
            Message::Fill { shard, transfers: transfers.clone() },
            Message::GetBlock { shard, block: block.hash() },
            Message::Block(block),
            Message::GetBlocks { shard, from: height, prefer_snapshot: true },
            Message::Blocks { shard, blocks: [last].into() },
            Message::Manifest(manifest.clone()),
            Message::GetPart { shard, height, index: 2 },
            Message::Part {
                shard,
                height,
                index: 0,
                part: store.part(shard, manifest.height(), 0),
            },
            Message::Resync { shard },
            Message::Forward { shard, transfers: transfers.clone() },
            Message::Spread { shard, transfers },
            Message::Parcel(Arc::new(CrossShardMessage {
                destination,
                relay: true,
                headers,
                batches,
            })),
            Message::Pull(Pull {
                source,
                destination,
                after_batch: 2,
                after_header: height,
                after_epoch: Epoch(3),
            }),
            Message::GetDecisions { after: Epoch(3) },
            Message::Decisions([decision].into()),
            Message::Request(Arc::new(Request::Join(Box::new(join)))),
            Message::Ping { token: 1 << 40 },
            Message::Pong { token: 1 << 40 },
            Message::Status(Status { shard, stage: Stage::Behind, nonce: Some(1 << 40) }),
            Message::GetCompactBlock { shard, block: hash },
            Message::CompactBlock(compact),
            Message::GetCompactBlocks { shard, from: height },
            Message::CompactBlocks { shard, blocks: outlines },
            Message::GetManifest { shard },
            Message::GetMissing { shard, height, block: hash, places: [0, 300].into() },
            Message::GetPages { shard, height, index: 2, places: [0, 300].into() },
            Message::Pages {
                shard,
                height,
                index: 2,
                hashes: [hash].into(),
                pages: [vec![5; 44].into()].into(),
            },
            Message::Slice { answer, offset: 8192, bytes: vec![5; 8].into() },
            Message::GetSlice { answer, offset: 8192, length: 8 },
        ]
    }

    /// A line for each message: its name, and a frame that holds it in hex.
    fn wire_lines(&self) -> Vec<String> {
        let line = |message: Message| {
            let name: String =
                format!("{message:?}").chars().take_while(char::is_ascii_alphabetic).collect();
            let frame = vec![Envelope {
                from: NodeId(1),
                to: vec![NodeId(2), NodeId(300)],
                message: message.into(),
            }];
            format!("{name} {}", hex::encode(wire::encode(&frame)))
        };
        self.messages().into_iter().map(line).collect()
    }
}

#[test]
#[ignore = "it writes to the source tree"]
fn regenerate_fixtures() {
    if std::env::var_os("REGENERATE_FIXTURES").is_none_or(|value| value != "1") {
        return;
    }
    let mut run = Run::new();
    let last = run.chain.grow(BLOCKS as usize).remove(2 * BLOCKS as usize - 2);
    let opened_by = Some(last.head.certificate.clone());
    let record =
        VoteRecord { height: Height(BLOCKS + 1), opened_by, skip: true, ..VoteRecord::default() };
    let vote = Write::Record(VOTES, Arc::new(Record::Votes(record)));
    run.store(0, run.chain.writes.iter().cloned().chain([vote]));

    fs::create_dir_all(fixtures()).unwrap();
    let mut archive = zip::ZipWriter::new(fs::File::create(store_file(KEPT[3])).unwrap());
    let options = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Deflated);
    for (path, bytes) in contents(run.dir()) {
        archive.start_file_from_path(path, options).unwrap();
        archive.write_all(&bytes).unwrap();
    }
    archive.finish().unwrap();
    fs::write(wire_file(), Fixture::unpack(KEPT[3]).wire_lines().join("\n") + "\n").unwrap();
}

#[test]
fn each_kept_store_opens_whole_and_passes_an_audit_that_changes_nothing() {
    for fixture in KEPT.map(Fixture::unpack) {
        assert_passes_an_audit(&fixture);
        assert_opens_whole_and_obeys_the_rules(&fixture);
        assert_passes_an_audit(&fixture);
    }
}

fn assert_passes_an_audit(fixture: &Fixture) {
    let before = contents(fixture.folder.path());
    let report = audit(fixture.folder.path()).unwrap();
    assert_clean(&report);
    assert_eq!((report.heights, report.epochs_completed), (vec![BLOCKS; 2], 1));
    assert_eq!((report.transfers_debited, report.transfers_credited), (28, 27));
    assert!(contents(fixture.folder.path()) == before);
}

fn assert_opens_whole_and_obeys_the_rules(fixture: &Fixture) {
    let (store, verifier) = (fixture.open().unwrap(), &fixture.verifier);
    assert_eq!(*store.recovery(), Default::default());
    let record = store.record(VOTES).unwrap();
    assert!(matches!(&*record, Record::Votes(votes) if votes.height.0 == BLOCKS + 1 && votes.skip));
    let mut tables = spchain_proto::Tables::new(verifier);
    store
        .decisions()
        .iter()
        .for_each(|decision| assert!(tables.adopt(verifier, decision).unwrap()));
    for shard in SampleChain::SHARDS {
        let mut state = verifier.genesis_ledger(shard).state().clone();
        for height in (1..=BLOCKS).map(Height) {
            let block = store.final_block(shard, height).unwrap().block;
            assert_eq!(
                store.reader().locate(block.body().transfers[0].id()).debited,
                Some((shard, height))
            );
            let rules = spchain_proto::Rules { verifier, tables: &tables };
            state = rules.execute(&state, &block).unwrap().state().clone();
        }
        assert!(store.ledger(shard).unwrap().state().accounts().eq(state.accounts()));
    }
}

#[test]
fn what_an_older_store_may_have_pruned_hides_no_loss_in_another() {
    let fixture = Fixture::unpack(KEPT[1]);
    // A second host, which came to the shards after the block that is lost.
    let mut run =
        Run::of(SampleChain::in_format(2, Scheme::Real, fixture.verifier.params().clone()));
    run.chain.grow(BLOCKS as usize);
    let is_late = |write: &&Write| match write {
        Write::Final(done) => done.head.header.height > Height(5),
        other => shard_of(other).is_none(),
    };
    run.store(1, run.chain.writes.iter().filter(is_late).cloned());
    fs::remove_file(run.store_path(1).join("votes.journal")).unwrap();
    fs::copy(fixture.config.path.join("format.json"), run.store_path(1).join("format.json"))
        .unwrap();
    fs::rename(run.dir().join("hosts/1"), fixture.folder.path().join("hosts/1")).unwrap();
    assert_clean(&audit(fixture.folder.path()).unwrap());
    drop(fixture.open().unwrap());
    let path = fixture.config.path.join("shards/1/000000000001.blocks");
    let mut bytes = fs::read(&path).unwrap();
    bytes[100] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_finds(&audit(fixture.folder.path()).unwrap(), "no host holds its block 1;");
}

#[test]
fn the_kept_store_under_a_newer_format_is_refused_and_left_untouched() {
    let fixture = Fixture::unpack(KEPT[3]);
    let path = fixture.config.path.join("format.json");
    let mut format: serde_json::Value = crate::folder::read_json(&path).unwrap();
    format["format"] = (STORE_FORMAT + 1).into();
    fs::write(path, format.to_string()).unwrap();
    let before = contents(fixture.folder.path());
    assert!(matches!(fixture.open(), Err(StoreError::NewerFormat { .. })));
    assert!(
        audit(fixture.folder.path()).unwrap_err().to_string().contains("use the newer program")
    );
    assert!(contents(fixture.folder.path()) == before);
}

#[test]
fn every_message_encodes_to_its_golden_bytes_and_decodes_from_them() {
    let (golden, lines) =
        (fs::read_to_string(wire_file()).unwrap(), Fixture::unpack(KEPT[3]).wire_lines());
    assert_eq!(golden.lines().collect::<Vec<_>>(), lines);
    for (variant, line) in (0u8..).zip(golden.lines()) {
        let bytes = hex::decode(line.split_once(' ').unwrap().1).unwrap();
        let frame: Vec<Envelope> = wire::decode(&bytes).unwrap();
        assert_eq!((wire::encode(&frame[0].message)[0], wire::encode(&frame)), (variant, bytes));
    }
    let refusal = |variant: u8| wire::decode::<Message>(&[variant]).unwrap_err();
    assert_ne!(refusal(lines.len() as u8 - 1), refusal(127));
    assert_eq!(refusal(lines.len() as u8), refusal(127), "a variant has no golden bytes");
}
