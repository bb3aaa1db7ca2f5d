//! The chain of a stopped run, from its stores, or of a simulated one, from its record.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use spchain_proto::{
    Account, Address, Epoch, Hash, Header, Height, NodeId, Round, ShardId, Signature, wire,
};
use spchain_runtime::summary::Fork;

use super::events::Events;
use super::forks;
use super::source::{Assignment, Debit, Place, Sheet, Source};
use crate::export::{self, Ended, Subject};
use crate::folder::{BUNDLE, RunFolder};

pub(super) struct Remains {
    chain: Ended,
    /// By epoch.
    assignments: Vec<Arc<Assignment>>,
    accounts: HashMap<Address, Account>,
    /// A simulation's blocks.
    sheets: BTreeMap<Place, Arc<Sheet>>,
    forks: Vec<Fork>,
    behaviours: BTreeMap<NodeId, String>,
}

fn each<T: DeserializeOwned>(
    chain: &Ended,
    what: Subject,
    mut take: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    chain.rows(&HashMap::new(), what, &mut |row| {
        take(
            T::deserialize(&row)
                .with_context(|| format!("a row of the run's {what:?} is damaged"))?,
        )
    })
}

impl Remains {
    pub(super) fn read(
        chain: Ended,
        (run, summary): (&RunFolder, &Value),
        events: &mut Events,
    ) -> Result<Self> {
        #[derive(Deserialize)]
        struct Holding {
            address: Address,
            #[serde(flatten)]
            account: Account,
        }

        let (mut assignments, mut accounts, mut sheets) =
            (Vec::new(), HashMap::new(), BTreeMap::new());
        each(&chain, Subject::Epochs, |assignment: Assignment| {
            assignments.push(Arc::new(assignment));
            Ok(())
        })?;
        each(&chain, Subject::Accounts, |Holding { address, account }| {
            accounts.insert(address, account);
            Ok(())
        })?;
        let mut behaviours = BTreeMap::new();
        let forks = match &chain {
            Ended::Stored(stores) => {
                for evidence in stores.archives.iter().flat_map(|archive| archive.evidence()) {
                    events.take(None, export::evidence_line(evidence));
                }
                let bundles = run.hosts_with(BUNDLE).into_iter().flat_map(|host| run.bundle(host));
                for node in bundles.flat_map(|bundle| bundle.nodes) {
                    behaviours.extend(node.byzantine.map(|its| (node.id, its.to_string())));
                }
                forks::stored(stores, &assignments)
            }
            Ended::Simulated(dir) => {
                sheets = recorded(&chain, events)?;
                export::events(dir, &mut |line: Value| {
                    if let Some(behaviour) = line["behaviour"].as_str() {
                        behaviours.insert(NodeId::deserialize(&line["node"])?, behaviour.into());
                    }
                    events.take(line["at_ms"].as_u64(), line);
                    Ok(())
                })?;
                Vec::deserialize(&summary["sim"]["forks"]).unwrap_or_default()
            }
        };
        Ok(Self { chain, assignments, accounts, sheets, forks, behaviours })
    }
}

fn recorded(chain: &Ended, events: &mut Events) -> Result<BTreeMap<Place, Arc<Sheet>>> {
    #[derive(Deserialize)]
    struct BlockRow {
        #[serde(with = "hex")]
        header: Vec<u8>,
        round: Round,
        signers: Vec<NodeId>,
        message: Hash,
        signature: Signature,
        transfers: usize,
        final_ms: u64,
    }
    #[derive(Deserialize)]
    struct TransferRow {
        #[serde(flatten)]
        debit: Debit,
        source: ShardId,
        debit_height: Height,
    }

    let (mut debits, mut sheets) = (HashMap::<Place, Vec<_>>::new(), BTreeMap::new());
    each(chain, Subject::Transfers, |row: TransferRow| {
        debits.entry((row.source, row.debit_height)).or_default().push(row.debit);
        Ok(())
    })?;
    each(chain, Subject::Blocks, |row: BlockRow| {
        let BlockRow { header, round, signers, message, signature, transfers, final_ms } = row;
        let header: Header = wire::decode(&header).context("a recorded header is damaged")?;
        let place = (header.shard, header.height);
        events.take(
            Some(final_ms),
            json!({"event": "block_final", "shard": place.0, "height": place.1}),
        );
        let debits = debits.remove(&place).unwrap_or_default();
        sheets.insert(
            place,
            Arc::new(Sheet { header, round, signers, message, signature, debits, transfers }),
        );
        Ok(())
    })?;
    Ok(sheets)
}

impl Source for Remains {
    fn mode(&self) -> &'static str {
        match self.chain {
            Ended::Stored(_) => "stopped",
            Ended::Simulated(_) => "simulated",
        }
    }

    fn shards(&self) -> u32 {
        self.assignments.first().map_or(1, |first| first.members.len().max(1) as u32)
    }

    fn height(&mut self, shard: ShardId) -> Result<Height> {
        let last = match &self.chain {
            Ended::Stored(stores) => {
                let ranges = stores.archives.iter().flat_map(|archive| archive.ranges(shard));
                ranges.map(|range| *range.end()).max()
            }
            Ended::Simulated(_) => {
                let mut own = self.sheets.range((shard, Height(0))..=(shard, Height(u64::MAX)));
                own.next_back().map(|((_, height), _)| *height)
            }
        };
        Ok(last.unwrap_or_default())
    }

    fn block(&mut self, (shard, height): Place) -> Result<Option<Arc<Sheet>>> {
        let Ended::Stored(stores) = &self.chain else {
            return Ok(self.sheets.get(&(shard, height)).cloned());
        };
        let keeps = |archive: &spchain_runtime::store::Archive| {
            archive.ranges(shard).iter().any(|range| range.contains(&height))
        };
        if !stores.archives.iter().any(keeps) {
            return Ok(None);
        }
        let (block, certificate) = export::block_at(stores, shard, height)?;
        let assignment = self.assignments.get(block.header().epoch.0 as usize);
        let members = assignment.and_then(|assignment| assignment.members.get(shard.index()));
        let signers = certificate.signers.places().filter_map(|place| members?.get(place).copied());
        let sheet = Sheet::new(
            block.header().clone(),
            &certificate,
            signers.collect(),
            &block.body().transfers,
        );
        Ok(Some(sheet.into()))
    }

    fn latest_epoch(&mut self) -> Result<Epoch> {
        Ok(Epoch(self.assignments.len().saturating_sub(1) as u64))
    }

    fn assignment(&mut self, epoch: Epoch) -> Result<Option<Arc<Assignment>>> {
        Ok(self.assignments.get(epoch.0 as usize).cloned())
    }

    fn account(&mut self, address: Address) -> Result<Account> {
        Ok(self.accounts.get(&address).copied().unwrap_or_default())
    }

    fn forks(&self) -> &[Fork] {
        &self.forks
    }

    fn behaviour(&self, node: NodeId) -> Option<&str> {
        self.behaviours.get(&node).map(String::as_str)
    }
}
