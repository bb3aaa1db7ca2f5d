//! The votes for one statement.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::{
    Certificate, Checked, Committee, NodeId, Signers, Statement, VoteSignature, Votes,
};

use crate::Host;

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
    /// The messages that the votes point into. They are shared with the host's other nodes.
    messages: Vec<Arc<Votes>>,
}

struct Vote {
    place: u32,
    message: u32,
    entry: u32,
}

impl Tally {
    pub fn new(committee: Arc<Committee>, opened_by: NodeId) -> Self {
        let (heard, votes, messages) = Default::default();
        Self { committee, opened_by, heard, certificate: None, seconded: None, votes, messages }
    }

    pub fn has_quorum(&self) -> bool {
        self.votes.len() >= self.committee.quorum()
    }

    fn is_ripe(&self) -> bool {
        self.certificate.is_none() && self.has_quorum()
    }

    /// Whether exactly half of the shard has voted, which is one short of a quorum.
    pub fn is_half(&self) -> bool {
        2 * self.votes.len() == self.committee.size()
    }

    /// Returns whether these votes complete a quorum.
    pub fn add(&mut self, votes: &Arc<Votes>, host: &Host) -> bool {
        let (was_ripe, before, message) =
            (self.is_ripe(), self.votes.len(), self.messages.len() as u32);
        for (entry, (voter, _)) in (0..).zip(&votes.signatures) {
            if let Some(place) = self.committee.place(*voter)
                && !host.is_faulty(*voter, "vote")
                && self.heard.insert(place)
            {
                self.votes.push(Vote { place: place as u32, message, entry });
            }
        }
        if self.votes.len() > before {
            self.messages.push(votes.clone());
        }
        !was_ripe && self.is_ripe()
    }

    fn signed(&self, vote: &Vote) -> (usize, &VoteSignature) {
        (
            vote.place as usize,
            &self.messages[vote.message as usize].signatures[vote.entry as usize].1,
        )
    }

    pub fn vote_of(&self, voter: NodeId) -> Option<(usize, &VoteSignature)> {
        let place = self.committee.place(voter).filter(|place| self.heard.contains(*place))?;
        self.votes.iter().find(|vote| vote.place as usize == place).map(|vote| self.signed(vote))
    }

    /// Makes the certificate if a quorum of the signatures is right. Returns the wrong ones' voters.
    pub fn certify(&mut self, statement: Statement, host: &Host) -> Vec<NodeId> {
        let mut faulty = Vec::new();
        while self.is_ripe() {
            let votes: Vec<_> = self.votes.iter().map(|vote| self.signed(vote)).collect();
            match host.verifier().certify(&self.committee, statement, &votes) {
                Ok(certificate) => self.certificate = Some(certificate),
                Err(wrong) if wrong.is_empty() => break,
                Err(wrong) => faulty.extend(self.strike(&wrong)),
            }
        }
        faulty
    }

    /// The sum of all votes that are right, those that came after the quorum too.
    pub fn sum(&mut self, statement: Statement, host: &Host) -> Option<Arc<Certificate>> {
        loop {
            let votes: Vec<_> = self.votes.iter().map(|vote| self.signed(vote)).collect();
            match host.verifier().combine(&self.committee, statement, &votes) {
                Ok(sum) => return Some(sum),
                Err(wrong) if wrong.is_empty() => return None,
                Err(wrong) => {
                    self.strike(&wrong).into_iter().for_each(|one| host.find_faulty(one, "vote"))
                }
            }
        }
    }

    /// Whether half of the shard has really signed, none of them on this host; or the wrong ones' voters.
    pub fn check_half(&mut self, statement: Statement, host: &Host) -> Result<bool, Vec<NodeId>> {
        let votes: Vec<_> = self.votes.iter().map(|vote| self.signed(vote)).collect();
        if !self.is_half() || votes.iter().any(|(place, _)| host.runs(self.committee.ids()[*place]))
        {
            return Ok(false);
        }
        let sum = host.verifier().combine(&self.committee, statement, &votes);
        sum.map(|_| true).map_err(|wrong| self.strike(&wrong))
    }

    fn strike(&mut self, wrong: &[usize]) -> Vec<NodeId> {
        self.votes.retain(|vote| !wrong.contains(&(vote.place as usize)));
        wrong.iter().map(|place| self.committee.ids()[*place]).collect()
    }
}
