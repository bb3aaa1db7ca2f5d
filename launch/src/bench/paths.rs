//! Timings of what a host does most, on full blocks of 512-byte transfers and a shard of 250.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use spchain_proto::{
    AccountKey, Address, Block, Body, Coding, Extras, GenesisAccount, Hash, Kind, NodeId, NodeKey,
    Params, Round, Rules, Scheme, ShardId, Statement, Tables, Transfer, TransferFields, Verifier,
    wire,
};
use spchain_runtime::load::LoadConfig;
use spchain_runtime::testnet::{Accounts, Seeds, Testnet};

const TRANSFERS: usize = 4096;
const MEMBERS: u32 = 250;
const SAMPLE: Duration = Duration::from_millis(500);

/// The mean time of `run` in microseconds, divided by `items`. `prepare` is not timed.
fn time<I, O>(items: usize, mut prepare: impl FnMut(u32) -> I, mut run: impl FnMut(I) -> O) -> f64 {
    let (mut spent, mut runs) = (Duration::ZERO, 0);
    while spent < SAMPLE {
        let input = prepare(runs);
        let began = Instant::now();
        black_box(run(input));
        spent += began.elapsed();
        runs += 1;
    }
    spent.as_secs_f64() * 1e6 / f64::from(runs) / items as f64
}

fn senders() -> Vec<AccountKey> {
    (0..TRANSFERS)
        .map(|index| AccountKey::from_seed(Scheme::Real, &Hash::of("bench", &index).0))
        .collect()
}

fn sign(senders: &[AccountKey], chain: Hash) -> Vec<Transfer> {
    let payload = vec![0; LoadConfig::TRANSFER_BYTES - Transfer::OVERHEAD_BYTES];
    let pay = |key| Transfer::sign(key, chain, Address::ZERO, 1, 0, payload.clone().into());
    senders.iter().map(pay).collect()
}

/// Copies that remember no check.
fn unchecked(transfers: &[Transfer]) -> Vec<Transfer> {
    transfers.iter().map(|transfer| TransferFields::clone(transfer).into()).collect()
}

fn verify_micros(transfers: &[Transfer]) -> f64 {
    time(
        transfers.len(),
        |_| unchecked(transfers),
        |fresh| {
            Transfer::verify_ahead(Scheme::Real, &fresh);
            fresh
        },
    )
}

/// On all cores at once, in batches of a full block from distinct senders.
pub(super) fn verifications_per_second() -> f64 {
    let transfers = sign(&senders(), Hash::ZERO);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..cores).map(|_| scope.spawn(|| verify_micros(&transfers))).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()).map(|micros| 1e6 / micros).sum()
    })
}

pub(super) fn measure() -> Result<Vec<(&'static str, f64)>> {
    let (seeds, scheme, senders) = (Seeds::from_number(1), Scheme::Real, senders());
    let testnet =
        Testnet { seeds, scheme, nodes: MEMBERS, shards: 1, hosts: 1, params: Params::default() };
    let accounts = Accounts::synthetic(seeds, scheme, 1, 2);
    let mut genesis =
        testnet.genesis(&accounts, |_| String::new()).map_err(|problem| anyhow!(problem))?;
    genesis.accounts =
        senders.iter().map(|key| GenesisAccount { address: key.address(), balance: 1 }).collect();
    let verifier = Verifier::new(Arc::new(genesis));
    let (tables, ledger) = (Tables::new(&verifier), verifier.genesis_ledger(ShardId(0)));
    let (rules, state) = (Rules { verifier: &verifier, tables: &tables }, ledger.state());
    let committee = tables.committee(state.metadata().epoch, ShardId(0))?;
    let keys: Vec<_> =
        (0..MEMBERS).map(|node| NodeKey::from_seed(scheme, &seeds.node(NodeId(node)))).collect();

    let transfers = sign(&senders, verifier.chain());
    let (slot, leader) =
        (state.slot(Round(0)), state.leader(verifier.params(), &committee, Round(0)));
    let seed = verifier.sign_seed(&keys[leader.0 as usize], ShardId(0), committee.epoch, slot);
    let body = Body { transfers: transfers.clone(), extras: Extras::default() };
    let block = rules.seal(state, (slot, leader, seed), body)?.block().clone();
    let (encoded, compact_block) = (wire::encode(&transfers), block.compact_block());
    let (root, length, chunks) = verifier.disperse(&compact_block, committee.size());
    let coding = Coding::new(length as usize, committee.size());

    // A new round for each sample, so that no memo answers.
    let votes = |round: u32, count: usize| {
        let statement = Statement { at: state.position(Round(round)), kind: Kind::Skip };
        (
            statement,
            keys[..count].iter().map(|key| verifier.sign_vote(key, &statement)).collect::<Vec<_>>(),
        )
    };
    let certify = |(statement, votes): (Statement, Vec<_>)| {
        verifier.certify(&committee, statement, &votes.iter().enumerate().collect::<Vec<_>>())
    };
    let quorum = committee.quorum();
    let copy = |_| Arc::new(Block::new(block.header().clone(), block.body().clone()));
    Ok(vec![
        ("sign a transfer", time(TRANSFERS, drop, |()| sign(&senders, Hash::ZERO))),
        (
            "decode and hash a transfer",
            time(TRANSFERS, drop, |()| wire::decode::<Vec<Transfer>>(&encoded)),
        ),
        ("verify a transfer, in a batch of 32", verify_micros(&transfers[..32])),
        ("verify a transfer, in a batch of 4,096", verify_micros(&transfers)),
        (
            "execute a verified transfer",
            time(TRANSFERS, copy, |block| rules.execute(state, &block)),
        ),
        ("sign a vote, 83 nodes to a statement", time(83, |round| round, |round| votes(round, 83))),
        ("add up and verify 126 votes", time(1, |round| votes(round, quorum), certify)),
        (
            "cut an outline into 250 chunks",
            time(1, drop, |()| verifier.disperse(&compact_block, committee.size())),
        ),
        (
            "rebuild it from the last 126",
            time(1, drop, |()| verifier.rebuild(coding, root, &chunks[chunks.len() - quorum..])),
        ),
    ])
}
