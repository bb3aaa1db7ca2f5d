//! Faults that a host carries out on itself.

use std::time::Duration;

use rand::Rng;
use spchain_proto::NodeId;

use super::{ActorId, Alarm, Core, Output, limits};
use crate::fault::{Action, Injection};

impl Core {
    /// Starts a fault on `nodes`, and heals it when its time is over. `far` is the other side of a
    /// partition. Returns how many of the nodes are here. A fault of the disk is up to the driver.
    pub fn inject(
        &mut self,
        fault: Injection,
        (nodes, far): (&[NodeId], Option<&[NodeId]>),
        now: Duration,
    ) -> Result<usize, String> {
        let places: Vec<_> = nodes.iter().flat_map(|node| self.directory.place_of(*node)).collect();
        let until = fault.lasts.map(|lasts| now + lasts);
        let end = || until.ok_or_else(|| format!("`{}` needs `for`", fault.action.name()));
        let here = places.len();
        match fault.action {
            _ if let Some(speed) = fault.speed => {
                self.change_speed(speed, places, (now, end()?))?
            }
            Action::Kill => {
                for place in &places {
                    let back = self.nodes.at_mut(*place).kill(now, fault.lasts);
                    self.agenda.add(back, Alarm::Attend(*place));
                    self.outputs.push_back(Output::Killed { place: *place });
                }
            }
            Action::Pause => {
                let end = end()?;
                for place in &places {
                    self.nodes.at_mut(*place).pause(end);
                    self.agenda.add(end, Alarm::Attend(*place));
                }
            }
            Action::Panic { actor } => {
                let (role, (points, patience)) = (actor.into(), self.failpoint);
                for place in places.iter().copied() {
                    let failpoint = (self.random.gen_range(0..points), now + patience);
                    self.nodes.at_mut(place).arm_failpoint(role, failpoint);
                    self.nodes.mailbox(ActorId { place, role });
                    self.agenda.add(failpoint.1, Alarm::Attend(place));
                }
            }
            Action::DiskFull | Action::DiskFail => _ = end()?,
            Action::Damage => {
                return Err("a host cannot damage its own store: that takes the launcher".into());
            }
            _ if self.links.len() == limits::LINK_FAULTS => {
                return Err(format!("{} network faults are in force already", self.links.len()));
            }
            action => self.links.add(action, (nodes, far), end()?),
        }
        self.counters.faults_injected += 1;
        if let Some(until) = until {
            self.agenda.add(until, Alarm::Heal(Box::new(fault)));
        }
        Ok(here)
    }
}
