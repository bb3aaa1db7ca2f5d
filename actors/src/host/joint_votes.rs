//! The votes that a host signs for its nodes. Each node has decided and recorded its own, and those
//! on one statement that leave together get one signature.
//!
//! Only a vote's first sending is joint. A receiver cannot add up two sums that share a signer, so
//! what a node sends again it signs alone.

use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{NodeId, Statement, VoteSignature, Votes};

use super::node::Node;
use super::shared::Host;

/// Stands in a vote until the host signs it.
const UNSIGNED: VoteSignature = VoteSignature::ZERO;

impl Host {
    /// A runtime's word that it passes all that this node sends through [`Self::sign_votes`].
    #[doc(hidden)]
    pub fn sign_votes_for(&self, node: &Node) {
        self.signing_keys.borrow_mut().insert(node.id(), node.key().clone());
    }

    /// For a message whose writes are durable, after those of other nodes were folded into it.
    #[doc(hidden)]
    pub fn sign_votes(&self, message: &mut spchain_proto::Message) {
        if let spchain_proto::Message::Votes(votes) = message {
            self.sign_open_votes(votes);
        }
    }

    pub(super) fn sign_open_votes(&self, votes: &mut Arc<Votes>) {
        let keys = self.signing_keys.borrow();
        let is_open =
            |(voter, signature): &(NodeId, _)| *signature == UNSIGNED && keys.contains_key(voter);
        if !votes.signatures.iter().any(is_open) {
            return;
        }
        let Votes { statement, signatures } = Arc::make_mut(votes);
        let mut voters =
            Vec::from_iter(signatures.extract_if(.., |one| is_open(one)).map(|one| one.0));
        voters.sort_unstable();
        voters.dedup();
        let committee = self.tables().committee(statement.at.epoch, statement.at.shard).ok();
        let place = |voter: &NodeId| committee.as_ref()?.place(*voter);
        let run = |voter: &NodeId| place(voter).map(|place| place / VoteSignature::JOINT_PLACES);
        let mut signed = Vec::new();
        for together in voters.chunk_by(|one, next| run(one) == run(next)) {
            let signers = together.iter().map(|voter| Some((place(voter)?, &keys[voter])));
            let signers = signers.collect::<Option<Vec<_>>>().filter(|all| all.len() > 1);
            match signers.and_then(|all| self.verifier.sign_jointly(&all, statement)) {
                Some(joint) => signed.push((together[0], joint)),
                None => signed.extend(
                    together
                        .iter()
                        .map(|one| (*one, self.verifier.sign_vote(&keys[one], statement))),
                ),
            }
        }
        // A joint vote counts only if it comes before its signers' own.
        signatures.splice(..0, signed);
    }

    /// The node's vote for its host to sign, if that signs for it.
    pub(crate) fn unsigned_vote(&self, node: NodeId, statement: Statement) -> Option<Message> {
        let vote = || Votes { statement, signatures: vec![(node, UNSIGNED)] };
        self.signing_keys.borrow().contains_key(&node).then(|| Message::Votes(vote().into()))
    }
}
