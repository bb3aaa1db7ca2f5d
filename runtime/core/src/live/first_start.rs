//! A new store's wait for its peers. No actor takes a step until it is known whether the host has
//! signed from an earlier store.

use std::sync::Arc;

use spchain_actors::{Amnesia, Record, RecordKey, Store, Write};

use super::engine::Engine;
use super::identity::Answers;

use crate::store::Ticket;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum FirstStart {
    Asking,
    /// The store replaces another, and this makes its nodes' amnesia durable.
    Marking(Ticket),
    Over,
}

impl Engine {
    pub(super) fn advance_first_start(&mut self) {
        match self.first_start {
            FirstStart::Asking => {
                let answers = self.identity.answers();
                if let Some(witness) = answers.witness {
                    let reason = "a peer knew this host with an earlier store";
                    tracing::error!(event = "votes_lost", peer = witness.0, reason);
                    self.amnesia = true;
                    self.first_start = FirstStart::Marking(self.mark_nodes());
                } else if self.has_heard_enough(&answers) {
                    self.end_first_start();
                }
            }
            FirstStart::Marking(ticket) if self.store.is_durable(ticket) => self.end_first_start(),
            FirstStart::Marking(_) | FirstStart::Over => {}
        }
    }

    /// All peers; or after the first wait, some peer, and with this host most of the members.
    fn has_heard_enough(&mut self, answers: &Answers) -> bool {
        let hosts = || self.core.directory.table().members().map(|member| member.host);
        let silent =
            hosts().filter(|id| *id != self.core.directory.own && !answers.from.contains(id));
        let (silent, all) = (silent.count(), hosts().count());
        if silent == 0 || self.now() < self.first_wait {
            return silent == 0;
        }
        let is_enough = self.is_vouched || (!answers.from.is_empty() && 2 * silent < all);
        if !is_enough && self.reporter.allows("store_unconfirmed").is_some() {
            tracing::warn!(event = "store_unconfirmed", heard = all - silent, members = all);
        }
        is_enough
    }

    fn mark_nodes(&self) -> Ticket {
        let amnesia = Arc::new(Record::Amnesia(Amnesia::Unbounded));
        for place in 0..self.core.nodes.count() {
            let key = RecordKey::Amnesia(self.core.nodes.at(place).id());
            self.store.write(Write::Record(key, amnesia.clone()));
        }
        self.store.commit()
    }

    fn end_first_start(&mut self) {
        match self.identity.settle() {
            Ok(()) => self.first_start = FirstStart::Over,
            Err(error) if self.reporter.allows("disk_failed").is_some() => {
                tracing::error!(event = "disk_failed", error = format!("identity.json: {error}"));
            }
            Err(_) => {}
        }
    }
}
