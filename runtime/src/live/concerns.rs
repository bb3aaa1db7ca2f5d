//! What only an operator can mend.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use spchain_proto::HostId;

use super::engine::Engine;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Concerns {
    /// The hosts that ran twice at one time, since this process began.
    pub duplicates: Vec<Duplicate>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Duplicate {
    pub host: HostId,
    /// Where the second process called from.
    pub address: SocketAddr,
}

impl Engine {
    pub(super) fn concerns(&self) -> Concerns {
        let duplicate = |(host, address)| Duplicate { host: HostId(host), address };
        Concerns { duplicates: self.network.duplicates().into_iter().map(duplicate).collect() }
    }
}
