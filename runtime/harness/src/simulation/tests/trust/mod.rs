//! The rules of trust, each with the attack that it stops. Where a [`Hole`] takes the rule away,
//! the test plays the attack both ways.

mod catch_up;

use spchain_actors::Store;
use spchain_proto::weaken::{self, Hole};
use spchain_proto::{
    Batch, Block, Body, Certificate, Chunks, CrossShardMessage, Digest, Epoch, Executed, Final,
    Hash, Kind, Ledger, Params, Part, Position, Round, Rules, Signature, Slot, Snapshot, Statement,
    VoteSignature, Votes,
};

use super::*;
use crate::byzantine::{Behaviour, install_on};

const SHARD: ShardId = ShardId(0);
const VICTIM: NodeId = NodeId(0);

/// Plays an attack that says whether it worked: with the hole open, and closed.
#[track_caller]
fn assert_closes(hole: Hole, attack: impl Fn() -> bool) {
    assert!(weaken::open(hole, &attack), "the attack fails even without the rule");
    assert!(!attack(), "the attack works");
}

/// Signs with anybody's key.
struct Forge(Rc<Verifier>, Tables, Vec<NodeKey>);

impl Forge {
    fn new(simulation: &Simulation) -> Self {
        let (verifier, keys) = (simulation.verifier().clone(), simulation.world.residents.iter());
        let mut tables = Tables::new(&verifier);
        simulation.observer.decisions.iter().for_each(|one| _ = tables.adopt(&verifier, one));
        Self(verifier, tables, keys.map(|resident| resident.key.clone()).collect())
    }

    fn votes(&self, voter: NodeId, statement: Statement) -> Votes {
        let signature = self.0.sign_vote(&self.2[voter.0 as usize], &statement);
        Votes { statement, signatures: vec![(voter, signature)] }
    }

    /// By all members but the victim.
    fn certificate(&self, at: Position, kind: Kind) -> Arc<Certificate> {
        let (committee, statement) =
            (self.1.committee(at.epoch, at.shard).unwrap(), Statement { at, kind });
        let members = committee.ids().iter().enumerate().filter(|(_, node)| **node != VICTIM);
        let votes: Vec<_> = members
            .map(|(place, node)| (place, self.votes(*node, statement).signatures[0].1))
            .collect();
        let votes: Vec<_> = votes.iter().map(|(place, vote)| (*place, vote)).collect();
        self.0.combine(&committee, statement, &votes).unwrap()
    }

    fn seal(&self, parent: &Ledger, transfers: Vec<Transfer>) -> Arc<Executed> {
        let (state, at) = (parent.state(), parent.state().position(Round(0)));
        let leader =
            state.leader(self.0.params(), &self.1.committee(at.epoch, SHARD).unwrap(), at.round);
        let seed =
            self.0.sign_seed(&self.2[leader.0 as usize], SHARD, at.epoch, state.slot(at.round));
        let (rules, body) =
            (Rules { verifier: &self.0, tables: &self.1 }, Body { transfers, ..Body::default() });
        rules.seal(state, (state.slot(at.round), leader, seed), body).unwrap()
    }

    /// So many empty blocks.
    fn chain(&self, mut ledger: Arc<Ledger>, blocks: usize) -> Vec<Arc<Final>> {
        let extend = |_| {
            let (child, at) = (self.seal(&ledger, Vec::new()), ledger.state().position(Round(0)));
            let certificate = self.certificate(at, Kind::Commit(child.block().hash()));
            let committee = self.1.committee(at.epoch, SHARD).unwrap();
            let done =
                ledger.finalize(&child, &self.0.certificate(&committee, &certificate).unwrap());
            ledger = done.ledger.clone();
            done
        };
        (0..blocks).map(extend).collect()
    }

    fn proposal(&self, block: &Block) -> (Position, [Message; 2]) {
        let header = block.header();
        let at = Position {
            shard: SHARD,
            epoch: header.epoch,
            height: header.height,
            round: Round(0),
            parent: header.parent,
        };
        let (root, outline_bytes, chunks) = self.0.disperse(&block.compact_block(), self.2.len());
        let digest = Digest {
            at,
            block: block.hash(),
            root,
            outline_bytes,
            justification: None,
            signature: Signature::ZERO,
        };
        let digest = self.0.sign_digest(&self.2[header.leader.0 as usize], digest);
        (at, [Message::Digest(Arc::new(digest)), Message::Chunks(Arc::new(Chunks { at, chunks }))])
    }
}

/// One shard in which only the victim runs, and others lead the first two slots. The test
/// speaks for the others, and takes no time.
fn alone(nodes: u32) -> (Simulation, Forge) {
    let settings =
        Settings { costs: Costs::FREE, rate: Rate::PerSecond(0), ..without_epochs(nodes, 1) };
    let leads = |one: &Simulation, slot| {
        one.committee(SHARD).elect(one.verifier.chain(), &Signature::ZERO, Slot(slot)) == VICTIM
    };
    let mut all =
        (1..).map(|seed| Simulation::new(&Settings { seed, ..settings.clone() }).unwrap());
    let mut simulation = all.find(|one| !leads(one, 1) && !leads(one, 2)).unwrap();
    install_on(&mut simulation, &Vec::from_iter((1..nodes).map(NodeId)), Behaviour::Silent, 1);
    simulation.script(|_| Route::After(Duration::ZERO));
    simulation.run_until(millis(5));
    let forge = Forge::new(&simulation);
    (simulation, forge)
}

fn tell(simulation: &mut Simulation, from: u32, messages: impl IntoIterator<Item = Message>) {
    messages.into_iter().for_each(|message| simulation.post(NodeId(from), VICTIM, message));
    simulation.run_until(simulation.now() + millis(3));
}

fn height(simulation: &Simulation) -> u64 {
    simulation.host(VICTIM).unwrap().ledger(SHARD).unwrap().state().height().0
}

#[test]
fn a_member_that_was_kept_from_a_block_signs_no_rival_at_the_height_after_it() {
    for members in [5, 11, 21] {
        assert_closes(Hole::EvictedCertificates, || {
            let (mut simulation, forge) = alone(members);
            let (log, chain) =
                (Log::of(&mut simulation), forge.chain(forge.0.genesis_ledger(SHARD), 100));
            for done in &chain {
                let (at, [digest, _]) = forge.proposal(&done.block);
                let yes = forge.certificate(at, Kind::Yes(done.block.hash()));
                let said = [
                    digest,
                    Message::Certificate(yes),
                    Message::Certificate(done.head.certificate.clone()),
                ];
                (1..=members / 2).for_each(|honest| {
                    said.iter().for_each(|one| simulation.post(NodeId(honest), VICTIM, one.clone()))
                });
                simulation.tick();
            }
            tell(&mut simulation, members - 1, forge.proposal(&chain[0].block).1);
            assert_eq!(height(&simulation), 1);
            let transfers = vec![test_transfer(&simulation, 0, 1, 0)];
            let rival = forge.seal(&chain[0].ledger, transfers.clone()).block().clone();
            let spread = Message::Spread { shard: SHARD, transfers: transfers.into() };
            tell(
                &mut simulation,
                members - 1,
                forge.proposal(&rival).1.into_iter().chain([spread]),
            );
            simulation.run_until(seconds(2));
            let for_rival = |event: &Event| matches!(event, Event::Voted(vote) if vote.kind == Kind::Yes(rival.hash()));
            !log.all(|_, _, event| for_rival(event).then_some(())).is_empty()
        });
    }
}

#[test]
fn wrong_votes_cost_a_few_checks_once_and_get_their_sender_blamed() {
    for copies in [10, 42_797] {
        let attack = || {
            let (mut simulation, forge) = alone(5);
            let (log, at) = (
                Log::of(&mut simulation),
                forge.0.genesis_ledger(SHARD).state().position(Round(0)),
            );
            let valid = forge.votes(NodeId(1), Statement { at, kind: Kind::Yes(Hash([1; 32])) });
            tell(&mut simulation, 1, [Message::Votes(Arc::new(valid))]);
            let (statement, signatures) = (
                Statement { at, kind: Kind::Yes(Hash([2; 32])) },
                vec![(NodeId(1), VoteSignature::ZERO); copies],
            );
            tell(&mut simulation, 1, [Message::Votes(Arc::new(Votes { statement, signatures }))]);
            let blamed = log.all(|_, _, event| {
                matches!(event, Event::Refused { from: NodeId(1), .. }).then_some(())
            });
            assert_eq!(simulation.observer.excess.is_some(), copies > 10 && blamed.is_empty());
            blamed.len() != 1
        };
        assert_closes(Hole::UnboundedVotes, attack);
    }
}

#[test]
fn a_sender_of_a_wrong_certificate_gets_no_other_checked() {
    let (mut simulation, forge) = alone(5);
    let (log, at) =
        (Log::of(&mut simulation), forge.0.genesis_ledger(SHARD).state().position(Round(0)));
    let real = forge.certificate(at, Kind::Skip);
    let wrong =
        |byte| Certificate { signature: Signature([byte; 48]), ..Certificate::clone(&real) };
    tell(&mut simulation, 1, (0..100).map(|byte| Message::Certificate(Arc::new(wrong(byte)))));
    tell(&mut simulation, 2, [Message::Certificate(real)]);
    let count = |pick: fn(&Event) -> bool| log.all(|_, _, event| pick(event).then_some(())).len();
    assert_eq!(count(|event| matches!(event, Event::Refused { .. })), 1);
    assert_eq!(count(|event| matches!(event, Event::Skipped { .. })), 1);
}

#[test]
fn a_peer_that_asks_too_much_is_not_answered_and_others_are() {
    let (mut simulation, _) = alone(5);
    let answers = Rc::new(RefCell::new([0; 5]));
    let count = answers.clone();
    simulation.script(move |passage| {
        count.borrow_mut()[passage.to.index()] +=
            u32::from(matches!(passage.message, Message::Blocks { .. }));
        Route::After(Duration::ZERO)
    });
    let question = Message::GetBlocks { shard: SHARD, from: Height(1), prefer_snapshot: false };
    tell(&mut simulation, 1, vec![question.clone(); 10_000]);
    tell(&mut simulation, 2, [question.clone()]);
    let flooded = answers.borrow()[1];
    assert!((1000..2100).contains(&flooded) && answers.borrow()[2] == 1, "{answers:?}");
    simulation.run_until(seconds(3));
    tell(&mut simulation, 1, [question]);
    assert_eq!(answers.borrow()[1], flooded + 1);
}

/// The last members have keys that add up to zero, and all report 1 ms. With `swap`, the first two
/// exchange their signatures, so that each half of the reports is right in sum.
fn keeps_an_epoch_from_ending(pairs: u32, swap: bool) -> bool {
    let nodes = 4 * pairs + 1;
    let mut settings =
        Settings { scheme: Scheme::Real, rate: Rate::PerSecond(0), ..Settings::new(nodes, 1, 1) };
    settings.params = Params { epoch_blocks: 11, block_interval_ms: 900, ..settings.params };
    let byzantine = Vec::from_iter((2 * pairs + 1..nodes).map(NodeId));
    let keys = (0..pairs as u8).map(|pair| NodeKey::from_seed(Scheme::Real, &[pair; 32]));
    let keys = keys.clone().chain(keys.map(|key| key.negated().unwrap()));
    let mut simulation = Simulation::with_keys(
        &settings,
        Shape::HostPerNode,
        &byzantine.iter().copied().zip(keys).collect(),
    )
    .unwrap();
    byzantine.iter().for_each(|node| simulation.corrupt(*node, Rc::new(spchain_actors::start)));
    // Slow answers make one honest report differ, and theirs come before their honest actors'.
    simulation.script(|passage| match passage.message {
        Message::Pong { .. } if passage.recipient == VICTIM => Route::After(millis(400)),
        _ => Route::Link,
    });
    simulation.tick();
    let forge = Forge::new(&simulation);
    for (place, from) in byzantine.iter().copied().enumerate() {
        let signer = byzantine[if swap && place < 2 { 1 - place } else { place }];
        let mut report = forge.votes(signer, Statement::delay(SHARD, Epoch(0), 1));
        report.signatures[0].0 = from;
        let report = Message::Votes(Arc::new(report));
        (0..nodes).for_each(|to| simulation.post(from, NodeId(to), report.clone()));
    }
    simulation.run_until(seconds(15));
    simulation.committee(SHARD).epoch == Epoch(0)
}

#[test]
fn keys_that_cancel_do_not_keep_an_epoch_from_ending() {
    assert_closes(Hole::CancellingKeys, || keeps_an_epoch_from_ending(1, false));
    assert_closes(Hole::CancellingKeys, || keeps_an_epoch_from_ending(2, true));
}

/// A member that asked for a resync while this one was down rests on it.
#[test]
fn after_a_restart_a_member_tells_all_where_it_is_though_it_has_signed_nothing_there() {
    let (mut simulation, forge) = alone(5);
    let first = forge.chain(forge.0.genesis_ledger(SHARD), 1).remove(0);
    let commit = Message::Certificate(first.head.certificate.clone());
    tell(&mut simulation, 1, forge.proposal(&first.block).1.into_iter().chain([commit]));
    let told = Rc::new(RefCell::new(BTreeSet::new()));
    let ears = told.clone();
    simulation.script(move |passage| {
        if matches!(passage.message, Message::Certificate(one) if *one == first.head.certificate) {
            ears.borrow_mut().insert(passage.recipient.0);
        }
        Route::Lose
    });
    simulation.inject(fault(millis(20), Action::Kill, Target::Node(0), millis(20)));
    simulation.run_until(millis(50));
    assert_eq!(told.take(), [1, 2, 3, 4].into());
}

/// Else those who get the rest would stop listening to the gateway.
#[test]
fn a_gateway_relays_only_what_it_has_verified() {
    let mut simulation = Simulation::new(&without_epochs(10, 2)).unwrap();
    let (log, relayed) = (Log::of(&mut simulation), Rc::new(RefCell::new(Vec::new())));
    let ears = relayed.clone();
    simulation.script(move |passage| match passage.message {
        Message::Parcel(cross_shard)
            if passage.sender.0 < 5 && cross_shard.destination == SHARD =>
        {
            let is_wrong =
                |batch: &Arc<Batch>| batch.source.certificate.signature == Signature::ZERO;
            ears.borrow_mut().push(cross_shard.batches.iter().any(is_wrong));
            Route::Link
        }
        Message::Parcel(cross_shard)
            if cross_shard.headers.len() + cross_shard.batches.len() == 3 =>
        {
            Route::After(Duration::ZERO)
        }
        Message::Parcel(_) => Route::Lose,
        _ => Route::Link,
    });
    let of_source = |_, event: &Event| match event {
        Event::Final(done) if done.head.header.shard != SHARD => Some(done.clone()),
        _ => None,
    };
    let batch = log.await_event(&mut simulation, |node, event| {
        of_source(node, event)?.batches.first().cloned()
    });
    let later = log.await_event(&mut simulation, |node, event| {
        of_source(node, event).filter(|done| done.head.header.height > batch.source.header.height)
    });
    let mut wrong = Batch::clone(&batch);
    Arc::make_mut(&mut Arc::make_mut(&mut wrong.source).certificate).signature = Signature::ZERO;
    let cross_shard = |relay, headers, batches| {
        Message::Parcel(Arc::new(CrossShardMessage { destination: SHARD, relay, headers, batches }))
    };
    for gateway in (0..5).map(NodeId) {
        simulation.post(NodeId(9), gateway, cross_shard(false, Vec::new(), vec![batch.clone(); 3]));
        simulation.post(
            NodeId(9),
            gateway,
            cross_shard(true, vec![later.head.clone(); 2], vec![Arc::new(wrong.clone())]),
        );
    }
    simulation.run_until(simulation.now() + millis(50));
    let relayed = relayed.take();
    assert!(!relayed.is_empty() && !relayed.contains(&true), "{relayed:?}");
}

#[test]
fn in_a_small_cluster_each_node_keeps_the_certificate_that_it_got() {
    let mut settings = without_epochs(7, 1);
    settings.links.latency.min = millis(1);
    let mut simulation = Simulation::new(&settings).unwrap();
    simulation.run_until(seconds(5));
    let store = |node| -> &dyn Store { simulation.host(NodeId(node)).unwrap().store() };
    let signers = |node, height| {
        store(node).final_block(SHARD, Height(height)).unwrap().certificate.signers.clone()
    };
    assert!((1..5).any(|height| (1..7).any(|node| signers(node, height) != signers(0, height))));
}

#[test]
fn a_node_that_hoards_one_senders_messages_is_noticed() {
    let (mut holdings, mut hoard) = (crate::simulation::checker::Holdings::default(), Vec::new());
    let statement = Statement::delay(SHARD, Epoch(0), 0);
    let mut send = |kept: bool| {
        let message = Message::Votes(Arc::new(Votes {
            statement,
            signatures: vec![(VICTIM, VoteSignature::ZERO); 10_000],
        }));
        let complaint = holdings.add(NodeId(1), VICTIM, &message.current());
        hoard.extend(kept.then_some(message));
        complaint
    };
    assert!((0..20).all(|_| send(false).is_none()));
    assert!((0..20).any(|_| send(true).is_some()));
}

#[test]
fn a_restarted_member_votes_again_though_epochs_are_shorter_than_a_resync() {
    // Its housemates keep its ledger current, so that no round of its own is skipped.
    let mut settings =
        Settings { rate: Rate::PerSecond(0), processes: 3, ..Settings::new(7, 1, 1) };
    (settings.costs, settings.duration) = (Costs::FREE, seconds(30));
    let (delta_digest_ms, delta_vote_ms) = (110, 1_000);
    settings.params = Params {
        delta_digest_ms,
        delta_vote_ms,
        block_interval_ms: 0,
        epoch_blocks: 6,
        handover_blocks: 1,
        ..settings.params
    };
    let mut simulation = Simulation::shaped(&settings, Shape::SharedHosts, None).unwrap();
    let log = Log::of(&mut simulation);
    simulation.inject(fault(seconds(1), Action::Kill, Target::Node(0), millis(1)));
    assert_passed(&simulation.finish());
    let yeses = log.all(|now, _, event| match event {
        Event::Voted(Statement { at, kind: Kind::Yes(_) }) => Some((now, at.epoch.0)),
        _ => None,
    });
    assert!(
        yeses.windows(2).all(|pair| pair[1].0 - pair[0].0 < seconds(5)),
        "nobody pauses for it"
    );
    let is_back = |now, node, event: &Event| {
        let is_yes = matches!(event, Event::Voted(Statement { kind: Kind::Yes(_), .. }));
        (is_yes && node == NodeId(0) && now > seconds(2)).then_some(now)
    };
    assert!(log.all(is_back)[0] < seconds(6), "its nonce is recorded before five Δ have passed");
}
