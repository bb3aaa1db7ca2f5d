//! One shard's accounts, moved by plain arithmetic.

use std::collections::HashMap;

use spchain_proto::{Account, Address, Block, State};

pub(crate) struct Balances(HashMap<Address, Account>);

impl Balances {
    pub fn of(state: &State) -> Self {
        Self(state.accounts().collect())
    }

    /// Credits the batches, then applies the transfers. What breaks a rule is told to `complain`
    /// and applied as far as it goes, as a faulty node would have.
    pub fn apply(&mut self, block: &Block, shards: u32, mut complain: impl FnMut(String)) {
        let (here, body) = (block.header().shard, block.body());
        for receipt in body.extras.batches.iter().flat_map(|batch| &batch.receipts) {
            if receipt.recipient.shard(shards) != here {
                complain(format!("transfer {} is credited in the wrong shard", receipt.transfer));
            }
            self.credit(receipt.recipient, receipt.amount);
        }
        for transfer in &body.transfers {
            let (id, sender) = (transfer.id(), self.0.entry(transfer.sender()).or_default());
            if transfer.sender().shard(shards) != here {
                complain(format!("transfer {id} is debited in the wrong shard"));
            }
            if transfer.nonce != sender.nonce {
                complain(format!(
                    "transfer {id} has nonce {}, not {}",
                    transfer.nonce, sender.nonce
                ));
            }
            if transfer.amount > sender.balance {
                complain(format!("transfer {id} overdraws its sender"));
            }
            sender.balance = sender.balance.saturating_sub(transfer.amount);
            sender.nonce = sender.nonce.saturating_add(1);
            if transfer.recipient.shard(shards) == here {
                self.credit(transfer.recipient, transfer.amount);
            }
        }
    }

    /// The supply fits 128 bits, so a balance that does not shows in the supply.
    fn credit(&mut self, address: Address, amount: u128) {
        let account = self.0.entry(address).or_default();
        account.balance = account.balance.saturating_add(amount);
    }

    /// Modulo 2¹²⁸, which keeps differences exact.
    pub fn total(&self) -> u128 {
        self.0.values().fold(0, |sum, account| sum.wrapping_add(account.balance))
    }

    /// Each debit raises one nonce, so this counts the pruned ones too.
    pub fn debits(&self) -> u64 {
        self.0.values().fold(0, |sum, account| sum.saturating_add(account.nonce))
    }

    pub fn sorted(&self) -> Vec<(Address, Account)> {
        let mut all: Vec<_> =
            self.0.iter().map(|(address, account)| (*address, *account)).collect();
        all.sort_unstable_by_key(|(address, _)| *address);
        all
    }

    /// The lowest address at which a stored state differs, with its account there and here.
    pub fn first_difference(&self, stored: &State) -> Option<(Address, Account, Account)> {
        let mut count = 0;
        let ours = |address| self.0.get(&address).copied().unwrap_or_default();
        let mut theirs = stored.accounts().inspect(|_| count += 1);
        let address = match theirs.find(|(address, account)| self.0.get(address) != Some(account)) {
            Some((address, _)) => address,
            None => {
                drop(theirs);
                let lacking = |address: &&Address| stored.account(address) != ours(**address);
                *(count < self.0.len()).then(|| self.0.keys().filter(lacking).min())??
            }
        };
        Some((address, stored.account(&address), ours(address)))
    }
}
