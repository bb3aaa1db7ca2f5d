//! What the adversary signs with a retired committee's keys.

use std::sync::Arc;

use spchain_proto::*;

use super::shard::{FUNDS, Shard};

/// Each is made to fit what its victim expects next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Forgery {
    /// It acknowledges all of the victim's batches.
    Header,
    StateBlock,
    Decision,
    /// With the path that the real batch of its number has to a header of the block, if any.
    Batch,
    /// With a header of the same keys, whose outbox root holds it.
    VouchedBatch,
    /// Its header names the live committee's epoch.
    MisdatedBatch,
}

impl Forgery {
    pub const BATCHES: [Self; 3] = [Self::Batch, Self::VouchedBatch, Self::MisdatedBatch];
    pub const OTHERS: [Self; 3] = [Self::Header, Self::StateBlock, Self::Decision];
}

pub struct Forger<'a> {
    pub source: &'a Shard,
    pub victim: &'a Shard,
    /// The epoch of the source's committee whose keys it holds.
    pub keys: Epoch,
}

impl Forger<'_> {
    /// Adds to a body. `path` is the end of a real batch's `subtree_roots`.
    pub fn add(&self, forgery: Forgery, path: &[Hash], extras: &mut Extras) {
        let mut header = self.header(self.source.state().head());
        match forgery {
            Forgery::Header => extras.headers.push(self.sign(header)),
            Forgery::StateBlock => {
                header.epoch_end = Some(EpochEnd { table: Hash::ZERO, delta_ms: 1 });
                extras.headers.push(self.sign(header));
            }
            Forgery::Decision => {
                let (randomness, joins, leaves) = (Hash::ZERO, Vec::new(), Vec::new());
                let decision = Decision { epoch: self.keys.next(), randomness, joins, leaves };
                let proof = self.sign(Header { decision: Some(decision.hash()), ..header });
                extras.decision = Some(Arc::new(CertifiedDecision { decision, proof }));
            }
            Forgery::Batch => extras.batches.push(self.batch(self.keys, path)),
            Forgery::MisdatedBatch => extras.batches.push(self.batch(self.victim.has_seen, path)),
            Forgery::VouchedBatch => {
                let batch = self.batch(self.keys, &[]);
                extras.headers.push(self.voucher(&batch));
                extras.batches.push(batch);
            }
        }
    }

    fn header(&self, template: &Header) -> Header {
        let (mut header, to) = (template.clone(), self.source.other().index());
        let beacon = self.victim.state().metadata().beacon.as_ref();
        header.height =
            beacon.map_or(header.height, |one| one.recorded[header.shard.index()].next());
        header.credited[to] = self.victim.link().sent;
        Header { epoch: self.keys, epoch_end: None, decision: None, ..header }
    }

    fn sign(&self, header: Header) -> Arc<CertifiedHeader> {
        let Header { shard, height, parent, .. } = header;
        let at = Position { shard, epoch: self.keys, height, round: Round(0), parent };
        let statement = Statement { at, kind: Kind::Commit(header.hash()) };
        let certificate = self.source.certify(self.keys, statement).shared();
        Arc::new(CertifiedHeader { header, certificate })
    }

    /// The first block of a rival chain spends all of the shard's money again.
    fn batch(&self, epoch: Epoch, path: &[Hash]) -> Arc<Batch> {
        let rival = Shard::new(self.source.state().shard());
        let rival = rival.with(Body { transfers: vec![rival.payment(FUNDS)], ..Body::default() });
        let batch = rival.expect("it has the funds").batches.remove(0);
        let mut header = Header { epoch, ..self.header(&batch.source.header) };
        header.sent[batch.destination.index()] = self.victim.link().credited + 1;
        let subtree_roots = [batch.roots(), path].concat().into();
        Arc::new(Batch { source: self.sign(header), subtree_roots, ..Batch::clone(&batch) })
    }

    fn voucher(&self, batch: &Arc<Batch>) -> Arc<CertifiedHeader> {
        let genesis = self.source.past[0].state();
        let head = Header { height: Height(1), ..genesis.head().clone() };
        let owing =
            Ledger::restore(self.sign(head), genesis.metadata().clone(), [], [batch.clone()], []);
        let child = self.source.seal(owing.state(), Body::default()).expect("an empty block");
        assert_eq!(child.block().header().pin(), Some(batch.source.header.hash()));
        self.sign(self.header(child.block().header()))
    }
}
