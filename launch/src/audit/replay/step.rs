//! One block on top of its parent: its place in the chain, its leader, and its money.

use spchain_proto::internal::Election;
use spchain_proto::{ActiveSet, Block, FORMAT_VERSION, Header, Round, ShardId};

use super::{Chain, Replay};
use crate::audit::blocks::CheckedBlock;
use crate::audit::tally::Kind;

fn place(header: &Header) -> String {
    format!("the block of shard {}, height {}", header.shard, header.height)
}

impl Replay<'_> {
    /// What counts of a block even if its parent was pruned.
    pub(super) fn take_note_of(&mut self, checked: &CheckedBlock) {
        let (header, body) = (checked.block.header(), checked.block.body());
        let (here, place, shards) = (header.shard, place(header), self.verifier.shards());
        self.report.blocks_checked += 1;
        self.report.slots_skipped += u64::from(checked.round);
        self.epochs.add_seed(header, header.epoch_start);
        for (destination, sum) in ShardId::all(shards).zip(&checked.sent) {
            if destination != here && sum.receipts > 0 {
                let batch = (here, destination, header.sent[destination.index()]);
                self.credits.see(batch, *sum, &place, self.tally);
            }
        }
        for (batch, sum) in body.extras.batches.iter().zip(&checked.credited) {
            self.credits.see(
                (batch.source_shard(), here, batch.number()),
                *sum,
                &place,
                self.tally,
            );
            batch.receipts.iter().for_each(|receipt| self.await_no_more(&receipt.transfer));
        }
        for transfer in body.transfers.iter().filter(|one| one.recipient.shard(shards) == here) {
            self.await_no_more(&transfer.id());
        }
    }

    pub(super) fn step(&mut self, chain: &mut Chain, checked: &CheckedBlock) {
        let (header, tally) = (checked.block.header(), self.tally);
        let place = place(header);
        let find = |kind, what: &str| tally.find(kind, format!("{place}: {what}"));
        if header.parent != chain.head.hash() {
            find(Kind::Block, "its parent is not the block before it");
        }
        if (header.epoch, header.epoch_start) != (chain.epoch, chain.epoch_start) {
            find(Kind::Epoch, "it is not in the epoch that its parent leads to");
        }
        if let Some(wrong) = self.wrong_leader(chain, header) {
            find(Kind::Block, &wrong);
        }
        if chain.head.version == FORMAT_VERSION && header.version != FORMAT_VERSION {
            find(Kind::Block, "it goes back to an earlier format");
        }
        if self.active_set(&chain.head, &checked.block) != Some(ActiveSet::of(header)) {
            find(Kind::Block, "its active set does not follow from the votes recorded");
        }
        if let Some(end) = &header.epoch_end {
            (chain.epoch, chain.epoch_start) = (header.epoch.next(), header.height.next());
            if self.certificates.table(chain.epoch).map(|table| table.hash()) != Some(end.table) {
                find(Kind::Epoch, "its member table does not follow from the beacon's decision");
            }
        }
        self.follow_handover(&mut chain.handover, &checked.block, &|what| find(Kind::Epoch, what));

        for batch in &checked.block.body().extras.batches {
            let (source, number) = (batch.source_shard(), batch.number());
            let last = &mut chain.credited[source.index()];
            if number <= *last {
                self.report.double_credits += batch.receipts.len() as u64;
                find(
                    Kind::DoubleCredit,
                    &format!("batch {number} from shard {source} is credited again"),
                );
            } else if number > *last + 1 || batch.destination != header.shard {
                find(Kind::Credit, &format!("batch {number} from shard {source} is not due"));
            }
            *last = number.max(*last);
        }
        for (index, sum) in checked.sent.iter().enumerate() {
            let leaves = index != header.shard.index() && sum.receipts > 0;
            chain.sent[index] = chain.sent[index].saturating_add(leaves.into());
        }
        if (&header.sent, &header.credited) != (&chain.sent, &chain.credited) {
            find(Kind::Credit, "its batch numbers are not those of the blocks so far");
        }
        let shards = self.verifier.shards();
        chain.balances.apply(&checked.block, shards, |what| find(Kind::Balance, &what));
        if header.version != FORMAT_VERSION {
            chain.election_seed =
                chain.head.seed_for(chain.election_seed, header.height.next(), header.slot.next());
        }
        chain.head = header.clone();
    }

    fn active_set(&self, parent: &Header, block: &Block) -> Option<ActiveSet> {
        let (header, (_, votes)) = (block.header(), block.body().extras.split_reports());
        let votes = votes.filter(|votes| ActiveSet::may_record(parent, &votes.statement));
        let active_set = ActiveSet::of(parent).next(votes.map(|votes| &votes.signers));
        let committee = |epoch| self.certificates.committee(epoch, header.shard).ok();
        Some(match header.epoch_end {
            Some(_) => {
                active_set.handed_over(committee(header.epoch)?, committee(header.epoch.next())?)
            }
            None => active_set,
        })
    }

    /// What is wrong with the leader of a child of the head, or with those that it names after it.
    fn wrong_leader(&self, chain: &Chain, header: &Header) -> Option<String> {
        let (params, election) =
            (self.verifier.params(), Election::after(&chain.head, chain.election_seed));
        let committee = |epoch| self.certificates.committee(epoch, header.shard).ok();
        let round = header.slot.0.checked_sub(chain.head.slot.next().0);
        let round = round.and_then(|round| u32::try_from(round).ok()).map(Round);
        let turn = committee(header.epoch).zip(round);
        let Some((own, round)) =
            turn.filter(|(own, round)| election.leader(params, own, *round) == header.leader)
        else {
            return Some(format!("node {} did not lead slot {}", header.leader, header.slot));
        };
        let next = committee(header.closed(header.shard).0)?;
        (!election.leads_to((params, [own, next]), (header, round)))
            .then(|| "its next leaders are not those of the draw".to_owned())
    }
}
