//! Any bytes as a stream, a hello and a frame. A frame's messages go to a fresh node's five actors,
//! which must not panic, whatever they are sent.
#![no_main]

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use spchain_actors::{Effect, Host, Input, MemoryStore, Node, Role};
use spchain_fuzz::TARGET;
use spchain_proto::wire::{self, Envelope, WIRE_VERSION};
use spchain_runtime::net::{FrameDecoder, Hello};
use spchain_runtime::sim::Simulation;

const STEP: Duration = Duration::from_millis(20);

thread_local!(static CHAIN: Simulation = spchain_fuzz::chain());

fn feed(node: &Node, frame: Vec<Envelope>) {
    let (mut now, mut effects, mut timers) = (Duration::ZERO, Vec::new(), Vec::new());
    let mut actors = Role::ALL.map(|role| spchain_actors::start(role, node, now, &mut effects));
    for Envelope { from, message, .. } in frame {
        now += STEP;
        let mut inputs = VecDeque::from([(Role::of(&message), Input::Message { from, message })]);
        // An actor ignores the timers of the others.
        for (_, timer) in timers.extract_if(.., |(due, _)| *due <= now) {
            inputs.extend(Role::ALL.map(|role| (role, Input::Timer(timer))));
        }
        while let Some((role, input)) = inputs.pop_front() {
            actors[role as usize].handle(now, input, &mut effects);
            actors[role as usize].settle(now, &mut effects);
            for effect in effects.drain(..) {
                match effect {
                    Effect::Send { to, message } if to.nodes().contains(&TARGET) => {
                        inputs.push_back((
                            Role::of(&message),
                            Input::Message { from: TARGET, message },
                        ));
                    }
                    Effect::Tell(role, note) => inputs.push_back((role, Input::Note(note))),
                    Effect::Wake(_) => inputs.push_back((Role::ShardMember, Input::Wake)),
                    Effect::Timer { after, timer } => timers.push((now + after, timer)),
                    _ => {}
                }
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut decoder, mut rest) = (FrameDecoder::new(1 << 10), bytes);
    while let Ok(Some(frame)) = decoder.decode(&mut rest) {
        assert!(frame.len() <= 1 << 10);
    }
    _ = Hello::decode(bytes, WIRE_VERSION);
    let Ok(frame) = wire::decode::<Vec<Envelope>>(bytes) else { return };
    CHAIN.with(|chain| {
        let host = Host::new(chain.verifier().clone(), Rc::new(MemoryStore::default()), 1);
        let node = Node::new(&host.expect("the store is empty"), TARGET, chain.key(TARGET).clone());
        node.host().begins_the_chain();
        feed(&node, frame);
    });
});
