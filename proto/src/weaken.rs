//! Switches that remove one consensus rule, so that tests can show that each rule is needed and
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
pub fn is(weakness: Weakness) -> bool {
    CURRENT.get() == Some(weakness)
}

#[cfg(not(feature = "weaken"))]
pub const fn is(_: Weakness) -> bool {
    false
}
