//! What a chain starts from. Its hash is the chain id.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bytes::amount;

use crate::{
    Address, FORMAT_VERSION, Hash, HostInfo, Invalid, Member, Params, PublicKey, Scheme, ShardId,
    legacy,
};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GenesisAccount {
    pub address: Address,
    #[serde(with = "amount")]
    pub balance: u128,
}

/// Whoever writes a genesis vouches for its keys: they come without proofs of possession.
#[derive(Clone, Debug, PartialEq)]
pub struct Genesis {
    pub version: u16,
    pub scheme: Scheme,
    pub params: Params,
    pub hosts: Vec<HostInfo>,
    /// The members of each shard.
    pub shards: Vec<Vec<Arc<Member>>>,
    /// Add at the end, and read it through [`Self::funded`].
    pub accounts: Vec<GenesisAccount>,
}

/// What a genesis of format 3 chooses besides its [`Params`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The paper's draw: from all members, whether or not they have voted or led lately.
    pub uniform_leaders: bool,
    /// The paper's reshuffle: each epoch's moves come from its own randomness. It can be steered.
    pub redraw_every_epoch: bool,
    /// If there is one, the cluster is closed: a join needs this key's signature.
    pub operator: Option<PublicKey>,
}

impl Genesis {
    /// Headers and batches grow with the shard count.
    pub const MAX_SHARDS: usize = 1024;
    /// Well within what the Reed–Solomon codec takes, with room for joins.
    pub const MAX_SHARD_MEMBERS: usize = 16_384;

    pub fn shard_count(&self) -> u32 {
        self.shards.len() as u32
    }

    /// Leaves the hosts' addresses out: a host that moves stays on its chain.
    pub fn chain_id(&self) -> Hash {
        let hosts: Vec<_> = self.hosts.iter().map(|host| (host.id, host.key)).collect();
        let Self { version, scheme, params, shards, .. } = self;
        let first = (version, scheme, params, hosts, shards, self.funded());
        match *version {
            FORMAT_VERSION => Hash::of("genesis", &(first, self.settings())),
            _ => Hash::of("genesis", &first),
        }
    }

    pub fn settings(&self) -> Settings {
        legacy::settings(self.version).unwrap_or_else(|| self.carried_settings())
    }

    /// For a new chain, which it gives the newest format.
    pub fn change_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings();
        change(&mut settings);
        self.version = FORMAT_VERSION;
        self.carry_settings(&settings);
    }

    pub fn accounts_of(&self, shard: ShardId) -> impl Iterator<Item = &GenesisAccount> {
        let shards = self.shard_count();
        self.funded().iter().filter(move |account| account.address.shard(shards) == shard)
    }

    /// For a new chain: the paper's draw, from all members, whether or not they have voted lately.
    pub fn draw_leaders_uniformly(&mut self) {
        self.change_settings(|settings| settings.uniform_leaders = true);
    }

    /// The sum of all balances, if it fits.
    pub fn supply(&self) -> Option<u128> {
        self.funded().iter().try_fold(0u128, |sum, account| sum.checked_add(account.balance))
    }

    /// Call this before anything else is built on a genesis that was read from a file.
    pub fn check(&self) -> Result<(), Invalid> {
        self.fault().map_err(Invalid::Genesis)
    }

    fn fault(&self) -> Result<(), String> {
        if self.version != FORMAT_VERSION && legacy::settings(self.version).is_none() {
            let found = self.version;
            return Err(format!(
                "its format is {found}, and this program reads 1 to {FORMAT_VERSION}"
            ));
        }
        self.params.check()?;
        if !(1..=Self::MAX_SHARDS).contains(&self.shards.len()) {
            return Err(format!("it needs from 1 to {} shards", Self::MAX_SHARDS));
        }
        if self.shards.iter().any(|shard| !(1..=Self::MAX_SHARD_MEMBERS).contains(&shard.len())) {
            return Err(format!("a shard needs from 1 to {} members", Self::MAX_SHARD_MEMBERS));
        }
        let members = || self.shards.iter().flatten();
        let hosts: BTreeSet<_> = self.hosts.iter().map(|host| host.id).collect();
        distinct("host id", self.hosts.iter().map(|host| host.id))?;
        distinct("host key", self.hosts.iter().map(|host| host.key))?;
        distinct("node id", members().map(|member| member.id))?;
        distinct("node key", members().map(|member| member.key.as_bytes()))?;
        distinct("account", self.funded().iter().map(|account| account.address))?;
        if let Some(member) = members().find(|member| !hosts.contains(&member.host)) {
            return Err(format!("node {} is on the unknown host {}", member.id, member.host));
        }
        self.supply().map(drop).ok_or_else(|| "its balances add up past 128 bits".to_owned())
    }
}

fn distinct<T: Ord>(what: &str, items: impl Iterator<Item = T>) -> Result<(), String> {
    let mut all: Vec<_> = items.zip(0u32..).collect();
    all.sort_unstable();
    let repeats = all.windows(2).filter(|pair| pair[0].0 == pair[1].0).map(|pair| pair[1].1);
    repeats.min().map_or(Ok(()), |place| Err(format!("the {what} of entry {place} stands twice")))
}
