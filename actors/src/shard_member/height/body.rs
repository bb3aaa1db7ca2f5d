//! Getting hold of the echoed digest's body: its chunks, and the transfers that the mempool lacks.

use std::sync::Arc;

use spchain_proto::internal::Message;
use spchain_proto::{Chunks, Coding, Digest, Executed, Invalid, NodeId, Rules};

use super::view::View;
use crate::context::MemberContext;
use crate::messages::RoundTimer;
use crate::services::Assembled;

/// The leader is sure to hold a missing transfer, but its link cannot serve many to everybody.
const FEW_TRANSFERS: usize = 32;

#[derive(Default)]
pub(super) struct Body {
    /// Once it is valid and stored.
    pub valid: Option<Arc<Executed>>,
    pub awaits_transfers: bool,
    /// Whether the member has needed it at a tick before.
    pub has_waited_a_tick: bool,
    has_relayed: bool,
    times_asked: u32,
}

impl Body {
    pub fn on_chunks(
        &mut self,
        (from, chunks): (NodeId, &Chunks),
        digest: &Digest,
        view: &View,
        context: &mut MemberContext,
    ) {
        let (replica, members) = (&view.replica, view.committee.size());
        if from == view.leader && !self.has_relayed {
            let coding = Coding::new(digest.outline_bytes as usize, members);
            let place = view.committee.place(context.me()).filter(|_| coding.is_coded());
            let own = chunks.chunks.iter().find(|chunk| Some(chunk.index()) == place);
            if let Some(own) = own.filter(|own| coding.proves(own, digest.root)) {
                self.has_relayed = true;
                let relay = Chunks { at: chunks.at, chunks: vec![own.clone()] };
                if let Some(present) = context.host().present(replica) {
                    context.send_all(present, Message::Chunks(Arc::new(relay)));
                }
            }
        }
        if self.valid.is_none() && replica.blocks.read().get(digest.block).is_none() {
            replica.assemblies.write(context).add_chunks(digest, members, &chunks.chunks);
        }
    }

    /// Stores the body once it is whole and valid. `None` until it is known whether it is.
    pub fn check(
        &mut self,
        digest: &Digest,
        view: &View,
        context: &mut MemberContext,
    ) -> Option<Result<Arc<Executed>, Invalid>> {
        let executed = match assemble(digest, view, context) {
            Assembled::Chunks => return None,
            Assembled::Transfers => {
                if !std::mem::replace(&mut self.awaits_transfers, true) {
                    view.wait(view.timing.delta / 2, RoundTimer::Transfers, context);
                }
                return None;
            }
            Assembled::Invalid(reason) => return Some(Err(reason)),
            Assembled::Valid(executed) => executed,
        };
        Some(fits_the_round(&executed, digest, view, context).map(|()| {
            if context.host().store_block(&view.replica, executed.block()) && view.is_shared() {
                context.wake(view.replica.members());
            }
            self.valid.insert(executed).clone()
        }))
    }

    pub fn ask_for_transfers(&mut self, digest: &Digest, view: &View, context: &mut MemberContext) {
        let (replica, host, patience) = (&view.replica, context.host(), view.timing.delta * 2);
        let places = replica.assemblies.write(context).ask(
            digest,
            &replica.mempool.read(),
            context.now,
            patience,
        );
        if let Some(places) = places {
            // The leader and a random member take turns.
            let leaders_turn =
                (places.len() <= FEW_TRANSFERS) == self.times_asked.is_multiple_of(2);
            let other = host.present(replica).and_then(|present| host.pick(&present));
            let other = other.filter(|one| !host.runs(*one));
            let peer = other.filter(|_| !leaders_turn).unwrap_or(view.leader);
            self.times_asked += 1;
            replica.sync.write(context).fillers.insert(peer);
            context.send(
                peer,
                Message::GetTransfers { shard: replica.shard, block: digest.block, places },
            );
        }
        view.wait(patience, RoundTimer::Transfers, context);
    }
}

fn assemble(digest: &Digest, view: &View, context: &MemberContext) -> Assembled {
    let (replica, host) = (&view.replica, context.host());
    if let Some(executed) = replica.blocks.read().get(digest.block) {
        return Assembled::Valid(executed.clone());
    }
    let (rules, mempool) =
        (Rules { verifier: host.verifier(), tables: &host.tables() }, replica.mempool.read());
    let assembled =
        replica.assemblies.write(context).progress(digest, rules, &view.parent, &mempool);
    if let Assembled::Valid(executed) = &assembled {
        replica.blocks.fill().add(executed.clone());
    }
    assembled
}

/// Only a block that has a yes certificate may come from an earlier slot.
fn fits_the_round(
    executed: &Executed,
    digest: &Digest,
    view: &View,
    context: &MemberContext,
) -> Result<(), Invalid> {
    let header = executed.block().header();
    let (fresh, again) =
        (header.slot == view.parent.slot(view.round), digest.justification.is_some());
    match header.parent == view.parent.hash() && (fresh || again) {
        true if again => Ok(()),
        true => view.parent.endorses(context.verifier().params(), executed.block()),
        false => Err(Invalid::Header("it is of another slot")),
    }
}
