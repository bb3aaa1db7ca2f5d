//! How accounts are named on the command line.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use spchain_proto::{AccountKey, Address, Scheme};
use spchain_runtime::testnet::{Seeds, TEST_ACCOUNTS, test_account_secret};

use crate::folder::operator::Operator;
use crate::folder::{LABELS, RunFolder};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AccountName {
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
            Some(("trace", address)) => {
                let named = |_| Address(spchain_traces::address_of_name(address));
                Ok(Self::Trace(address.parse().unwrap_or_else(named)))
            }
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
    pub fn address(self, dir: &RunFolder, shards: u32) -> Result<Address> {
        match self {
            Self::Test(_) => Ok(self.key(dir, shards)?.address()),
            Self::Trace(label) => stand_in(dir, label),
            Self::Address(address) => Ok(address),
        }
    }

    pub fn key(self, dir: &RunFolder, shards: u32) -> Result<AccountKey> {
        Ok(AccountKey::from_seed(Scheme::Real, &self.secret(dir, shards)?))
    }

    pub fn secret(self, dir: &RunFolder, shards: u32) -> Result<[u8; 32]> {
        let Self::Test(index) = self else {
            bail!("the key of {self} is not known: use a test account")
        };
        let seeds = match Operator::find(dir)? {
            Some(operator) => operator.seeds(),
            None => Seeds::from_number(dir.run_file()?.seed),
        };
        Ok(test_account_secret(seeds, Scheme::Real, shards, index))
    }
}

fn stand_in(dir: &RunFolder, label: Address) -> Result<Address> {
    ensure!(dir.has(LABELS), "{} has no {LABELS}; did this run replay a trace?", dir.display());
    let found = dir.labels()?.into_iter().find(|(_, text)| text.parse() == Ok(label));
    Ok(found
        .with_context(|| {
            format!("0x{label} is not an address of this run's trace, and stands for no name in it")
        })?
        .0)
}
