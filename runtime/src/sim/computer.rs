//! What is behind one station: a key, a disk, and a process unless it is down.

use std::rc::Rc;

use rand::Rng;
use spchain_actors::{Effect, Event, Host, Input, Node, Role, Write};
use spchain_proto::{NodeId, NodeKey};

use super::calendar::{Nanos, TICK};
use super::disk::{Cache, Disk};
use super::process::{Output, Process};
use super::{Simulation, Starter, Station};

pub(super) struct Computer {
    pub process: Option<Process>,
    pub node: NodeId,
    pub honest: bool,
    /// How many faults hold it down, hold it still, or block its disk. Faults may overlap.
    pub downs: u32,
    pub pauses: u32,
    pub disk_faults: u32,
    pub key: NodeKey,
    pub starter: Option<Starter>,
    /// What is durable.
    pub disk: Disk,
}

impl Computer {
    /// It is down until [`Simulation::power_on`].
    pub fn new(node: NodeId, key: NodeKey) -> Self {
        let disk = Disk::default();
        Self {
            process: None,
            node,
            honest: true,
            downs: 1,
            pauses: 0,
            disk_faults: 0,
            key,
            starter: None,
            disk,
        }
    }
}

impl Simulation {
    /// Takes away one cause of being down. Returns whether that started the process.
    pub(super) fn power_on(&mut self, station: Station) -> bool {
        let computer = &mut self.computers[station.index()];
        computer.downs -= 1;
        if computer.downs > 0 {
            return false;
        }
        let cache = Rc::new(Cache::over(&computer.disk));
        let host = Host::new(self.verifier.clone(), cache.clone(), self.random.r#gen())
            .expect("a host stores only decisions that it has verified");
        if self.vouched_for {
            host.vouch();
        }
        let node = Node::new(&host, computer.node, computer.key.clone());
        computer.process = Some(Process::new(node, host, cache, computer.starter.clone()));
        self.network.open(station);
        self.network.visit(station, 0);
        true
    }

    /// Of the writes that were not synced, some first ones reach the disk all the same. Nothing
    /// that waited for them is sent.
    pub(super) fn power_off(&mut self, station: Station) {
        let (now, computer) = (self.network.now(), &mut self.computers[station.index()]);
        computer.downs += 1;
        let Some(process) = computer.process.take() else { return };
        self.network.close(station, now);
        let writes = process.held.into_iter().filter_map(|(_, output)| match output {
            Output::Write(write) if computer.disk_faults == 0 => Some(write),
            _ => None,
        });
        let writes: Vec<Write> = writes.collect();
        let kept = self.random.gen_range(0..=writes.len() as u32) as usize;
        self.unsynced_writes_lost += (writes.len() - kept) as u64;
        for write in writes.into_iter().take(kept) {
            self.observer.stored(now, (computer.node, computer.honest), &process.host, &write);
            computer.disk.write(write);
        }
    }

    /// Hands a running node an input that crosses no link.
    pub(super) fn hand(&mut self, station: Station, role: Role, input: Input) {
        if let Some(process) =
            self.computers.get_mut(station.index()).and_then(|one| one.process.as_mut())
        {
            process.local.push((role, input));
            self.network.visit(station, 0);
        }
    }

    /// All that a station does in the tick that begins `now`.
    pub(super) fn visit(&mut self, station: Station, now: Nanos) {
        let computer = &mut self.computers[station.index()];
        let mut waiting = self.network.receive(station, now, computer.honest);
        let Some(process) = computer.process.as_mut().filter(|_| computer.pauses == 0) else {
            return self.network.transmit(station);
        };
        let blocked = |process: &Process| {
            computer.disk_faults > 0 && matches!(process.held.front(), Some((_, Output::Write(_))))
        };
        let (start, end) = (now.max(process.busy_until), now + TICK);
        if start < end && (waiting || process.next_work() <= start) && !blocked(process) {
            let since = self.network.take_inbox(station, &mut self.desk.inbox);
            if computer.honest {
                self.network.traffic.waited(start - since);
            }
            let crowded = self.network.spreading_bytes(station) > self.clients.crowded_bytes();
            process.step(start, &mut self.desk, &self.settings.costs, crowded);
            if let Some(excess) = self.desk.excess.take().filter(|_| computer.honest) {
                self.excess.get_or_insert(format!("on node {}, {excess}", computer.node));
            }
            waiting = false;
        }

        let who = (computer.node, computer.honest);
        while !blocked(process)
            && let Some((ready, output)) = process.held.pop_front_if(|(ready, _)| *ready < end)
        {
            let now = ready.max(now);
            match output {
                Output::Write(write) => {
                    self.observer.stored(now, who, &process.host, &write);
                    if let Some(delay) = self.observer.body_delay(now, who, &write) {
                        self.network.traffic.time(delay);
                    }
                    computer.disk.write(write);
                }
                Output::Answer(answer) => self.network.answer(now, station, answer),
                Output::Effect(_, Effect::Send { to, message }) => {
                    let (bound, from) =
                        (self.observer.sent(now, who, &to, &message), computer.node);
                    if let Some(message) =
                        self.network.send((station, from, now), to, message, bound)
                    {
                        process.local.push((Role::of(&message), Input::Message { from, message }));
                    }
                }
                Output::Effect(owner, Effect::Timer { after, timer }) => {
                    process.set_timer(now, after, owner, timer);
                }
                Output::Effect(_, Effect::Event(event)) => {
                    if let (Event::Refused { what: "own body", reason, .. }, true) = (&event, who.1)
                    {
                        let text = format!("node {} packed an invalid body: {reason}", who.0);
                        self.excess.get_or_insert(text);
                    }
                    self.observer.event(now, station, who, &event)
                }
                Output::Effect(_, Effect::Tell(..) | Effect::Wake(_)) => {}
            }
        }

        if !blocked(process) {
            let tick_of = |time: Nanos| time - time % TICK;
            let work =
                if waiting { 0 } else { process.next_work() }.max(tick_of(process.busy_until));
            let next = process.held.front().map_or(work, |(ready, _)| work.min(tick_of(*ready)));
            if next < Nanos::MAX {
                self.network.visit(station, next);
            }
        }
        self.network.transmit(station);
    }
}
