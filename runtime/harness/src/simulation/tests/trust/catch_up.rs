//! What a member that is behind, or has lost its records, takes from its peers.

use spchain_proto::internal::Message as Current;

use super::*;

#[test]
fn a_retired_committees_snapshot_replaces_no_ledger_asked_for_or_not() {
    for asked in [false, true] {
        assert_closes(Hole::UnaskedSnapshot, || {
            let mut settings = Settings::new(5, 1, 1);
            settings.params.checkpoint_blocks = 200;
            let mut simulation = Simulation::new(&settings).unwrap();
            Log::of(&mut simulation).await_event(&mut simulation, |node, event| {
                matches!(event, Event::RoundEntered { at, .. } if at.epoch == Epoch(1) && node == VICTIM).then_some(())
            });
            simulation.script(|_| Route::After(Duration::ZERO));
            let forge = Forge::new(&simulation);
            let last = forge.chain(forge.0.genesis_ledger(SHARD), 200).pop().unwrap();
            let snapshot = last.snapshot.as_ref().unwrap();
            let parts = (0..).zip(&snapshot.parts).map(|(index, part)| Message::Part {
                shard: SHARD,
                height: Height(200),
                index,
                part: Some(part.clone()),
            });
            // A certificate from far ahead makes the victim ask its sender.
            let bait = asked.then(|| Message::Certificate(last.head.certificate.clone()));
            tell(
                &mut simulation,
                1,
                bait.into_iter().chain([Message::Manifest(snapshot.manifest.clone())]).chain(parts),
            );
            simulation.run_until(simulation.now() + millis(100));
            height(&simulation) >= 200
        });
    }
}

#[test]
fn true_blocks_and_snapshots_count_only_from_whoever_was_asked() {
    let (mut simulation, forge) = alone(5);
    let chain = forge.chain(forge.0.genesis_ledger(SHARD), 256);
    let blocks = |range: std::ops::Range<usize>| Message::Blocks {
        shard: SHARD,
        blocks: chain[range].iter().map(|done| done.final_block()).collect(),
    };
    let (log, snapshot) = (Log::of(&mut simulation), chain[255].snapshot.clone().unwrap());
    let unasked = [blocks(0..2), Message::Manifest(snapshot.manifest.clone())];
    tell(&mut simulation, 1, [Message::Certificate(chain[9].head.certificate.clone())]);
    tell(&mut simulation, 2, unasked);
    assert_eq!(height(&simulation), 0);
    assert_eq!(
        log.all(|_, _, event| matches!(event, Event::SnapshotStarted { .. }).then_some(())),
        []
    );
    tell(&mut simulation, 1, [blocks(0..2)]);
    assert_eq!(height(&simulation), 2);
}

/// The victim has heard nothing, and each peer owes it an answer. The snapshot is of height 200, on
/// a chain that the first committee has made up.
fn cut_off_until(done: impl Fn(&Host) -> bool) -> (Simulation, Forge, Arc<Snapshot>) {
    let mut settings = Settings { duration: seconds(60), ..Settings::new(5, 1, 1) };
    (settings.params.epoch_blocks, settings.params.checkpoint_blocks) = (24, 200);
    let mut simulation = Simulation::new(&settings).unwrap();
    simulation
        .script(|passage| if passage.recipient == VICTIM { Route::Lose } else { Route::Link });
    while !simulation.host(NodeId(1)).is_some_and(|host| done(host)) {
        simulation.run_until(simulation.now() + millis(50));
    }
    let forge = Forge::new(&simulation);
    let snapshot = forge.chain(forge.0.genesis_ledger(SHARD), 200).pop().unwrap().snapshot.clone();
    (simulation, forge, snapshot.unwrap())
}

/// Past the links and the script.
fn whisper(simulation: &mut Simulation, senders: impl IntoIterator<Item = u32>, message: Message) {
    for from in senders.into_iter().map(NodeId) {
        simulation.world.whisper(from, VICTIM, message.current());
    }
    simulation.run_until(simulation.now() + millis(10));
}

fn downloads(log: &Log) -> Vec<u64> {
    log.all(|_, _, event| match event {
        Event::SnapshotStarted { height, .. } => Some(height.0),
        _ => None,
    })
}

#[test]
fn a_download_ends_when_the_member_tables_show_that_its_committee_has_retired() {
    assert_closes(Hole::UnaskedSnapshot, || {
        let (mut simulation, forge, snapshot) =
            cut_off_until(|host| host.tables().latest().epoch == Epoch(2));
        let log = Log::of(&mut simulation);
        whisper(&mut simulation, 1..5, Message::Manifest(snapshot.manifest.clone()));
        assert_eq!(downloads(&log), [200]);
        whisper(&mut simulation, [1], Message::Decisions(forge.1.decisions_after(Epoch(0)).into()));
        for (index, part) in (0..).zip(snapshot.parts.iter().cloned().map(Some)) {
            let part = Message::Part { shard: SHARD, height: Height(200), index, part };
            whisper(&mut simulation, 1..5, part);
        }
        height(&simulation) == 200
    });
}

#[test]
fn a_later_committees_manifest_outranks_an_earlier_ones_whatever_their_heights() {
    for forged_first in [false, true] {
        let newest = |host: &Host| host.store().manifest(SHARD);
        let (mut simulation, forge, forged) =
            cut_off_until(|host| newest(host).is_some_and(|one| one.head.header.epoch == Epoch(1)));
        let (log, real) = (Log::of(&mut simulation), simulation.host(NodeId(1)).unwrap());
        let mut manifests = [newest(real).unwrap(), forged.manifest.clone()];
        let mut wanted = vec![manifests[0].height().0];
        if forged_first {
            manifests.reverse();
            wanted.insert(0, 200);
        }
        let first = forge.1.decisions_after(Epoch(0))[..1].into();
        whisper(&mut simulation, [1], Message::Decisions(first));
        for (senders, manifest) in [1..3, 3..5].into_iter().zip(manifests) {
            whisper(&mut simulation, senders, Message::Manifest(manifest));
        }
        assert_eq!(downloads(&log), wanted);
    }
}

#[test]
fn peers_whose_parts_do_not_match_a_manifest_are_asked_again_once_its_download_has_failed() {
    let (mut simulation, _, forged) = cut_off_until(|host| host.tables().latest().epoch.0 > 0);
    let log = Log::of(&mut simulation);
    whisper(&mut simulation, 1..5, Message::Manifest(forged.manifest.clone()));
    let asked = Rc::new(RefCell::new((Vec::new(), BTreeSet::new())));
    let ears = asked.clone();
    simulation.script(move |passage| {
        match passage.message {
            Message::GetPart { index, .. } => ears.borrow_mut().0.push((passage.recipient, *index)),
            Message::GetBlocks { .. } if passage.sender == VICTIM => {
                ears.borrow_mut().1.insert(passage.recipient.0);
            }
            _ => {}
        }
        if [passage.sender, passage.recipient].contains(&VICTIM) {
            Route::Lose
        } else {
            Route::Link
        }
    });
    while simulation.is_offering() {
        for (peer, index) in std::mem::take(&mut asked.borrow_mut().0) {
            let part = (peer.0 < 4).then(|| Arc::new(Part::Accounts(Vec::new())));
            let answer = Message::Part { shard: SHARD, height: Height(200), index, part };
            simulation.world.whisper(peer, VICTIM, answer.into());
        }
        simulation.run_until(simulation.now() + millis(10));
    }
    let dropped = log.all(|_, _, event| matches!(event, Event::PeerDropped { .. }).then_some(()));
    assert!((1..=3).contains(&dropped.len()));
    assert_eq!(asked.borrow().1, [1, 2, 3, 4].into());
}

#[test]
fn a_nonce_from_before_the_loss_lets_nobody_sign() {
    let mut simulation =
        Simulation::new(&Settings { duration: seconds(30), ..without_epochs(5, 1) }).unwrap();
    let (log, said) = (Log::of(&mut simulation), Rc::new(RefCell::new(Vec::new())));
    let ears = said.clone();
    simulation.script(move |passage| match passage.message.current() {
        Current::Status(status) if status.nonce.is_some() && passage.sender == VICTIM => {
            ears.borrow_mut().push(passage.message.clone());
            Route::Lose
        }
        _ => Route::Link,
    });
    let mut statuses = Vec::new();
    for _ in 0..2 {
        simulation.inject(fault(
            simulation.now() + seconds(1),
            Action::Damage,
            Target::Node(0),
            millis(20),
        ));
        simulation.run_until(simulation.now() + seconds(4));
        statuses.push(said.take().pop().unwrap());
    }
    let signs_after = |status: Message| {
        (1..5).for_each(|peer| simulation.world.whisper(VICTIM, NodeId(peer), status.current()));
        simulation.run_until(simulation.now() + seconds(4));
        let holds_a_nonce = |_, node, event: &Event| {
            matches!(event, Event::Final(done) if node == VICTIM && !done.block.sections().is_empty()).then_some(())
        };
        assert!(!log.all(holds_a_nonce).is_empty());
        !log.all(|_, _, event| matches!(event, Event::Abstaining { .. }).then_some(())).is_empty()
    };
    assert_eq!(Vec::from_iter(statuses.into_iter().map(signs_after)), [false, true]);
}

#[test]
fn a_member_that_lost_its_records_signs_again_across_short_epochs() {
    let mut settings = Settings { duration: seconds(20), ..Settings::new(10, 2, 1) };
    (settings.params.epoch_blocks, settings.params.handover_blocks) = (1, 1);
    let mut simulation = Simulation::new(&settings).unwrap();
    let log = Log::of(&mut simulation);
    simulation.inject(fault(seconds(5), Action::Damage, Target::Node(0), seconds(3)));
    assert_passed(&simulation.finish());
    assert!(
        !log.all(|_, _, event| matches!(event, Event::Abstaining { .. }).then_some(())).is_empty()
    );
}

#[test]
fn a_member_whose_committee_has_long_handed_over_syncs_on_a_later_ones_word() {
    let mut settings = Settings { duration: seconds(30), ..Settings::new(5, 1, 1) };
    settings.params.epoch_blocks = 1;
    let mut simulation = Simulation::new(&settings).unwrap();
    simulation.inject(fault(seconds(1), Action::Kill, Target::Node(0), seconds(20)));
    let log = Log::of(&mut simulation);
    assert_passed(&simulation.finish());
    let installed =
        log.all(|_, node, event| matches!(event, Event::SnapshotInstalled { .. }).then_some(node));
    assert_eq!(installed, [VICTIM]);
}
