//! Starts a cluster, breaks it while a transfer crosses shards, and audits it.

use std::time::Duration;

use spchain::{Action, Cluster, Error, Event, NodeId, Target};

#[cfg_attr(test, test)]
fn main() -> Result<(), Error> {
    let patience = Duration::from_secs(120);
    let mut cluster = Cluster::builder().nodes(6).shards(2).start()?;

    let recipient = cluster.account(1);
    let before = cluster.balance(recipient)?;
    let transfer = cluster.send(0, recipient, 5)?;
    cluster.inject(Action::Kill, Target::Node(4), Some(Duration::from_secs(1)))?;

    cluster.wait_for(Event::Credit(transfer), patience)?;
    cluster.wait_for(Event::NodeRestart(NodeId(4)), patience)?;
    assert_eq!(cluster.balance(recipient)?, before + 5);

    let audit = cluster.stop()?;
    assert!(audit.is_clean() && audit.culprits.is_empty(), "{audit}");
    println!("{audit}");
    Ok(())
}
