//! The test accounts of a local cluster, and the transfers that were signed for them.

use std::collections::BTreeMap;

use spchain_proto::{AccountKey, Address, Genesis, Hash, Transfer};
use spchain_runtime::api::AccountView;
use spchain_runtime::testnet::{Seeds, test_account};

use crate::Error;

pub(super) struct Wallet {
    seeds: Seeds,
    chain: Hash,
    shards: u32,
    /// By sender and nonce. They are kept, since a host that lags still shows their nonces as free.
    signed: BTreeMap<(Address, u64), Transfer>,
    /// Those that are not known to be debited.
    pub(super) open: Vec<Transfer>,
}

impl Wallet {
    pub(super) fn new(seeds: Seeds, genesis: &Genesis) -> Self {
        let (chain, shards) = (genesis.chain_id(), genesis.shard_count());
        Self { seeds, chain, shards, signed: BTreeMap::new(), open: Vec::new() }
    }

    pub(super) fn key(&self, index: u32) -> AccountKey {
        test_account(self.seeds, spchain_proto::Scheme::Real, self.shards, index)
    }

    /// A transfer that the balance does not cover would hold up every later one of its sender.
    pub(super) fn sign(
        &mut self,
        key: &AccountKey,
        account: &AccountView,
        to: Address,
        amount: u128,
    ) -> Result<Transfer, Error> {
        let (from, mut nonce, mut left) = (key.address(), account.nonce, account.balance);
        for earlier in self.signed.range((from, nonce)..=(from, u64::MAX)).map(|(_, it)| it) {
            (nonce, left) = (earlier.nonce + 1, left.saturating_sub(earlier.amount));
        }
        if amount > left {
            return Err(Error::Refused(format!(
                "{from} has {left}, which does not cover {amount}"
            )));
        }
        let transfer = Transfer::sign(key, self.chain, to, amount, nonce, Default::default());
        self.signed.insert((from, nonce), transfer.clone());
        self.open.push(transfer.clone());
        Ok(transfer)
    }

    /// Frees the nonce of a transfer that no host will take.
    pub(super) fn withdraw(&mut self, transfer: &Transfer) {
        self.signed.remove(&(transfer.sender(), transfer.nonce));
        self.open.retain(|open| open.id() != transfer.id());
    }
}
