//! Whether peers' messages take longer than Δ. Clocks are not synchronised, so a probe goes there
//! and back on the lane of the votes, from one actor thread to the other.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::{HostId, ShardId};

use super::limits;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Probe {
    Ping {
        token: u64,
    },
    Echo {
        token: u64,
        /// What an injected `delay` adds to the messages of the peer's nodes. A probe is no node's.
        held_ms: u32,
    },
}

/// A peer, and the Δ that its messages must keep in a shard that both hosts vote in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Bound {
    pub peer: HostId,
    pub shard: ShardId,
    pub delta: Duration,
}

/// A probe that took longer than its bound. If it has no echo yet, the delay is the least it can be.
#[derive(Debug, PartialEq)]
pub(super) struct Late {
    pub bound: Bound,
    pub delay: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Reading {
    pub probes: u64,
    pub late: u64,
    /// Within [`limits::DELAY_WINDOW`].
    pub longest: Duration,
}

struct Open {
    bound: Bound,
    token: u64,
    sent: Duration,
    is_late: bool,
}

/// At most one probe is open for each peer.
#[derive(Default)]
pub(super) struct Lateness {
    /// The peers whose turn is to come.
    rota: Vec<Bound>,
    open: BTreeMap<HostId, Open>,
    /// Times and delays. Each is later and shorter than the one before it.
    peaks: VecDeque<(Duration, Duration)>,
    probes: u64,
    late: u64,
}

impl Lateness {
    pub fn reading(&self) -> Reading {
        let longest = self.peaks.front().map_or(Duration::ZERO, |(_, delay)| *delay);
        Reading { probes: self.probes, late: self.late, longest }
    }

    pub fn has_rota(&self) -> bool {
        !self.rota.is_empty()
    }

    pub fn set_rota(&mut self, bounds: Vec<Bound>) {
        self.rota = bounds;
    }

    /// The probes for the next few peers.
    pub fn pings(
        &mut self,
        is_connected: impl Fn(HostId) -> bool,
        now: Duration,
    ) -> Vec<(HostId, Probe)> {
        let mut pings = Vec::new();
        while pings.len() < limits::PROBES_AT_ONCE
            && let Some(bound) = self.rota.pop()
        {
            if is_connected(bound.peer) && !self.open.contains_key(&bound.peer) {
                // Drawn, so that an echo meant for an earlier process of this host fits no probe.
                let token = rand::random();
                self.open.insert(bound.peer, Open { bound, token, sent: now, is_late: false });
                pings.push((bound.peer, Probe::Ping { token }));
                self.probes += 1;
            }
        }
        pings
    }

    pub fn echo(
        &mut self,
        peer: HostId,
        token: u64,
        held: Duration,
        now: Duration,
    ) -> Option<Late> {
        self.open.get(&peer).filter(|open| open.token == token)?;
        let mut open = self.open.remove(&peer)?;
        self.judge(&mut open, held, now)
    }

    /// Judges the probes that have no echo. That of a peer which is gone is forgotten: it is down,
    /// not late.
    pub fn overdue(&mut self, is_connected: impl Fn(HostId) -> bool, now: Duration) -> Vec<Late> {
        self.peaks.retain(|(at, _)| now - *at < limits::DELAY_WINDOW);
        let mut all = std::mem::take(&mut self.open);
        all.retain(|peer, _| is_connected(*peer));
        let late =
            all.values_mut().filter_map(|open| self.judge(open, Duration::ZERO, now)).collect();
        all.retain(|_, open| !open.is_late || now - open.sent < limits::PROBE_PATIENCE);
        self.open = all;
        late
    }

    /// Reports a probe once.
    fn judge(&mut self, open: &mut Open, held: Duration, now: Duration) -> Option<Late> {
        let delay = (now - open.sent) / 2 + held;
        self.peaks.truncate(self.peaks.partition_point(|(_, other)| *other > delay));
        if self.peaks.back().is_none_or(|(at, _)| *at < now) {
            self.peaks.push_back((now, delay));
        }
        let is_news = delay > open.bound.delta && !std::mem::replace(&mut open.is_late, true);
        self.late += u64::from(is_news);
        is_news.then_some(Late { bound: open.bound, delay })
    }
}
