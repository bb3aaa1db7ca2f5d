//! The engine's part in measuring [lateness](super::lateness): it sends probes, echoes them, and warns.

use std::collections::BTreeMap;
use std::time::Duration;

use spchain_proto::{HostId, Lane};

use super::engine::Engine;
use super::frames::{encode_probe, net_lane};
use super::lateness::{Bound, Late, Probe};
use crate::host::Passage;

impl Engine {
    /// Once for each status, from the first round on.
    pub(super) fn probe_peers(&mut self) {
        if self.awaits_peers_until.is_some() {
            return;
        }
        if !self.lateness.has_rota() {
            self.lateness.set_rota(self.bounds());
        }
        let (now, is_connected) = (self.now(), |peer: HostId| self.network.is_connected(peer.0));
        let overdue = self.lateness.overdue(is_connected, now);
        for (peer, ping) in self.lateness.pings(is_connected, now) {
            self.send_probe(peer, ping);
        }
        overdue.into_iter().for_each(|late| self.warn_of(late));
    }

    pub(super) fn receive_probe(&mut self, peer: HostId, probe: Probe) {
        match probe {
            Probe::Ping { token } => {
                let held_ms = self.injected_delay().as_millis().try_into().unwrap_or(u32::MAX);
                self.send_probe(peer, Probe::Echo { token, held_ms });
            }
            Probe::Echo { token, held_ms } => {
                let (held, now) = (Duration::from_millis(held_ms.into()), self.now());
                if let Some(late) = self.lateness.echo(peer, token, held, now) {
                    self.warn_of(late);
                }
            }
        }
    }

    fn send_probe(&self, peer: HostId, probe: Probe) {
        self.network.send(peer.0, net_lane(Lane::Control), encode_probe(probe));
    }

    /// Each host that shares a committee with this one, with the least Δ of their shards.
    fn bounds(&self) -> Vec<Bound> {
        let (host, directory) = (&self.core.host, &self.core.directory);
        let mut bounds = BTreeMap::<_, Bound>::new();
        for shard in host.shards() {
            let Some(ledger) = host.ledger(shard) else { continue };
            let metadata = ledger.state().metadata();
            // A mover's ledger may still be at genesis, and old tables take long to compute again.
            if metadata.epoch.next() < directory.epoch() {
                continue;
            }
            let Ok(committee) = host.tables().committee(metadata.epoch, shard) else { continue };
            let hosts = || committee.members().iter().map(|member| member.host);
            if hosts().any(|one| one == directory.own) {
                let delta = Duration::from_millis(metadata.delta_ms.into());
                for peer in hosts().filter(|one| *one != directory.own) {
                    if bounds.get(&peer).is_none_or(|other| delta < other.delta) {
                        bounds.insert(peer, Bound { peer, shard, delta });
                    }
                }
            }
        }
        bounds.into_values().collect()
    }

    /// The longest for which a fault holds back what one of this host's nodes sends.
    fn injected_delay(&self) -> Duration {
        let (nodes, links) = (&self.core.nodes, &self.core.links);
        if links.are_sound() {
            return Duration::ZERO;
        }
        let held = (0..nodes.count()).map(|place| nodes.at(place).id()).filter_map(|node| {
            links.fate(Passage { from: node, to: node, leaves_here: true }, &mut rand::thread_rng())
        });
        held.max().unwrap_or_default()
    }

    fn warn_of(&mut self, Late { bound, delay }: Late) {
        if let Some(suppressed) = self.reporter.allows("peer_late") {
            let (peer, shard) = (bound.peer.0, bound.shard.0);
            let [delay_ms, delta_ms] = [delay, bound.delta].map(|time| time.as_millis() as u64);
            tracing::warn!(event = "peer_late", peer, shard, delay_ms, delta_ms, suppressed);
        }
    }
}
