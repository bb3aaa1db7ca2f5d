//! What format 3 adds, and the way to it from the earlier ones.

use super::world::*;
use crate::internal::{Message as Current, Stage, Status};
use crate::*;

#[test]
fn a_chain_of_an_earlier_format_moves_on_at_any_height_and_never_back() {
    for (version, blocks) in [1, 2, 258].into_iter().flat_map(|one| (0..8).map(move |at| (one, at)))
    {
        let mut world = World::in_scheme(Scheme::StandIn, version, short_epochs());
        (0..blocks).for_each(|_| _ = world.step(Vec::new()));
        let (old, params) = (world.seal(0, Body::default()).unwrap(), world.verifier.params());
        assert!(world.state(0).endorses(params, old.block()).is_err());
        world.is_old = false;
        world.run_to_epoch(3);
        let head = world.state(0).head();
        assert_eq!((head.version, head.candidates().is_none()), (FORMAT_VERSION, version == 258));
        world.is_old = true;
        assert_eq!(
            world.seal(0, Body::default()).err(),
            Some(Invalid::Header("an earlier format"))
        );
    }
}

#[test]
fn a_header_appends_named_fields_to_the_bytes_of_format_2() {
    let mut world = World::new(Params::default());
    let header = world.send(7).source.header.clone();
    let numbers = header.sent_before_epoch[..2].to_vec();
    let earlier = Header { version: 2, sent_before_epoch: numbers, ..header.clone() };
    let (mut start, bytes) = (wire::encode(&earlier), wire::encode(&header));
    start[4 * 33] = 3;
    assert_eq!(bytes, [start, wire::encode(&header.appendix().unwrap())].concat());
    assert_eq!(wire::decode::<Header>(&bytes).unwrap(), header);

    let mut text = serde_json::to_value(&header).unwrap();
    assert_eq!(text["sent_before_epoch"], serde_json::json!([0, 0]));
    assert_eq!(text["accounts_root"], header.accounts_root().unwrap().to_string());
    assert_eq!(serde_json::from_value::<Header>(text.clone()).unwrap(), header);
    text.as_object_mut().unwrap().remove("next_leader");
    assert!(serde_json::from_value::<Header>(text).is_err());
}

#[test]
fn a_genesis_has_its_settings_by_name_and_in_its_id() {
    let plain = Genesis::clone(World::new(Params::default()).verifier.genesis());
    let mut closed = plain.clone();
    closed.change_settings(|settings| settings.operator = Some(node_key(NodeId(9)).public()));
    closed.draw_leaders_uniformly();
    assert_eq!((closed.funded(), closed.check()), (plain.funded(), Ok(())));
    assert_ne!(closed.chain_id(), plain.chain_id());
    let text = serde_json::to_value(&closed).unwrap();
    assert_eq!(
        (&text["settings"]["uniform_leaders"], text["accounts"].as_array().unwrap().len()),
        (&true.into(), 2)
    );
    assert_eq!(serde_json::from_value::<Genesis>(text).unwrap(), closed);
    assert_eq!(wire::decode::<Genesis>(&wire::encode(&closed)).unwrap(), closed);
}

#[test]
fn a_transfer_that_only_shares_a_short_id_does_not_fill_its_place() {
    let world = World::new(Params::default());
    let [packed, twin] = [1, 2].map(|amount| world.transfer((0, 1), amount, 0));
    let sealed = world.seal(0, spending(vec![packed.clone()])).unwrap();
    let compact: CompactBlock =
        wire::decode(&wire::encode(&sealed.block().compact_block())).unwrap();
    assert_eq!(compact.transfers(), [packed.short_id()]);
    for _ in 0..2 {
        assert_eq!(compact.fill(|_| Some(&twin)).err(), Some(vec![0]));
        assert_eq!(compact.fill(|_| Some(&packed)).unwrap().hash(), sealed.block().hash());
    }
}

#[test]
fn a_message_that_the_released_list_lacks_passes_through_it_unchanged() {
    let status = Status { shard: ShardId(1), stage: Stage::Behind, nonce: Some(7) };
    let released = Message::from(Current::Status(status));
    assert!(matches!(&released, Message::Chunks(chunks) if chunks.at.height == Height(0)));
    assert_eq!(released.lane(), Lane::Control);
    assert_eq!(wire::encode(&released), wire::encode(&Current::Status(status)));
    assert!(matches!(released.into(), Current::Status(back) if back == status));
}

#[test]
fn a_question_that_is_always_answered_is_no_shorter_than_its_answer() {
    let world = World::new(Params::default());
    let statement =
        Statement { at: world.state(0).position(Round(0)), kind: Kind::Commit(Hash::ZERO) };
    let answer = Certificate { statement, signers: (0..500).collect(), signature: Signature::ZERO };
    let question = wire::encode(&Current::Resync { shard: ShardId(0) });
    assert!(question.len() >= wire::encoded_len(&Current::Certificate(answer.into())));
    assert!(wire::decode::<Current>(&[question[0], 0]).is_err());
}

#[test]
fn a_header_whose_lists_would_be_costly_to_read_is_refused() {
    let world = World::new(Params::default());
    let header = world.seal(0, Body::default()).unwrap().block().header().clone();
    let decodes = |change: &dyn Fn(&mut crate::header::Appendix)| {
        let (mut header, mut appendix) = (header.clone(), header.appendix().unwrap());
        change(&mut appendix);
        header.append(&appendix);
        wire::decode::<Header>(&wire::encode(&header)).is_ok()
    };
    let section = crate::section::Section::of_nonces(&[(NodeId(1), 1)]).unwrap();
    assert!(decodes(&|_| {}));
    assert!(!decodes(&|all| all.sections = crate::section::hashes(&vec![section.clone(); 17])));
    assert!(!decodes(&|all| {
        all.candidates.as_mut().unwrap().heard.insert(Genesis::MAX_SHARD_MEMBERS);
    }));
}
