//! What the computers do in a stride of ticks.

use std::time::Duration;

use spchain_actors::{Host, Write};
use spchain_proto::Final;

use super::calendar::{Nanos, TICK, nanos};
use super::flight::{Bound, Payload};
use super::process::Process;
use super::{Shape, Station, Witness, World};
use crate::host::{Notice, Output};

/// Clients follow all members alike, and hear of each debit and each credit.
fn finality(done: &Final, host: &Host) -> Payload {
    let (header, body) = (done.block.header(), done.block.body());
    let credits: usize = body.extras.batches.iter().map(|batch| batch.receipts.len()).sum();
    let hosts = host.tables().latest().hosts().len();
    let voters = done.head.certificate.signers.count();
    let transfers = (body.transfers.len() + credits).div_ceil(voters.clamp(1, hosts));
    Payload::Finality { shard: header.shard, height: header.height, transfers }
}

impl World {
    /// Runs so many ticks, at most a stride, on every computer.
    pub fn run(&mut self, ticks: u64, witness: &mut impl Witness) {
        let mut active = std::mem::take(&mut self.active);
        for team in 0..self.network.teams() {
            for _ in 0..ticks {
                let now = self.network.tick(team, &mut active);
                active.drain(..).for_each(|station| self.visit(station, now, witness));
            }
        }
        self.active = active;
    }

    /// All that a computer does in the tick that begins `now`.
    fn visit(&mut self, station: Station, now: Nanos, witness: &mut impl Witness) {
        let Self { computers, residents, network, desk, shape, .. } = self;
        let computer = &mut computers[station.index()];
        let mut waiting = network.receive(station, now, computer.who.1);
        let Some(process) = computer.process.as_mut().filter(|_| computer.pauses == 0) else {
            return network.transmit(station);
        };
        let blocked = |process: &Process| {
            computer.disk_faults > 0
                && process.commits.front().is_some_and(|first| !first.writes.is_empty())
        };
        let station_of = |node: spchain_proto::NodeId| match shape {
            Shape::HostPerNode => station,
            Shape::SharedHosts => Station(node.0),
        };
        let is_honest = |node| residents[station_of(node).index()].honest;
        let (start, end) = (now.max(process.busy_until), now + TICK);
        if start < end && (waiting || process.next_work() <= start) && !blocked(process) {
            let since = network.take_inbox(station, &mut desk.inbox);
            if computer.who.1 {
                network.traffic.waited(start - since);
            }
            let crowded = network.spreading_bytes(station) > self.crowded_bytes;
            process.turn((start, crowded), desk, &self.costs, &mut |node, host, message, work| {
                if is_honest(node) {
                    witness.read(node, host, message, work);
                }
            });
            waiting = false;
        }

        let mut at = now;
        loop {
            while let Some(output) = process.core.take_output() {
                match output {
                    Output::Spoke { from, to, message } => witness.spoke(at, from, &to, &message),
                    Output::Carry { from, to, message, sent } => {
                        let bound = is_honest(from).then(|| witness.bound(&message)).flatten();
                        let bound =
                            bound.map(|(of, delta)| Bound { of, delta, since: nanos(sent) });
                        network.send((station, computer.id, from, at), *shape, to, message, bound);
                    }
                    Output::Event { node, event, .. } => {
                        witness.event(at, station_of(node), (node, is_honest(node)), &event);
                    }
                    Output::Notice(Notice::Dropped { count, .. }) => {
                        network.traffic.overflows += count as u64
                    }
                    Output::Notice(notice) => witness.notice(at, station, notice),
                    Output::Killed { place } => process.supervisors[place].on_kill(),
                }
            }
            if process.core.has_escalated() {
                return self.power_off(station, witness);
            }
            let is_stuck = blocked(process);
            let Some(commit) = process.commits.pop_front_if(|first| first.ready < end && !is_stuck)
            else {
                break;
            };
            at = commit.ready.max(now);
            for write in commit.writes {
                let delay = witness.stored(at, computer.who, &process.core.host, &write);
                delay.into_iter().for_each(|delay| network.traffic.time(delay));
                if let (Write::Final(done), true) = (&write, computer.who.1) {
                    network.answer(at, station, finality(done, &process.core.host));
                }
                computer.disk.write(write);
            }
            commit.answers.into_iter().for_each(|answer| network.answer(at, station, answer));
            process.core.release(|ticket| ticket <= commit.ticket, Duration::from_nanos(at));
            process.core.start_timers(Duration::from_nanos(at));
        }

        if !blocked(process) {
            let tick_of = |time: Nanos| time - time % TICK;
            let work =
                if waiting { 0 } else { process.next_work() }.max(tick_of(process.busy_until));
            let next = process.commits.front().map_or(work, |first| work.min(tick_of(first.ready)));
            if next < Nanos::MAX {
                network.visit(station, next);
            }
        }
        network.transmit(station);
    }
}
