//! An effect as one short line. What no transcript expects comes out in its `Debug` form.

use spchain_actors::{Effect, Event, Note};
use spchain_proto::internal::Message as Current;
use spchain_proto::{Kind, Message, Position, Statement, Transfer};

use super::Chain;

fn place(at: &Position) -> String {
    format!("h{} r{}", at.height, at.round)
}

fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

fn nonces(transfers: &[Transfer]) -> String {
    format!("nonces [{}]", list(transfers.iter().map(|transfer| transfer.nonce)))
}

impl Chain {
    pub(super) fn line(&self, effect: &Effect) -> String {
        match effect {
            Effect::Send { to, message } => {
                format!("to {}: {}", list(to.nodes()), self.sent(message))
            }
            Effect::Tell(role, note) => format!("{}: {}", role.name(), self.told(note)),
            Effect::Timer { after, .. } => format!("timer {after:?}"),
            Effect::Wake(nodes) => format!("wake {}", list(nodes)),
            Effect::Event(event) => self.event(event),
        }
    }

    fn statement(&self, Statement { at, kind }: &Statement) -> String {
        match kind {
            Kind::Yes(block) | Kind::Commit(block) => {
                format!("{} {} {}", kind.name(), self.letter(*block), place(at))
            }
            Kind::Skip => format!("skip {}", place(at)),
            Kind::Delay(millis) => format!("delay {millis}ms"),
        }
    }

    fn sent(&self, message: &Message) -> String {
        match message {
            Message::Digest(one) => {
                let proof = one.justification.as_ref().map(|yes| self.statement(&yes.statement));
                let proof = proof.map_or(String::new(), |yes| format!(" with {yes}"));
                format!("digest {} {}{proof}", self.letter(one.block), place(&one.at))
            }
            _ if let Current::Status(status) = message.current() => {
                format!(
                    "{:?}{}",
                    status.stage,
                    if status.nonce.is_some() { ", with a nonce" } else { "" }
                )
            }
            Message::Chunks(chunks) => format!("chunks {}", place(&chunks.at)),
            Message::Votes(votes) => format!("vote {}", self.statement(&votes.statement)),
            Message::Certificate(one) => format!("certificate {}", self.statement(&one.statement)),
            Message::GetHead { .. } => "resync?".into(),
            Message::GetBlocks { from, .. } => format!("blocks from h{from}?"),
            Message::Forward { transfers, .. } => format!("forward {}", nonces(transfers)),
            Message::Spread { transfers, .. } => format!("spread {}", nonces(transfers)),
            Message::Parcel(cross_shard) => {
                let batches = list(cross_shard.batches.iter().map(|batch| batch.number()));
                let headers = list(cross_shard.headers.iter().map(|one| one.header.height));
                format!("parcel of batches [{batches}], headers [{headers}]")
            }
            Message::Pull(pull) => format!("batches after {}?", pull.after_batch),
            Message::GetDecisions { after } => format!("decisions after epoch {after}?"),
            Message::Decisions(all) => {
                format!("decisions [{}]", list(all.iter().map(|one| one.decision.epoch)))
            }
            Message::Request(request) => format!("request of {}", request.node()),
            other => format!("{other:?}"),
        }
    }

    fn told(&self, note: &Note) -> String {
        match note {
            Note::Position { at, overdue: false } => format!("at {}", place(at)),
            Note::Certified(one) => format!("certified {}", self.statement(&one.statement)),
            Note::Prepare(block) => format!("prepare on {}", self.letter(block.block().hash())),
            Note::Propose { at, .. } => format!("propose {}", place(at)),
            Note::Gather(_) => "gather".into(),
            Note::Voted(at) => format!("voted {}", place(at)),
            other => format!("{other:?}"),
        }
    }

    fn event(&self, event: &Event) -> String {
        match event {
            Event::Seated { shard, .. } => format!("seated in shard {shard}"),
            Event::RoundEntered { at, leader, .. } => {
                format!("entered {}, led by {leader}", place(at))
            }
            Event::Proposed { transfers, .. } => format!("proposed {transfers} transfers"),
            Event::Voted(statement) => format!("voted {}", self.statement(statement)),
            Event::Skipped { at, .. } => format!("skipped {}", place(at)),
            Event::Waiting { heard, quorum, .. } => {
                format!("waiting: heard {heard}, needs {quorum}")
            }
            Event::Final(done) => format!("final {}", self.letter(done.block.hash())),
            Event::Evidence(evidence) => format!("evidence against {}", evidence.culprit()),
            Event::Refused { what, from, reason } => {
                format!("refused {what} of {from}: {reason:?}")
            }
            Event::Pooled { transfers, .. } => format!("pooled {}", nonces(transfers)),
            Event::TableAdopted { table, .. } => format!("adopted epoch {}", table.epoch),
            other => format!("{other:?}"),
        }
    }
}
