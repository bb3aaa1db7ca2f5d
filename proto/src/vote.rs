//! What members sign, and the certificates that their signatures add up to.

use serde::{Deserialize, Serialize};

use crate::guards::guards;
use crate::{Epoch, Hash, Height, NodeId, Round, ShardId, Signature, VoteSignature};

/// One round on top of one parent block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Position {
    pub shard: ShardId,
    pub epoch: Epoch,
    pub height: Height,
    pub round: Round,
    pub parent: Hash,
}

/// What a vote says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Yes(Hash),
    Skip,
    Commit(Hash),
    /// The delay, in milliseconds, that the signer measured in this epoch.
    Delay(u32),
}

impl Kind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Yes(_) => "yes",
            Self::Skip => "skip",
            Self::Commit(_) => "commit",
            Self::Delay(_) => "delay",
        }
    }
}

/// What a voter signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Statement {
    pub at: Position,
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Commit))]
    pub kind: Kind,
}

impl Statement {
    /// A delay report belongs to an epoch and to no height.
    pub fn delay(shard: ShardId, epoch: Epoch, delay_ms: u32) -> Self {
        let at = Position { shard, epoch, height: Height(0), round: Round(0), parent: Hash::ZERO };
        Self { at, kind: Kind::Delay(delay_ms) }
    }

    /// The 32 bytes that a member signs. Numbers are big-endian.
    pub fn message(&self, chain: Hash) -> Hash {
        let (tag, subject): (u8, &[u8]) = match &self.kind {
            Kind::Yes(block) => (0, &block.0),
            Kind::Skip => (1, &[]),
            Kind::Commit(block) => (2, &block.0),
            Kind::Delay(delay_ms) => (3, &delay_ms.to_be_bytes()),
        };
        let at = &self.at;
        let parts: [&[u8]; 8] = [
            &chain.0,
            &at.shard.0.to_be_bytes(),
            &at.epoch.0.to_be_bytes(),
            &at.height.0.to_be_bytes(),
            &at.round.0.to_be_bytes(),
            &at.parent.0,
            &[tag],
            subject,
        ];
        Hash::of_bytes("vote", &parts)
    }

    /// Whether no honest member signs both.
    pub fn contradicts(&self, other: &Self) -> bool {
        self.at == other.at
            && match (self.kind, other.kind) {
                (Kind::Yes(one), Kind::Yes(two)) | (Kind::Commit(one), Kind::Commit(two)) => {
                    one != two
                }
                _ => false,
            }
    }
}

/// Signatures on one statement: one node's, or those of a host's nodes sent together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Votes {
    pub statement: Statement,
    pub signatures: Vec<(NodeId, VoteSignature)>,
}

/// A set of members by their place in the committee: bit `i % 8` of byte `i / 8`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Signers(#[serde(with = "crate::bytes::blob")] Vec<u8>);

impl Signers {
    /// Returns whether the place was new.
    pub fn insert(&mut self, place: usize) -> bool {
        let new = !self.contains(place);
        if self.0.len() <= place / 8 {
            self.0.resize(place / 8 + 1, 0);
        }
        self.0[place / 8] |= 1 << (place % 8);
        new
    }

    pub fn contains(&self, place: usize) -> bool {
        self.0.get(place / 8).is_some_and(|byte| byte >> (place % 8) & 1 == 1)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|byte| byte.count_ones() as usize).sum()
    }

    pub fn places(&self) -> impl Iterator<Item = usize> {
        (0..).step_by(8).zip(&self.0).flat_map(|(first, byte)| {
            let rest = std::iter::successors(Some(*byte), |bits| Some(bits & bits.wrapping_sub(1)));
            rest.take_while(|bits| *bits != 0)
                .map(move |bits| first + bits.trailing_zeros() as usize)
        })
    }

    /// How many places both have.
    pub fn shared_with(&self, other: &Self) -> usize {
        self.0.iter().zip(&other.0).map(|(one, two)| (one & two).count_ones() as usize).sum()
    }

    pub fn insert_all(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(own, more)| *own |= more);
    }

    /// The places of these bits, which begin after so many bytes.
    pub(crate) fn of_bits(bytes_before: usize, bits: &[u8]) -> Self {
        let used = bits.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        Self(std::iter::repeat_n(0, bytes_before).chain(bits[..used].iter().copied()).collect())
    }

    pub(crate) fn fits(&self, members: usize) -> bool {
        self.0.len() <= members.div_ceil(8)
            && (members..self.0.len() * 8).all(|place| !self.contains(place))
    }
}

impl FromIterator<usize> for Signers {
    fn from_iter<I: IntoIterator<Item = usize>>(places: I) -> Self {
        let mut signers = Self::default();
        places.into_iter().for_each(|place| _ = signers.insert(place));
        signers
    }
}

/// An aggregate signature on one statement. It counts once a quorum's signatures are verified.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Certificate {
    pub statement: Statement,
    /// Bit `i % 8` of byte `i / 8` stands for the shard's member `i`.
    #[cfg_attr(feature = "openapi", schema(value_type = crate::schema::Hex))]
    pub signers: Signers,
    pub signature: Signature,
}

impl Certificate {
    pub fn round(&self) -> Round {
        self.statement.at.round
    }

    /// The block that this certificate makes final.
    pub fn commits(&self) -> Option<Hash> {
        match self.statement.kind {
            Kind::Commit(block) => Some(block),
            Kind::Yes(block) if !guards().only_commits_decide => Some(block),
            _ => None,
        }
    }

    /// The block that a yes certificate is for.
    pub fn approves(&self) -> Option<Hash> {
        match self.statement.kind {
            Kind::Yes(block) => Some(block),
            _ => None,
        }
    }
}
