//! VoteCollector: turns signatures into certificates, and keeps evidence of double signing.

use std::collections::BTreeMap;
use std::sync::Arc;

use actix::{Actor, Handler};
use spchain_proto::{
    Committee, Evidence, Hash, Height, Invalid, Kind, NodeId, Position, Round, ShardId, Signers,
    Statement, VoteSignature, Votes,
};

use crate::actor::{Life, NodeActor, Step, Stepped};
use crate::context::CollectorContext;
use crate::event::Event;
use crate::messages::{CollectorMessage, MemberMessage, Progress};
use crate::services::Tally;

/// The tallies that one voter's votes may have opened. An honest voter signs three statements a
/// round, and tallies last for a few rounds of one height and the first of the next.
const TALLIES_PER_VOTER: usize = 16;

pub struct VoteCollector {
    life: Life,
    tallies: BTreeMap<Statement, Tally>,
    /// Where the node's member is, in each shard in which it votes.
    positions: BTreeMap<ShardId, Position>,
    /// Tallies that have reached a quorum since the last step.
    ripe: Vec<Statement>,
}

impl Actor for VoteCollector {
    type Context = actix::Context<Self>;
}

impl Handler<Step<CollectorMessage>> for VoteCollector {
    type Result = Stepped;

    fn handle(&mut self, step: Step<CollectorMessage>, context: &mut Self::Context) -> Stepped {
        self.run(step, context)
    }
}

impl NodeActor for VoteCollector {
    type Message = CollectorMessage;

    fn new(life: Life) -> Self {
        Self { life, tallies: BTreeMap::new(), positions: BTreeMap::new(), ripe: Vec::new() }
    }

    fn life(&mut self) -> &mut Life {
        &mut self.life
    }

    fn receive(&mut self, message: CollectorMessage, context: &mut CollectorContext) {
        match message {
            CollectorMessage::Votes(votes) => self.count(&votes, context),
            CollectorMessage::Progress(Progress { at, overdue }) => {
                self.move_to(at, context);
                if overdue {
                    self.report(at, context);
                }
            }
        }
    }

    fn settle(&mut self, context: &mut CollectorContext) {
        while let Some(statement) = self.ripe.pop() {
            let Some(tally) = self.tallies.get_mut(&statement) else { continue };
            for voter in tally.certify(statement, context.verifier()) {
                context.refuse("vote", voter, Invalid::Signature);
            }
            let Some(certificate) = tally.certificate.clone() else {
                second(tally, statement, context);
                continue;
            };
            context.tell(MemberMessage::Certified(certificate));
            // A node that abstains hears of no position, so it learns here which rounds are over.
            let at = statement.at;
            self.tallies.retain(|Statement { at: old, .. }, _| {
                (old.shard, old.parent) != (at.shard, at.parent) || old.round.next() >= at.round
            });
        }
    }
}

/// A node that lost its records signs what half of the shard has signed. Every quorum holds one of
/// that half, so what the node has forgotten does not matter. In a shard of even size, that keeps
/// the others going where they are one short.
fn second(tally: &mut Tally, statement: Statement, context: &mut CollectorContext) {
    if !(tally.is_half() || tally.seconded.is_some())
        || !context.host().abstains(context.me(), &statement.at)
    {
        return;
    }
    // Members that wait send their votes again, and then so does this one.
    let rest = context.host().genesis_timing().request_timeout();
    if tally.seconded.is_some_and(|sent| context.now < sent + rest) {
        return;
    }
    let is_here = |node| context.host().runs(node);
    match tally
        .seconded
        .map_or_else(|| tally.check_half(statement, context.verifier(), is_here), |_| Ok(true))
    {
        Ok(false) => {}
        Ok(true) => {
            tally.seconded = Some(context.now);
            context.event(Event::Voted(statement));
            context.broadcast(&tally.committee, context.sign(statement));
        }
        Err(wrong) => {
            wrong.into_iter().for_each(|voter| context.refuse("vote", voter, Invalid::Signature));
        }
    }
}

/// Each member that a message speaks for, once: its place, and the sender and signature that name it.
fn each_voter<'a>(
    votes: &'a Votes,
    committee: &Committee,
) -> Vec<(usize, NodeId, &'a VoteSignature)> {
    let (mut seen, mut all) = (Signers::default(), Vec::new());
    for (sender, signature) in &votes.signatures {
        let Some(own) = committee.place(*sender) else { continue };
        let voters = committee.voters(own, signature).unwrap_or_else(|| Signers::from_iter([own]));
        if seen.shared_with(&voters) == 0 {
            seen.insert_all(&voters);
            all.extend(voters.places().map(|place| (place, *sender, signature)));
        }
    }
    all
}

impl VoteCollector {
    /// Votes count for the height being decided, from the round before the member's on, and for
    /// the height after it.
    fn is_current(positions: &BTreeMap<ShardId, Position>, at: &Position, head: Height) -> bool {
        let member = positions.get(&at.shard).filter(|member| member.height == at.height);
        at.height > head
            && at.height <= head.plus(2)
            && member
                .is_none_or(|member| at.round.next() >= member.round && at.parent == member.parent)
    }

    fn count(&mut self, votes: &Arc<Votes>, context: &mut CollectorContext) {
        let statement = votes.statement;
        let Some(replica) = context.host().replica(statement.at.shard) else { return };
        let height = replica.chain.read().ledger().state().height();
        replica.presence.fill().hear(votes, height, &context.host().tables());
        if !self.tallies.contains_key(&statement) && !self.open(votes, context) {
            // Commit votes go on coming after the block is final.
            let kept = &mut replica.presence.fill().votes;
            if let Some((_, tally)) = kept.iter_mut().find(|(old, _)| *old == statement) {
                tally.add(votes, context.host().suspects());
            }
            return;
        }
        if !matches!(statement.kind, Kind::Skip) {
            self.look_for_double_signing(votes, context);
        }
        if let Some(tally) = self.tallies.get_mut(&statement) {
            if tally.add(votes, context.host().suspects()) {
                self.ripe.push(statement);
            } else {
                second(tally, statement, context);
            }
        }
    }

    fn open(&mut self, votes: &Votes, context: &CollectorContext) -> bool {
        let at = votes.statement.at;
        let Some(ledger) = context.host().ledger(at.shard) else { return false };
        let (head, epoch) =
            (ledger.state().height(), context.host().oldest_committee(ledger.state()));
        if !Self::is_current(&self.positions, &at, head) || at.epoch < epoch {
            return false;
        }
        let Ok(committee) = context.host().tables().committee(at.epoch, at.shard) else {
            return false;
        };
        // A node that only follows this shard hears of no position, so it prunes here.
        self.retire(at.shard, head, context);
        let mut opened = BTreeMap::<NodeId, usize>::new();
        self.tallies.values().for_each(|tally| *opened.entry(tally.opened_by).or_default() += 1);
        let voters = votes.signatures.iter().map(|(voter, _)| *voter);
        let mut voters = voters.filter(|voter| {
            committee.place(*voter).is_some()
                && !context.host().suspects().is_faulty(*voter, "vote")
        });
        let Some(voter) = voters.find(|voter| opened.get(voter) < Some(&TALLIES_PER_VOTER)) else {
            return false;
        };
        self.tallies.insert(votes.statement, Tally::new(committee, voter));
        true
    }

    /// Drops the tallies of final heights, but leaves their votes for a leader to record.
    fn retire(&mut self, shard: ShardId, head: Height, context: &CollectorContext) {
        let is_over =
            |old: &Statement, _: &mut Tally| old.at.shard == shard && old.at.height <= head;
        let over = self.tallies.extract_if(.., is_over);
        let kept = over.filter(|(old, tally)| old.kind != Kind::Skip && tally.has_quorum());
        for (statement, tally) in kept {
            if let Some(replica) = context.host().replica(shard) {
                replica.presence.fill().keep(statement, tally);
            }
        }
    }

    fn look_for_double_signing(&self, votes: &Votes, context: &mut CollectorContext) {
        let (statement, suspects) = (votes.statement, context.host().suspects());
        let rivals = self.at(statement.at).filter(|(other, _)| other.contradicts(&statement));
        let mut voters = None;
        for (other, tally) in rivals {
            let committee = &tally.committee;
            for (place, sender, signature) in
                &*voters.get_or_insert_with(|| each_voter(votes, committee))
            {
                let voter = committee.ids()[*place];
                if suspects.has_blamed(voter, statement.at.epoch)
                    || suspects.is_faulty(*sender, "vote")
                {
                    continue;
                }
                let earlier = tally.vote_of(*place).map(|(at, one)| (committee.ids()[at], one));
                let Some(earlier) =
                    earlier.filter(|(sender, _)| !suspects.is_faulty(*sender, "vote"))
                else {
                    continue;
                };
                let pair = [(*other, *earlier.1), (statement, **signature)];
                let is_wrong = |(statement, signature): &(Statement, _)| {
                    context
                        .verifier()
                        .combine(committee, *statement, &[(*place, signature)])
                        .is_err()
                };
                match pair.iter().position(is_wrong) {
                    None => context.keep_evidence(Evidence::Votes { voter, votes: Box::new(pair) }),
                    Some(which) => {
                        context.refuse("vote", [earlier.0, *sender][which], Invalid::Signature)
                    }
                }
            }
        }
    }

    /// The tallies of one round.
    fn at(&self, at: Position) -> impl Iterator<Item = (&Statement, &Tally)> {
        let first = Statement { at, kind: Kind::Yes(Hash::ZERO) };
        self.tallies.range(first..).take_while(move |(statement, _)| statement.at == at)
    }

    fn move_to(&mut self, at: Position, context: &CollectorContext) {
        self.positions.insert(at.shard, at);
        let host = context.host();
        let head = |shard| host.ledger(shard).map(|ledger| ledger.state().height());
        self.positions.retain(|shard, _| head(*shard).is_some());
        self.retire(at.shard, head(at.shard).unwrap_or_default(), context);
        self.tallies.retain(|Statement { at, .. }, _| {
            head(at.shard).is_some_and(|head| Self::is_current(&self.positions, at, head))
        });
    }

    /// For a member that is stuck, or was restarted: says whom it hears, and repeats its certificates.
    fn report(&self, at: Position, context: &mut CollectorContext) {
        let Ok(committee) = context.host().tables().committee(at.epoch, at.shard) else { return };
        let heard: Signers = self.at(at).flat_map(|(_, tally)| tally.heard.places()).collect();
        context.event(Event::Waiting { at, heard: heard.count(), quorum: committee.quorum() });
        let height = |other: &Position| Position { round: Round(0), ..*other };
        let here =
            self.tallies.iter().filter(|(statement, _)| height(&statement.at) == height(&at));
        for certificate in here.filter_map(|(_, tally)| tally.certificate.clone()) {
            context.tell(MemberMessage::Certified(certificate));
        }
    }
}
