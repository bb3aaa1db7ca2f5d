//! Stores that must fail. Each is written through a real store, so all its checksums hold, and
//! most forged blocks bear the signatures of a real quorum.

use spchain_proto::{
    Account, Address, Block, Body, Certificate, CertifiedDecision, CertifiedHeader, Decision, Hash,
    Header, Height, Ledger, Part, Snapshot, TransferFields,
};

use super::*;

const BEACON: ShardId = ShardId::BEACON;

/// An honest final block, taken apart.
pub(super) struct Forgery {
    pub header: Header,
    pub body: Body,
    accounts: Vec<(Address, Account)>,
    pub honest: Arc<Final>,
}

impl Forgery {
    /// Of the shard's next block, which no host has stored.
    pub fn next(run: &mut Run, shard: ShardId) -> Self {
        let honest = run.chain.extend(shard);
        let (header, body) = (honest.head.header.clone(), honest.block.body().clone());
        Self { header, body, accounts: honest.ledger.state().accounts().collect(), honest }
    }

    pub fn signed(mut self, run: &Run) -> Write {
        self.header.body_hash = self.body.hash();
        let certificate = run.chain.commit(&self.header).shared();
        self.with(certificate)
    }

    fn with(self, certificate: Arc<Certificate>) -> Write {
        let Self { header, body, accounts, honest } = self;
        let head = Arc::new(CertifiedHeader { header: header.clone(), certificate });
        let rebased = |one: &Arc<CertifiedHeader>| {
            if one.header.height == header.height { &head } else { one }.clone()
        };
        let outbox = honest.ledger.outbox(ShardId(1 - header.shard.0), 0).map(|batch| {
            Arc::new(spchain_proto::Batch { source: rebased(&batch.source), ..(**batch).clone() })
        });
        let (metadata, unrecorded) =
            (honest.ledger.state().metadata().clone(), honest.ledger.unrecorded(Height(0)));
        let ledger =
            Ledger::restore(head.clone(), metadata, accounts, outbox, unrecorded.map(rebased));
        Write::Final(Arc::new(Final {
            block: Arc::new(Block::new(header, body)),
            head,
            ledger: Arc::new(ledger),
            changed: [].into(),
            batches: Vec::new(),
            decision: None,
            snapshot: None,
        }))
    }

    fn account(&mut self, address: Address) -> &mut Account {
        &mut self.accounts.iter_mut().find(|(one, _)| *one == address).unwrap().1
    }
}

/// The audit of two honest blocks in each shard, and a third on the beacon that host 1 stores.
fn audit_forged(change: impl FnOnce(&mut Forgery, &Run)) -> AuditReport {
    let mut run = Run::new();
    run.grow(2);
    let mut forgery = Forgery::next(&mut run, BEACON);
    change(&mut forgery, &run);
    run.store(1, [forgery.signed(&run)]);
    run.audit()
}

#[test]
fn a_forgery_that_changes_nothing_passes() {
    assert_clean(&audit_forged(|_, _| {}));
}

#[test]
fn a_changed_balance() {
    let report = audit_forged(|forgery, _| forgery.accounts[0].1.balance += 5);
    assert_finds(&report, "hosts/1/store gives account");
    assert_eq!(counts(&report), (0, 5, 0, 0));
}

#[test]
fn a_balance_moved_or_dropped() {
    let moved = audit_forged(|forgery, _| {
        forgery.accounts[0].1.balance += 5;
        forgery.accounts[1].1.balance -= 5;
    });
    assert_finds(&moved, "gives account");
    assert_eq!(moved.supply_delta, 0);
    let dropped = audit_forged(|forgery, _| _ = forgery.accounts.pop());
    assert_finds(&dropped, "balance 0 and nonce 0");
    assert!(dropped.supply_delta < 0);
}

#[test]
fn a_changed_balance_in_a_snapshot() {
    let mut run = Run::new();
    let honest = run.grow(5).into_iter().rev().find_map(|done| done.snapshot.clone()).unwrap();
    let mut snapshot = Snapshot { manifest: honest.manifest.clone(), parts: honest.parts.clone() };
    let Part::Accounts(accounts) = Arc::make_mut(&mut snapshot.parts[0]) else { panic!() };
    accounts[0].1.balance -= 3;
    let ledger = Arc::new(snapshot.ledger());
    run.store(2, [Write::Install(Arc::new(snapshot), ledger)]);
    let report = run.audit();
    assert_finds(&report, "the snapshot is wrong");
    assert_eq!(counts(&report), (0, -3, 0, 0));
}

#[test]
fn a_forged_certificate_on_one_host() {
    let changes: [fn(&mut Certificate, &Run); 4] = [
        |forged, run| forged.signature = run.chain.state(BEACON).head().seed,
        |forged, _| forged.signers = [0, 2].into_iter().collect(),
        |forged, _| forged.signers = [0].into_iter().collect(),
        |forged, run| {
            let kind = spchain_proto::Kind::Yes(forged.commits().unwrap());
            *forged =
                (*run.chain.certify(spchain_proto::Statement { kind, ..forged.statement })).clone();
        },
    ];
    for change in changes {
        let mut run = Run::new();
        run.grow(1);
        let forgery = Forgery::next(&mut run, BEACON);
        let mut certificate = (*forgery.honest.head.certificate).clone();
        change(&mut certificate, &run);
        run.store(0, run.chain.writes.clone());
        run.store(1, [forgery.with(Arc::new(certificate))]);
        let report = run.audit();
        assert_finds(&report, "shard 0, height 2 in");
        assert_eq!(counts(&report), (0, 0, 0, 1));
    }
}

#[test]
fn a_doubled_credit() {
    let mut amount = 0;
    let report = audit_forged(|forgery, _| {
        let batch = forgery.body.extras.batches[0].clone();
        amount = batch.receipts[0].amount;
        forgery.account(batch.receipts[0].recipient).balance += amount;
        forgery.body.extras.batches.push(batch);
    });
    assert_finds(&report, "batch 2 from shard 1 is credited again");
    assert_eq!(counts(&report), (0, amount as i128, 1, 0));
}

#[test]
fn a_credit_larger_than_its_debit() {
    let report = audit_forged(|forgery, _| {
        let receipt = &mut Arc::make_mut(&mut forgery.body.extras.batches[0]).receipts[0];
        receipt.amount += 9;
        let recipient = receipt.recipient;
        forgery.account(recipient).balance += 9;
    });
    assert_finds(&report, "is not credited as it was debited");
    assert_finds(&report, "does not match its proof");
    assert_eq!(report.supply_delta, 9);
}

#[test]
fn a_fork_between_hosts_or_recorded_by_one() {
    let mut rival = SampleChain::new(Scheme::Real);
    rival.grow(2);
    rival.transfers = 1;
    let rival = rival.extend(BEACON);
    for write in [Write::Final(rival.clone()), Write::Fork(rival.head.certificate.clone())] {
        let mut run = Run::new();
        run.grow(2);
        let ours = run.chain.extend(BEACON);
        run.store(0, [Write::Final(ours)]);
        run.store(1, [write]);
        let report = run.audit();
        assert!(report.findings[0].starts_with("shard 0 forks at height 3"), "{report}");
        assert_eq!((report.forks, report.bad_certificates), (1, 0));
    }
}

#[test]
fn randomness_that_the_seeds_do_not_give() {
    let mut run = Run::new();
    run.grow(3);
    let mut forgery = Forgery::next(&mut run, BEACON);
    let honest = forgery.honest.decision.clone().unwrap();
    let decision = Decision { randomness: Hash([7; 32]), ..honest.decision.clone() };
    forgery.header.decision = Some(decision.hash());
    let block = forgery.signed(&run);
    let Write::Final(done) = &block else { panic!() };
    let decision =
        Write::Decision(Arc::new(CertifiedDecision { decision, proof: done.head.clone() }));
    run.store(1, [decision, block]);
    let report = run.audit();
    assert_finds(&report, &format!("and the seeds give {}", honest.decision.randomness));
    assert_eq!((report.findings.len(), counts(&report)), (1, (0, 0, 0, 0)));
}

#[test]
fn a_state_block_with_another_member_table() {
    let mut run = Run::new();
    run.grow(4);
    let mut forgery = Forgery::next(&mut run, BEACON);
    forgery.header.epoch_end.as_mut().unwrap().table = Hash::ZERO;
    run.store(1, [forgery.signed(&run)]);
    assert_finds(&run.audit(), "its member table does not follow");
}

#[test]
fn a_block_out_of_turn_or_with_a_foreign_seed_or_parent() {
    let usurped = audit_forged(|Forgery { header, .. }, run| {
        let members = run.chain.tables.latest().committees()[0].ids();
        header.leader = *members.iter().find(|node| **node != header.leader).unwrap();
        let key = run.chain.key(header.leader);
        header.seed = run.chain.verifier.sign_seed(&key, BEACON, header.epoch, header.slot);
    });
    assert_finds(&usurped, "did not lead slot 3");
    assert_eq!(usurped.findings.len(), 1);
    let ground =
        audit_forged(|forgery, run| forgery.header.seed = run.chain.state(ShardId(1)).head().seed);
    assert_finds(&ground, "its seed is not its leader's signature");
    assert_finds(
        &audit_forged(|forgery, _| forgery.header.parent = Hash::ZERO),
        "its parent is not",
    );
}

#[test]
fn a_transfer_that_is_unsigned_or_repeated() {
    let unsigned = audit_forged(|Forgery { body, .. }, _| {
        let signature = body.transfers[1].signature;
        body.transfers[0] = TransferFields { signature, ..(*body.transfers[0]).clone() }.into();
    });
    assert_finds(&unsigned, "the signature is wrong");
    let repeated =
        audit_forged(|Forgery { body, .. }, _| body.transfers.push(body.transfers[0].clone()));
    assert_finds(&repeated, "has nonce 4, not 6");
    assert_finds(&repeated, "its receipts root is not that of its transfers");
}

#[test]
fn a_flipped_bit_in_a_file() {
    let mut run = Run::new();
    run.grow(2);
    let path = run.store_path(1).join("shards/0/000000000001.blocks");
    let mut bytes = fs::read(&path).unwrap();
    bytes[500] ^= 1;
    fs::write(&path, bytes).unwrap();
    assert_finds(&run.audit(), &format!("{} is damaged", path.display()));
}
