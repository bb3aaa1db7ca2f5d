//! What a light client has checked so far, and the rules by which it believes more.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_proto::{
    Address, CertifiedDecision, CertifiedHeader, Epoch, Genesis, Hash, Header, Height, Invalid,
    Receipt, Scheme, ShardId, Table, Tables, Verifier,
};
use spchain_runtime::api::{BalanceProof, HeaderProof, TransferProof};

/// An account as a final header proves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProvenAccount {
    /// 0 for an address that was never used.
    pub balance: u128,
    /// That of its next transfer.
    pub nonce: u64,
    /// The shard of its address.
    pub shard: ShardId,
    /// The block after which this holds. Later blocks may have changed it.
    pub height: Height,
}

pub(super) struct Known {
    verifier: Verifier,
    tables: Tables,
    shards: Vec<Chain>,
}

#[derive(Clone, Default)]
struct Chain {
    head: Option<Header>,
    /// Of the headers that were believed, and of their parents.
    hashes: BTreeMap<Height, Hash>,
}

impl Known {
    pub(super) fn new(genesis: Genesis) -> Result<Self, Invalid> {
        genesis.check()?;
        let forgeable = Invalid::Genesis("anybody can forge its stand-in signatures".to_owned());
        require(genesis.scheme == Scheme::Real, forgeable)?;
        let shards = vec![Chain::default(); genesis.shards.len()];
        let verifier = Verifier::new(Arc::new(genesis));
        Ok(Self { tables: Tables::new(&verifier), verifier, shards })
    }

    pub(super) fn table(&self) -> &Arc<Table> {
        self.tables.latest()
    }

    pub(super) fn head(&self, shard: ShardId) -> Result<Option<&Header>, Invalid> {
        Ok(self.chain(shard)?.head.as_ref())
    }

    /// Takes the decision on the next epoch. One on an earlier epoch must be the one that was taken.
    pub(super) fn adopt(&mut self, certified: &Arc<CertifiedDecision>) -> Result<(), Invalid> {
        match certified.decision.epoch > self.table().epoch {
            true => self.tables.adopt(&self.verifier, certified).map(drop),
            false => self.tables.check(&self.verifier, certified).map(drop),
        }
    }

    /// Believes a header that a believed one names, or that a committee which still counts has
    /// committed. The hash and the bytes beside the header are the host's word, and are not read.
    pub(super) fn believe(&mut self, proof: &HeaderProof) -> Result<(), Invalid> {
        let header = &proof.header;
        let (hashes, hash) = (&self.chain(header.shard)?.hashes, header.hash());
        let links =
            [(header.height, hash), (Height(header.height.0.saturating_sub(1)), header.parent)];
        if hashes.get(&header.height) != Some(&hash) {
            self.check_certificate(proof)?;
            let fits = |(height, hash): &_| hashes.get(height).is_none_or(|known| known == hash);
            require(links.iter().all(fits), Invalid::Header("another block is final there"))?;
        }
        let chain = &mut self.shards[header.shard.index()];
        chain.hashes.extend(links);
        if chain.head.as_ref().is_none_or(|head| head.height < header.height) {
            chain.head = Some(header.clone());
        }
        Ok(())
    }

    fn check_certificate(&self, proof: &HeaderProof) -> Result<(), Invalid> {
        let (header, certificate) = (proof.header.clone(), proof.certificate.clone());
        require(!self.is_retired(&header), Invalid::Retired(header.epoch))?;
        let certified = Arc::new(CertifiedHeader { header, certificate });
        let header = &self.verifier.header(&self.tables, &certified)?.header;
        // A state block needs the next table first. Else the beacon's committee could be seen to
        // hand over, and then give a decision.
        let Some(end) = &header.epoch_end else { return Ok(()) };
        let next = self.tables.get(header.epoch.next())?;
        require(next.hash() == end.table, Invalid::Header("it hands over to another table"))
    }

    /// Whether the header's committee was seen to hand over. The beacon decides an epoch only when
    /// every shard has reached the one before.
    pub(super) fn is_retired(&self, header: &Header) -> bool {
        let head = self.head(header.shard).ok().flatten();
        let open = head.map_or(Epoch(0), |head| head.closed(head.shard).0);
        header.epoch < open || header.epoch.next() < self.table().epoch
    }

    /// The next height to fetch on the way down to this one, if there is a way and it is needed.
    pub(super) fn step_towards(&self, shard: ShardId, height: Height) -> Option<Height> {
        let nearest = self.chain(shard).ok()?.hashes.range(height..).next()?.0;
        (*nearest > height).then_some(*nearest)
    }

    /// The receipt, if the proof shows its credit once its headers are believed.
    pub(super) fn receipt(&self, proof: &TransferProof) -> Result<Receipt, Invalid> {
        let (inclusion, debit) = (&proof.inclusion, &proof.debit.header);
        let destination = inclusion.receipt.recipient.shard(self.verifier.shards());
        let is_included =
            inclusion.destination == destination && inclusion.root() == Some(debit.receipts_root);
        require(is_included, Invalid::Receipts)?;
        let covers = |credit: &HeaderProof| {
            let credited = credit.header.credited.get(debit.shard.index());
            credit.header.shard == destination && credited >= debit.sent.get(destination.index())
        };
        let is_credited = destination == debit.shard || proof.credit.as_ref().is_some_and(covers);
        require(is_credited, Invalid::Header("it does not show the credit"))?;
        Ok(inclusion.receipt)
    }

    /// The account, if the proof shows it under a header whose committee still counts. The newest
    /// header counts too, though its committee hands over with it.
    pub(super) fn account(
        &mut self,
        address: Address,
        proof: &BalanceProof,
    ) -> Result<ProvenAccount, Invalid> {
        let header = &proof.block.header;
        let Header { shard, epoch, height, .. } = *header;
        // Every other shard can prove that it does not have the address.
        require(shard == address.shard(self.verifier.shards()), Invalid::Shard(shard))?;
        let root = header.accounts_root().ok_or(Invalid::Header("it has no accounts root"))?;
        let account = proof.inclusion.account(address, root);
        let account = account.ok_or(Invalid::Header("it does not show the account"))?;
        let is_last = self.head(shard)? == Some(header) && epoch.next() >= self.table().epoch;
        require(is_last || !self.is_retired(header), Invalid::Retired(epoch))?;
        self.believe(&proof.block)?;
        Ok(ProvenAccount { balance: account.balance, nonce: account.nonce, shard, height })
    }

    fn chain(&self, shard: ShardId) -> Result<&Chain, Invalid> {
        self.shards.get(shard.index()).ok_or(Invalid::Shard(shard))
    }
}

pub(super) fn require(condition: bool, otherwise: Invalid) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(otherwise) }
}
