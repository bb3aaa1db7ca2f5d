//! JSON whose rows lie inside other objects, as in a node's or an explorer's answer.
//!
//! This only follows the brackets, so that an answer of any size is a stream. `json` parses the rows.

use std::io::{self, Read};

use super::Reading;
use super::columns::Columns;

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

/// The shortest way to an object with a transfer's keys in the head of a file, unless that is none.
pub(super) fn find(head: &[u8], reading: &Reading) -> Option<Way> {
    let (mut scanner, mut objects, mut best) = (Scanner::default(), Vec::new(), None::<Way>);
    for byte in head {
        match scanner.step(*byte).ok()? {
            Some(Mark::Opened) => objects.push(Vec::new()),
            Some(Mark::Key) => objects.last_mut()?.push(scanner.text.clone()),
            Some(Mark::Closed) => {
                let (keys, depth) = (objects.pop()?, scanner.keys().count());
                // A line that is cut off makes the next ones look like its values.
                let is_placed = match scanner.open.last() {
                    Some(Some(key)) => [&b"result"[..], b"data"].contains(&&key[..]),
                    _ => true,
                };
                let is_row = || {
                    let columns = Columns::named(keys.iter().map(Vec::as_slice), reading);
                    columns.is_ok_and(|columns| columns.missing(reading).len() <= 1)
                };
                if is_placed && best.as_ref().is_none_or(|best| depth < best.len()) && is_row() {
                    best = Some(scanner.keys().cloned().collect());
                }
            }
            None => {}
        }
    }
    best.filter(|way| !way.is_empty())
}

/// The objects at the end of a way, and the line ends between them.
pub(super) struct Rows<R> {
    text: R,
    way: Way,
    scanner: Scanner,
    /// The depth of the row that is being passed on.
    row: Option<usize>,
}

impl<R> Rows<R> {
    pub(super) fn new(text: R, way: Way) -> Self {
        Self { text, way, scanner: Scanner::default(), row: None }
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
                    let way = self.scanner.open[..depth].iter().flatten();
                    self.row = way.eq(&self.way).then_some(depth);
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
