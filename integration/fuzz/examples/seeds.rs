//! Writes a first corpus for each target, from the messages of a simulated run.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use spchain_fuzz::{TARGET, chain};
use spchain_proto::Message;
use spchain_proto::wire::{self, Envelope};
use spchain_runtime::sim::Route;

const A: &str = "0x00000000000000000000000000000000000000a1";
const B: &str = "0x00000000000000000000000000000000000000b2";

fn write(folder: &Path, inputs: impl IntoIterator<Item = Vec<u8>>) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    (0..).zip(inputs).try_for_each(|(name, input)| fs::write(folder.join(format!("{name}")), input))
}

fn main() -> io::Result<()> {
    let corpus = PathBuf::from(std::env::args_os().nth(1).unwrap_or("corpus".into()));
    let (mut simulation, seen) = (chain(), Rc::new(RefCell::new(Vec::new())));
    let record = seen.clone();
    simulation.script(move |passage| {
        let (from, to) = (passage.sender, vec![passage.recipient]);
        record.borrow_mut().push(Envelope { from, to, message: passage.message.clone() });
        Route::Link
    });
    simulation.finish();

    let seen = seen.take();
    let for_target: Vec<_> = seen.iter().filter(|one| one.to == [TARGET]).collect();
    let lives = [8, 16, 32, 64, 128, 256].map(|count| &for_target[..for_target.len().min(count)]);
    let mut kinds = std::collections::HashSet::new();
    let singles = seen.iter().filter(|one| kinds.insert(std::mem::discriminant(&one.message)));
    let singles = singles.map(|one| wire::encode(&vec![one]));
    write(&corpus.join("wire"), lives.into_iter().map(wire::encode).chain(singles))?;

    let batches = seen.iter().flat_map(|one| match &one.message {
        Message::Parcel(cross_shard) => &cross_shard.batches[..],
        _ => &[],
    });
    write(&corpus.join("batch"), batches.take(16).map(wire::encode))?;

    let traces = [
        format!("from,to,value\n{A},{B},1e3\n{B},,2\n"),
        format!(
            "Title\r\n\r\n\"From\";\"To\";\"Value_IN(ETH)\";\"Value_OUT(ETH)\"\r\n{A};{B};0;1,5\r\n"
        ),
        format!(",,,{A},{B},,0,0,500\n"),
        format!("{{\"from_address\": \"{A}\", \"to_address\": \"{B}\", \"value\": 7}}\n"),
        "PK\x03\x04".to_owned(),
    ];
    write(&corpus.join("trace"), traces.map(String::into_bytes))
}
