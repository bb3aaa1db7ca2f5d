//! Shards whose every round succeeds, with real signatures.

use std::sync::Arc;

use ::bytes::Bytes;

use crate::*;

pub const MEMBERS: u32 = 3;
pub const FUNDS: u128 = 1000;

pub struct World {
    pub verifier: Verifier,
    pub tables: Tables,
    pub ledgers: Vec<Arc<Ledger>>,
    /// Whether its leaders still run the release of its genesis.
    pub is_old: bool,
}

pub fn node_key(node: NodeId) -> NodeKey {
    key_in(Scheme::Real, node)
}

fn key_in(scheme: Scheme, node: NodeId) -> NodeKey {
    NodeKey::from_seed(scheme, &Hash::of("test-node", &node).0)
}

pub fn host_key(host: u32) -> AccountKey {
    AccountKey::from_seed(Scheme::Real, &Hash::of("test-host", &host).0)
}

pub fn host(id: u32) -> HostInfo {
    HostInfo { id: HostId(id), key: host_key(id).public(), address: "localhost:1".into() }
}

/// The funded account of one of two shards.
pub fn account(shard: u32) -> AccountKey {
    let keys = (0u32..).map(|attempt| Hash::of("test-account", &attempt));
    let mut keys = keys.map(|seed| AccountKey::from_seed(Scheme::Real, &seed.0));
    keys.find(|key| key.address().shard(2) == ShardId(shard)).unwrap()
}

impl World {
    /// Two shards.
    pub fn new(params: Params) -> Self {
        Self::in_format(FORMAT_VERSION, params)
    }

    pub fn in_format(version: u16, params: Params) -> Self {
        Self::in_scheme(Scheme::Real, version, params)
    }

    /// Transfers and joins have real signatures regardless.
    pub fn in_scheme(scheme: Scheme, version: u16, params: Params) -> Self {
        let member =
            |id| Arc::new(Member { id, host: HostId(0), key: key_in(scheme, id).public() });
        let shard = |index| (0..MEMBERS).map(|one| member(NodeId(index * MEMBERS + one))).collect();
        let funded = |shard| GenesisAccount { address: account(shard).address(), balance: FUNDS };
        let genesis = Genesis {
            version,
            scheme,
            params,
            hosts: vec![host(0)],
            shards: vec![shard(0), shard(1)],
            accounts: vec![funded(0), funded(1)],
        };
        genesis.check().unwrap();
        let verifier = Verifier::new(Arc::new(genesis));
        let ledgers = ShardId::all(2).map(|shard| verifier.genesis_ledger(shard)).collect();
        Self {
            tables: Tables::new(&verifier),
            verifier,
            ledgers,
            is_old: version != FORMAT_VERSION,
        }
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules { verifier: &self.verifier, tables: &self.tables }
    }

    pub fn state(&self, shard: usize) -> &State {
        self.ledgers[shard].state()
    }

    pub fn committee(&self, shard: usize) -> Arc<Committee> {
        self.tables.committee(self.state(shard).metadata().epoch, ShardId(shard as u32)).unwrap()
    }

    pub fn transfer(&self, (from, to): (u32, u32), amount: u128, nonce: u64) -> Transfer {
        let recipient = account(to).address();
        Transfer::sign(
            &account(from),
            self.verifier.chain(),
            recipient,
            amount,
            nonce,
            Bytes::new(),
        )
    }

    /// The sum of these nodes' votes, claimed for the committee's first places.
    pub fn aggregate(&self, statement: Statement, voters: &[NodeId]) -> Arc<Certificate> {
        let votes: Vec<_> = voters
            .iter()
            .map(|voter| {
                self.verifier.sign_vote(&key_in(self.verifier.scheme(), *voter), &statement)
            })
            .collect();
        let signature = crypto::aggregate(self.verifier.scheme(), votes.iter()).unwrap();
        Arc::new(Certificate { statement, signers: (0..voters.len()).collect(), signature })
    }

    pub fn seal(&self, shard: usize, body: Body) -> Result<Arc<Executed>, Invalid> {
        let state = self.state(shard);
        let (at, slot) = (state.position(Round(0)), state.slot(Round(0)));
        let leader = state.leader(self.verifier.params(), &self.committee(shard), Round(0));
        let seed = self.verifier.sign_seed(
            &key_in(self.verifier.scheme(), leader),
            at.shard,
            at.epoch,
            slot,
        );
        match self.is_old {
            true => self.rules().seal_as_before(state, (slot, leader, seed), body),
            false => self.rules().seal(state, (slot, leader, seed), body),
        }
    }

    /// Seals a block, checks it as a member would, and makes it final.
    pub fn extend(&mut self, shard: usize, body: Body) -> Result<Arc<Final>, Invalid> {
        let sent = wire::encode(self.seal(shard, body)?.block());
        let executed = self.rules().execute(self.state(shard), &wire::decode(&sent)?)?;
        let (at, committee) = (self.state(shard).position(Round(0)), self.committee(shard));
        let statement = Statement { at, kind: Kind::Commit(executed.block().hash()) };
        let certificate = self.aggregate(statement, &committee.ids()[..committee.quorum()]);
        let done = self.ledgers[shard]
            .finalize(&executed, &self.verifier.certificate(&committee, &certificate)?);
        if let Some(decision) = &done.decision {
            self.tables.adopt(&self.verifier, decision)?;
        }
        self.ledgers[shard] = done.ledger.clone();
        Ok(done)
    }

    /// Sends money from shard 1 to shard 0, and returns the batch.
    pub fn send(&mut self, amount: u128) -> Arc<Batch> {
        let nonce = self.state(1).account(&account(1).address()).nonce;
        self.extend(1, spending(vec![self.transfer((1, 0), amount, nonce)])).unwrap().batches[0]
            .clone()
    }

    /// A body that credits a batch of shard 1 from an earlier epoch.
    pub fn pinning(&self, batch: &Arc<Batch>) -> Body {
        let batches = vec![self.state(1).pinned(batch).unwrap()];
        let headers = Vec::from_iter(self.ledgers[1].head().cloned());
        with(Extras { headers, batches, ..Extras::default() })
    }

    /// One block in each shard, with all that moves the epoch on. Returns the two.
    pub fn step(&mut self, requests: Vec<Arc<Request>>) -> [Arc<Final>; 2] {
        let metadata = self.state(1).metadata();
        let decision = self
            .tables
            .decisions_after(metadata.epoch)
            .first()
            .filter(|_| metadata.handover.is_none());
        let extras =
            Extras { decision: decision.cloned(), reports: self.reports(1), ..Extras::default() };
        let other = self.extend(1, with(extras)).unwrap();
        let recorded = self.state(0).metadata().beacon.as_ref().unwrap().recorded[1];
        let headers = self.ledgers[1].unrecorded(recorded).cloned().collect();
        let extras = Extras { headers, requests, reports: self.reports(0), ..Extras::default() };
        [self.extend(0, with(extras)).unwrap(), other]
    }

    pub fn reports(&self, shard: usize) -> Vec<Arc<Certificate>> {
        let (state, committee) = (self.state(shard), self.committee(shard));
        let statement = Statement::delay(committee.shard, committee.epoch, 150);
        let due = state.metadata().may_end_epoch(state.height().next());
        Vec::from_iter(
            due.then(|| self.aggregate(statement, &committee.ids()[..committee.quorum()])),
        )
    }

    /// Until the shard's next block can be its state block.
    pub fn run_until_it_may_end(&mut self, shard: usize) {
        while self.reports(shard).is_empty() {
            self.step(Vec::new());
        }
    }

    pub fn run_to_epoch(&mut self, epoch: u64) {
        while (0..2).any(|shard| self.state(shard).metadata().epoch < Epoch(epoch)) {
            self.step(Vec::new());
        }
    }
}

/// The header as that epoch's committee would sign it.
pub fn signed_in(world: &World, epoch: u64, header: Header) -> Arc<CertifiedHeader> {
    let header = Header { epoch: Epoch(epoch), ..header };
    let Header { shard, epoch, height, parent, .. } = header;
    let at = Position { shard, epoch, height, round: Round(0), parent };
    let statement = Statement { at, kind: Kind::Commit(header.hash()) };
    let certificate =
        world.aggregate(statement, world.tables.committee(epoch, shard).unwrap().ids());
    Arc::new(CertifiedHeader { header, certificate })
}

pub fn spending(transfers: Vec<Transfer>) -> Body {
    Body { transfers, extras: Extras::default() }
}

pub fn with(extras: Extras) -> Body {
    Body { transfers: Vec::new(), extras }
}

pub fn crediting(batch: Batch) -> Body {
    with(Extras { batches: vec![Arc::new(batch)], ..Extras::default() })
}

pub fn short_epochs() -> Params {
    Params { epoch_blocks: 8, handover_blocks: 1, work_bits: 8, ..Params::default() }
}
