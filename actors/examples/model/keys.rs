//! Stand-in keys, and a genesis that gives each node a host of its own.

use std::sync::Arc;

use spchain_proto::*;

pub fn node(id: u32) -> NodeKey {
    NodeKey::from_seed(Scheme::StandIn, &Hash::of("node", &id).0)
}

pub fn account(number: u32) -> AccountKey {
    AccountKey::from_seed(Scheme::StandIn, &Hash::of("account", &number).0)
}

/// With shards of these sizes.
pub fn genesis(sizes: &[u32], params: Params, accounts: Vec<GenesisAccount>) -> Arc<Genesis> {
    let member = |id| Member { id: NodeId(id), host: HostId(id), key: node(id).public() }.into();
    let host = |id| HostInfo { id: HostId(id), key: account(!id).public(), address: String::new() };
    let mut ids = 0..;
    let shards = sizes.iter().map(|size| ids.by_ref().take(*size as usize).map(member).collect());
    Arc::new(Genesis {
        version: FORMAT_VERSION,
        scheme: Scheme::StandIn,
        params,
        shards: shards.collect(),
        hosts: (0..sizes.iter().sum()).map(host).collect(),
        accounts,
    })
}
