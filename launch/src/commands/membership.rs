//! What `cluster join` and `cluster leave` share.

use std::time::Duration;

use anyhow::{Result, ensure};
use spchain_proto::Params;

use crate::awake::Moment;
use crate::client::{Client, Cluster};

const RESEND: Duration = Duration::from_secs(2);

pub(super) fn params_with_epochs(cluster: &mut Cluster) -> Result<Params> {
    let params = cluster.call(Client::genesis)?.params;
    for (key, value) in
        [("epoch_blocks", params.epoch_blocks), ("joins_per_epoch", params.joins_per_epoch.into())]
    {
        ensure!(value > 0, "this cluster's {key} is 0, so no node can join or leave");
    }
    Ok(params)
}

/// A request may be lost on its way to the beacon, so it is sent again, each time through another host.
#[derive(Default)]
pub(super) struct Resend(Option<Moment>);

impl Resend {
    pub fn is_due(&mut self, cluster: &mut Cluster) -> bool {
        let is_due = self.0.is_none_or(|last| last.elapsed() >= RESEND);
        if is_due {
            self.0 = Some(Moment::now());
            cluster.rotate();
        }
        is_due
    }
}
