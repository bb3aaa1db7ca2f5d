//! How accounts are named on the command line.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use spchain_proto::{AccountKey, Address, Scheme};
use spchain_runtime::testnet::{Seeds, TEST_ACCOUNTS, test_account_secret};

use crate::deploy::Operator;
use crate::folder;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AccountName {
    Test(u32),
    /// The stand-in of this address of the run's trace.
    Trace(Address),
    Address(Address),
}

impl FromStr for AccountName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let tests = format!("test:0 to test:{}", TEST_ACCOUNTS - 1);
        match text.split_once(':') {
            Some(("test", index)) => {
                let index = index.parse().ok().filter(|index| *index < TEST_ACCOUNTS);
                index.map(Self::Test).ok_or(format!("the test accounts are {tests}"))
            }
            Some(("trace", address)) => address.parse().map(Self::Trace),
            _ => text.parse().map(Self::Address).map_err(|_| {
                format!("expected {tests}, an address of 40 hex digits, or trace:ADDRESS")
            }),
        }
    }
}

impl fmt::Display for AccountName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Test(index) => write!(formatter, "test:{index}"),
            Self::Trace(address) => write!(formatter, "trace:0x{address}"),
            Self::Address(address) => address.fmt(formatter),
        }
    }
}

impl AccountName {
    pub fn address(self, dir: &Path, shards: u32) -> Result<Address> {
        match self {
            Self::Test(_) => Ok(self.key(dir, shards)?.address()),
            Self::Trace(label) => stand_in(dir, label),
            Self::Address(address) => Ok(address),
        }
    }

    pub fn key(self, dir: &Path, shards: u32) -> Result<AccountKey> {
        Ok(AccountKey::from_seed(Scheme::Real, &self.secret(dir, shards)?))
    }

    pub fn secret(self, dir: &Path, shards: u32) -> Result<[u8; 32]> {
        #[derive(Deserialize)]
        struct Run {
            seed: u64,
        }
        let Self::Test(index) = self else {
            bail!("the key of {self} is not known: use a test account")
        };
        let seeds = match Operator::is_at(dir) {
            true => Operator::open(dir)?.seeds(),
            false => Seeds::from_number(folder::read_json::<Run>(&dir.join("run.json"))?.seed),
        };
        Ok(test_account_secret(seeds, Scheme::Real, shards, index))
    }
}

fn stand_in(dir: &Path, label: Address) -> Result<Address> {
    let path = dir.join("labels.csv");
    let unreadable = || format!("cannot read {}; did this run replay a trace?", path.display());
    for row in csv::Reader::from_path(&path).with_context(unreadable)?.deserialize() {
        let (address, found): (Address, Address) = row.with_context(unreadable)?;
        if found == label {
            return Ok(address);
        }
    }
    bail!("0x{label} is not an address of this run's trace")
}
