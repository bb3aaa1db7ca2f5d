//! The votes for one statement.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Certificate, Checked, Committee, NodeId, Signers, Statement, Verifier, VoteSignature, Votes,
};

use super::suspects::Suspects;

/// Signatures are not checked one by one, only in sum, once there is a quorum.
pub(crate) struct Tally {
    pub committee: Arc<Committee>,
    pub opened_by: NodeId,
    /// The members whose first vote is here. One whose signature was wrong gets no second try.
    pub heard: Signers,
    pub certificate: Option<Checked<Certificate>>,
    /// When a node that lost its records last sent its own vote for this statement.
    pub seconded: Option<Duration>,
    votes: Vec<Vote>,
    /// The members that those stand for.
    voters: usize,
    /// The messages that the votes point into. They are shared with the host's other nodes.
    messages: Vec<Arc<Votes>>,
}

struct Vote {
    /// That of the member who sent it, and how many have signed it.
    place: u16,
    voters: u16,
    message: u32,
    entry: u32,
}

/// The message, or a copy of the entries that count if it is mostly padding.
fn worth_keeping(votes: &Arc<Votes>, counted: &mut [Vote]) -> Arc<Votes> {
    if 2 * counted.len() >= votes.signatures.len() {
        return votes.clone();
    }
    let entries = (0..).zip(counted).map(|(new, vote)| std::mem::replace(&mut vote.entry, new));
    let signatures = entries.map(|old| votes.signatures[old as usize]).collect();
    Arc::new(Votes { statement: votes.statement, signatures })
}

impl Tally {
    pub fn new(committee: Arc<Committee>, opened_by: NodeId) -> Self {
        let (heard, votes, voters, messages) = Default::default();
        Self {
            committee,
            opened_by,
            heard,
            certificate: None,
            seconded: None,
            votes,
            voters,
            messages,
        }
    }

    pub fn has_quorum(&self) -> bool {
        self.voters >= self.committee.quorum()
    }

    fn is_ripe(&self) -> bool {
        self.certificate.is_none() && self.has_quorum()
    }

    /// Whether exactly half of the shard has voted, which is one short of a quorum.
    pub fn is_half(&self) -> bool {
        2 * self.voters == self.committee.size()
    }

    /// Returns whether these votes complete a quorum.
    pub fn add(&mut self, votes: &Arc<Votes>, suspects: &Suspects) -> bool {
        let (was_ripe, before, message) =
            (self.is_ripe(), self.votes.len(), self.messages.len() as u32);
        for (entry, (voter, signature)) in (0..).zip(&votes.signatures) {
            if let Some(place) = self.committee.place(*voter)
                && !suspects.is_faulty(*voter, "vote")
                && let Some(voters) = self.hear(place, signature)
            {
                self.votes.push(Vote {
                    place: place as u16,
                    voters: voters as u16,
                    message,
                    entry,
                });
                self.voters += voters;
            }
        }
        let counted = &mut self.votes[before..];
        if !counted.is_empty() {
            self.messages.push(worth_keeping(votes, counted));
        }
        !was_ripe && self.is_ripe()
    }

    /// Returns for how many members a vote counts. A joint one counts only if all its signers are
    /// new, and one that cannot be right counts as its sender's, until it is checked.
    fn hear(&mut self, place: usize, signature: &VoteSignature) -> Option<usize> {
        let is_joint = signature.is_joint() && !self.heard.contains(place);
        let Some(all) = is_joint.then(|| self.committee.voters(place, signature)).flatten() else {
            return self.heard.insert(place).then_some(1);
        };
        (self.heard.shared_with(&all) == 0).then(|| {
            self.heard.insert_all(&all);
            all.count()
        })
    }

    fn signed(&self, vote: &Vote) -> (usize, &VoteSignature) {
        (
            vote.place as usize,
            &self.messages[vote.message as usize].signatures[vote.entry as usize].1,
        )
    }

    /// The vote that stands for the member at this place, with the place of its sender.
    pub fn vote_of(&self, place: usize) -> Option<(usize, &VoteSignature)> {
        let holds = |vote: &&Vote| {
            vote.place as usize == place || (vote.voters > 1 && self.signed(vote).1.names(place))
        };
        self.heard
            .contains(place)
            .then(|| self.votes.iter().find(holds))?
            .map(|vote| self.signed(vote))
    }

    /// Makes the certificate if a quorum of the signatures is right. Returns the wrong ones' voters.
    pub fn certify(&mut self, statement: Statement, verifier: &Verifier) -> Vec<NodeId> {
        let mut faulty = Vec::new();
        while self.is_ripe() {
            let votes: Vec<_> = self.votes.iter().map(|vote| self.signed(vote)).collect();
            match verifier.certify(&self.committee, statement, &votes) {
                Ok(certificate) => self.certificate = Some(certificate),
                Err(wrong) if wrong.is_empty() => break,
                Err(wrong) => faulty.extend(self.strike(&wrong)),
            }
        }
        faulty
    }

    /// The sum of all votes that are right, those that came after the quorum too.
    pub fn sum(
        &mut self,
        statement: Statement,
        verifier: &Verifier,
        suspects: &Suspects,
    ) -> Option<Arc<Certificate>> {
        loop {
            let votes: Vec<_> = self.votes.iter().map(|vote| self.signed(vote)).collect();
            match verifier.combine(&self.committee, statement, &votes) {
                Ok(sum) => return Some(sum),
                Err(wrong) if wrong.is_empty() => return None,
                Err(wrong) => self
                    .strike(&wrong)
                    .into_iter()
                    .for_each(|one| suspects.find_faulty(one, "vote")),
            }
        }
    }

    /// Whether half of the shard has really signed, none of them on this host; or the wrong ones' voters.
    pub fn check_half(
        &mut self,
        statement: Statement,
        verifier: &Verifier,
        is_here: impl Fn(NodeId) -> bool,
    ) -> Result<bool, Vec<NodeId>> {
        let votes: Vec<_> = self.votes.iter().map(|vote| self.signed(vote)).collect();
        if !self.is_half() || votes.iter().any(|(place, _)| is_here(self.committee.ids()[*place])) {
            return Ok(false);
        }
        let sum = verifier.combine(&self.committee, statement, &votes);
        sum.map(|_| true).map_err(|wrong| self.strike(&wrong))
    }

    /// Only its sender answers for a wrong joint vote. The others that it names may still vote.
    fn strike(&mut self, wrong: &[usize]) -> Vec<NodeId> {
        let struck =
            Vec::from_iter(self.votes.extract_if(.., |vote| wrong.contains(&vote.place.into())));
        let mut named: Signers = wrong.iter().copied().collect();
        let all = struck
            .iter()
            .map(|vote| self.signed(vote))
            .filter_map(|(at, one)| self.committee.voters(at, one));
        all.for_each(|voters| named.insert_all(&voters));
        self.voters -= named.count();
        self.heard = self
            .heard
            .places()
            .filter(|one| !named.contains(*one) || wrong.contains(one))
            .collect();
        wrong.iter().map(|place| self.committee.ids()[*place]).collect()
    }
}

#[cfg(test)]
mod tests;
