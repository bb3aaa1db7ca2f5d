//! Numbers that must not be mixed up.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl $name {
            /// Saturates, because a peer may send any number.
            #[must_use]
            pub fn plus(self, steps: $inner) -> Self {
                Self(self.0.saturating_add(steps))
            }

            #[must_use]
            pub fn next(self) -> Self {
                self.plus(1)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

number!(
    /// One key that votes. An id is never used twice.
    NodeId(u32)
);
number!(
    /// One process, which runs one or many nodes.
    HostId(u32)
);
number!(
    /// One committee and its chain, from 0.
    ShardId(u32)
);
number!(
    /// A block's place in its shard's chain. The genesis is 0.
    Height(u64)
);
number!(
    /// An attempt at one height, from 0.
    Round(u32)
);
number!(
    /// A shard's rounds, counted over all heights.
    Slot(u64)
);
number!(
    /// The time between two reshuffles, from 0.
    Epoch(u64)
);

impl ShardId {
    /// The shard that is also the beacon committee.
    pub const BEACON: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn all(shards: u32) -> impl Iterator<Item = Self> {
        (0..shards).map(Self)
    }
}
