//! A chain with real keys, served by hosts that say what the test tells them to.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Mutex;

use axum::http::{StatusCode, Uri};
use serde::Serialize;
use serde_json::json;
use spchain_proto::{CertifiedHeader, Epoch, Final, NodeId, Params, ReceiptProof, Scheme, wire};
use spchain_runtime::api::{BlockView, DecisionsView, TransferView};
use spchain_runtime::store::sample::SampleChain;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

use super::*;

const SHARD: ShardId = ShardId(1);
const BLOCKS: usize = 20;

struct World {
    chain: SampleChain,
    finals: Vec<Arc<Final>>,
    runtime: Runtime,
}

struct Host {
    url: String,
    pages: Arc<Mutex<HashMap<String, String>>>,
}

impl World {
    fn new() -> Self {
        Self::of(SampleChain::new(Scheme::Real))
    }

    /// A chain of an earlier format moves to the newest halfway.
    fn of(mut chain: SampleChain) -> Self {
        let mut finals = chain.grow(BLOCKS / 2);
        chain.is_upgraded = true;
        finals.extend(chain.grow(BLOCKS / 2));
        assert!(chain.tables.latest().epoch >= Epoch(3));
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        Self { chain, finals, runtime }
    }

    /// An honest host that has so many blocks of each shard, and gives one decision a page.
    fn host(&self, blocks: usize) -> Host {
        let pages = Arc::<Mutex<HashMap<String, String>>>::default();
        let shared = pages.clone();
        let answer = move |uri: Uri| async move {
            let absent = json!({"code": "not_found", "message": "no such page"}).to_string();
            let page = shared.lock().unwrap().get(&uri.to_string()).cloned();
            page.ok_or((StatusCode::NOT_FOUND, absent))
        };
        let listener = self.runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let host = Host { url: format!("http://{}", listener.local_addr().unwrap()), pages };
        let server = axum::serve(listener, axum::Router::new().fallback(answer));
        self.runtime.spawn(server.into_future());

        let finals = &self.finals[..2 * blocks];
        for done in finals {
            host.give_block(done.head.header.height, &proof(&done.head));
            host.give_block("latest", &proof(&done.head));
        }
        let made = finals.iter().filter(|done| done.head.header.decision.is_some()).count();
        host.give_decisions(&self.decisions()[..made]);
        host
    }

    fn client(&self, hosts: &[&Host]) -> LightClient {
        let urls: Vec<_> = hosts.iter().map(|host| &host.url).collect();
        LightClient::new(Genesis::clone(self.chain.verifier.genesis()), &urls).unwrap()
    }

    fn decisions(&self) -> &[Arc<CertifiedDecision>] {
        self.chain.tables.decisions_after(Epoch(0))
    }

    fn block(&self, shard: ShardId, height: usize) -> &Final {
        &self.finals[2 * (height - 1) + shard.index()]
    }

    fn header(&self, height: usize) -> Header {
        self.block(SHARD, height).head.header.clone()
    }

    /// The height of a shard's first state block.
    fn handover(&self, shard: ShardId) -> usize {
        (1..).find(|height| self.block(shard, *height).head.header.epoch_end.is_some()).unwrap()
    }

    /// With the real keys of the committee that the header names.
    fn signed(&self, header: Header) -> Arc<CertifiedHeader> {
        Arc::new(CertifiedHeader { certificate: self.chain.commit(&header).shared(), header })
    }

    /// Another decision on epoch 1, by the committee that made the real one.
    fn rival_decision(&self) -> Arc<CertifiedDecision> {
        let mut rival = CertifiedDecision::clone(&self.decisions()[0]);
        rival.decision.leaves.push(NodeId(5));
        let decision = Some(rival.decision.hash());
        rival.proof = self.signed(Header { decision, ..rival.proof.header.clone() });
        Arc::new(rival)
    }

    /// The account that pays in each block of the shard.
    fn payer(&self) -> Address {
        self.block(SHARD, 1).block.body().transfers[0].sender()
    }

    fn balance(&self, shard: ShardId, height: usize, address: Address) -> BalanceProof {
        let done = self.block(shard, height);
        BalanceProof::new(proof(&done.head), done.ledger.state().prove(address))
    }

    /// Of the transfer that crosses to the beacon's shard in the block at this height.
    fn crossing(&self, height: usize) -> TransferProof {
        let debit = self.block(SHARD, height);
        let id = debit.batches[0].receipts[0].transfer;
        TransferProof {
            inclusion: ReceiptProof::from_block(&debit.block, id).unwrap(),
            debit: proof(&debit.head),
            credit: Some(proof(&self.block(ShardId(0), height + 1).head)),
        }
    }
}

impl Host {
    fn give(&self, path: String, page: impl Serialize) {
        self.pages.lock().unwrap().insert(path, json!(page).to_string());
    }

    fn give_block(&self, place: impl std::fmt::Display, block: &HeaderProof) {
        let (signers, debited, credited, transfers) = Default::default();
        let view = BlockView { block: block.clone(), signers, debited, credited, transfers };
        self.give(format!("/v1/shards/{}/blocks/{place}", block.header.shard), view);
    }

    fn give_decisions(&self, all: &[Arc<CertifiedDecision>]) {
        for after in 0..BLOCKS {
            let decisions = all.get(after).cloned().into_iter().collect();
            let page = DecisionsView { latest: Epoch(all.len() as u64), decisions };
            self.give(format!("/v1/decisions?after={after}"), page);
        }
    }

    fn give_balance(&self, address: Address, proof: &BalanceProof) {
        self.give(format!("/v1/accounts/{address}/proof"), json!({"proof": proof}));
    }

    fn give_transfer(&self, id: Hash, proof: &TransferProof) {
        let (state, proof) = (TransferState::Completed, Some(proof.clone()));
        self.give(format!("/v1/transfers/{id}"), TransferView { id, state, proof, hosts: vec![] });
    }
}

fn proof(CertifiedHeader { header, certificate }: &CertifiedHeader) -> HeaderProof {
    let (hash, header_bytes) = (header.hash(), wire::encode(header));
    HeaderProof { hash, header: header.clone(), header_bytes, certificate: certificate.clone() }
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> Invalid {
    match outcome {
        Err(Error::Invalid(reason)) => reason,
        other => panic!("not refused: {other:?}"),
    }
}

#[test]
fn the_chain_is_followed_past_hosts_that_lag_or_lie() {
    let world = World::new();
    let [lagging, liar, honest] = [2, BLOCKS, BLOCKS].map(|blocks| world.host(blocks));
    let real = world.crossing(1);
    let (receipt, mut forged) = (real.inclusion.receipt, real.clone());
    forged.inclusion.receipt.amount += 1;
    liar.give_transfer(receipt.transfer, &forged);
    honest.give_transfer(receipt.transfer, &real);
    let far = Header { height: Height(1_000), ..world.header(1) };
    liar.give_block("latest", &proof(&world.signed(far)));
    liar.give_block(7, &proof(&world.block(SHARD, 8).head));

    let mut client = world.client(&[&lagging, &liar, &honest]);
    assert_eq!(client.table().unwrap().hash(), world.chain.tables.latest().hash());
    assert_eq!(client.head(SHARD).unwrap(), world.header(BLOCKS));
    assert_eq!(client.receipt(receipt.transfer).unwrap(), Some(receipt));
    assert_eq!(client.header(SHARD, Height(7)).unwrap(), world.header(7));
    assert_eq!(client.receipt(Hash::ZERO).unwrap(), None);
    assert_eq!(refusal(client.head(ShardId(2))), Invalid::Shard(ShardId(2)));

    drop(world.runtime);
    assert!(matches!(client.receipt(Hash::ZERO), Err(Error::Unavailable(_))));
}

#[test]
fn a_forged_table_is_refused() {
    let world = World::new();
    let (host, real, rival) = (world.host(BLOCKS), &world.decisions()[0], world.rival_decision());
    let refused = |decision: &CertifiedDecision, proof: CertifiedHeader| {
        let forged = CertifiedDecision { proof: proof.into(), ..decision.clone() };
        host.give_decisions(&[forged.into()]);
        let mut client = world.client(&[&host]);
        let reason = refusal(client.table());
        assert_eq!(client.known.table().epoch, Epoch(0));
        reason
    };
    let (honest, other) =
        (CertifiedHeader::clone(&real.proof), CertifiedHeader::clone(&rival.proof));
    assert!(matches!(refused(&rival, honest.clone()), Invalid::Header(_)));
    let unsigned = CertifiedHeader { header: other.header.clone(), ..honest.clone() };
    assert_eq!(refused(&rival, unsigned), Invalid::NotCommitted);
    let mut certificate = Arc::unwrap_or_clone(other.certificate.clone());
    certificate.signature = honest.certificate.signature;
    let wrong = CertifiedHeader { certificate: certificate.into(), ..other };
    assert_eq!(refused(&rival, wrong), Invalid::Signature);
    let skipping = &world.decisions()[1];
    assert!(matches!(
        refused(skipping, CertifiedHeader::clone(&skipping.proof)),
        Invalid::Header(_)
    ));
}

#[test]
fn a_forged_proof_is_refused() {
    let world = World::new();
    let (host, real) = (world.host(3), world.crossing(2));
    let id = real.inclusion.receipt.transfer;
    let refused = |forge: &dyn Fn(&mut TransferProof)| {
        let mut forged = real.clone();
        forge(&mut forged);
        host.give_transfer(id, &forged);
        refusal(world.client(&[&host]).receipt(id))
    };
    assert_eq!(refused(&|it| it.inclusion.receipt.amount += 1), Invalid::Receipts);
    assert_eq!(refused(&|it| *it = world.crossing(1)), Invalid::Receipts);
    assert_eq!(refused(&|it| inflate(it)), Invalid::NotCommitted);

    let early = proof(&world.block(ShardId(0), 2).head);
    let uncredited = Invalid::Header("it does not show the credit");
    for credit in [None, Some(early.clone()), Some(real.debit.clone())] {
        assert_eq!(refused(&|it| it.credit = credit.clone()), uncredited);
    }
    let mut raised = early;
    raised.header.credited[SHARD.index()] += 1;
    assert_eq!(refused(&|it| it.credit = Some(raised.clone())), Invalid::NotCommitted);
    assert_eq!(world.client(&[&host]).verify(&real).unwrap(), real.inclusion.receipt);
}

/// Raises the amount, and makes the roots and the debit's header fit.
fn inflate(proof: &mut TransferProof) {
    let inclusion = &mut proof.inclusion;
    inclusion.receipt.amount += 1;
    let Receipt { transfer, recipient, amount } = inclusion.receipt;
    let leaf = spchain_proto::merkle::leaf(&[&transfer.0, &recipient.0, &amount.to_be_bytes()]);
    (inclusion.index, inclusion.count, inclusion.path) = (0, 1, Vec::new());
    inclusion.subtree_roots[inclusion.destination.index()] = leaf;
    proof.debit.header.receipts_root = inclusion.root().unwrap();
}

#[test]
fn a_committee_that_was_seen_to_hand_over_proves_nothing() {
    let world = World::new();
    let mut forged = world.crossing(2);
    inflate(&mut forged);
    forged.debit = proof(&world.signed(forged.debit.header));
    let late = proof(&world.signed(Header { height: Height(1_000), ..world.header(1) }));
    // The forgeries are sound but for their age.
    assert!(world.client(&[&world.host(3)]).verify(&forged).is_ok());

    // Seen by its state block, and by the decision two epochs on.
    for (blocks, sees_head) in [(world.handover(SHARD), true), (BLOCKS, false)] {
        let host = world.host(blocks);
        let mut client = world.client(&[&host]);
        if sees_head {
            assert_eq!(client.table().unwrap().epoch, Epoch(1));
            assert!(client.head(SHARD).unwrap().epoch_end.is_some());
        }
        assert_eq!(refusal(client.verify(&forged)), Invalid::Retired(Epoch(0)));
        client.verify(&world.crossing(2)).unwrap();
        host.give_block("latest", &late);
        assert_eq!(refusal(client.head(SHARD)), Invalid::Retired(Epoch(0)));
    }
}

#[test]
fn an_account_comes_from_the_newest_proof_that_holds() {
    let world = World::new();
    let [lagging, liar, honest] = [BLOCKS; 3].map(|blocks| world.host(blocks));
    let (payer, unused) = (world.payer(), Address([1; 20]));
    let mut client = world.client(&[&lagging, &liar, &honest]);
    for (address, nonce) in [(payer, 2 * BLOCKS as u64), (unused, 0)] {
        let real = world.balance(SHARD, BLOCKS, address);
        let mut forged = real.clone();
        forged.block.header.height = Height(1_000);
        lagging.give_balance(address, &world.balance(SHARD, BLOCKS - 1, address));
        liar.give_balance(address, &forged);
        honest.give_balance(address, &real);
        let (balance, height) =
            (world.chain.state(SHARD).account(&address).balance, Height(BLOCKS as u64));
        assert_eq!(balance > 0, address == payer);
        let expected = ProvenAccount { balance, nonce, shard: SHARD, height };
        assert_eq!(client.account(address).unwrap(), expected);
    }
    assert!(matches!(client.account(flipped(payer)), Err(Error::Unavailable(_))));
}

/// An address of the other shard.
fn flipped(mut address: Address) -> Address {
    address.0[19] ^= 1;
    address
}

#[test]
fn a_forged_balance_is_refused() {
    let world = World::new();
    let (host, payer) = (world.host(3), world.payer());
    let refused = |forged: &BalanceProof| {
        host.give_balance(payer, forged);
        refusal(world.client(&[&host]).account(payer))
    };
    let (real, not_shown) =
        (world.balance(SHARD, 3, payer), Invalid::Header("it does not show the account"));
    let earlier = world.balance(SHARD, 2, payer);
    assert_eq!(refused(&BalanceProof::new(real.block.clone(), earlier.inclusion)), not_shown);
    assert_eq!(refused(&world.balance(SHARD, 3, flipped(payer))), not_shown);
    assert_eq!(refused(&world.balance(ShardId(0), 3, payer)), Invalid::Shard(ShardId(0)));

    let mut forged = real.clone();
    forged.block.certificate = earlier.block.certificate.clone();
    assert_eq!(refused(&forged), Invalid::NotCommitted);
    let mut certificate = Arc::unwrap_or_clone(real.block.certificate.clone());
    certificate.signature = earlier.block.certificate.signature;
    forged.block.certificate = certificate.into();
    assert_eq!(refused(&forged), Invalid::Signature);
    assert_eq!(world.client(&[&host]).verify_account(payer, &real).unwrap().nonce, 6);
}

#[test]
fn a_committee_proves_no_balance_from_before_its_handover() {
    let world = World::new();
    let (payer, last) = (world.payer(), world.handover(SHARD));
    let [old, newest] = [last - 1, last].map(|height| world.balance(SHARD, height, payer));
    let mut client = world.client(&[&world.host(last)]);
    for proof in [&old, &newest, &newest] {
        assert_eq!(client.verify_account(payer, proof).unwrap().height, proof.block.header.height);
    }
    assert_eq!(refusal(client.verify_account(payer, &old)), Invalid::Retired(Epoch(0)));

    let mut client = world.client(&[&world.host(BLOCKS)]);
    assert_eq!(refusal(client.verify_account(payer, &newest)), Invalid::Retired(Epoch(0)));
}

#[test]
fn a_chain_is_followed_from_an_earlier_format_into_the_newest() {
    for version in [1, 2, 258] {
        let params = Params { epoch_blocks: 8, handover_blocks: 1, ..Params::default() };
        let world = World::of(SampleChain::in_format(version, Scheme::Real, params));
        let (payer, mut client) = (world.payer(), world.client(&[&world.host(BLOCKS)]));
        assert_eq!(client.table().unwrap().hash(), world.chain.tables.latest().hash());
        assert_eq!(client.head(SHARD).unwrap().version, 3);
        assert_eq!(client.header(SHARD, Height(1)).unwrap().version, version);
        let proven = client.verify_account(payer, &world.balance(SHARD, BLOCKS, payer));
        assert_eq!(proven.unwrap().nonce, 2 * BLOCKS as u64);
        let early = client.verify_account(payer, &world.balance(SHARD, 1, payer));
        assert_eq!(refusal(early), Invalid::Header("it has no accounts root"));
    }
}

#[test]
fn a_decision_has_no_rival_once_it_is_taken() {
    let world = World::new();
    let (host, rival) = (world.host(world.handover(ShardId::BEACON)), world.rival_decision());

    // A host cannot show the beacon's handover and keep its decision back, or give another.
    host.give_decisions(&[]);
    let head = || refusal(world.client(&[&host]).head(ShardId::BEACON));
    assert_eq!(head(), Invalid::UnknownEpoch(Epoch(1)));
    host.give_decisions(std::slice::from_ref(&rival));
    assert_eq!(head(), Invalid::Header("it hands over to another table"));

    let mut client = world.client(&[&host]);
    client.trust(world.decisions()).unwrap();
    assert_eq!(client.table().unwrap().hash(), world.chain.tables.latest().hash());
    assert_eq!(refusal(client.trust(&[rival])), Invalid::Retired(Epoch(0)));
}

#[test]
fn a_genesis_with_stand_in_signatures_is_refused() {
    let genesis = Genesis::clone(SampleChain::new(Scheme::StandIn).verifier.genesis());
    let reason = refusal(LightClient::new(genesis, &[""; 0]).map(drop));
    assert!(matches!(reason, Invalid::Genesis(_)));
}
