//! Consensus from height to height: which height gets a message, and what is kept for a later one.

use std::sync::Arc;
use std::time::Duration;

use spchain_proto::internal::{Message, guards};
use spchain_proto::{Committee, Height, NodeId, Position};

use super::early::Early;
use super::head::Head;
use super::height::Driver;
use super::{ledger, sync};
use crate::context::MemberContext;
use crate::messages::{RoundMessage, RoundTimer};
use crate::store::VoteRecord;
use crate::voter::Permit;

#[derive(Default)]
pub(super) struct Consensus {
    pub early: Early,
    /// For the height after the head, while the node votes there.
    driver: Option<Driver>,
    /// One that has worked ahead on the present head, until it takes over.
    successor: Option<Box<Driver>>,
    /// When it echoed the last digest of the height before.
    last_digest: Option<Duration>,
    /// A peer that spoke of the height after the next, and whether a tick has passed since.
    further: Option<(NodeId, bool)>,
}

impl Consensus {
    pub fn is_voting(&self) -> bool {
        self.driver.is_some()
    }

    pub fn start_voting(
        &mut self,
        head: &Head,
        committee: Arc<Committee>,
        record: VoteRecord,
        context: &mut MemberContext,
    ) -> &Driver {
        self.driver.insert(match self.successor.take() {
            Some(ahead) => ahead.take_over(self.last_digest, context),
            None => Driver::begin(&head.replica, committee, record, self.last_digest, context),
        })
    }

    pub fn stop_voting(&mut self) {
        self.driver = None;
    }

    /// The ledger has a new head.
    pub fn advance(&mut self, head: &Head, context: &mut MemberContext) {
        self.early.advance(&head.next);
        (self.further, self.last_digest, self.successor) = (None, None, None);
        if let (Some(driver), Some(header)) = (self.driver.take(), head.replica.ledger().head()) {
            (self.last_digest, self.successor) = driver.finish(header, context);
        }
    }

    pub fn read(
        &mut self,
        from: NodeId,
        message: RoundMessage,
        head: &Head,
        context: &mut MemberContext,
    ) {
        let (at, next) = (*message.at(), &head.next);
        let certificate = match &message {
            RoundMessage::Certificate(certificate) => Some(certificate),
            _ => None,
        };
        if at.height < next.height {
            if let Some(certificate) = certificate {
                ledger::look_for_fork(&head.replica, from, certificate, context);
            }
            return;
        }
        if let Some(driver) = self.driver.as_mut().filter(|_| at.height == next.height) {
            let is_ours = (at.parent, at.epoch) == (next.parent, next.epoch);
            if is_ours && driver.is_early(&message) {
                self.keep(from, message, head, context);
            } else if is_ours {
                driver.read(from, &message, context);
            }
            return;
        }
        if let Some(ahead) = self.driver.as_mut().and_then(|driver| driver.ahead_at(&at))
            && certificate.is_none()
            && !ahead.is_early(&message)
        {
            return ahead.read(from, &message, context);
        }
        // The height that the sender is at. Digests and chunks may be one ahead of it.
        let theirs = match certificate {
            Some(certificate) => at.height.plus(certificate.commits().is_some().into()),
            None => Height(at.height.0.saturating_sub(1)),
        };
        // A voter gives its own commit certificate time to come; everybody else asks at once.
        if theirs > next.height.plus(self.is_voting().into()) {
            sync::ask(&head.replica, Some(from), context);
        } else if at.height > next.height {
            self.further.get_or_insert((from, false));
        }
        self.keep(from, message, head, context);
    }

    /// Keeps an early certificate that verifies, and what else comes from a member; so the number
    /// of senders is bounded too.
    fn keep(
        &mut self,
        from: NodeId,
        message: RoundMessage,
        head: &Head,
        context: &mut MemberContext,
    ) {
        let (host, at) = (context.host(), *message.at());
        if at.epoch < host.oldest_committee(&head.state) {
            return;
        }
        let Ok(committee) = host.tables().committee(at.epoch, at.shard) else { return };
        match &message {
            RoundMessage::Certificate(certificate) if guards().laggards_resist_floods => {
                let wanted = self.early.wants(certificate);
                match wanted.then(|| host.verifier().certificate(&committee, certificate)) {
                    Some(Ok(certificate)) => {
                        let known = &mut head.replica.chain.write(context).certified;
                        *known = (at.epoch, at.height).max(*known);
                        self.early.add(certificate);
                    }
                    Some(Err(reason)) => context.refuse("certificate", from, reason),
                    None => {}
                }
            }
            _ if committee.place(from).is_some() => self.early.keep(from, message),
            _ => {}
        }
    }

    pub fn on_timer(&mut self, at: Position, timer: RoundTimer, context: &mut MemberContext) {
        let Some(driver) = &mut self.driver else { return };
        let owner =
            if driver.at().parent == at.parent { Some(driver) } else { driver.ahead_at(&at) };
        if let Some(owner) = owner {
            owner.on_timer(at.round, timer, context);
        }
    }

    /// Asks for blocks if the others may have gone on without it.
    pub fn tick(&mut self, head: &Head, context: &mut MemberContext) {
        let is_stuck = self.driver.as_mut().is_none_or(|driver| driver.tick(context));
        let hint = self.further.and_then(|(peer, waited)| waited.then_some(peer));
        self.further = self.further.filter(|_| hint.is_none()).map(|(peer, _)| (peer, true));
        if is_stuck || hint.is_some() {
            sync::ask(&head.replica, hint, context);
        }
    }

    /// Reads the early messages if some may have become readable, and else signs. Returns whether
    /// there is more to do.
    pub fn proceed(&mut self, permit: Permit, head: &Head, context: &mut MemberContext) -> bool {
        let Some(driver) = &mut self.driver else { return false };
        if !driver.take_news() {
            return driver.act(permit, context);
        }
        // A commit certificate first: a member that lagged then passes on nothing else of the
        // heights that it missed, which would hold up its messages of the present one.
        for certificate in self.early.certificates(&head.next) {
            driver.on_certificate(certificate, context);
        }
        for (from, message) in self.early.take() {
            self.read(from, message, head, context);
        }
        true
    }

    /// Sends again all that another member could have missed.
    pub fn repeat(&mut self, to: &Arc<[NodeId]>, head: &Head, context: &mut MemberContext) {
        let mut certificates = Vec::from_iter(self.early.highest().map(|one| one.shared()));
        match &mut self.driver {
            Some(driver) => driver.repeat(to, context),
            None => {
                certificates.extend(head.replica.ledger().head().map(|one| one.certificate.clone()))
            }
        }
        for certificate in certificates {
            context.send_all(to.clone(), Message::Certificate(certificate));
        }
    }
}
