//! What a host can tell a client at once.

use spchain_proto::{Account, Invalid, Request, ShardId, Transfer};

use super::shared::Host;
use crate::services::Mempool;

#[derive(Clone, Debug, PartialEq)]
pub enum Admission {
    /// Hand it to a node's CrossShardRouter.
    Accepted,
    /// A final block has used its nonce: for this very transfer, or for another of its sender.
    NonceUsed,
    /// Its shard's mempool is full, or its sender's share of it. Try again later.
    Busy,
    Invalid(Invalid),
}

impl Host {
    /// Whether [`Self::screen`] would answer [`Admission::Busy`]. It checks no signature.
    pub fn is_busy_for(&self, transfer: &Transfer) -> bool {
        self.places_for(std::slice::from_ref(transfer)) == [Admission::Busy]
    }

    fn places_for(&self, transfers: &[Transfer]) -> Vec<Admission> {
        let shard = |transfer: &Transfer| transfer.sender().shard(self.verifier.shards());
        let of_one_shard = |run: &[Transfer]| {
            let Some(replica) = self.replica(shard(&run[0])) else {
                return vec![Admission::Accepted; run.len()];
            };
            let (state, mempool) = (replica.state(), replica.mempool.read());
            let senders = run.iter().zip(state.senders_of(run));
            senders.map(|(one, (_, account))| self.place_for(&mempool, one, account)).collect()
        };
        transfers.chunk_by(|one, next| shard(one) == shard(next)).flat_map(of_one_shard).collect()
    }

    fn place_for(&self, mempool: &Mempool, transfer: &Transfer, account: Account) -> Admission {
        let busy_at = self.verifier.params().pool_transfers as usize / 2;
        // The sender's next transfer gets in regardless: its later ones may be what fills it.
        let is_new = || mempool.get(&transfer.short_id()).is_none();
        let waits = || transfer.nonce > account.nonce && is_new();
        let pooled = mempool.len();
        if transfer.nonce < account.nonce {
            Admission::NonceUsed
        } else if (pooled >= busy_at && (waits() || pooled >= busy_at + busy_at / 2))
            || (mempool.is_closed_to(transfer, account) && is_new())
        {
            Admission::Busy
        } else {
            Admission::Accepted
        }
    }

    /// One answer per transfer. A host that does not hold the sender's shard checks the signature only.
    pub fn screen(&self, transfers: &[Transfer]) -> Vec<Admission> {
        // An overloaded host must not spend its time on the signatures of what it turns away.
        let mut answers = self.places_for(transfers);
        let (open, unchecked): (Vec<_>, Vec<_>) = answers
            .iter_mut()
            .zip(transfers)
            .filter(|(answer, _)| **answer != Admission::Busy)
            .map(|(answer, transfer)| (answer, transfer.clone()))
            .unzip();
        for (answer, verdict) in open.into_iter().zip(self.verifier.transfers(&unchecked)) {
            if let Err(reason) = verdict {
                *answer = Admission::Invalid(reason);
            }
        }
        answers
    }

    /// Whether the beacon would record a join or a leave, as far as this host knows. If so, hand it
    /// to a node's BeaconCommittee, and again until a member table shows the result.
    pub fn screen_request(&self, request: &Request) -> Result<(), Invalid> {
        let tables = self.tables();
        let table = tables.latest();
        let ledger = self.ledger(ShardId::BEACON);
        let metadata = ledger.as_ref().map(|ledger| ledger.state().metadata());
        let beacon = metadata.filter(|metadata| metadata.known_epoch() == table.epoch);
        let pending = beacon
            .and_then(|metadata| metadata.beacon.as_ref())
            .map_or(&[][..], |one| &one.requests);
        if pending.iter().any(|recorded| **recorded == *request) {
            return Ok(());
        }
        request.check(&self.verifier, &tables, (table.epoch, table), pending)
    }
}
