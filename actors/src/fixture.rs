//! For unit tests: one shard with all its keys, so that it can make any verified input.

use std::sync::Arc;

use spchain_proto::*;

use crate::store::VoteRecord;
use crate::voter::{Input, Voter};

pub const BLOCKS: [Hash; 2] = [Hash([1; 32]), Hash([2; 32])];

pub struct Shard {
    pub verifier: Verifier,
    pub committee: Arc<Committee>,
    pub first: Position,
}

pub fn key(node: u32) -> NodeKey {
    NodeKey::from_seed(Scheme::StandIn, &Hash::of("node", &node).0)
}

impl Shard {
    /// Each host runs three members.
    pub fn of(members: u32) -> Self {
        let member =
            |id| Member { id: NodeId(id), host: HostId(id / 3), key: key(id).public() }.into();
        let key = AccountKey::from_seed(Scheme::StandIn, &[0; 32]).public();
        let host = |id| HostInfo { id: HostId(id), key, address: String::new() };
        let verifier = Verifier::new(Arc::new(Genesis {
            version: FORMAT_VERSION,
            scheme: Scheme::StandIn,
            params: Params { checkpoint_blocks: 1, block_transfers: 5, ..Params::default() },
            hosts: (0..members.div_ceil(3)).map(host).collect(),
            shards: vec![(0..members).map(member).collect()],
            accounts: Vec::new(),
        }));
        let first = verifier.genesis_ledger(ShardId(0)).state().position(Round(0));
        let committee = Tables::new(&verifier).committee(first.epoch, first.shard).unwrap();
        Self { verifier, committee, first }
    }

    pub fn voter(&self) -> Voter {
        self.resumed(VoteRecord { height: self.first.height, ..VoteRecord::default() })
    }

    pub fn resumed(&self, record: VoteRecord) -> Voter {
        let verified = |best| self.verifier.certificate(&self.committee, best).unwrap();
        let best = record.best.as_ref().map(verified);
        Voter::new(self.first, self.verifier.params().timing(100), record, best)
    }

    pub fn certificate(&self, round: u32, kind: Kind) -> Checked<Certificate> {
        self.certify(Position { round: Round(round), ..self.first }, kind)
    }

    /// In any epoch, with the same members.
    pub fn certify(&self, at: Position, kind: Kind) -> Checked<Certificate> {
        let (statement, genesis) = (Statement { at, kind }, Tables::new(&self.verifier));
        let decision =
            Decision { epoch: at.epoch, randomness: Hash::ZERO, joins: vec![], leaves: vec![] };
        let table = genesis.latest().after(&decision, self.verifier.params());
        let signers = 0..self.committee.quorum() as u32;
        let votes =
            Vec::from_iter(signers.map(|node| self.verifier.sign_vote(&key(node), &statement)));
        let votes = Vec::from_iter(votes.iter().enumerate());
        self.verifier.certify(&table.committees()[0], statement, &votes).unwrap()
    }

    /// With the block's yes certificate of an earlier round, if one is named.
    pub fn digest(&self, round: u32, block: Hash, justified: Option<u32>) -> Input {
        let digest = Digest {
            at: Position { round: Round(round), ..self.first },
            block,
            root: Hash::ZERO,
            outline_bytes: 0,
            justification: justified
                .map(|round| self.certificate(round, Kind::Yes(block)).shared()),
            signature: Signature::ZERO,
        };
        let digest = Arc::new(self.verifier.sign_digest(&key(0), digest));
        let (digest, yes) = self.verifier.digest(&self.committee, NodeId(0), &digest).unwrap();
        Input::Digest(digest, yes)
    }

    /// The first block, made final.
    pub fn block(&self, transfers: usize) -> Arc<Final> {
        let (ledger, tables) =
            (self.verifier.genesis_ledger(ShardId(0)), Tables::new(&self.verifier));
        let sender = AccountKey::from_seed(Scheme::StandIn, &[1; 32]);
        let pay = |nonce| {
            Transfer::sign(
                &sender,
                self.verifier.chain(),
                sender.address(),
                0,
                nonce,
                Vec::new().into(),
            )
        };
        let body = Body { transfers: (0..transfers as u64).map(pay).collect(), ..Body::default() };
        let proposer = (ledger.state().slot(Round(0)), NodeId(0), Signature::ZERO);
        let sealed = Rules { verifier: &self.verifier, tables: &tables }
            .seal(ledger.state(), proposer, body)
            .unwrap();
        ledger.finalize(&sealed, &self.certificate(0, Kind::Commit(sealed.block().hash())))
    }
}
