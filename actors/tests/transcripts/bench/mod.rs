//! Runs one actor of one node. Nothing that it sends or tells is delivered.

mod chain;
mod lines;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use chain::{Chain, key, spending};
use spchain_actors::{
    Amnesia, Effect, Host, Input, Machine, MemoryStore, Node, Note, Record, RecordKey, Role, Store,
    Timer, VoteRecord, Write, start,
};
use spchain_proto::internal::Message as Current;
use spchain_proto::{Final, Height, Message, NodeId, ShardId, Verifier};

pub struct Bench {
    pub chain: Chain,
    role: Role,
    me: u32,
    store: Rc<MemoryStore>,
    /// The node, the actor under test, and their host.
    running: Option<(Node, Box<dyn Machine>, Rc<Host>)>,
    now: Duration,
    timers: Vec<(Duration, Timer)>,
    starts: u64,
    /// Whom it has last asked for blocks.
    asked: BTreeMap<ShardId, NodeId>,
    /// The last that the actor has told its shard.
    pub nonce: Option<u64>,
}

#[must_use]
pub struct Lines(Vec<String>);

impl Lines {
    pub fn into_lines(self) -> Vec<String> {
        self.0
    }

    /// Those that hold one of these phrases.
    pub fn about(mut self, phrases: &[&str]) -> Self {
        self.0.retain(|line| phrases.iter().any(|phrase| line.contains(phrase)));
        self
    }

    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    #[track_caller]
    pub fn gives(self, expected: &[&str]) {
        assert_eq!(self.0, expected);
    }
}

impl Bench {
    /// Started, for a test that does not read what the start gave.
    pub fn started(role: Role, me: u32) -> Self {
        let mut bench = Self::new(role, me);
        _ = bench.start();
        bench
    }

    pub fn new(role: Role, me: u32) -> Self {
        let (store, running, now, timers, starts, asked, nonce) = Default::default();
        Self { chain: Chain::new(), role, me, store, running, now, timers, starts, asked, nonce }
    }

    /// Starts the host and the actor from the store, at first or as after a crash.
    pub fn start(&mut self) -> Lines {
        let verifier = Verifier::new(self.chain.verifier.genesis().clone());
        self.starts += 1;
        let host = Host::new(verifier.into(), self.store.clone(), self.starts).unwrap();
        let node = Node::new(&host, NodeId(self.me), key(self.me));
        if self.running.is_none() {
            host.begins_the_chain();
        }
        if self.role != Role::ShardMember {
            // The member joins the node's shard, without which the host holds no shard.
            start(Role::ShardMember, &node, self.now, &mut Vec::new());
        }
        let mut effects = Vec::new();
        let actor = start(self.role, &node, self.now, &mut effects);
        self.running = Some((node, actor, host));
        self.timers.clear();
        self.read(effects)
    }

    /// Puts a final block into the store, where the next start finds it.
    pub fn store(&self, done: &Arc<Final>) {
        done.decision.iter().for_each(|one| self.store.write(Write::Decision(one.clone())));
        self.store.write(Write::Final(done.clone()));
    }

    /// Starts again with an empty store, marked as after a loss.
    pub fn forget(&mut self, amnesia: Amnesia) -> Lines {
        self.store = Rc::default();
        let key = RecordKey::Amnesia(NodeId(self.me));
        self.store.write(Write::Record(key, Record::Amnesia(amnesia).into()));
        self.start()
    }

    /// Stores an empty record of votes for this height.
    pub fn remember(&self, shard: u32, height: u64) {
        let record = VoteRecord { height: Height(height), ..VoteRecord::default() };
        let key = RecordKey::Votes(NodeId(self.me), ShardId(shard));
        self.store.write(Write::Record(key, Record::Votes(record).into()));
    }

    pub fn amnesia(&self) -> Option<Amnesia> {
        let record = self.store.record(RecordKey::Amnesia(NodeId(self.me)))?;
        if let Record::Amnesia(amnesia) = *record { Some(amnesia) } else { None }
    }

    /// Waits until the actor asks for the blocks of their shard, and answers with these.
    pub fn serve(&mut self, blocks: &[Arc<Final>]) -> Lines {
        let shard = blocks[0].head.header.shard;
        let peer = (0..100).find_map(|_| {
            self.asked.remove(&shard).or_else(|| {
                _ = self.wait(100);
                None
            })
        });
        let blocks = blocks.iter().map(|done| done.final_block()).collect();
        self.hear(peer.expect("it does not ask").0, [Message::Blocks { shard, blocks }])
    }

    pub fn host(&self) -> Rc<Host> {
        self.running.as_ref().unwrap().2.clone()
    }

    pub fn node(&self) -> &Node {
        &self.running.as_ref().unwrap().0
    }

    pub fn step(&mut self, inputs: impl IntoIterator<Item = Input>) -> Lines {
        let (actor, mut effects) = (&mut self.running.as_mut().unwrap().1, Vec::new());
        inputs.into_iter().for_each(|input| actor.handle(self.now, input, &mut effects));
        actor.settle(self.now, &mut effects);
        self.read(effects)
    }

    pub fn hear(&mut self, from: u32, messages: impl IntoIterator<Item = Message>) -> Lines {
        let from = NodeId(from);
        self.step(messages.into_iter().map(|message| Input::Message { from, message }))
    }

    pub fn tell(&mut self, note: Note) -> Lines {
        self.step([Input::Note(note)])
    }

    /// The next timer is due, and its step runs so much later.
    pub fn ring_late(&mut self, millis: u64) -> Lines {
        let (due, timer) = self.timers.remove(0);
        self.now = due + Duration::from_millis(millis);
        self.step([Input::Timer(timer)])
    }

    /// Lets time pass. Each timer that comes due is a step.
    pub fn wait(&mut self, millis: u64) -> Lines {
        let (end, mut lines) = (self.now + Duration::from_millis(millis), Vec::new());
        while self.timers.first().is_some_and(|(due, _)| *due <= end) {
            let (due, timer) = self.timers.remove(0);
            self.now = due;
            lines.extend(self.step([Input::Timer(timer)]).0);
        }
        self.now = end;
        Lines(lines)
    }

    fn read(&mut self, effects: Vec<Effect>) -> Lines {
        for effect in &effects {
            if let Effect::Timer { after, timer } = effect {
                self.timers.push((self.now + *after, *timer));
            } else if let Effect::Send { to, message: Message::GetBlocks { shard, .. } } = effect {
                self.asked.insert(*shard, to.nodes()[0]);
            } else if let Effect::Send { message, .. } = effect
                && let Current::Status(status) = message.current()
            {
                self.nonce = status.nonce.or(self.nonce);
            }
        }
        self.timers.sort_by_key(|(due, _)| *due);
        Lines(effects.iter().map(|effect| self.chain.line(effect)).collect())
    }
}
