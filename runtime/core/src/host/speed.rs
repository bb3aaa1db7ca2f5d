//! A clock that runs fast or slow, and nodes that get only a part of the processor.

use std::time::Duration;

use super::{Alarm, Core, limits};
use crate::fault::Device;

/// The rate of a sound device. Rates are whole numbers, so that a seed gives one result everywhere.
const MILLION: u128 = 1_000_000;

/// The time that a host's actors are told. All else in the host keeps the driver's.
#[derive(Clone, Copy)]
pub(crate) struct LocalClock {
    /// The driver's time when the rate last changed, and this clock's.
    set: (Duration, Duration),
    rate: u128,
}

impl LocalClock {
    pub const TRUE: Self = Self { set: (Duration::ZERO, Duration::ZERO), rate: MILLION };

    pub fn read(&self, now: Duration) -> Duration {
        let passed = now.saturating_sub(self.set.0);
        match self.rate {
            MILLION => self.set.1 + passed,
            rate => self.set.1 + Duration::from_nanos_u128(passed.as_nanos() * rate / MILLION),
        }
    }

    /// How long it takes to go on by at least so much.
    pub(super) fn time_for(&self, wait: Duration) -> Duration {
        match self.rate {
            MILLION => wait,
            rate => Duration::from_nanos_u128((wait.as_nanos() * MILLION).div_ceil(rate)),
        }
    }
}

/// One fault in force. Where two overlap, the later counts.
pub(super) struct Speed {
    device: Device,
    rate: u128,
    /// Sorted.
    places: Vec<usize>,
    until: Duration,
}

impl Core {
    /// A host has one clock, so that fault strikes all of its nodes if it strikes any.
    pub(super) fn change_speed(
        &mut self,
        (device, rate): (Device, f64),
        mut places: Vec<usize>,
        (now, until): (Duration, Duration),
    ) -> Result<(), String> {
        if self.speeds.len() == limits::SPEED_FAULTS {
            return Err(format!("{} faults of speed are in force already", self.speeds.len()));
        }
        places.sort_unstable();
        let rate = (rate * MILLION as f64).round() as u128;
        self.speeds.extend((!places.is_empty()).then_some(Speed { device, rate, places, until }));
        self.follow_speeds(now);
        Ok(())
    }

    /// Ends those that are over. Timers that are running follow the clock.
    pub(super) fn follow_speeds(&mut self, now: Duration) {
        self.speeds.retain(|one| one.until > now);
        let last = self.speeds.iter().rfind(|one| one.device == Device::Clock);
        let (old, rate) = (self.clock, last.map_or(MILLION, |one| one.rate));
        if rate != old.rate {
            let new = LocalClock { set: (now, old.read(now)), rate };
            self.agenda.reschedule(|due, alarm| match alarm {
                Alarm::Timer { .. } if due > now => now + new.time_for(old.read(due) - new.set.1),
                _ => due,
            });
            self.clock = new;
        }
    }

    pub fn has_slow_nodes(&self) -> bool {
        self.speeds.iter().any(|one| one.device == Device::Processor)
    }

    /// A step has taken so long. A slow node then rests until that is no more than its part of the time.
    pub fn charge(&mut self, place: usize, took: Duration, now: Duration) {
        let holds = |one: &&Speed| {
            one.device == Device::Processor && one.places.binary_search(&place).is_ok()
        };
        if let Some(&Speed { rate, until, .. }) = self.speeds.iter().rfind(holds)
            && !took.is_zero()
        {
            let rest = Duration::from_nanos_u128(took.as_nanos() * (MILLION - rate) / rate);
            let busy_until = &mut self.nodes.at_mut(place).busy_until;
            let end = until.min(busy_until.unwrap_or_default().max(now) + rest);
            *busy_until = Some(end);
            self.agenda.add(end, Alarm::Attend(place));
        }
    }
}
