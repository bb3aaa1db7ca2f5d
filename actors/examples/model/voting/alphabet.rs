//! Every digest and certificate within the bounds, really signed and verified, each under a number.

use std::collections::HashMap;
use std::sync::Arc;

use spchain_actors::internal::voter::Input;
use spchain_proto::*;

use super::Bounds;

/// A message's place in the alphabet.
pub type Id = u8;
/// Messages, as one bit each.
pub type Set = u64;

pub fn bit(id: Id) -> Set {
    1 << id
}

pub fn each(mut set: Set) -> impl Iterator<Item = Id> {
    std::iter::from_fn(move || {
        let id = (set != 0).then(|| set.trailing_zeros() as Id)?;
        set &= set - 1;
        Some(id)
    })
}

/// A block in the tree of all blocks: 0 is the genesis, and `n` has the children `2n + 1` and `2n + 2`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(pub u8);

impl Block {
    pub fn children(self) -> [Self; 2] {
        [1, 2].map(|side| Self(2 * self.0 + side))
    }

    pub fn height(self) -> u8 {
        (self.0 + 1).ilog2() as u8
    }

    pub fn hash(self) -> Hash {
        Hash([self.0; 32])
    }

    pub fn of(hash: Hash) -> Self {
        Self(hash.0[0])
    }

    /// `A` and `B`, and on top of those `AA` to `BB`.
    pub fn name(self) -> String {
        let path = format!("{:b}", self.0 + 1);
        path[1..].replace('0', "A").replace('1', "B")
    }

    /// The first round on top of it.
    pub fn next(self) -> Position {
        let (shard, epoch, round) = Default::default();
        let height = Height(u64::from(self.height()) + 1);
        Position { shard, epoch, height, round, parent: self.hash() }
    }
}

pub struct Message {
    pub input: Input,
    pub parent: Block,
    pub round: u8,
    /// None for a skip certificate.
    pub block: Option<Block>,
    /// A digest's justification.
    pub needs: Set,
    pub name: String,
}

pub struct Alphabet {
    pub messages: Vec<Message>,
    pub timing: Timing,
    pub digests: Set,
    /// A skip vote promises nothing, so these are taken to exist from the start.
    pub skips: Set,
    /// For each block, the certificates that make it final.
    pub proofs: Vec<Set>,
    by_statement: HashMap<Statement, Id>,
    by_digest: HashMap<Arc<Digest>, Id>,
}

impl Alphabet {
    pub fn new(bounds: &Bounds) -> Self {
        let signer = Signer::new();
        let mut all = Self {
            messages: Vec::new(),
            timing: signer.verifier.params().timing(signer.verifier.params().delta_ms()),
            digests: 0,
            skips: 0,
            proofs: vec![0; (2 << bounds.heights) - 1],
            by_statement: HashMap::new(),
            by_digest: HashMap::new(),
        };
        for parent in (0..bounds.parents()).map(Block) {
            for round in 0..bounds.rounds {
                let at = |round: u8| Position { round: Round(round.into()), ..parent.next() };
                if round + 1 < bounds.rounds {
                    all.add_certificate(signer.certify(at(round), Kind::Skip));
                }
                for block in parent.children().map(Block::hash) {
                    all.add_certificate(signer.certify(at(round), Kind::Yes(block)));
                    all.add_certificate(signer.certify(at(round), Kind::Commit(block)));
                    let earlier = (0..round).map(|old| signer.certify(at(old), Kind::Yes(block)));
                    for yes in [None].into_iter().chain(earlier.map(Some)) {
                        all.add_digest(signer.propose(at(round), block, yes.clone()), yes);
                    }
                }
            }
        }
        all
    }

    pub fn get(&self, id: Id) -> &Message {
        &self.messages[usize::from(id)]
    }

    /// The certificate that votes for this statement add up to, unless it lies past the last round.
    pub fn of_statement(&self, statement: &Statement) -> Option<Id> {
        self.by_statement.get(statement).copied()
    }

    pub fn of_digest(&self, digest: &Digest) -> Id {
        self.by_digest[digest]
    }

    /// Those messages for which `test` holds.
    pub fn select(&self, test: impl Fn(&Message) -> bool) -> Set {
        (0..).zip(&self.messages).filter(|(_, one)| test(one)).map(|(id, _)| bit(id)).sum()
    }

    fn add_certificate(&mut self, certificate: Checked<Certificate>) {
        let (id, Statement { at, kind }) = (self.messages.len() as Id, certificate.statement);
        self.by_statement.insert(certificate.statement, id);
        let block = match kind {
            Kind::Yes(block) | Kind::Commit(block) => Some(Block::of(block)),
            _ => None,
        };
        self.skips |= if block.is_none() { bit(id) } else { 0 };
        if let Some(block) = certificate.commits() {
            self.proofs[usize::from(Block::of(block).0)] |= bit(id);
        }
        let subject = block.map_or(String::new(), |block| format!(" {}", block.name()));
        let name = format!("{}{subject} {}", kind.name(), place(&at));
        self.add(Input::Certificate(certificate), at, block, 0, name);
    }

    fn add_digest(&mut self, digest: Checked<Digest>, yes: Option<Checked<Certificate>>) {
        let (id, at, block) = (self.messages.len() as Id, digest.at, Block::of(digest.block));
        self.by_digest.insert(digest.shared(), id);
        self.digests |= bit(id);
        let needs = yes.as_ref().and_then(|yes| self.of_statement(&yes.statement)).map_or(0, bit);
        let since = yes.as_ref().map_or(String::new(), |yes| format!(" with yes r{}", yes.round()));
        let name = format!("digest {} {}{since}", block.name(), place(&at));
        self.add(Input::Digest(digest, yes), at, Some(block), needs, name);
    }

    fn add(&mut self, input: Input, at: Position, block: Option<Block>, needs: Set, name: String) {
        let (parent, round) = (Block::of(at.parent), at.round.0 as u8);
        self.messages.push(Message { input, parent, round, block, needs, name });
    }
}

pub fn place(at: &Position) -> String {
    format!("h{} r{}", at.height, at.round)
}

/// A voter does not look at who signed, so one key makes every message.
struct Signer {
    key: NodeKey,
    verifier: Verifier,
    committee: Arc<Committee>,
}

impl Signer {
    fn new() -> Self {
        let verifier = Verifier::new(crate::keys::genesis(&[1], Params::default(), Vec::new()));
        let committee = Tables::new(&verifier).committee(Epoch(0), ShardId(0));
        Self { key: crate::keys::node(0), committee: committee.expect("shard 0"), verifier }
    }

    fn certify(&self, at: Position, kind: Kind) -> Checked<Certificate> {
        let statement = Statement { at, kind };
        let vote = self.verifier.sign_vote(&self.key, &statement);
        self.verifier.certify(&self.committee, statement, &[(0, &vote)]).expect("a quorum of one")
    }

    fn propose(
        &self,
        at: Position,
        block: Hash,
        yes: Option<Checked<Certificate>>,
    ) -> Checked<Digest> {
        let (justification, signature) = (yes.map(|yes| yes.shared()), Signature::ZERO);
        let digest = Digest { at, block, root: block, outline_bytes: 0, justification, signature };
        let digest = Arc::new(self.verifier.sign_digest(&self.key, digest));
        self.verifier.digest(&self.committee, NodeId(0), &digest).expect("its own digest").0
    }
}
