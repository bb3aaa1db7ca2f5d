//! Checks member tables, a header, a transfer and a balance, trusting nothing but the genesis.

use std::time::Duration;

use spchain::{Cluster, Epoch, Error, Event, LightClient, ShardId};

#[cfg_attr(test, test)]
fn main() -> Result<(), Error> {
    let patience = Duration::from_secs(120);
    let mut cluster = Cluster::builder().nodes(6).shards(2).set("epoch_blocks", 10).start()?;
    let transfer = cluster.send(0, cluster.account(1), 5)?;
    cluster.wait_for(Event::Credit(transfer), patience)?;
    cluster.wait_for(Event::Epoch(Epoch(3)), patience)?;

    let mut client = LightClient::new(cluster.genesis().clone(), cluster.urls())?;
    let table = client.table()?;
    assert!(table.epoch >= Epoch(3));
    let head = client.head(ShardId(1))?;
    println!("epoch {}: shard 1 is at height {}", table.epoch, head.height);

    let receipt = client.receipt(transfer)?.expect("a host proves the credit");
    assert_eq!((receipt.recipient, receipt.amount), (cluster.account(1), 5));

    let payer = client.account(cluster.account(0))?;
    assert_eq!(payer.nonce, 1);
    println!("the payer has {} after height {}", payer.balance, payer.height);
    Ok(())
}
