//! The rest of the cluster: it holds every key, and makes what peers would send.

use std::cell::RefCell;
use std::sync::Arc;

use spchain_proto::*;

pub struct Chain {
    pub verifier: Verifier,
    pub tables: Tables,
    ledgers: Vec<Arc<Ledger>>,
    blocks: RefCell<Vec<Hash>>,
    /// What its blocks record.
    pub nonces: Vec<(NodeId, u64)>,
}

pub fn key(node: u32) -> NodeKey {
    NodeKey::from_seed(Scheme::StandIn, &Hash::of("node", &node).0)
}

fn account_key(purpose: &str, number: u32) -> AccountKey {
    AccountKey::from_seed(Scheme::StandIn, &Hash::of("account", &(purpose, number)).0)
}

/// A shard's one funded account.
fn account(shard: u32) -> AccountKey {
    let mut keys = (0..).map(|attempt| account_key("funds", attempt));
    keys.find(|key| key.address().shard(2).0 == shard).unwrap()
}

impl Chain {
    pub fn new() -> Self {
        Self::with(Params::default())
    }

    pub fn with(params: Params) -> Self {
        let member = |id| Member { id: NodeId(id), host: HostId(id), key: key(id).public() }.into();
        let host_key = |id| account_key("host", id).public();
        let host = |id| HostInfo { id: HostId(id), key: host_key(id), address: String::new() };
        let funded = |shard| GenesisAccount { address: account(shard).address(), balance: 100 };
        let verifier = Verifier::new(Arc::new(Genesis {
            version: FORMAT_VERSION,
            scheme: Scheme::StandIn,
            params: Params { epoch_blocks: 1, block_transfers: 2, ..params },
            hosts: (0..6).map(host).collect(),
            shards: vec![(0..3).map(member).collect(), (3..6).map(member).collect()],
            accounts: vec![funded(0), funded(1)],
        }));
        let ledgers = ShardId::all(2).map(|shard| verifier.genesis_ledger(shard)).collect();
        let (blocks, nonces) = Default::default();
        Self { tables: Tables::new(&verifier), verifier, ledgers, blocks, nonces }
    }

    pub fn letter(&self, block: Hash) -> char {
        let mut blocks = self.blocks.borrow_mut();
        if !blocks.contains(&block) {
            blocks.push(block);
        }
        ('A'..).zip(blocks.iter()).find(|(_, one)| **one == block).unwrap().0
    }

    /// A round of the shard's next height.
    pub fn at(&self, shard: usize, round: u32) -> Position {
        self.ledgers[shard].state().position(Round(round))
    }

    fn committee(&self, at: Position) -> Arc<Committee> {
        self.tables.committee(at.epoch, at.shard).unwrap()
    }

    pub fn leader(&self, at: Position) -> u32 {
        let state = self.ledgers[at.shard.index()].state();
        state.leader(self.verifier.params(), &self.committee(at), at.round).0
    }

    /// From one shard's account to another's.
    pub fn transfer(&self, from: u32, to: u32, nonce: u64) -> Transfer {
        let (chain, recipient) = (self.verifier.chain(), account(to).address());
        Transfer::sign(&account(from), chain, recipient, 1, nonce, Vec::new().into())
    }

    /// For a host of its own.
    pub fn join(&self, node: u32) -> Arc<Request> {
        let (host_key, table) = (account_key("host", node), self.tables.latest());
        let host = HostInfo { id: HostId(node), key: host_key.public(), address: String::new() };
        let (work, bits) = ((table.epoch, table.randomness), self.verifier.params().work_bits);
        Request::Join(Join::solve((NodeId(node), &key(node)), (host, &host_key), work, bits).into())
            .into()
    }

    pub fn block(&self, at: Position, body: Body) -> Arc<Executed> {
        let (state, leader) = (self.ledgers[at.shard.index()].state(), self.leader(at));
        let slot = state.slot(at.round);
        let seed = self.verifier.sign_seed(&key(leader), at.shard, at.epoch, slot);
        let rules = Rules { verifier: &self.verifier, tables: &self.tables };
        let sections = Vec::from_iter(internal::Section::of_nonces(&self.nonces));
        let sealed = rules.seal_with(state, (slot, NodeId(leader), seed), body, sections).unwrap();
        self.letter(sealed.block().hash());
        sealed
    }

    /// The digest and the chunks that `signer` would send for a block.
    pub fn proposal(&self, signer: u32, at: Position, block: &Executed) -> [Message; 2] {
        let (root, outline_bytes, chunks) =
            self.verifier.disperse(&block.block().compact_block(), 3);
        let (block, signature) = (block.block().hash(), Signature::ZERO);
        let digest = Digest { at, block, root, outline_bytes, justification: None, signature };
        let digest = self.verifier.sign_digest(&key(signer), digest);
        [Message::Digest(digest.into()), Message::Chunks(Chunks { at, chunks }.into())]
    }

    /// The round's leader's, for an empty block.
    pub fn empty_proposal(&self, at: Position) -> [Message; 2] {
        self.proposal(self.leader(at), at, &self.block(at, Body::default()))
    }

    pub fn vote(&self, voter: u32, signer: u32, at: Position, kind: Kind) -> Message {
        let statement = Statement { at, kind };
        let signatures = vec![(NodeId(voter), self.verifier.sign_vote(&key(signer), &statement))];
        Message::Votes(Votes { statement, signatures }.into())
    }

    pub fn certificate(&self, at: Position, kind: Kind) -> Checked<Certificate> {
        let (committee, statement) = (self.committee(at), Statement { at, kind });
        let sign =
            |place: usize| self.verifier.sign_vote(&key(committee.ids()[place].0), &statement);
        self.verifier.certify(&committee, statement, &[(0, &sign(0)), (1, &sign(1))]).unwrap()
    }

    /// Makes a block final in its first round.
    pub fn extend(&mut self, shard: usize, body: Body) -> Arc<Final> {
        let at = self.at(shard, 0);
        let block = self.block(at, body);
        let commit = self.certificate(at, Kind::Commit(block.block().hash()));
        let done = self.ledgers[shard].finalize(&block, &commit);
        self.ledgers[shard] = done.ledger.clone();
        done.decision.iter().for_each(|one| _ = self.tables.adopt(&self.verifier, one).unwrap());
        done
    }

    /// All that the shard's next block can do to move the epoch on. Its members report this Δ.
    pub fn onward(&self, shard: usize, delta_ms: u32) -> Body {
        let (state, mut extras) = (self.ledgers[shard].state(), Extras::default());
        let metadata = state.metadata();
        if state.ends_epoch() {
            let report = Statement::delay(state.shard(), metadata.epoch, delta_ms);
            extras.reports.push(self.certificate(report.at, report.kind).shared());
        }
        if let Some(beacon) = &metadata.beacon {
            let known = |one: &&Arc<CertifiedHeader>| {
                one.header.closed(ShardId(0)).0 <= metadata.known_epoch()
            };
            extras.headers =
                self.ledgers[1].unrecorded(beacon.recorded[1]).filter(known).cloned().collect();
        } else if metadata.handover.is_none() {
            extras.decision = self.tables.decisions_after(metadata.epoch).first().cloned();
        }
        Body { extras, ..Body::default() }
    }

    /// The beacon's block that decides epoch 1.
    pub fn decide(&mut self) -> Arc<Final> {
        self.extend(0, Body::default());
        let headers = vec![self.extend(1, Body::default()).head.clone()];
        self.extend(0, Body { extras: Extras { headers, ..Extras::default() }, ..Body::default() })
    }
}

pub fn spending(transfer: Transfer) -> Body {
    Body { transfers: vec![transfer], ..Body::default() }
}
