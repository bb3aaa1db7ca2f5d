//! The small simulated chain that the targets check their inputs against.

use std::time::Duration;

use spchain_proto::NodeId;
use spchain_runtime::sim::{Settings, Simulation};

/// The node that is fed the inputs. It is on the beacon, which takes every kind of message.
pub const TARGET: NodeId = NodeId(0);

/// Short epochs and early checkpoints bring every kind of message within a few kilobytes.
pub fn chain() -> Simulation {
    let mut settings = Settings { duration: Duration::from_secs(8), ..Settings::new(6, 2, 1) };
    settings.params.epoch_blocks = 1;
    settings.params.handover_blocks = 1;
    settings.params.block_transfers = 2;
    settings.params.work_bits = 0;
    Simulation::new(&settings).expect("these settings are valid")
}
