//! All that one host needs besides the genesis.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spchain_proto::{CertifiedDecision, HostId, NodeId};
use tracing::Level;

use crate::fault::Behaviour;
use crate::store::StoreConfig;
use crate::units::{Bandwidth, Latency};

/// It holds secrets, so it has no `Debug`, and its file is for its owner only.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bundle {
    pub id: HostId,
    /// The secret of the host's TLS key.
    #[serde(with = "hex")]
    pub seed: [u8; 32],
    pub nodes: Vec<BundleNode>,
    /// Opens the fault and admin routes. It may be given as [`crate::api::token_digest`].
    pub token: String,
    /// UDP, for peers. Port 0 takes a free one, which [`super::Started`] reports.
    pub listen: SocketAddr,
    /// TCP, for clients.
    pub api: SocketAddr,
    /// Where peers dial this host, if not at the table's address. It checks that it answers there.
    #[serde(default)]
    pub advertised: Option<String>,
    /// Addresses to dial in place of those in the member table.
    #[serde(default)]
    pub peers: BTreeMap<HostId, String>,
    /// For a newcomer: the beacon's decisions up to the one that admits it, oldest first.
    #[serde(default)]
    pub decisions: Vec<Arc<CertifiedDecision>>,
    /// Added to every message between two nodes, also within this host.
    #[serde(default)]
    pub latency: Option<Latency>,
    /// Per node. The host's one link has the sum of its nodes'.
    #[serde(default)]
    pub bandwidth: Option<Bandwidth>,
    #[serde(default = "usual_level", with = "level")]
    pub log_level: Level,
    /// Whether the ids of transfers are logged at `info`, while they are few enough.
    #[serde(default = "yes")]
    pub log_transfers: bool,
    #[serde(default = "usual_budget")]
    pub store_budget_bytes: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BundleNode {
    pub id: NodeId,
    /// The secret of its BLS key.
    #[serde(with = "hex")]
    pub seed: [u8; 32],
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub byzantine: Option<Behaviour>,
}

impl Bundle {
    /// A host on free ports of loopback.
    pub fn new(id: HostId, seed: [u8; 32], nodes: Vec<BundleNode>, token: String) -> Self {
        let free = (Ipv4Addr::LOCALHOST, 0).into();
        Self {
            id,
            seed,
            nodes,
            token,
            listen: free,
            api: free,
            advertised: None,
            peers: BTreeMap::new(),
            decisions: Vec::new(),
            latency: None,
            bandwidth: None,
            log_level: usual_level(),
            log_transfers: true,
            store_budget_bytes: usual_budget(),
        }
    }

    /// What can be told without the member table.
    pub(super) fn check(&self) -> Result<(), String> {
        let mut seen = BTreeSet::new();
        if let Some(twice) = self.nodes.iter().find(|node| !seen.insert(node.id)) {
            return Err(format!("node {} stands twice", twice.id));
        }
        let mut behaviours = self.nodes.iter().filter_map(|node| node.byzantine);
        if let Some(behaviour) = behaviours.find(|behaviour| behaviour.needs_simulator()) {
            return Err(format!("the behaviour `{behaviour}` runs in the simulator only"));
        }
        match (self.nodes.is_empty(), self.token.trim().is_empty()) {
            (true, _) => Err("it has no node".to_owned()),
            (_, true) => Err("its token is empty".to_owned()),
            _ => Ok(()),
        }
    }
}

fn usual_level() -> Level {
    Level::INFO
}

fn usual_budget() -> u64 {
    StoreConfig::DEFAULT_BUDGET_BYTES
}

fn yes() -> bool {
    true
}

mod level {
    use serde::{Deserialize, Deserializer, Serializer, de};
    use tracing::Level;

    pub fn serialize<S: Serializer>(level: &Level, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&level.as_str().to_ascii_lowercase())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(source: D) -> Result<Level, D::Error> {
        String::deserialize(source)?.parse().map_err(de::Error::custom)
    }
}
