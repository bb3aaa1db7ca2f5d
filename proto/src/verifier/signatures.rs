//! Making and checking members' signatures.

use std::rc::Rc;
use std::sync::Arc;

use super::{Checked, Verifier};
use crate::crypto::{self, Prepared};
use crate::election::seed_message;
use crate::error::require;
use crate::{
    Certificate, Committee, Digest, Epoch, Hash, Header, Invalid, Kind, NodeId, NodeKey, Position,
    PublicKey, Scheme, ShardId, Signature, Signers, Slot, Statement, VoteSignature,
};

/// Over the largest compact block that the limits on a body allow with few shards; with very many, the
/// leader packs fewer batches and headers.
const MAX_COMPACT_BYTES: u32 = 4 << 20;

/// A delay report is never joint: a state block must be able to take each member's alone.
fn signers(
    committee: &Committee,
    statement: &Statement,
    votes: &[(usize, &VoteSignature)],
) -> Option<Signers> {
    let mut signers = Signers::default();
    for (place, vote) in votes {
        match (vote.is_joint(), statement.kind) {
            (false, _) => _ = signers.insert(*place),
            (true, Kind::Delay(_)) => return None,
            (true, _) => signers.insert_all(&committee.voters(*place, vote)?),
        }
    }
    Some(signers)
}

impl Verifier {
    pub fn sign_vote(&self, key: &NodeKey, statement: &Statement) -> VoteSignature {
        key.sign_vote(&self.prepare(statement))
    }

    /// One vote for the members of one host at these distinct places. None if their keys add up to
    /// zero, or they are not in one run of [`VoteSignature::JOINT_PLACES`].
    #[doc(hidden)]
    pub fn sign_jointly(
        &self,
        signers: &[(usize, &NodeKey)],
        statement: &Statement,
    ) -> Option<VoteSignature> {
        let keys = Vec::from_iter(signers.iter().map(|(_, key)| *key));
        let sum = crypto::sign_jointly(self.scheme(), &keys, &self.prepare(statement))?;
        VoteSignature::joint(sum, signers.iter().map(|(place, _)| *place))
    }

    /// For one signature.
    fn prepare(&self, statement: &Statement) -> Rc<Prepared> {
        self.count(|work| work.bls_signatures += 1);
        let message = statement.message(self.chain);
        self.prepared.remember(message, || Rc::new(Prepared::new(message)))
    }

    pub fn sign_seed(&self, key: &NodeKey, shard: ShardId, epoch: Epoch, slot: Slot) -> Signature {
        self.count(|work| work.bls_signatures += 1);
        key.sign(seed_message(self.chain, shard, epoch, slot))
    }

    /// Replaces the digest's signature.
    pub fn sign_digest(&self, key: &NodeKey, digest: Digest) -> Digest {
        self.count(|work| work.bls_signatures += 1);
        Digest { signature: key.sign(digest.message(self.chain)), ..digest }
    }

    /// `signed_by` must determine the keys; it spares hashing them.
    fn verdict<'a>(
        &self,
        (signed_by, signers): (&[u8], usize),
        keys: impl FnOnce() -> Vec<&'a PublicKey>,
        message: Hash,
        signature: &Signature,
    ) -> Result<(), Invalid> {
        let question = Hash::of_bytes("verdict", &[&message.0, &signature.0, signed_by]);
        if self.counts_repeats || self.verdicts.get(&question).is_none() {
            self.count(|work| {
                work.bls_verifications += 1;
                work.bls_additions += signers as u64;
            });
        }
        let check = || crypto::verify(self.scheme(), &keys(), message, signature);
        require(self.verdicts.remember(question, check), Invalid::Signature)
    }

    pub(crate) fn signature(
        &self,
        key: &PublicKey,
        message: Hash,
        signature: &Signature,
    ) -> Result<(), Invalid> {
        self.verdict((key.as_bytes(), 1), || vec![key], message, signature)
    }

    /// For the aggregate of these keys' signatures.
    pub(crate) fn signatures(
        &self,
        keys: &[&PublicKey],
        message: Hash,
        signature: &Signature,
    ) -> Result<(), Invalid> {
        self.verdict((&crate::wire::encode(keys), keys.len()), || keys.to_vec(), message, signature)
    }

    /// Checks that a header's seed is the signature of the leader that it names.
    pub fn seed(&self, committee: &Committee, header: &Header) -> Result<(), Invalid> {
        let leader = committee.member(header.leader).ok_or(Invalid::Outsider)?;
        let message = seed_message(self.chain, header.shard, header.epoch, header.slot);
        self.signature(&leader.key, message, &header.seed)
    }

    /// Checks an aggregate of any number of members.
    pub fn aggregate(&self, committee: &Committee, aggregate: &Certificate) -> Result<(), Invalid> {
        let Certificate { statement, signers, signature } = aggregate;
        let ours = (statement.at.shard, statement.at.epoch) == (committee.shard, committee.epoch);
        require(ours && signers.fits(committee.size()), Invalid::Outsider)?;
        let signed_by = crate::wire::encode(&(committee.table, signers));
        let keys = || signers.places().map(|place| &committee.members()[place].key).collect();
        self.verdict((&signed_by, signers.count()), keys, statement.message(self.chain), signature)
    }

    pub fn certificate(
        &self,
        committee: &Committee,
        certificate: &Arc<Certificate>,
    ) -> Result<Checked<Certificate>, Invalid> {
        let (signers, quorum) = (certificate.signers.count(), committee.quorum());
        require(signers >= quorum, Invalid::NoQuorum { signers, quorum })?;
        self.aggregate(committee, certificate)?;
        Ok(Checked(certificate.clone()))
    }

    /// Adds up votes, given by distinct places in the committee, and verifies the sum. If that
    /// fails, it finds the places of wrong signatures by bisection. It finds none if all are right
    /// and their keys add up to zero, which those of a quorum with an honest member never do. A joint
    /// vote stands at one of its signers' places, and no other vote may share a signer with it.
    pub fn combine(
        &self,
        committee: &Committee,
        statement: Statement,
        votes: &[(usize, &VoteSignature)],
    ) -> Result<Arc<Certificate>, Vec<usize>> {
        if let Some(signers) = signers(committee, &statement, votes)
            && let Some(signature) = self.sum(votes)
        {
            let certificate = Certificate { statement, signers, signature };
            if self.aggregate(committee, &certificate).is_ok() {
                return Ok(Arc::new(certificate));
            }
        }
        if votes.len() < 2 {
            return Err(votes.iter().map(|(place, _)| *place).collect());
        }
        let (left, right) = votes.split_at(votes.len() / 2);
        let wrong = |half| self.combine(committee, statement, half).err().unwrap_or_default();
        Err([wrong(left), wrong(right)].concat())
    }

    /// Like [`Self::combine`], for at least a quorum of votes.
    pub fn certify(
        &self,
        committee: &Committee,
        statement: Statement,
        votes: &[(usize, &VoteSignature)],
    ) -> Result<Checked<Certificate>, Vec<usize>> {
        let certificate = self.combine(committee, statement, votes)?;
        let quorum = certificate.signers.count() >= committee.quorum();
        quorum.then_some(Checked(certificate)).ok_or_else(Vec::new)
    }

    fn sum(&self, votes: &[(usize, &VoteSignature)]) -> Option<Signature> {
        let add = || crypto::aggregate(self.scheme(), votes.iter().map(|(_, vote)| *vote));
        if self.scheme() == Scheme::StandIn {
            return add();
        }
        let signatures: Vec<_> = votes.iter().map(|(_, vote)| vote.0).collect();
        self.sums.remember(Hash::of_bytes("sum", &[signatures.as_flattened()]), add)
    }

    /// Checks that the round's leader signed a digest, and that a justification is an earlier yes
    /// certificate for this very block. Returns that certificate too.
    pub fn digest(
        &self,
        committee: &Committee,
        leader: NodeId,
        digest: &Arc<Digest>,
    ) -> Result<(Checked<Digest>, Option<Checked<Certificate>>), Invalid> {
        let leader = committee.member(leader).ok_or(Invalid::Outsider)?;
        require(digest.outline_bytes <= MAX_COMPACT_BYTES, Invalid::TooLarge("the outline"))?;
        let justification = digest.justification.as_ref().map(|certificate| {
            let round = certificate.round();
            require(
                round < digest.at.round
                    && certificate.statement.at == Position { round, ..digest.at }
                    && certificate.approves() == Some(digest.block),
                Invalid::Digest("its certificate is not an earlier yes for this block"),
            )?;
            self.certificate(committee, certificate)
        });
        let justification = justification.transpose()?;
        self.signature(&leader.key, digest.message(self.chain), &digest.signature)?;
        Ok((Checked(digest.clone()), justification))
    }
}
