//! What comes before the load: waiting for the hosts, and reading where an earlier run stopped.

use std::thread;
use std::time::Duration;

use crate::awake::Moment;

use anyhow::{Context, Result, bail};
use rustc_hash::FxHashMap;
use spchain_proto::{Address, HostId, ShardId};
use spchain_runtime::api::ErrorCode;
use spchain_runtime::load::Workload;
use spchain_runtime::testnet::Accounts;

use super::Roster;
use crate::client::{Client, ClientError};
use crate::input::escape_controls;
use crate::output;

const ASK_EVERY: Duration = Duration::from_millis(50);
/// For a shard to have a host again, as when one moves while the nonces are read, or a new store
/// waits out a missing peer.
const HOLDER_PATIENCE: Duration = Duration::from_secs(30);
const NONCE_THREADS: usize = 16;

/// Waits until every host is ready and has reported. An error from `check` ends the wait.
pub(crate) fn wait_until_ready(
    roster: &Roster,
    limit: Duration,
    mut check: impl FnMut() -> Result<()>,
) -> Result<()> {
    let began_at = Moment::now();
    let mut wait = |what: &dyn Fn() -> String, cause: String| {
        check()?;
        if began_at.elapsed() > limit {
            bail!("{} after {} s: {cause}", what(), limit.as_secs());
        }
        output::show(|| format!("starting: {}", what()));
        thread::sleep(ASK_EVERY);
        Ok(())
    };
    for (id, client) in roster.clients() {
        let obstacle = || match client.status() {
            Ok(checkup) => checkup.obstacle().map(escape_controls),
            Err(error) => Some(error.to_string()),
        };
        while let Some(cause) = obstacle() {
            wait(&|| format!("host {id} is not ready"), cause)?;
        }
    }
    while roster.up().len() < roster.host_count() || roster.latest_table().is_none() {
        wait(&|| "some host has not reported".to_owned(), "it gives no status".to_owned())?;
    }
    // A host may have reported before its nodes joined their shards.
    roster.refresh();
    Ok(())
}

/// Waits until these hosts have reported, whatever the others do.
pub(crate) fn wait_for_reports(roster: &Roster, hosts: &[HostId], limit: Duration) -> Result<()> {
    let began_at = Moment::now();
    loop {
        let up: Vec<_> = roster.up().into_iter().map(|(id, ..)| id).collect();
        let lack = match hosts.iter().find(|id| !up.contains(id)) {
            Some(id) => format!("host {id} gives no status"),
            None if roster.latest_table().is_none() => "no host gives a member table".to_owned(),
            None => return Ok(()),
        };
        if began_at.elapsed() > limit {
            bail!("{lack} after {} s", limit.as_secs());
        }
        thread::sleep(ASK_EVERY);
    }
}

/// Sets the workload to go on from the chain as it is now.
pub(crate) fn resume(roster: &Roster, accounts: &Accounts, workload: &mut Workload) -> Result<()> {
    roster.refresh();
    let shards = accounts.shards();
    let began_at = Moment::now();
    let height = |shard| {
        while roster.holders(shard).is_empty() && began_at.elapsed() < HOLDER_PATIENCE {
            thread::sleep(ASK_EVERY);
        }
        let highest = roster.holders(shard).first().map(|holder| holder.height);
        highest.with_context(|| format!("no host holds shard {shard}"))
    };
    let heights = ShardId::all(shards).map(height).collect::<Result<Vec<_>>>()?;

    let mut nonces = FxHashMap::default();
    for shard in ShardId::all(shards) {
        output::show(|| format!("resuming: read the nonces of {shard} of {shards} shards"));
        let mut from = Some(Address::ZERO);
        while let Some(first) = from {
            let part = ask(roster, shard, |host| match host.nonces(shard, first) {
                Err(error) if error.code() == Some(ErrorCode::NotFound) => Ok(None),
                answer => answer.map(Some),
            })?;
            let Some(part) = part else {
                nonces.extend(one_by_one(roster, accounts, shard)?);
                break;
            };
            nonces.extend(part.nonces);
            from = part.next;
        }
    }
    workload.resume(&heights, |address| nonces.get(address).copied().unwrap_or(0));
    Ok(())
}

/// For a deployment whose hosts are of a release that lists no nonces.
fn one_by_one(roster: &Roster, accounts: &Accounts, shard: ShardId) -> Result<Vec<(Address, u64)>> {
    let own = accounts.addresses().filter(|address| address.shard(accounts.shards()) == shard);
    let addresses = Vec::from_iter(own);
    let read_one =
        |address: &Address| Ok((*address, ask(roster, shard, |host| host.account(address))?.nonce));
    let read = |part: &[Address]| part.iter().map(read_one).collect::<Result<Vec<_>>>();
    thread::scope(|scope| {
        let parts = addresses.chunks(addresses.len().div_ceil(NONCE_THREADS).max(1));
        let readers: Vec<_> = parts.map(|part| scope.spawn(move || read(part))).collect();
        let parts = readers.into_iter().map(|it| it.join().expect("a reader does not panic"));
        Ok(parts.collect::<Result<Vec<_>>>()?.concat())
    })
}

/// The answer of the furthest host of the shard that gives one.
fn ask<T>(
    roster: &Roster,
    shard: ShardId,
    call: impl Fn(&Client) -> Result<T, ClientError>,
) -> Result<T> {
    let (began_at, mut cause) = (Moment::now(), "none holds it".to_owned());
    while began_at.elapsed() < HOLDER_PATIENCE {
        for holder in roster.holders(shard) {
            match call(&holder.client) {
                Ok(answer) => return Ok(answer),
                Err(error) if error.may_pass() => cause = error.to_string(),
                Err(error) => return Err(error).context("cannot resume the load"),
            }
        }
        thread::sleep(ASK_EVERY);
    }
    bail!("cannot resume the load: no host of shard {shard} gives its nonces: {cause}")
}
