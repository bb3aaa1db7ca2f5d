//! A light client: asks hosts, and believes only what follows from the genesis.

mod known;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::sync::Arc;

use spchain_proto::{
    Address, CertifiedDecision, Genesis, Hash, Header, Height, Invalid, Receipt, ShardId, Table,
};
use spchain_runtime::api::{BalanceProof, ErrorCode, HeaderProof, TransferProof, TransferState};

pub use known::ProvenAccount;
use known::{Known, require};

use crate::Error;
use crate::client::Client;

/// Follows a chain through its hosts' API, and holds no ledger.
///
/// A host that lies, lags or is down is passed over while another gives an answer that verifies.
/// Hosts can keep news from it, so what it returns is final, but may not be the newest.
///
/// Once it has seen a committee hand over, that committee's signatures count for nothing. An older
/// header is then believed only as an ancestor of a newer one, which costs a request for each block
/// between them, once.
///
/// ```
/// # use std::time::Duration;
/// use spchain::{Cluster, Event, Height, LightClient, ShardId};
///
/// let mut cluster = Cluster::builder().nodes(3).shards(1).hosts(1).start()?;
/// let transfer = cluster.send(0, cluster.account(1), 5)?;
/// cluster.wait_for(Event::Credit(transfer), Duration::from_secs(120))?;
///
/// let mut client = LightClient::new(cluster.genesis().clone(), cluster.urls())?;
/// assert!(client.head(ShardId(0))?.height > Height(0));
/// let receipt = client.receipt(transfer)?.expect("a host proves the credit");
/// assert_eq!((receipt.recipient, receipt.amount), (cluster.account(1), 5));
/// # Ok::<(), spchain::Error>(())
/// ```
pub struct LightClient {
    known: Known,
    hosts: Vec<Client>,
}

impl LightClient {
    /// `urls` are base URLs of hosts. The genesis is all that is trusted, so do not take it from one.
    pub fn new(genesis: Genesis, urls: &[impl AsRef<str>]) -> Result<Self, Error> {
        Self::of_hosts(genesis, urls.iter().map(Client::new).collect())
    }

    pub(crate) fn of_hosts(genesis: Genesis, hosts: Vec<Client>) -> Result<Self, Error> {
        Ok(Self { known: Known::new(genesis)?, hosts })
    }

    /// Takes the beacon's decisions, oldest first, from a source that you trust. They are checked
    /// like any, and no rival to them is taken later. Without this, a client that starts or returns
    /// after whole epochs relies on the beacon committees of those epochs.
    pub fn trust(&mut self, decisions: &[Arc<CertifiedDecision>]) -> Result<(), Error> {
        Ok(decisions.iter().try_for_each(|decision| self.known.adopt(decision))?)
    }

    /// The newest member table, computed from the decisions that any host can prove.
    pub fn table(&mut self) -> Result<Arc<Table>, Error> {
        self.ask_all(Self::catch_up)?;
        Ok(self.known.table().clone())
    }

    /// The newest final header of a shard that any host can prove. It never goes back.
    pub fn head(&mut self, shard: ShardId) -> Result<Header, Error> {
        self.known.head(shard)?;
        // First, so that what one host knows of handovers holds against all others.
        self.table()?;
        self.ask_all(|this, host| {
            let proof = host.head(shard)?.block;
            require(proof.header.shard == shard, Invalid::Shard(proof.header.shard))?;
            if this.known.head(shard)?.is_some_and(|head| head.height > proof.header.height) {
                return Ok(());
            }
            // The host may have gone on to a new epoch since.
            this.catch_up(host)?;
            Ok(this.known.believe(&proof)?)
        })?;
        let head = self.known.head(shard)?.cloned();
        head.ok_or_else(|| Error::Unavailable(format!("no host has a block of shard {shard}")))
    }

    /// The final header at this height.
    pub fn header(&mut self, shard: ShardId, height: Height) -> Result<Header, Error> {
        self.known.head(shard)?;
        self.ask_any(|this, host| {
            let proof = fetch(host, shard, height)?;
            this.table()?;
            this.believe(&proof).map(|()| proof.header)
        })
    }

    /// The recipient and amount of a transfer whose credit some host can prove. `None` proves
    /// nothing: the hosts may not have the credit yet, or keep it back.
    pub fn receipt(&mut self, transfer: Hash) -> Result<Option<Receipt>, Error> {
        let (mut is_answered, mut is_claimed) = (false, false);
        let proven = self.ask_any(|this, host| {
            let view = host.transfer(transfer);
            is_answered |=
                view.as_ref().err().is_none_or(|it| it.code() == Some(ErrorCode::NotFound));
            let proof = Some(view?).filter(|view| view.state == TransferState::Completed);
            let pending = || Error::Unavailable(format!("transfer {transfer} is not complete"));
            let proof = proof.and_then(|view| view.proof).ok_or_else(pending)?;
            is_claimed = true;
            require(proof.inclusion.receipt.transfer == transfer, Invalid::Receipts)?;
            this.verify(&proof)
        });
        match proven {
            Err(Error::Unavailable(_)) if is_answered && !is_claimed => Ok(None),
            other => other.map(Some),
        }
    }

    /// Checks a proof of a credit that came from anywhere, such as from the payer.
    pub fn verify(&mut self, proof: &TransferProof) -> Result<Receipt, Error> {
        let receipt = self.known.receipt(proof)?;
        self.table()?;
        self.believe(&proof.debit)?;
        proof.credit.iter().try_for_each(|credit| self.believe(credit))?;
        Ok(receipt)
    }

    /// The balance and the nonce of an address, after the newest block at which any host proves
    /// them. Hosts can keep later blocks back, so judge the result by its height.
    pub fn account(&mut self, address: Address) -> Result<ProvenAccount, Error> {
        let mut answers = Vec::from_iter(self.hosts.iter().map(|it| it.balance_proof(&address)));
        self.table()?;
        // By epoch first: a committee that has handed over could sign any height.
        let place = |proof: &BalanceProof| (proof.block.header.epoch, proof.block.header.height);
        answers.sort_by_key(|answer| Reverse(answer.as_ref().ok().map(place)));
        first_success(answers.into_iter().map(|proof| Ok(self.known.account(address, &proof?)?)))
    }

    /// Checks a proof of an account that came from anywhere. Unlike that of a credit, it is refused
    /// once its committee has handed over.
    pub fn verify_account(
        &mut self,
        address: Address,
        proof: &BalanceProof,
    ) -> Result<ProvenAccount, Error> {
        self.table()?;
        Ok(self.known.account(address, proof)?)
    }

    /// Every page must bring a verified decision, so a host cannot keep the client busy.
    fn catch_up(&mut self, host: &Client) -> Result<(), Error> {
        loop {
            let before = self.known.table().epoch;
            let page = host.decisions(before)?;
            for (certified, step) in page.decisions.iter().zip(1..) {
                let is_next = certified.decision.epoch == before.plus(step);
                require(is_next, Invalid::Header("its decision was not asked for"))?;
                self.known.adopt(certified)?;
            }
            if page.decisions.is_empty() || self.known.table().epoch >= page.latest {
                return Ok(());
            }
        }
    }

    fn believe(&mut self, proof: &HeaderProof) -> Result<(), Error> {
        let Header { shard, height, .. } = proof.header;
        if self.known.is_retired(&proof.header) {
            if self.known.head(shard)?.is_none_or(|head| head.height < height) {
                self.head(shard)?;
            }
            while let Some(above) = self.known.step_towards(shard, height) {
                self.ask_any(|this, host| Ok(this.known.believe(&fetch(host, shard, above)?)?))?;
            }
        }
        Ok(self.known.believe(proof)?)
    }

    /// Fails only if it fails on every host.
    fn ask_all(
        &mut self,
        mut ask: impl FnMut(&mut Self, &Client) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let outcomes: Vec<_> = self.hosts.clone().iter().map(|host| ask(self, host)).collect();
        first_success(outcomes.into_iter())
    }

    fn ask_any<T>(
        &mut self,
        mut ask: impl FnMut(&mut Self, &Client) -> Result<T, Error>,
    ) -> Result<T, Error> {
        first_success(self.hosts.clone().iter().map(|host| ask(self, host)))
    }
}

fn fetch(host: &Client, shard: ShardId, height: Height) -> Result<HeaderProof, Error> {
    let proof = host.block(shard, height)?.block;
    let is_asked_for = (proof.header.shard, proof.header.height) == (shard, height);
    require(is_asked_for, Invalid::Header("it was not asked for"))?;
    Ok(proof)
}

/// Of the errors, a forgery is the more telling.
fn first_success<T>(outcomes: impl Iterator<Item = Result<T, Error>>) -> Result<T, Error> {
    let mut failure = Error::Unavailable("the client has no host to ask".to_owned());
    for outcome in outcomes {
        match outcome {
            Ok(value) => return Ok(value),
            Err(_) if matches!(failure, Error::Invalid(_)) => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
