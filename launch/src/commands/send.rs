//! `cluster send`.

use std::time::Instant;

use anyhow::{Result, bail, ensure};
use rand::RngCore;
use serde::Serialize;
use spchain_proto::{Address, Hash, Height, Transfer, amount};
use spchain_runtime::api::{AccountView, Answer, ErrorCode, TransferState, TransferView};
use spchain_runtime::units::HumanDuration;

use super::Common;
use crate::accounts::AccountName;
use crate::client::{Client, ClientError, Cluster, RESUBMIT};

#[derive(clap::Args)]
pub(crate) struct SendArgs {
    #[command(flatten)]
    common: Common,
    /// The test account that pays
    #[arg(long, value_name = "ACCOUNT", default_value = "test:0")]
    from: AccountName,
    /// test:N, an address, or trace:ADDRESS for a trace's stand-in
    #[arg(long, value_name = "ACCOUNT", default_value = "test:1")]
    to: AccountName,
    /// A whole number of the smallest unit
    #[arg(long, default_value_t = 1)]
    amount: u128,
    /// How long to wait for the credit
    #[arg(long, value_name = "TIME", default_value = "2m")]
    timeout: HumanDuration,
}

#[derive(Serialize)]
struct Sent<'a> {
    from: Address,
    to: Address,
    #[serde(with = "amount")]
    amount: u128,
    nonce: u64,
    latency_ms: u128,
    #[serde(flatten)]
    view: &'a TransferView,
}

pub(super) fn run(args: &SendArgs) -> Result<()> {
    let SendArgs { common: Common { dir, .. }, from, to, amount, .. } = args;
    let mut cluster = args.common.cluster(args.timeout)?;
    let facts = cluster.call(Client::genesis)?;
    let (key, recipient) = (from.key(dir, facts.shards)?, to.address(dir, facts.shards)?);
    let started = Instant::now();
    let (transfer, view) = loop {
        let account = cluster.account(&key.address())?.account;
        let balance = account.balance;
        ensure!(*amount <= balance, "{from} holds {balance}, which does not cover {amount}");
        // Else two equal commands at one time would sign one transfer, and both report it.
        let mut payload = vec![0; 8];
        rand::rngs::OsRng.fill_bytes(&mut payload);
        let transfer =
            Transfer::sign(&key, facts.chain, recipient, *amount, account.nonce, payload.into());
        match follow(&mut cluster, &transfer, &account)? {
            Some(view) => break (transfer, view),
            None => cluster.pause(&format!("other transfers keep using the nonces of {from}"))?,
        }
    };

    let (id, nonce, latency_ms) = (view.id, transfer.nonce, started.elapsed().as_millis());
    let mut text = format!("sent {amount} from {from} to {to} in {latency_ms} ms\ntransfer {id}\n");
    if let Some(proof) = &view.proof {
        let (debit, credit) = (&proof.debit, proof.credit.as_ref().unwrap_or(&proof.debit));
        for (step, header) in [("debited", &debit.header), ("credited", &credit.header)] {
            text += &format!("{step} in shard {} by height {}\n", header.shard, header.height);
        }
    }
    let sent = Sent {
        from: key.address(),
        to: recipient,
        amount: *amount,
        nonce,
        latency_ms,
        view: &view,
    };
    args.common.print(&sent, &text)
}

/// Submits until the transfer is complete. `None` if another transfer has taken its nonce.
fn follow(
    cluster: &mut Cluster,
    transfer: &Transfer,
    before: &AccountView,
) -> Result<Option<TransferView>> {
    let (id, mut debited, mut submitted) = (transfer.id(), false, None::<Instant>);
    loop {
        if !debited && submitted.is_none_or(|at| at.elapsed() > RESUBMIT) {
            if submitted.replace(Instant::now()).is_some() {
                if cluster.once(|host| is_outrun(host, transfer, before.height)).unwrap_or(false) {
                    return Ok(None);
                }
                cluster.rotate();
            }
            let answers = cluster.call(|host| host.submit(std::slice::from_ref(transfer)))?;
            if let [Answer::Invalid(reason)] = &answers[..] {
                bail!("the transfer is refused: {reason}");
            }
        }
        match look_up(cluster, id) {
            Some(view) if view.state == TransferState::Completed => return Ok(Some(view)),
            Some(view) if view.state == TransferState::Debited => {
                debited = true;
                cluster.prefer(&view.hosts);
            }
            _ => {}
        }
        let state = if debited { "debited and not yet credited" } else { "not yet debited" };
        cluster.pause(&format!("transfer {id} is {state}; it may still complete"))?;
    }
}

fn look_up(cluster: &mut Cluster, id: Hash) -> Option<TransferView> {
    cluster.once(|host| host.transfer(id)).ok()
}

/// Signing again is safe only on the word of a host that has every block since the nonce was free,
/// and the transfer in none of them.
fn is_outrun(host: &Client, transfer: &Transfer, free_at: Height) -> Result<bool, ClientError> {
    let now = host.account(&transfer.sender())?;
    if now.nonce <= transfer.nonce {
        return Ok(false);
    }
    host.block(now.shard, now.height)?;
    let is_absent = match host.transfer(transfer.id()) {
        Ok(view) => view.state == TransferState::Pending,
        Err(error) if error.code() == Some(ErrorCode::NotFound) => true,
        Err(error) => return Err(error),
    };
    host.block(now.shard, free_at.next()).map(|_| is_absent)
}
