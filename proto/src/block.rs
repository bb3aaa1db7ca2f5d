//! Bodies, and the blocks that they make with a header.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::section::{self, Section};
use crate::{
    Batch, Certificate, CertifiedDecision, CertifiedHeader, CompactBlock, Hash, Header, Request,
    Transfer,
};

/// Everything in a body but the transfers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Extras {
    /// The beacon's decision on the next epoch, when this block takes it in.
    pub decision: Option<Arc<CertifiedDecision>>,
    /// Other shards' headers: acknowledgements, and on the beacon the record of all shards.
    pub headers: Vec<Arc<CertifiedHeader>>,
    pub batches: Vec<Arc<Batch>>,
    /// On the beacon: joins and leaves.
    pub requests: Vec<Arc<Request>>,
    /// On a state block: a quorum's delay reports, one aggregate per value. On any block, last,
    /// there may be the sum of a recent height's yes or commit votes, for the active set.
    pub reports: Vec<Arc<Certificate>>,
}

impl Extras {
    /// The delay reports, and the votes for the active set.
    pub fn split_reports(&self) -> (&[Arc<Certificate>], Option<&Arc<Certificate>>) {
        match self.reports.split_last() {
            Some((last, delays)) if last.approves().or(last.commits()).is_some() => {
                (delays, Some(last))
            }
            _ => (&self.reports, None),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Body {
    /// In the order in which they apply.
    pub transfers: Vec<Transfer>,
    pub extras: Extras,
}

impl Body {
    pub fn hash(&self) -> Hash {
        let ids: Vec<_> = self.transfers.iter().map(Transfer::id).collect();
        Hash::of("body", &(ids, &self.extras))
    }
}

/// A header and a body that may or may not belong together; [`crate::Rules::execute`] tells.
#[derive(Debug)]
pub struct Block {
    header: Header,
    body: Body,
    sections: Vec<Section>,
    /// Its hash, and whether the header commits to the rest.
    hashes: OnceLock<(Hash, bool)>,
}

impl Block {
    pub fn new(header: Header, body: Body) -> Self {
        Self::with_sections(header, body, Vec::new())
    }

    #[doc(hidden)]
    pub fn with_sections(header: Header, body: Body, sections: Vec<Section>) -> Self {
        Self { header, body, sections, hashes: OnceLock::new() }
    }

    /// For a header that was just computed from the rest.
    pub(crate) fn sealed(header: Header, body: Body, sections: Vec<Section>) -> Self {
        Self { hashes: (header.hash(), true).into(), header, body, sections }
    }

    #[doc(hidden)]
    pub fn sections(&self) -> &[Section] {
        &self.sections
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    fn hashes(&self) -> &(Hash, bool) {
        self.hashes.get_or_init(|| {
            let named = self.header.appendix().map(|one| one.sections).unwrap_or_default();
            let is_whole = self.body.hash() == self.header.body_hash
                && section::hashes(&self.sections) == named;
            (self.header.hash(), is_whole)
        })
    }

    pub fn hash(&self) -> Hash {
        self.hashes().0
    }

    pub fn body_matches_header(&self) -> bool {
        self.hashes().1
    }

    pub fn compact_block(&self) -> CompactBlock {
        CompactBlock::of(self)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FinalBlock {
    pub block: Arc<Block>,
    pub certificate: Arc<Certificate>,
}
