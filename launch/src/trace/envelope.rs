//! JSON whose rows lie inside other objects, as in a node's or an explorer's answer.
//!
//! This only follows the brackets, so that an answer of any size is a stream. `json` parses the rows.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};

use super::columns::Columns;
use super::{Reading, cell};

const DEEPEST: usize = 128;
const LONGEST_KEY: usize = 256;

/// The keys that lead to the rows. Arrays on the way do not count.
pub(super) type Way = Vec<Vec<u8>>;

#[derive(Default)]
struct Scanner {
    /// For each open object its present key, and `None` for each open array.
    open: Vec<Option<Vec<u8>>>,
    in_text: bool,
    is_escaped: bool,
    text: Vec<u8>,
}

enum Mark {
    Opened,
    Key,
    Closed,
}

impl Scanner {
    fn step(&mut self, byte: u8) -> io::Result<Option<Mark>> {
        if self.in_text {
            let is_escaped = std::mem::take(&mut self.is_escaped);
            match byte {
                b'\\' if !is_escaped => self.is_escaped = true,
                b'"' | b'\n' if !is_escaped => self.in_text = false,
                _ if self.text.len() < LONGEST_KEY => self.text.push(byte),
                _ => {}
            }
            return Ok(None);
        }
        match (byte, self.open.last_mut()) {
            (b'"', _) => {
                self.in_text = true;
                self.text.clear();
            }
            (b':', Some(Some(key))) => {
                key.clone_from(&self.text);
                return Ok(Some(Mark::Key));
            }
            (b'{' | b'[', _) => {
                if self.open.len() == DEEPEST {
                    return Err(io::Error::other("the JSON is nested over 128 deep"));
                }
                self.open.push((byte == b'{').then(Vec::new));
                return Ok((byte == b'{').then_some(Mark::Opened));
            }
            (b'}' | b']', _) => return Ok(self.open.pop().flatten().map(|_| Mark::Closed)),
            _ => {}
        }
        Ok(None)
    }

    fn keys(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.open.iter().flatten()
    }
}

/// The ways to the objects in the head of a file that look most like transfers: with all three
/// keys, with an address, and least deep. None if those lie in no other object.
pub(super) fn find(head: &[u8], reading: &Reading) -> Option<BTreeSet<Way>> {
    let (mut scanner, mut objects) = (Scanner::default(), Vec::<(Vec<Vec<u8>>, bool)>::new());
    let mut found = BTreeMap::<_, BTreeSet<Way>>::new();
    for byte in head {
        match scanner.step(*byte).ok()? {
            Some(Mark::Opened) => objects.push((Vec::new(), false)),
            Some(Mark::Key) => objects.last_mut()?.0.push(scanner.text.clone()),
            Some(Mark::Closed) => {
                let (keys, has_address) = objects.pop()?;
                // A line that is cut off makes the next ones look like its values.
                let is_placed = match scanner.open.last() {
                    Some(Some(key)) => [&b"result"[..], b"data"].contains(&&key[..]),
                    _ => true,
                };
                let columns = Columns::named(keys.iter().map(Vec::as_slice), reading);
                let missing = columns.map_or(3, |columns| columns.missing(reading).len());
                if is_placed && missing <= 1 {
                    let way = Way::from_iter(scanner.keys().cloned());
                    found.entry((missing, !has_address, way.len())).or_default().insert(way);
                }
                // An account may be an object of its own.
                if let (Some(Some(_)), Some(outer)) = (scanner.open.last(), objects.last_mut()) {
                    outer.1 |= has_address && missing > 1;
                }
            }
            None if *byte == b'"' && !scanner.in_text && cell::address(&scanner.text).is_some() => {
                objects.last_mut().into_iter().for_each(|object| object.1 = true);
            }
            None => {}
        }
    }
    found.pop_first().filter(|((.., depth), _)| *depth > 0).map(|(_, ways)| ways)
}

/// The objects at the end of the ways, and the line ends between them.
pub(super) struct Rows<R> {
    text: R,
    ways: BTreeSet<Way>,
    scanner: Scanner,
    /// The depth of the row that is being passed on.
    row: Option<usize>,
}

impl<R> Rows<R> {
    pub(super) fn new(text: R, ways: BTreeSet<Way>) -> Self {
        Self { text, ways, scanner: Scanner::default(), row: None }
    }
}

impl<R: Read> Read for Rows<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (count, mut kept) = (self.text.read(buffer)?, 0);
            if count == 0 && !buffer.is_empty() && !self.scanner.open.is_empty() {
                return Err(io::Error::other("the file ends inside its JSON"));
            }
            for index in 0..count {
                let (byte, depth) = (buffer[index], self.scanner.open.len());
                if let (Some(Mark::Opened), None) = (self.scanner.step(byte)?, self.row) {
                    let way = || self.scanner.open[..depth].iter().flatten();
                    self.row = self.ways.iter().any(|one| way().eq(one)).then_some(depth);
                }
                if self.row.is_some() || byte == b'\n' {
                    buffer[kept] = byte;
                    kept += 1;
                }
                self.row = self.row.filter(|row| self.scanner.open.len() > *row);
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}
