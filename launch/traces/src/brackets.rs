//! Cuts JSON into its objects and lists, the inner ones first, so that an answer of any size is a
//! stream. This only follows the brackets, and `json` parses each piece.

use std::io::{BufRead, BufReader};
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::cell;
use super::record::LONGEST_RECORD_BYTES;
use crate::input::{Stream, decode};

/// The EVM's 1,024 calls within calls take two levels each.
const DEEPEST: usize = 2100;
const LONGEST_KEY: usize = 100;

pub(crate) enum Piece<T> {
    /// Each object in it is replaced by what was [`Brackets::put`], and each list by its first item.
    Object(Frame<T>, Vec<u8>),
    List(Frame<T>),
    /// An item of a list that is neither of those.
    Item(u64, Vec<u8>),
    /// The rest of a line outside any object.
    Stray(u64, Vec<u8>),
    Comment(u64, Vec<u8>),
    /// All that was open breaks off here. It began on that line.
    Cut(u64),
}

pub(crate) struct Frame<T> {
    pub(crate) line: u64,
    /// The nearest key above it, in lower case.
    pub(crate) key: Arc<str>,
    /// It is an item of a list or starts a line, rather than being a part of an object.
    pub(crate) stands_alone: bool,
    /// What the owner knows of its content so far.
    pub(crate) inside: T,
    is_list: bool,
    start: usize,
    /// In a list: where the first item ends, and whether the present one is an object or a list.
    first_end: Option<usize>,
    has_piece: bool,
}

pub(crate) struct Brackets<T> {
    input: BufReader<Stream>,
    pub(crate) line: u64,
    /// Lists around the outermost objects are only counted.
    pub(crate) open: Vec<Frame<T>>,
    pub(crate) outer_lists: usize,
    text: Vec<u8>,
    /// Where the last string starts.
    string: usize,
    has_whole_value: bool,
}

impl<T: Default> Brackets<T> {
    pub(crate) fn new(input: Stream, line: u64) -> Self {
        Self {
            input: BufReader::with_capacity(1 << 16, input),
            line,
            open: Vec::new(),
            outer_lists: 0,
            text: Vec::new(),
            string: 0,
            has_whole_value: false,
        }
    }

    /// Stands for the last object in the one around it.
    pub(crate) fn put(&mut self, value: &str) {
        if !self.open.is_empty() {
            self.text.extend(value.bytes());
        }
    }

    /// The open object at this depth as if it ended here, and the key of what is open in it.
    pub(crate) fn so_far(&self, depth: usize) -> Option<(Vec<u8>, Arc<str>)> {
        let start = Some(&self.open[depth]).filter(|frame| !frame.is_list)?.start;
        Some(match self.open.get(depth + 1) {
            Some(inner) => ([&self.text[start..inner.start], b"null}"].concat(), inner.key.clone()),
            None => ([&self.text[start..], b"}"].concat(), Arc::default()),
        })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Piece<T>>> {
        loop {
            let is_outside = self.open.is_empty();
            if is_outside && let Some(piece) = self.outside()? {
                return Ok(Some(piece));
            }
            let is_mark = |byte| matches!(byte, b'"' | b',' | b'\n' | b'{' | b'}' | b'[' | b']');
            let Some(byte) = self.copy_until(is_mark)? else {
                let is_cut = !is_outside || self.outer_lists > 0;
                let list = if is_outside { " array" } else { "" };
                ensure!(!is_cut || self.has_whole_value, "the file ends inside its JSON{list}");
                return Ok(is_cut.then(|| self.cut()));
            };
            let is_at_margin = byte == b'{' && self.text.last() == Some(&b'\n');
            if is_at_margin && !self.expects_value() {
                return Ok(Some(self.cut()));
            }
            if matches!(byte, b',' | b']' | b'}')
                && let Some(item) = self.end_item()
            {
                return Ok(Some(item));
            }
            self.input.consume(1);
            self.text.push(byte);
            match byte {
                b'"' if !self.copy_string()? => return Ok(Some(self.cut())),
                b'\n' => self.line += 1,
                b'{' | b'[' => self.enter(byte == b'[', is_at_margin)?,
                b'}' | b']' => return Ok(self.leave()),
                b',' => self.open.last_mut().into_iter().for_each(|list| list.has_piece = false),
                _ => {}
            }
        }
    }

    /// Goes to the next object or the end, unless there is other text before it.
    fn outside(&mut self) -> Result<Option<Piece<T>>> {
        loop {
            let end = self.copy_until(|byte| matches!(byte, b'{' | b'\n'))?;
            let start = self.text.trim_ascii_start();
            if [&b"#"[..], b"//", b"```"].iter().any(|mark| start.starts_with(mark)) {
                self.copy_until(|byte| byte == b'\n')?;
                return Ok(Some(Piece::Comment(self.line, std::mem::take(&mut self.text))));
            }
            let mut text = std::mem::take(&mut self.text);
            for byte in &text {
                match byte {
                    b'[' => self.outer_lists += 1,
                    b']' => self.outer_lists = self.outer_lists.saturating_sub(1),
                    _ => {}
                }
                self.has_whole_value |= *byte == b']' && self.outer_lists == 0;
            }
            text.retain(|byte| !b"[],`".contains(byte));
            if !cell::is_blank(&text) {
                return Ok(Some(Piece::Stray(self.line, text)));
            }
            if end != Some(b'\n') {
                return Ok(None);
            }
            self.input.consume(1);
            self.line += 1;
        }
    }

    /// Gives the byte that it stops at, which stays in the input.
    fn copy_until(&mut self, stops: impl Fn(u8) -> bool) -> Result<Option<u8>> {
        loop {
            let buffer = self.input.fill_buf()?;
            let count = buffer.iter().position(|byte| stops(*byte)).unwrap_or(buffer.len());
            let stop = buffer.get(count).copied();
            self.text.extend_from_slice(&buffer[..count]);
            self.input.consume(count);
            ensure!(self.text.len() <= LONGEST_RECORD_BYTES, "a row is longer than 32 MiB");
            if stop.is_some() || count == 0 {
                return Ok(stop);
            }
        }
    }

    /// False if its line or the file ends first.
    fn copy_string(&mut self) -> Result<bool> {
        self.string = self.text.len();
        while self.copy_until(|byte| matches!(byte, b'"' | b'\n'))? == Some(b'"') {
            let escapes = self.text.iter().rev().take_while(|byte| **byte == b'\\').count();
            self.input.consume(1);
            self.text.push(b'"');
            if escapes.is_multiple_of(2) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn expects_value(&self) -> bool {
        let marks = if self.open.last().is_some_and(|it| it.is_list) { &b"[,"[..] } else { b":" };
        self.text.trim_ascii_end().last().is_some_and(|last| marks.contains(last))
    }

    /// Drops the item that ends here, unless it is its list's first.
    fn end_item(&mut self) -> Option<Piece<T>> {
        let list = self.open.last_mut().filter(|frame| frame.is_list)?;
        let item = self.text.get(list.first_end.unwrap_or(list.start) + 1..).unwrap_or_default();
        let is_new = !std::mem::replace(&mut list.has_piece, true) && !cell::is_blank(item);
        let piece = is_new.then(|| Piece::Item(self.line, item.to_vec()));
        self.text.truncate(*list.first_end.get_or_insert(self.text.len()));
        piece
    }

    fn enter(&mut self, is_list: bool, is_at_margin: bool) -> Result<()> {
        ensure!(self.open.len() < DEEPEST, "the JSON is nested over {DEEPEST} deep");
        let (key, stands_alone) = match self.open.last_mut() {
            None => (Arc::default(), true),
            Some(list) if list.is_list => {
                list.has_piece = true;
                (list.key.clone(), true)
            }
            Some(_) => {
                let rest = self.text.iter().skip(self.string).take(LONGEST_KEY).copied();
                let key = Vec::from_iter(rest.take_while(|byte| *byte != b'"'));
                (decode(&key).to_lowercase().into(), is_at_margin)
            }
        };
        self.open.push(Frame {
            line: self.line,
            key,
            stands_alone,
            inside: T::default(),
            is_list,
            start: self.text.len() - 1,
            first_end: None,
            has_piece: false,
        });
        Ok(())
    }

    fn leave(&mut self) -> Option<Piece<T>> {
        let frame = self.open.pop()?;
        self.has_whole_value |= self.open.is_empty() && self.outer_lists == 0;
        if frame.is_list {
            return Some(Piece::List(frame));
        }
        let text = self.text.split_off(frame.start);
        Some(Piece::Object(frame, text))
    }

    fn cut(&mut self) -> Piece<T> {
        let line = self.open.first().map_or(self.line, |outermost| outermost.line);
        self.open.clear();
        self.text.clear();
        self.outer_lists = 0;
        Piece::Cut(line)
    }
}
