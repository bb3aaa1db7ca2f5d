//! Records of JSON. Each object is judged by its own keys, wherever it lies and however late.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::brackets::{Brackets, Frame, Piece};
use super::columns::{Claim, Columns, UNREAD};
use super::fields::{Fields, repair, unquoted};
use super::record::{DECORATION, Record, Records, Skip};
use super::tally::Remarks;
use super::{Reading, cell};
use crate::input::{Stream, decode, excerpt};

/// Only the end of an object tells what those in it are, so the newest records wait.
const MOST_WAITING_BYTES: usize = 16 << 20;
/// Most objects repeat the keys of a recent one, and with them the columns.
const RECENT_SHAPES: usize = 16;
/// An account, a token, a number or an error may be an object, for which one of these stands.
const STAND_INS: &[&str] = &["hash", "address", "address_hash", "id", "symbol", "hex", "message"];
const LONGEST_STAND_IN: usize = 1024;
/// The key under which a node's tracer lists the calls that a call makes.
const CALLS: &str = "calls";

pub(super) struct Json {
    brackets: Brackets<Inside>,
    reading: Arc<Reading>,
    waiting: VecDeque<Box<Entry>>,
    waiting_bytes: usize,
    shapes: VecDeque<(Vec<String>, Columns)>,
    /// The format and the keys in use, from the first object that has all three.
    layout: Option<String>,
    unread_keys: Vec<Vec<u8>>,
    first_lack: Option<String>,
    first_key: Option<Arc<str>>,
}

/// What has been found in an object or a list, at any depth.
#[derive(Default)]
struct Inside {
    /// So many of the last entries are its own.
    entries: usize,
    has_rows: bool,
    has_list: bool,
    /// One of its own values is a row, which it then only describes.
    wraps_row: bool,
    /// Of a list: its items that hold no row, and whether any has an amount.
    barren: Option<Box<Entry>>,
    has_amounts: bool,
}

struct Entry {
    kind: Kind,
    key: Arc<str>,
    record: Record<'static>,
    bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Row,
    /// A transfer that details another, as a log does.
    Detail,
    Barren(u64),
    Comment,
}

fn entry(kind: Kind, key: Arc<str>, record: Record<'static>) -> Box<Entry> {
    Box::new(Entry { kind, key, bytes: size_of::<Entry>() + record.bytes(), record })
}

fn quote(line: u64, text: &[u8], defect: Option<Skip>) -> Record<'static> {
    let text = text[..text.len().min(LONGEST_STAND_IN)].to_vec().into();
    Record { line, text, defect, ..Record::default() }
}

impl Json {
    pub(super) fn new(text: Stream, first_line: u64, reading: Arc<Reading>) -> Self {
        Self {
            brackets: Brackets::new(text, first_line),
            reading,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            shapes: VecDeque::new(),
            layout: None,
            unread_keys: Vec::new(),
            first_lack: None,
            first_key: None,
        }
    }

    fn take(&mut self, piece: Piece<Inside>) -> Result<()> {
        let (kind, record) = match piece {
            Piece::Object(frame, text) => {
                let line = frame.line;
                return self.object(frame, &decode(&text)).with_context(|| format!("line {line}"));
            }
            Piece::List(Frame { mut inside, .. }) => {
                let barren = inside.barren.take().filter(|_| inside.has_rows || inside.has_amounts);
                barren.into_iter().for_each(|entry| self.push(entry));
                self.merge(&Inside { has_list: true, ..inside });
                return Ok(());
            }
            Piece::Item(line, text) => {
                self.barren(line, &text, false);
                return Ok(());
            }
            Piece::Comment(line, text) => (Kind::Comment, quote(line, &text, None)),
            Piece::Cut(line) => (Kind::Row, quote(line, b"", Some(Skip::BadJson))),
            Piece::Stray(line, text) => {
                let is_answer = text.trim_ascii() == b"null" || cell::is_markup(&text);
                let defect = if is_answer { Skip::ErrorAnswer } else { Skip::BadJson };
                (Kind::Row, quote(line, &text, Some(defect)))
            }
        };
        self.push(entry(kind, Arc::default(), record));
        Ok(())
    }

    fn object(&mut self, mut frame: Frame<Inside>, text: &str) -> Result<()> {
        let mut repaired = String::new();
        let parsed = serde_json::from_str::<Fields>(text).or_else(|_| {
            repaired = repair(text);
            serde_json::from_str(&repaired)
        });
        let stand_in = parsed.as_ref().ok().and_then(|fields| fields.first(STAND_INS));
        self.brackets.put(stand_in.filter(|raw| raw.len() <= LONGEST_STAND_IN).unwrap_or("{}"));
        let record = match parsed {
            Ok(fields) => self.judge(&mut frame, &fields, text)?,
            Err(_) => Some(quote(frame.line, text.as_bytes(), Some(Skip::BadJson))),
        };
        self.merge(&frame.inside);
        if let Some(record) = record {
            if let Some(outer) = self.brackets.open.last_mut() {
                outer.inside.wraps_row |= !frame.stands_alone;
            }
            self.push(entry(Kind::Row, frame.key, record));
            // A call comes before those that it makes.
            let entries = self.waiting.len().min(frame.inside.entries + 1);
            let last = self.waiting.pop_back();
            last.into_iter()
                .for_each(|last| self.waiting.insert(self.waiting.len() + 1 - entries, last));
        }
        Ok(())
    }

    /// The row that an object is, if it is one.
    fn judge(
        &mut self,
        frame: &mut Frame<Inside>,
        fields: &Fields,
        text: &str,
    ) -> Result<Option<Record<'static>>> {
        let (is_top, is_action) = (self.brackets.open.is_empty(), &*frame.key == "action");
        let is_placed =
            frame.stands_alone || is_action || ["result", "data"].contains(&&*frame.key);
        let columns = match self.columns(fields) {
            Err(_) if !is_placed => Columns::default(),
            columns => columns?,
        };
        let record = columns.pick(frame.line, |column| Some(fields.cell(column).into()));
        let roles = [columns.from, columns.to, columns.amounts[0]].iter().flatten().count();
        let is_address = |cell: &[u8]| cell::address(cell).is_some();
        let has_address = is_address(&record.from) || is_address(&record.to);
        let failure = || failure(fields, &frame.inside, text, is_top).filter(|_| is_placed);
        let is_row = match (frame.inside.has_rows, roles) {
            (true, 2..) if fields.first(&[CALLS]).is_some() => true,
            (true, _) => roles == 3 && has_address,
            (false, 2..) => is_placed || has_address,
            (false, 1) if is_top || is_action || is_placed && has_address => true,
            // Its keys may be unknown ones.
            (false, _) => {
                let addresses = fields.values().filter(|raw| is_address(raw.as_bytes()));
                (is_top && !frame.inside.has_list || is_placed && addresses.count() >= 2)
                    && failure().is_none()
            }
        };
        if is_row {
            self.name_keys(frame, fields, &columns);
            self.keep_calls(&mut frame.inside)?;
            return Ok(Some(record));
        }
        self.hand_down(&record, &frame.inside);
        let failure =
            failure().map(|raw| quote(frame.line, &unquoted(raw), Some(Skip::ErrorAnswer)));
        if failure.is_none() && !frame.inside.has_rows && frame.stands_alone {
            self.barren(frame.line, text.as_bytes(), columns.amounts[0].is_some());
        }
        Ok(failure)
    }

    fn columns(&mut self, fields: &Fields) -> Result<Columns> {
        let is_same = |keys: &[String]| fields.keys().eq(keys.iter().map(String::as_str));
        if let Some((_, columns)) = self.shapes.iter().find(|(keys, _)| is_same(keys)) {
            return Ok(*columns);
        }
        // So `trace_block` writes a contract that destroys itself.
        let refund = ["address", "refundAddress", "balance"];
        let columns = match refund.map(|name| fields.keys().position(|key| key == name)) {
            [Some(from), Some(to), Some(amount)] => Columns::at(from, to, amount),
            _ => Columns::named(fields.keys().map(str::as_bytes), &self.reading)?,
        };
        self.shapes.truncate(RECENT_SHAPES - 1);
        self.shapes.push_front((fields.keys().map(str::to_owned).collect(), columns));
        Ok(columns)
    }

    fn name_keys(&mut self, frame: &Frame<Inside>, fields: &Fields, columns: &Columns) {
        if self.layout.is_some() {
            return;
        }
        let (keys, line) = (Vec::from_iter(fields.keys().map(str::as_bytes)), frame.line);
        if let Some(lack) = columns.lack(keys.iter().copied(), &self.reading) {
            self.first_lack.get_or_insert_with(|| format!("line {line} has no key for {lack}"));
        } else {
            let unread =
                (0..keys.len()).filter(|at| columns.is_unread_address(*at, &fields.cell(*at)));
            self.unread_keys = unread.map(|at| keys[at].to_vec()).collect();
            let Brackets { open, outer_lists, line: end, .. } = &self.brackets;
            let is_line = open.is_empty() && *outer_lists == 0 && *end == line;
            let format = if is_line { "JSON lines" } else { "JSON" };
            self.layout = Some(format!("{format}, keys {}", columns.describe(|at| keys[at])));
        }
    }

    /// Of all that lies in a row, only its calls are rows too.
    fn keep_calls(&mut self, inside: &mut Inside) -> Result<()> {
        let first = self.waiting.len().checked_sub(inside.entries);
        let mut entries =
            self.waiting.split_off(first.context("it holds over 16 MiB of transfers")?);
        entries.retain_mut(|entry| {
            let Record { from, to, amount, .. } = &entry.record;
            let is_call = &*entry.key == CALLS;
            if !is_call && [from, to, amount].iter().all(|cell| !cell.is_empty()) {
                entry.kind = Kind::Detail;
            }
            let is_kept = is_call || entry.kind == Kind::Detail;
            self.waiting_bytes -= if is_kept { 0 } else { entry.bytes };
            is_kept
        });
        inside.entries = entries.len();
        self.waiting.append(&mut entries);
        Ok(())
    }

    /// A block may give the time of its rows, and a log or a page their token.
    fn hand_down(&mut self, outer: &Record<'static>, inside: &Inside) {
        let has_token = cell::address(&outer.token[0]).is_some()
            && (inside.wraps_row || outer.claim != Claim::Owner);
        if !has_token && outer.time.is_empty() {
            return;
        }
        let time = &outer.time[..outer.time.len().min(LONGEST_STAND_IN)];
        for entry in self.waiting.iter_mut().rev().take(inside.entries) {
            let record = &mut entry.record;
            if record.time.is_empty() {
                record.time = Cow::Owned(time.into());
            }
            if has_token && record.token[0].is_empty() {
                (record.token[0], record.claim) = (outer.token[0].clone(), outer.claim);
            }
        }
    }

    /// Beside rows, an item without any is a hole. A list of other things is not.
    fn barren(&mut self, line: u64, text: &[u8], has_amount: bool) {
        let Some(Frame { inside, key, .. }) = self.brackets.open.last_mut() else {
            return self.push(entry(Kind::Barren(1), Arc::default(), quote(line, text, None)));
        };
        inside.has_amounts |= has_amount;
        let first = || entry(Kind::Barren(0), key.clone(), quote(line, text, None));
        if let Kind::Barren(count) = &mut inside.barren.get_or_insert_with(first).kind {
            *count += 1;
        }
    }

    fn push(&mut self, entry: Box<Entry>) {
        self.merge(&Inside { entries: 1, has_rows: entry.kind == Kind::Row, ..Inside::default() });
        self.waiting_bytes += entry.bytes;
        self.waiting.push_back(entry);
    }

    fn merge(&mut self, inner: &Inside) {
        if let Some(Frame { inside, .. }) = self.brackets.open.last_mut() {
            inside.entries += inner.entries;
            inside.has_rows |= inner.has_rows;
            inside.has_list |= inner.has_list;
        }
    }

    fn next_entry(&mut self) -> Result<Option<Box<Entry>>> {
        while self.waiting.is_empty()
            || !self.brackets.open.is_empty() && self.waiting_bytes <= MOST_WAITING_BYTES
        {
            let piece = self.brackets.next();
            match piece.with_context(|| format!("line {}", self.brackets.line))? {
                Some(piece) => self.take(piece)?,
                None => break,
            }
        }
        Ok(self.waiting.pop_front().inspect(|entry| self.waiting_bytes -= entry.bytes))
    }
}

/// What an answer says that is an error, or has no result.
fn failure<'a>(
    fields: &Fields<'a>,
    inside: &Inside,
    text: &'a str,
    is_top: bool,
) -> Option<&'a str> {
    let is_set = |raw: &&str| !["null", "false", "0", "\"0\"", "\"\"", "[]"].contains(raw);
    // Around a row, an error only marks that call as failed.
    let error = fields.first(&["error", "errors"]).filter(is_set).filter(|_| !inside.wraps_row);
    if error.is_some() || inside.has_rows || inside.has_list {
        return error;
    }
    let message = fields.first(&["message", "detail"]);
    match fields.first(&["result", "data"]) {
        Some("null") => message.or(Some(text)),
        _ => fields
            .first(&["result"])
            .filter(|raw| raw.starts_with('"'))
            .or(message.filter(|_| is_top)),
    }
}

impl Records for Json {
    fn next(&mut self, remarks: &mut Remarks) -> Result<Option<Record<'_>>> {
        while let Some(entry) = self.next_entry()? {
            self.unread_keys.drain(..).for_each(|key| remarks.add(UNREAD, 1, 0, &key));
            let Entry { kind, key, record, .. } = *entry;
            let mut remark = |words: &str, count| {
                let under = if key.is_empty() { "" } else { &format!(" under {}", excerpt(&key)) };
                remarks.add(&format!("{words}{under}"), count, record.line, &record.text);
            };
            match kind {
                Kind::Detail => remark("passed over transfers inside another,", 1),
                Kind::Barren(count) => remark("passed over JSON without a transfer", count),
                Kind::Comment => remark(DECORATION, 1),
                Kind::Row => {
                    let is_read = record.defect.is_none();
                    if is_read && *self.first_key.get_or_insert_with(|| key.clone()) != key {
                        remark("also read rows", 1);
                    }
                    return Ok(Some(record));
                }
            }
        }
        Ok(None)
    }

    fn describe(&self) -> String {
        self.layout.clone().unwrap_or("JSON".into())
    }

    fn point_is_usual(&self) -> bool {
        true
    }

    fn doubt(&self) -> Option<String> {
        self.first_lack.clone().filter(|_| self.layout.is_none())
    }
}
