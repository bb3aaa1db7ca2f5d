//! The checker's own accounts, kept from the blocks that are decided.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use spchain_proto::{Address, Block, Genesis, Hash, Receipt, ShardId, ShortId, Transfer};

use super::Breach;

/// Stands for all accounts of one shard, whatever their order, so that a ledger can be compared
/// with the model at any past height.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub balance: u128,
    fingerprint: u64,
}

impl Totals {
    /// An account that was never used adds nothing.
    fn term(address: &Address, balance: u128, nonce: u64) -> u64 {
        let hash = |value| FxBuildHasher.hash_one((value, address));
        hash((balance, nonce)).wrapping_sub(hash((0, 0)))
    }

    pub fn add(&mut self, address: &Address, balance: u128, nonce: u64) {
        self.balance = self.balance.wrapping_add(balance);
        self.fingerprint = self.fingerprint.wrapping_add(Self::term(address, balance, nonce));
    }

    fn remove(&mut self, address: &Address, balance: u128, nonce: u64) {
        self.balance = self.balance.wrapping_sub(balance);
        self.fingerprint = self.fingerprint.wrapping_sub(Self::term(address, balance, nonce));
    }
}

pub(super) struct Model {
    supply: u128,
    /// Balance and next nonce.
    accounts: FxHashMap<Address, (u128, u64)>,
    totals: Vec<Totals>,
    /// Debited in one shard, and not credited in the other yet.
    under_way: FxHashMap<Hash, (Address, u128)>,
    credited: FxHashSet<ShortId>,
}

impl Model {
    pub fn new(genesis: &Genesis) -> Self {
        let (accounts, under_way, credited) = Default::default();
        let totals = vec![Totals::default(); genesis.shards.len()];
        let mut model = Self { supply: 0, accounts, totals, under_way, credited };
        for account in genesis.funded() {
            model.supply += account.balance;
            model.credit(account.address, account.balance);
        }
        model
    }

    pub fn totals(&self, shard: ShardId) -> Totals {
        self.totals[shard.index()]
    }

    /// What the balances and the credits under way add up to, less the supply at genesis.
    pub fn supply_delta(&self) -> i128 {
        let held = self.totals.iter().map(|totals| totals.balance);
        let under_way = self.under_way.values().map(|(_, amount)| *amount);
        held.chain(under_way).fold(0, u128::wrapping_add).wrapping_sub(self.supply) as i128
    }

    /// Applies a block as its shard does, right or wrong, and says what is wrong with it.
    pub fn enter(&mut self, block: &Block) -> Vec<(Breach, String)> {
        let (shard, body) = (block.header().shard, block.body());
        let mut wrong = Vec::new();
        for receipt in body.extras.batches.iter().flat_map(|batch| &batch.receipts) {
            wrong.extend(self.redeem(shard, receipt).err());
            self.credit(receipt.recipient, receipt.amount);
        }
        for transfer in &body.transfers {
            wrong.extend(self.debit(shard, transfer).err());
            if self.home(&transfer.recipient) == shard {
                self.credit(transfer.recipient, transfer.amount);
            } else {
                self.under_way.insert(transfer.id(), (transfer.recipient, transfer.amount));
            }
        }
        wrong
    }

    fn home(&self, address: &Address) -> ShardId {
        address.shard(self.totals.len() as u32)
    }

    fn redeem(&mut self, shard: ShardId, receipt: &Receipt) -> Result<(), (Breach, String)> {
        let id = receipt.transfer;
        if !self.credited.insert(ShortId::of(&id)) {
            return Err((Breach::DoubleCredit, format!("credits transfer {id} a second time")));
        }
        let debit = self.under_way.remove(&id);
        if debit != Some((receipt.recipient, receipt.amount))
            || self.home(&receipt.recipient) != shard
        {
            return Err((
                Breach::FalseCredit,
                format!("credits transfer {id} with no such final debit"),
            ));
        }
        Ok(())
    }

    fn debit(&mut self, shard: ShardId, transfer: &Transfer) -> Result<(), (Breach, String)> {
        let (balance, nonce) = self.change(transfer.sender(), |balance, nonce| {
            (balance.saturating_sub(transfer.amount), nonce + 1)
        });
        let fault = if self.home(&transfer.sender()) != shard {
            "is of another shard's sender"
        } else if nonce != transfer.nonce {
            "has the wrong nonce"
        } else if balance < transfer.amount {
            "is not covered"
        } else {
            return Ok(());
        };
        Err((Breach::BadBlock, format!("holds transfer {}, which {fault}", transfer.id())))
    }

    fn credit(&mut self, address: Address, amount: u128) {
        self.change(address, |balance, nonce| (balance.saturating_add(amount), nonce));
    }

    /// Returns the account as it was.
    fn change(&mut self, address: Address, how: impl Fn(u128, u64) -> (u128, u64)) -> (u128, u64) {
        let home = self.home(&address);
        let account = self.accounts.entry(address).or_default();
        let before = std::mem::replace(account, how(account.0, account.1));
        self.totals[home.index()].remove(&address, before.0, before.1);
        self.totals[home.index()].add(&address, account.0, account.1);
        before
    }
}
