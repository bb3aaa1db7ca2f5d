//! A cluster's genesis and keys, drawn from one seed.

mod accounts;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use spchain_proto::{
    EdPublicKey, FORMAT_VERSION, Genesis, Hash, HostId, HostInfo, Member, NodeId, NodeKey, Params,
    Scheme, sizing,
};

pub use accounts::{Accounts, TEST_ACCOUNTS, test_account, test_account_secret};

/// The size on the wire of a test network's transfers, unless a run sets another.
pub const TRANSFER_BYTES: usize = 512;

use crate::net;

/// The root of a cluster's secrets. One derived seed tells nothing about another.
#[derive(Clone, Copy)]
pub struct Seeds([u8; 32]);

impl Seeds {
    /// For test clusters only: whoever knows the number holds every key.
    pub fn from_number(seed: u64) -> Self {
        Self(Hash::of_bytes("testnet", &[&seed.to_be_bytes()]).0)
    }

    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(secret)
    }

    /// For [`NodeKey::from_seed`].
    pub fn node(&self, node: NodeId) -> [u8; 32] {
        self.derive("testnet/node", node.0.into())
    }

    /// For the host's TLS key.
    pub fn host(&self, host: HostId) -> [u8; 32] {
        self.derive("testnet/host", host.0.into())
    }

    /// For the key that approves joins in a simulation. A live cluster draws its own.
    #[doc(hidden)]
    pub fn simulated_operator(&self) -> [u8; 32] {
        self.derive("testnet/operator", 0)
    }

    fn derive(&self, domain: &str, number: u64) -> [u8; 32] {
        Hash::of_bytes(domain, &[&self.0, &number.to_be_bytes()]).0
    }
}

/// The shape of a new cluster.
#[derive(Clone)]
pub struct Testnet {
    pub seeds: Seeds,
    pub scheme: Scheme,
    pub nodes: u32,
    pub shards: u32,
    pub hosts: u32,
    pub params: Params,
}

impl Testnet {
    /// `address` gives the `name:port` that a host advertises.
    pub fn genesis(
        &self,
        accounts: &Accounts,
        address: impl Fn(HostId) -> String,
    ) -> Result<Genesis, String> {
        let Self { seeds, scheme, nodes, shards, hosts, .. } = *self;
        for (what, count) in [("shards", shards), ("hosts", hosts)] {
            if !(1..=nodes).contains(&count) {
                return Err(format!("{nodes} nodes cannot fill {count} {what}"));
            }
        }
        if accounts.shards() != shards {
            return Err(format!("the accounts are for {} shards, not {shards}", accounts.shards()));
        }
        let host = |id| {
            let key = EdPublicKey(net::public_key(&seeds.host(id)));
            HostInfo { id, key, address: address(id) }
        };
        let member = |(id, host)| {
            Arc::new(Member { id, host, key: NodeKey::from_seed(scheme, &seeds.node(id)).public() })
        };
        let dealt = deal(nodes, shards, hosts).into_iter();
        let genesis = Genesis {
            version: FORMAT_VERSION,
            scheme,
            params: self.params.clone(),
            hosts: (0..hosts).map(HostId).map(host).collect(),
            shards: dealt.map(|shard| shard.into_iter().map(member).collect()).collect(),
            accounts: accounts.funded(),
        };
        genesis.check().map_err(|reason| reason.to_string())?;
        Ok(genesis)
    }
}

/// The members of each shard, with their hosts. A shard is a run of node ids and hosts take nodes
/// in turn, so any two hosts differ by at most one node, in every shard and in all.
pub fn deal(nodes: u32, shards: u32, hosts: u32) -> Vec<Vec<(NodeId, HostId)>> {
    let mut members = (0..nodes).map(|node| (NodeId(node), HostId(node % hosts.max(1))));
    let sizes = sizing::shard_sizes(nodes, shards).into_iter();
    sizes.map(|size| members.by_ref().take(size as usize).collect()).collect()
}
