//! `forge-batch`: every batch that a member passes on or proposes is forged first.

use std::sync::Arc;

use spchain_actors::To;
use spchain_proto::{
    Batch, Certificate, CertifiedHeader, CrossShardMessage, Kind, Message, Statement,
};

use super::agent::{Agent, draw};
use super::proposal::Proposal;
use super::wrapper::{Fate, Tactic};

pub(super) struct ForgeBatch;

#[derive(Clone, Copy)]
enum Forgery {
    /// A receipt is worth more than the header says.
    Amount,
    /// The same receipts as the next batch, under the real header's certificate.
    Number,
    /// That, under the coalition's signatures. With a majority it is credited.
    OwnCertificate,
    /// That, with every member named as a signer.
    ClaimedSigners,
}

impl Tactic for ForgeBatch {
    fn say(&self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        let Message::Parcel(cross_shard) = message else { return Fate::Pass };
        let Some(forged) = cross_shard.batches.last().and_then(|batch| forge(batch, agent)) else {
            return Fate::Pass;
        };
        let cross_shard =
            CrossShardMessage { batches: vec![forged], ..CrossShardMessage::clone(cross_shard) };
        agent.send(to, Message::Parcel(Arc::new(cross_shard)));
        Fate::Drop
    }

    fn propose(&self, proposal: &Proposal, agent: &mut Agent) -> Fate {
        let genuine = proposal.block.body().extras.batches.last();
        let Some(forged) = genuine.and_then(|batch| forge(batch, agent)) else { return Fate::Pass };
        let block = proposal.with_body(|body| {
            body.extras.batches.pop();
            body.extras.batches.push(forged);
        });
        proposal.replace(&proposal.offer(&block, agent), agent);
        agent.count("proposed a forged batch");
        Fate::Drop
    }
}

fn forge(genuine: &Batch, agent: &Agent) -> Option<Arc<Batch>> {
    use Forgery::*;
    let mut batch = genuine.clone();
    let CertifiedHeader { mut header, certificate } = CertifiedHeader::clone(&batch.source);
    let subject = (header.height, batch.destination, agent.node.id());
    *header.sent.get_mut(batch.destination.index())? += 1;
    let statement = Statement { kind: Kind::Commit(header.hash()), ..certificate.statement };
    let (act, certificate) = match draw(&subject, &[Amount, Number, OwnCertificate, ClaimedSigners])
    {
        Amount => {
            batch.receipts.first_mut()?.amount ^= 1 << 100;
            agent.count("altered a receipt");
            return Some(Arc::new(batch));
        }
        Number => (
            "renumbered a batch",
            Arc::new(Certificate { statement, ..Certificate::clone(&certificate) }),
        ),
        OwnCertificate => ("certified a batch alone", agent.sign_together(statement)?),
        ClaimedSigners => ("claimed signers for a batch", agent.sign_for_all(statement)?),
    };
    agent.count(act);
    Some(Arc::new(Batch { source: Arc::new(CertifiedHeader { header, certificate }), ..batch }))
}
