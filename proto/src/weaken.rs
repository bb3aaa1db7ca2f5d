//! Switches that remove one rule, so that tests can show that each rule is needed and
//! that the checker notices. Without the `weaken` feature there is no way to set them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weakness {
    /// A yes certificate makes a block final, and nobody locks.
    CommitOnMajority,
    /// Other shards and syncing nodes take a yes certificate as proof.
    YesIsProof,
    NoLock,
    NoEcho,
    NoWaitBeforeVote,
    YesNotPassedOn,
    NoWaitOnClosing,
    /// Closing waits Δv and not 2Δv.
    ShortWaitOnClosing,
    CommitAfterSkip,
}

#[cfg(feature = "weaken")]
thread_local!(static CURRENT: std::cell::Cell<Option<Weakness>> = const { std::cell::Cell::new(None) });

/// Runs `test` on this thread with one rule removed.
#[cfg(feature = "weaken")]
pub fn with<T>(weakness: Weakness, test: impl FnOnce() -> T) -> T {
    let before = CURRENT.replace(Some(weakness));
    let result = test();
    CURRENT.set(before);
    result
}

#[cfg(feature = "weaken")]
#[inline]
pub fn is(weakness: Weakness) -> bool {
    CURRENT.get() == Some(weakness)
}

#[cfg(not(feature = "weaken"))]
pub const fn is(_: Weakness) -> bool {
    false
}

/// A way round the six rules, which a rule of trust closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hole {
    /// A batch's epoch has no lower bound, and nothing pins its content.
    RetiredBatch,
    /// A snapshot counts unasked, on a retired committee's word.
    UnaskedSnapshot,
    /// Early certificates are kept unverified, and their senders' later messages push them out.
    EvictedCertificates,
    /// Every signature of a message of votes is checked, however many there are.
    UnboundedVotes,
    /// Delay reports whose keys add up to zero count as aggregated.
    CancellingKeys,
    /// A member signs at once after a restart or a move, whatever it has missed.
    NoRecap,
    /// Leaders are drawn from the active set however few are on it.
    ShortRoll,
    /// Nobody sits out after leading.
    NoFixedLeaders,
    /// A second digest is forgotten if it came before the parent was final.
    AheadForgotten,
    /// An echo that was made ahead is not sent again, in a resync or in a later round.
    AheadNotRepeated,
    /// Short ids have one byte, so that they collide.
    TinyShortIds,
    /// Blocks are fetched whole, and long answers are sent at once.
    UnpacedBulk,
    /// A lock yields to any justification, even one from a round before its own.
    StaleJustification,
    /// A header's epoch has no lower bound.
    RetiredHeader,
    /// A ledger takes in a state block before the table that follows it.
    EarlyStateBlock,
    /// A decision is not taken to show that older committees have handed over.
    DecisionRetiresNobody,
    /// A batch is credited whatever its number.
    UnnumberedBatch,
    /// The beacon takes a path to a header of an epoch that its record has not reached.
    VoucherAhead,
}

#[cfg(feature = "weaken")]
thread_local!(static OPEN: std::cell::Cell<Option<Hole>> = const { std::cell::Cell::new(None) });

/// Runs `test` on this thread with one hole open.
#[cfg(feature = "weaken")]
pub fn open<T>(hole: Hole, test: impl FnOnce() -> T) -> T {
    let before = OPEN.replace(Some(hole));
    let result = test();
    OPEN.set(before);
    result
}

#[cfg(feature = "weaken")]
#[inline]
pub fn is_open(hole: Hole) -> bool {
    OPEN.get() == Some(hole)
}

#[cfg(not(feature = "weaken"))]
pub const fn is_open(_: Hole) -> bool {
    false
}
