//! The member tables, and each epoch's randomness computed again from the headers' seeds.

use std::collections::BTreeMap;
use std::sync::Arc;

use spchain_proto::{Decision, Epoch, Header, Height, Table, Tables, Verifier};

use super::Stores;
use super::tally::{Kind, Tally};

pub(super) struct Epochs {
    /// By epoch. Each is computed from the one before and the beacon's certified decision.
    pub all: Vec<Arc<Table>>,
    pub tables: Tables,
    /// The XOR of the seeds that count, and how many those are.
    seeds: BTreeMap<Epoch, ([u8; 48], u64)>,
    seed_blocks: u64,
}

impl Epochs {
    pub fn of(stores: &Stores, verifier: &Verifier, tally: &Tally) -> Self {
        let (mut tables, decisions) = (Tables::new(verifier), stores.decisions());
        let mut all = vec![tables.latest().clone()];
        for (epoch, decision) in &decisions {
            match tables.adopt(verifier, decision) {
                Ok(true) => all.push(tables.latest().clone()),
                outcome => {
                    let reason =
                        outcome.err().map_or("it is the first".into(), |one| one.to_string());
                    tally.find(
                        Kind::Epoch,
                        format!("the decision on epoch {epoch} is bad: {reason}"),
                    );
                    break;
                }
            }
        }
        for archive in &stores.archives {
            let ours = archive.decisions().iter().map(|one| &one.decision);
            for Decision { epoch, .. } in ours.filter(|one| **one != decisions[&one.epoch].decision)
            {
                let place = archive.path().display();
                tally.find(Kind::Epoch, format!("{place} holds another decision on epoch {epoch}"));
            }
        }
        Self { all, tables, seeds: BTreeMap::new(), seed_blocks: verifier.params().seed_blocks() }
    }

    /// `start` is the first height of the header's epoch.
    pub fn add_seed(&mut self, header: &Header, start: Height) {
        if header.height < start.plus(self.seed_blocks) {
            let (sum, count) = self.seeds.entry(header.epoch).or_insert(([0; 48], 0));
            sum.iter_mut().zip(header.seed.0).for_each(|(sum, byte)| *sum ^= byte);
            *count += 1;
        }
    }

    /// Returns for how many epochs all seeds were at hand. `whole` says that they must be.
    pub fn check_randomness(&self, verifier: &Verifier, whole: bool, tally: &Tally) -> u64 {
        let needed = self.seed_blocks.saturating_mul(verifier.shards().into());
        let mut checked = 0;
        for pair in self.all.windows(2) {
            let (epoch, stored) = (pair[1].epoch, pair[1].randomness);
            match self.seeds.get(&pair[0].epoch).filter(|(_, count)| *count == needed) {
                Some((seeds, _)) => {
                    checked += 1;
                    let computed = Decision::randomness(verifier.chain(), epoch, seeds);
                    if computed != stored {
                        let finding = format!(
                            "the randomness of epoch {epoch} is {stored}, and the seeds give {computed}"
                        );
                        tally.find(Kind::Epoch, finding);
                    }
                }
                None if whole => {
                    let finding =
                        format!("epoch {epoch} was decided before all its seeds were final");
                    tally.find(Kind::Epoch, finding);
                }
                None => {}
            }
        }
        checked
    }

    /// The changes of shard up to the table of this epoch. Newcomers are not counted.
    pub fn nodes_moved(&self, through: Epoch) -> u64 {
        let pairs = self.all.windows(2).filter(|pair| pair[1].epoch <= through);
        let moved = |pair: &[Arc<Table>]| {
            pair[1]
                .arrivals(&pair[0])
                .iter()
                .filter(|node| pair[0].member(**node).is_some())
                .count()
        };
        pairs.map(moved).sum::<usize>() as u64
    }
}
