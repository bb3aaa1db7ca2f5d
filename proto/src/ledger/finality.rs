//! A state with its proofs: what a shard keeps once blocks are final.

use std::sync::Arc;

use imbl::OrdMap;

use super::accounts::Accounts;
use super::owed::{Owed, forget_what_was_taken};
use crate::{
    Account, Address, Batch, Block, Certificate, CertifiedDecision, CertifiedHeader, Checked,
    Executed, FinalBlock, Genesis, Hash, Height, Metadata, Pager, ShardId, Snapshot, State,
};

/// A shard's final state, with what other shards have yet to take from it. Immutable.
///
/// Members may hold different certificates for one block, so those are kept beside the
/// [`State`] and not in it. The state says which batches and headers must be here.
#[derive(Debug)]
pub struct Ledger {
    state: Arc<State>,
    head: Option<Arc<CertifiedHeader>>,
    outbox: OrdMap<(ShardId, u64), Arc<Batch>>,
    unrecorded: OrdMap<Height, Arc<CertifiedHeader>>,
}

/// One block made final: everything that a store must write for it, together.
#[derive(Debug)]
pub struct Final {
    pub block: Arc<Block>,
    pub head: Arc<CertifiedHeader>,
    /// The ledger after the block.
    pub ledger: Arc<Ledger>,
    pub changed: Arc<[(Address, Account)]>,
    /// The batches that the block adds to the outbox.
    pub batches: Vec<Arc<Batch>>,
    /// The decision that the block made or took in.
    pub decision: Option<Arc<CertifiedDecision>>,
    /// At a checkpoint. A live host makes none of more than one part of accounts: its store cuts the
    /// parts from the ledger as they are needed.
    pub snapshot: Option<Arc<Snapshot>>,
}

impl Final {
    pub fn final_block(&self) -> FinalBlock {
        FinalBlock { block: self.block.clone(), certificate: self.head.certificate.clone() }
    }
}

impl Ledger {
    pub(crate) fn genesis(genesis: &Genesis, chain: Hash, shard: ShardId, pager: &Pager) -> Self {
        let state = Arc::new(State::genesis(genesis, chain, shard, pager));
        Self { state, head: None, outbox: OrdMap::new(), unrecorded: OrdMap::new() }
    }

    /// Puts a ledger together from parts that the caller trusts, such as its own store's.
    pub fn restore(
        head: Arc<CertifiedHeader>,
        metadata: Metadata,
        accounts: impl IntoIterator<Item = (Address, Account)>,
        outbox: impl IntoIterator<Item = Arc<Batch>>,
        unrecorded: impl IntoIterator<Item = Arc<CertifiedHeader>>,
    ) -> Self {
        Self::restore_paged(&Pager::default(), (head, metadata), accounts, outbox, unrecorded)
    }

    #[doc(hidden)]
    pub fn restore_paged(
        pager: &Pager,
        (head, metadata): (Arc<CertifiedHeader>, Metadata),
        accounts: impl IntoIterator<Item = (Address, Account)>,
        outbox: impl IntoIterator<Item = Arc<Batch>>,
        unrecorded: impl IntoIterator<Item = Arc<CertifiedHeader>>,
    ) -> Self {
        let mut outbox: OrdMap<_, Arc<Batch>> = outbox.into_iter().map(keyed).collect();
        let mut unrecorded: OrdMap<_, Arc<CertifiedHeader>> =
            unrecorded.into_iter().map(|one| (one.header.height, one)).collect();
        forget_what_was_taken(&metadata, &mut outbox, &mut unrecorded);
        let mut owed = Owed::default();
        for (key, batch) in &outbox {
            owed.add_batch(*key, &batch.source.header, batch.source.header.hash());
        }
        unrecorded.values().for_each(|one| owed.add_unrecorded(&one.header, one.header.hash()));
        let state = State::new(head.header.clone(), metadata, Accounts::new(pager, accounts), owed);
        Self { state: Arc::new(state), head: Some(head), outbox, unrecorded }
    }

    pub fn state(&self) -> &Arc<State> {
        &self.state
    }

    /// The last final header; none at genesis.
    pub fn head(&self) -> Option<&Arc<CertifiedHeader>> {
        self.head.as_ref()
    }

    /// The unacknowledged batches for a destination after a number, in order.
    pub fn outbox(&self, destination: ShardId, after: u64) -> impl Iterator<Item = &Arc<Batch>> {
        let numbers = (destination, after.saturating_add(1))..=(destination, u64::MAX);
        self.outbox.range(numbers).map(|(_, batch)| batch)
    }

    /// The headers after a height that the beacon is not known to have recorded, in order.
    pub fn unrecorded(&self, after: Height) -> impl Iterator<Item = &Arc<CertifiedHeader>> {
        self.unrecorded.range(after.next()..).map(|(_, header)| header)
    }

    /// Applies a child of this ledger's head, given the certificate that makes it final.
    pub fn finalize(&self, child: &Executed, certificate: &Checked<Certificate>) -> Arc<Final> {
        let header = child.block().header();
        assert_eq!(header.parent, self.state.hash(), "a block applies to its parent only");
        let extend = || Arc::new(self.extend(child, certificate));
        let first = child.made_final.get_or_init(extend);
        match child.shares_certificate || *first.head.certificate == **certificate {
            true => first.clone(),
            false => extend(),
        }
    }

    fn extend(&self, child: &Executed, certificate: &Checked<Certificate>) -> Final {
        let (block, header) = (child.block().clone(), child.block().header().clone());
        let head = Arc::new(CertifiedHeader { header, certificate: certificate.shared() });
        let batches: Vec<_> = (0..)
            .map(ShardId)
            .zip(&child.receipts)
            .filter(|(shard, receipts)| *shard != head.header.shard && !receipts.is_empty())
            .map(|(destination, receipts)| {
                let (source, subtree_roots) = (head.clone(), child.subtree_roots.clone());
                Arc::new(Batch { source, destination, subtree_roots, receipts: receipts.clone() })
            })
            .collect();
        let mut ledger = Self {
            state: child.state().clone(),
            head: Some(head.clone()),
            outbox: self.outbox.clone(),
            unrecorded: self.unrecorded.update(head.header.height, head.clone()),
        };
        ledger.outbox.extend(batches.iter().cloned().map(keyed));
        forget_what_was_taken(child.state().metadata(), &mut ledger.outbox, &mut ledger.unrecorded);

        let ledger = Arc::new(ledger);

        let made = child.decision.clone();
        let made =
            made.map(|decision| Arc::new(CertifiedDecision { decision, proof: head.clone() }));
        Final {
            decision: made.or_else(|| block.body().extras.decision.clone()),
            snapshot: Snapshot::unless_large(&ledger),
            ledger,
            changed: child.changed.clone(),
            block,
            head,
            batches,
        }
    }
}

fn keyed(batch: Arc<Batch>) -> ((ShardId, u64), Arc<Batch>) {
    ((batch.destination, batch.number()), batch)
}
