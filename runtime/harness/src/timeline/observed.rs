//! What the driver knows of faults and their effects, for the verdict and the dashboard.

use std::time::Duration;

use spchain_proto::NodeId;
use spchain_runtime_core::fault::Injection;
use spchain_runtime_core::fault::Strike;

use super::{MARKS_PER_KIND, Timeline};
use crate::figures::Observations;

impl Timeline {
    /// Like [`Self::fault`], and keeps whom it hit. `far` is the other side of a partition.
    #[doc(hidden)]
    pub fn struck(
        &self,
        now: Duration,
        mut fault: Injection,
        nodes: &[NodeId],
        far: Option<&[NodeId]>,
    ) {
        self.fault(now, fault, fault.lasts);
        fault.fault.at = now;
        let strikes = &mut self.record().strikes;
        let (nodes, others) = (Some(nodes.to_vec()), far.map(<[_]>::to_vec));
        strikes.push(Strike { fault, nodes, others });
        if strikes.len() > MARKS_PER_KIND
            && let Some(first) = (0..strikes.len()).min_by_key(|one| strikes[*one].fault.ends_at())
        {
            strikes.remove(first);
        }
    }

    /// In the order in which they began. Of very many, those that end last.
    #[doc(hidden)]
    pub fn strikes(&self) -> Vec<Strike> {
        self.record().strikes.clone()
    }

    #[doc(hidden)]
    pub fn observe(&self, amend: impl FnOnce(&mut Observations)) {
        amend(&mut self.record().observations);
    }

    #[doc(hidden)]
    pub fn observations(&self) -> Observations {
        self.record().observations.clone()
    }
}
