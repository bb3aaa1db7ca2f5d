//! Any bytes as a batch: whatever verifies has receipts that the chain really sent.
#![no_main]

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use spchain_actors::Event;
use spchain_proto::{Batch, Tables, Verifier, wire};
use spchain_runtime::sim::Route;

struct Truth {
    verifier: Rc<Verifier>,
    tables: Tables,
    batches: Vec<Arc<Batch>>,
}

thread_local!(static TRUTH: Truth = {
    let (mut simulation, sent) = (spchain_fuzz::chain(), Rc::new(RefCell::new(Vec::new())));
    let record = sent.clone();
    simulation.watch(move |_, _, event| {
        if let Event::Final(done) = event {
            record.borrow_mut().extend(done.batches.iter().cloned());
        }
    });
    // A script changes the links' random draws. The corpus comes from a run with one.
    simulation.script(|_| Route::Link);
    simulation.finish();
    let verifier = simulation.verifier().clone();
    Truth { tables: Tables::new(&verifier), verifier, batches: sent.take() }
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(batch) = wire::decode::<Arc<Batch>>(bytes) else { return };
    TRUTH.with(|truth| {
        if truth.verifier.batch(&truth.tables, &batch).is_ok() {
            let meaning =
                |one: &Batch| (one.source.header.hash(), one.destination, one.receipts.clone());
            assert!(truth.batches.iter().any(|sent| meaning(sent) == meaning(&batch)));
        }
    });
});
