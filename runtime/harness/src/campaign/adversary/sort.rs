//! The two axes by which the adversary steers: the kind of a message, and what its receiver is at.

use rand::Rng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use spchain_proto::Message;
use spchain_proto::internal::Message as Current;

macro_rules! sorts {
    ($($name:ident)*) => {
        /// A new kind of message does not compile until it is here, and then not until
        /// [`craft`](super::craft) can make it and [`keys`](super::keys) can sign it again.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Sort {
            $($name,)*
        }

        impl Sort {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn of(message: &Message) -> Self {
                match message.current() { $(Current::$name { .. } => Self::$name,)*
                }
            }
        }
    };
}

sorts! {
    Digest Votes Certificate Chunks GetTransfers Fill GetBlock Block GetBlocks Blocks Manifest
    GetPart Part Resync Forward Spread Parcel Pull GetDecisions Decisions Request Ping Pong
    Status GetCompactBlock CompactBlock GetCompactBlocks CompactBlocks GetManifest GetMissing
    GetPages Pages Slice GetSlice
}

impl Sort {
    /// Half of the time, one of those that carry signatures.
    pub fn draw(random: &mut ChaCha8Rng) -> Self {
        use Sort::*;
        let signed = [Digest, Votes, Certificate, Blocks, Manifest, Parcel];
        let among = if random.gen_bool(0.5) { &signed } else { Self::ALL };
        *among.choose(random).unwrap_or(&Votes)
    }

    /// Whether it asks for something that its sender lacks.
    pub fn is_question(self) -> bool {
        use Sort::*;
        matches!(
            self,
            GetTransfers
                | GetBlock
                | GetBlocks
                | GetPart
                | Resync
                | GetCompactBlock
                | GetCompactBlocks
                | GetManifest
                | GetMissing
                | GetPages
        )
    }

    /// What the sender of such a message waits for.
    pub fn awaited(self) -> &'static [Self] {
        match self {
            Self::Votes => &[Self::Certificate, Self::Certificate, Self::Votes],
            Self::GetTransfers | Self::GetMissing => &[Self::Fill, Self::Fill, Self::Slice],
            Self::GetCompactBlock => &[Self::CompactBlock, Self::Slice],
            Self::GetCompactBlocks => &[Self::CompactBlocks, Self::Manifest],
            Self::GetManifest => &[Self::Manifest],
            Self::GetPages => &[Self::Pages, Self::Part],
            Self::GetBlock => &[Self::Block],
            Self::GetBlocks => &[
                Self::Blocks,
                Self::Manifest,
                Self::Blocks,
                Self::Manifest,
                Self::CompactBlocks,
                Self::Slice,
            ],
            Self::GetPart => &[Self::Part],
            Self::Resync => &[Self::Certificate, Self::Digest],
            Self::Pull => &[Self::Parcel],
            Self::GetDecisions => &[Self::Decisions],
            Self::Ping => &[Self::Pong],
            _ => &[],
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Situation {
    /// Heights behind its shard, up to 2.
    pub lag: u64,
    pub later_round: bool,
    pub handover: bool,
    pub two_memberships: bool,
    pub downloading: bool,
    pub just_started: bool,
    /// Its ledger has seen a committee hand over whose batches it has not all credited.
    pub owed: bool,
}
