//! `cluster balance`.

use anyhow::Result;
use serde::Serialize;
use spchain_proto::Address;
use spchain_runtime::api::AccountView;
use spchain_runtime::testnet::TEST_ACCOUNTS;
use spchain_runtime::units::HumanDuration;

use super::{Common, columns};
use crate::accounts::AccountName;
use crate::client::{Client, Cluster, Dated, contacts};
use crate::folder::RunFolder;
use crate::input::escape_controls;
use crate::light::{LightClient, ProvenAccount};
use crate::output::say;

#[derive(clap::Args)]
pub(crate) struct BalanceArgs {
    #[command(flatten)]
    common: Common,
    /// test:N, an address, or trace:ADDRESS for a trace's stand-in [default: all test accounts]
    #[arg(value_name = "ACCOUNT")]
    accounts: Vec<AccountName>,
    /// Add each test account's Ed25519 secret key, for your own clients
    #[arg(long, requires = "json")]
    secrets: bool,
    /// Take only what a host proves against a certified header, trusting the folder's genesis alone
    #[arg(long)]
    verify: bool,
    /// How long to look for a host that holds an account's shard
    #[arg(long, value_name = "TIME", default_value = "30s")]
    timeout: HumanDuration,
}

#[derive(Serialize)]
struct Balances {
    accounts: Vec<Balance>,
}

#[derive(Serialize)]
struct Balance {
    name: String,
    #[serde(flatten)]
    account: Dated,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

pub(super) fn run(args: &BalanceArgs) -> Result<()> {
    let dir = &args.common.dir;
    let mut cluster = args.common.cluster(args.timeout)?;
    let shards = cluster.call(Client::genesis)?.shards;
    let mut names = args.accounts.clone();
    if names.is_empty() {
        names.extend((0..TEST_ACCOUNTS).map(AccountName::Test));
    }
    let mut light = args.verify.then(|| light_client(dir)).transpose()?;
    let look_up = |name: AccountName| {
        let address = name.address(dir, shards)?;
        let secret = args.secrets.then(|| name.secret(dir, shards)).transpose()?.map(hex::encode);
        let mut account = cluster.account(&address)?;
        if let Some(light) = &mut light {
            account.account = proven(light, &cluster, address)?;
        }
        if let Some(why) = &account.stale {
            say(format_args!("warning: {name} may be out of date: {}", escape_controls(why)));
        }
        Ok(Balance { name: name.to_string(), account, secret })
    };
    let accounts = names.into_iter().map(look_up).collect::<Result<Vec<_>>>()?;
    let rows = accounts.iter().map(|Balance { name, account, .. }| {
        let AccountView { address, shard, balance, nonce, .. } = &account.account;
        [name as &dyn ToString, address, shard, nonce, balance].map(ToString::to_string)
    });
    let text = columns(["ACCOUNT", "ADDRESS", "SHARD", "NONCE", "BALANCE"], rows);
    args.common.print(&Balances { accounts }, &text)
}

fn light_client(dir: &RunFolder) -> Result<LightClient> {
    let hosts = contacts(dir)?.into_iter().map(|(_, client)| client).collect();
    Ok(LightClient::of_hosts(dir.genesis()?, hosts)?)
}

/// Asks again also after a proof that fails, since it may be from the one host that lags.
fn proven(light: &mut LightClient, cluster: &Cluster, address: Address) -> Result<AccountView> {
    loop {
        match light.account(address) {
            Ok(ProvenAccount { balance, nonce, shard, height }) => {
                return Ok(AccountView { address, shard, height, balance, nonce });
            }
            Err(error) => cluster.pause(&format!("no host proves {address}: {error}"))?,
        }
    }
}
