//! `cluster leave`.

use anyhow::{Context, Result, bail};
use serde::Serialize;
use spchain_proto::{Epoch, Invalid, Leave, NodeId, NodeKey, Request, Scheme};
use spchain_runtime::api::ErrorCode;
use spchain_runtime::units::HumanDuration;

use super::Common;
use super::membership::{Resend, params_with_epochs};
use crate::client::{Client, ClientError};

#[derive(clap::Args)]
pub(crate) struct LeaveArgs {
    #[command(flatten)]
    common: Common,
    /// The node's id, as 17 or node:17; its key must be in the run's folder
    #[arg(value_parser = node_id)]
    node: NodeId,
    /// How long to wait; a node leaves when an epoch ends
    #[arg(long, value_name = "TIME", default_value = "15m")]
    timeout: HumanDuration,
}

fn node_id(text: &str) -> Result<NodeId, &'static str> {
    let number = text.strip_prefix("node:").unwrap_or(text).parse();
    number.map(NodeId).map_err(|_| "expected a node id, as 17 or node:17")
}

#[derive(Serialize)]
struct Left {
    node: NodeId,
    /// An epoch whose table lacks it, as all later ones do.
    epoch: Epoch,
}

pub(super) fn run(args: &LeaveArgs) -> Result<()> {
    let node = args.node;
    let mut cluster = args.common.cluster(args.timeout)?;
    params_with_epochs(&mut cluster)?;
    let chain = cluster.call(Client::genesis)?.chain;
    let mut resend = Resend::default();
    let epoch = loop {
        let table = cluster.call(|host| host.table(None))?;
        if table.retired.contains(&node) {
            break table.epoch;
        }
        let Some((_, member)) = table.find(node) else {
            bail!("node {node} is not a member in epoch {}", table.epoch);
        };
        if resend.is_due(&mut cluster) {
            let bundle = args.common.dir.bundle(member.host)?;
            let own = bundle.nodes.iter().find(|own| own.id == node);
            let seed = own
                .with_context(|| format!("the bundle of host {} has no node {node}", bundle.id))?
                .seed;
            let leave =
                Request::Leave(Leave::sign(chain, node, &NodeKey::from_seed(Scheme::Real, &seed)));
            // A host that is ahead of the one that gave the table knows the node as gone already.
            let gone = Invalid::NotAMember(node).to_string();
            if let Err(ClientError::Refused { error, .. }) =
                cluster.once(|host| host.request(&leave))
                && error.code == ErrorCode::Refused
                && error.message != gone
            {
                bail!(
                    "node {node} cannot leave: {}",
                    crate::input::escape_controls(&error.message)
                );
            }
        }
        let state =
            format!("node {node} is still in the table of epoch {}; it may yet leave", table.epoch);
        cluster.pause(&state)?;
    };
    args.common
        .print(&Left { node, epoch }, &format!("node {node} is in no shard from epoch {epoch} on"))
}
