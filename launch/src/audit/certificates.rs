//! Checks each distinct certificate once, wherever it is stored, and notices two for one height.

use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::sync::{Arc, Mutex};

use spchain_proto::{
    Certificate, CertifiedHeader, Committee, Epoch, Evidence, Hash, Header, Height, Invalid,
    NodeId, Position, ShardId, ShortId, Table, Verifier,
};

use super::Stores;
use spchain_runtime::locking::lock;

use super::tally::{Kind, Tally};

pub(super) struct Certificates<'a> {
    /// By epoch.
    tables: Vec<Arc<Table>>,
    pub tally: &'a Tally,
    verdicts: Mutex<HashMap<ShortId, bool>>,
    /// The first block seen with a valid commit certificate. The epoch is in the key because a
    /// retired committee can sign anything, which forks nothing unless a host makes it final.
    committed: Mutex<HashMap<(ShardId, Height, Epoch), Hash>>,
    forks: Mutex<BTreeSet<(ShardId, Height)>>,
}

impl<'a> Certificates<'a> {
    pub fn new(tables: Vec<Arc<Table>>, tally: &'a Tally) -> Self {
        let (verdicts, committed, forks) = Default::default();
        Self { tables, tally, verdicts, committed, forks }
    }

    pub fn table(&self, epoch: Epoch) -> Option<&Arc<Table>> {
        self.tables.get(usize::try_from(epoch.0).ok()?)
    }

    pub fn committee(&self, epoch: Epoch, shard: ShardId) -> Result<&Committee, Invalid> {
        let table = self.table(epoch).ok_or(Invalid::UnknownEpoch(epoch))?;
        table.committee(shard).map(|committee| &**committee).ok_or(Invalid::Shard(shard))
    }

    /// Whether `certificate` makes `header` final. `place` says where it is stored.
    pub fn proves(
        &self,
        verifier: &Verifier,
        (header, certificate): (&Header, &Arc<Certificate>),
        place: &dyn Display,
    ) -> bool {
        let hash = header.hash();
        let question = ShortId::of(&Hash::of("audit", &(hash, certificate)));
        if let Some(verdict) = lock(&self.verdicts).get(&question) {
            return *verdict;
        }
        let Header { shard, epoch, height, parent, .. } = *header;
        let at = Position { shard, epoch, height, parent, round: certificate.round() };
        let verdict = match certificate.statement.at == at && certificate.commits() == Some(hash) {
            true => self.commit(verifier, certificate),
            false => Err(Invalid::NotCommitted),
        };
        let first = lock(&self.verdicts).insert(question, verdict.is_ok()).is_none();
        if let Some(reason) = verdict.as_ref().err().filter(|_| first) {
            self.refuse(at, place, reason);
        }
        verdict.is_ok()
    }

    pub fn check(&self, verifier: &Verifier, one: &CertifiedHeader, place: &dyn Display) -> bool {
        self.proves(verifier, (&one.header, &one.certificate), place)
    }

    pub fn refuse(&self, at: Position, place: &dyn Display, reason: &Invalid) {
        let Position { shard, height, .. } = at;
        let finding =
            format!("a certificate for shard {shard}, height {height} in {place} is bad: {reason}");
        self.tally.find(Kind::Certificate, finding);
    }

    fn commit(&self, verifier: &Verifier, certificate: &Arc<Certificate>) -> Result<(), Invalid> {
        let (at, block) = (certificate.statement.at, certificate.commits());
        let block = block.ok_or(Invalid::NotCommitted)?;
        verifier.certificate(self.committee(at.epoch, at.shard)?, certificate)?;
        let first = *lock(&self.committed).entry((at.shard, at.height, at.epoch)).or_insert(block);
        if first != block {
            self.fork(at.shard, at.height, [first, block]);
        }
        Ok(())
    }

    pub fn fork(&self, shard: ShardId, height: Height, [one, other]: [Hash; 2]) {
        if lock(&self.forks).insert((shard, height)) {
            let finding =
                format!("shard {shard} forks at height {height}: {one} and {other} are both final");
            self.tally.find(Kind::Fork, finding);
        }
    }

    /// The certificates outside the block files: of decisions, and of forks that a host recorded.
    pub fn check_loose(&self, stores: &Stores, verifier: &Verifier) {
        for archive in &stores.archives {
            let place = archive.path().display();
            archive.decisions().iter().for_each(|one| _ = self.check(verifier, &one.proof, &place));
            for certificate in archive.forks() {
                let at = certificate.statement.at;
                match self.commit(verifier, certificate) {
                    Ok(()) => self.tally.note(format!(
                        "{place} recorded a rival block for shard {}, height {}",
                        at.shard, at.height
                    )),
                    Err(reason) => self.refuse(at, &place, &reason),
                }
            }
        }
    }

    /// The nodes that stored evidence proves to have signed twice.
    pub fn culprits(&self, stores: &Stores, verifier: &Verifier) -> Vec<NodeId> {
        let mut culprits = BTreeSet::new();
        for archive in &stores.archives {
            for evidence in archive.evidence() {
                let culprit = evidence.culprit();
                if culprits.contains(&culprit) || self.convicts(verifier, evidence) == Some(true) {
                    culprits.insert(culprit);
                } else {
                    let place = archive.path().display();
                    let finding =
                        format!("the evidence against node {culprit} in {place} is false");
                    self.tally.find(Kind::Block, finding);
                }
            }
        }
        culprits.into_iter().collect()
    }

    fn convicts(&self, verifier: &Verifier, evidence: &Evidence) -> Option<bool> {
        let committee = self.committee(evidence.at().epoch, evidence.at().shard).ok()?;
        Some(match evidence {
            Evidence::Digests { leader, digests: both @ [one, other] } => {
                one.at == other.at
                    && one.message(verifier.chain()) != other.message(verifier.chain())
                    && both.iter().all(|digest| verifier.digest(committee, *leader, digest).is_ok())
            }
            Evidence::Votes { voter, votes } => {
                let place = committee.place(*voter)?;
                votes[0].0.contradicts(&votes[1].0)
                    && votes.iter().all(|(statement, signature)| {
                        verifier.combine(committee, *statement, &[(place, signature)]).is_ok()
                    })
            }
        })
    }
}
