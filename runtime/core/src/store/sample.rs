//! A chain whose every round succeeds, made without actors, for tests of the store and the audit.

use std::sync::Arc;

use bytes::Bytes;
use spchain_actors::Write;
use spchain_proto::{
    AccountKey, Body, Certificate, Checked, Executed, Extras, FORMAT_VERSION, Final, Genesis,
    Header, Kind, Ledger, NodeId, NodeKey, Params, Position, Request, Round, Rules, Scheme,
    ShardId, State, Statement, Tables, Transfer, Verifier,
};

use crate::testnet::{Accounts, Seeds, TEST_ACCOUNTS, Testnet, test_account};

/// Two shards of three nodes. The same calls give the same chain.
pub struct SampleChain {
    pub verifier: Verifier,
    pub tables: Tables,
    pub ledgers: Vec<Arc<Ledger>>,
    /// What a host of both shards has written so far.
    pub writes: Vec<Write>,
    /// The transfers in each block, and their payload.
    pub transfers: usize,
    pub payload: Bytes,
    /// Joins and leaves for the beacon's next block.
    pub requests: Vec<Arc<Request>>,
    /// Whether a chain of an earlier format goes on in the newest.
    pub is_upgraded: bool,
    seeds: Seeds,
    accounts: Vec<AccountKey>,
}

impl SampleChain {
    pub const SHARDS: [ShardId; 2] = [ShardId(0), ShardId(1)];

    /// An epoch takes five or six blocks of each shard.
    pub fn new(scheme: Scheme) -> Self {
        Self::with(scheme, Params { epoch_blocks: 8, handover_blocks: 1, ..Params::default() })
    }

    pub fn with(scheme: Scheme, params: Params) -> Self {
        Self::in_format(FORMAT_VERSION, scheme, params)
    }

    pub fn in_format(version: u16, scheme: Scheme, params: Params) -> Self {
        Self::of_accounts(version, scheme, params, 2)
    }

    /// With so many accounts that no block touches.
    pub(crate) fn of_accounts(version: u16, scheme: Scheme, params: Params, idle: u32) -> Self {
        let seeds = Seeds::from_number(1);
        let testnet = Testnet { seeds, scheme, nodes: 6, shards: 2, hosts: 2, params };
        let genesis =
            testnet.genesis(&Accounts::synthetic(seeds, scheme, 2, idle), |_| "localhost:1".into());
        let verifier = Verifier::new(Arc::new(Genesis {
            version,
            ..genesis.expect("the sample's shape is valid")
        }));
        Self {
            tables: Tables::new(&verifier),
            ledgers: Self::SHARDS.map(|shard| verifier.genesis_ledger(shard)).into(),
            verifier,
            writes: Vec::new(),
            transfers: 2,
            payload: Bytes::new(),
            requests: Vec::new(),
            is_upgraded: false,
            seeds,
            accounts: (0..TEST_ACCOUNTS)
                .map(|index| test_account(seeds, scheme, 2, index))
                .collect(),
        }
    }

    pub fn key(&self, node: NodeId) -> NodeKey {
        NodeKey::from_seed(self.verifier.scheme(), &self.seeds.node(node))
    }

    pub fn state(&self, shard: ShardId) -> &State {
        self.ledgers[shard.index()].state()
    }

    /// Signed by the first quorum of the statement's committee.
    pub fn certify(&self, statement: Statement) -> Checked<Certificate> {
        let committee =
            self.tables.committee(statement.at.epoch, statement.at.shard).expect("a known epoch");
        let sign = |node: &NodeId| self.verifier.sign_vote(&self.key(*node), &statement);
        let votes: Vec<_> = committee.ids()[..committee.quorum()].iter().map(sign).collect();
        let votes: Vec<_> = votes.iter().enumerate().collect();
        self.verifier.certify(&committee, statement, &votes).expect("a quorum signed")
    }

    /// For any header, valid or not.
    pub fn commit(&self, header: &Header) -> Checked<Certificate> {
        let Header { shard, epoch, height, parent, .. } = *header;
        let at = Position { shard, epoch, height, round: Round(0), parent };
        self.certify(Statement { at, kind: Kind::Commit(header.hash()) })
    }

    /// The shard's next block, with all that the other shard has for it. Every second transfer
    /// crosses to that shard.
    pub fn seal(&self, shard: ShardId) -> Arc<Executed> {
        let (state, other) = (self.state(shard), ShardId(1 - shard.0));
        let (metadata, theirs) = (state.metadata(), &self.ledgers[other.index()]);
        let known = |header: &Header| header.epoch <= metadata.known_epoch();
        let batches = theirs.outbox(shard, metadata.links[other.index()].credited);
        let mut extras = Extras {
            batches: batches.take_while(|batch| known(&batch.source.header)).cloned().collect(),
            ..Extras::default()
        };
        if let Some(beacon) = &metadata.beacon {
            let headers = theirs.unrecorded(beacon.recorded[other.index()]);
            extras.requests = self.requests.clone();
            extras.headers = headers.take_while(|one| known(&one.header)).cloned().collect();
        } else if metadata.handover.is_none() {
            extras.decision = self.tables.decisions_after(metadata.epoch).first().cloned();
        }
        if metadata.may_end_epoch(state.height().next()) {
            extras.reports =
                vec![self.certify(Statement::delay(shard, metadata.epoch, 150)).shared()];
        }

        let (sender, chain) = (&self.accounts[shard.index()], self.verifier.chain());
        let transfer = |(nonce, index): (u64, usize)| {
            let recipient = self.accounts[2 + index % (self.accounts.len() - 2)].address();
            Transfer::sign(
                sender,
                chain,
                recipient,
                1 + u128::from(nonce),
                nonce,
                self.payload.clone(),
            )
        };
        let transfers = (state.account(&sender.address()).nonce..).zip(0..self.transfers);
        let body = Body { transfers: transfers.map(transfer).collect(), extras };

        let committee = self.tables.committee(metadata.epoch, shard).expect("a known epoch");
        let (slot, leader) =
            (state.slot(Round(0)), state.leader(self.verifier.params(), &committee, Round(0)));
        let seed = self.verifier.sign_seed(&self.key(leader), shard, metadata.epoch, slot);
        let rules = Rules { verifier: &self.verifier, tables: &self.tables };
        let sealed = match state.head().version == FORMAT_VERSION || self.is_upgraded {
            true => rules.seal(state, (slot, leader, seed), body),
            false => rules.seal_as_before(state, (slot, leader, seed), body),
        };
        sealed.expect("the sample's body is valid")
    }

    /// Makes the shard's next block final.
    pub fn extend(&mut self, shard: ShardId) -> Arc<Final> {
        let executed = self.seal(shard);
        if shard == ShardId::BEACON {
            self.requests.clear();
        }
        let ledger = &self.ledgers[shard.index()];
        let done = ledger.finalize(&executed, &self.commit(executed.block().header()));
        self.writes.push(Write::Block(done.block.clone()));
        if let Some(decision) = &done.decision
            && self.tables.adopt(&self.verifier, decision).expect("the beacon made it")
        {
            self.writes.push(Write::Decision(decision.clone()));
        }
        self.writes.push(Write::Final(done.clone()));
        self.ledgers[shard.index()] = done.ledger.clone();
        done
    }

    /// Adds so many blocks to each shard, and returns them in order.
    pub fn grow(&mut self, blocks: usize) -> Vec<Arc<Final>> {
        Self::SHARDS.repeat(blocks).into_iter().map(|shard| self.extend(shard)).collect()
    }
}
