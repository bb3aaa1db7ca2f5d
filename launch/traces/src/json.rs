//! Records of JSON. Each object is judged by its own keys, wherever it lies and however late.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::brackets::{Brackets, Frame, Piece};
use super::columns::Columns;
use super::fields::{Fields, unquoted};
use super::record::{Cell, Claim, DECORATION, Record, Records};
use super::signs::{Inside, failure, has_address, is_row_around_rows, roles};
use super::skip::Skip;
use super::tally::Remarks;
use super::waiting::{CALLS, Entry, Kind, Waiting, entry};
use super::{Reading, cell, tokens};
use crate::input::{Stream, decode, excerpt};

/// Past this, the older half of the waiting records goes by what their objects have said so far.
const MOST_WAITING_BYTES: usize = 16 << 20;
/// Most objects repeat the keys of a recent one, and with them the columns.
const RECENT_SHAPES: usize = 16;
/// An account, a token or an error may be an object, for which one of these stands.
const STAND_INS: &[&str] = &["hash", "address", "address_hash", "id", "symbol", "hex", "message"];
/// And so for an amount or a time.
const NUMBERS: &[&str] = &["hex", "raw", "value", "amount"];
const LONGEST_STAND_IN: usize = 1024;
/// A page's `token` that is longer leads to the next page.
const LONGEST_SYMBOL: usize = 20;

pub(crate) struct Json {
    brackets: Brackets<Inside>,
    reading: Arc<Reading>,
    waiting: Waiting,
    is_overfull: bool,
    shapes: VecDeque<(Vec<String>, Columns)>,
    /// The format and the keys in use, from the first object that has all three.
    layout: Option<String>,
    unread_keys: Vec<String>,
    first_lack: Option<String>,
    first_key: Option<Arc<str>>,
}

fn quote(line: u64, text: &[u8], defect: Option<Skip>) -> Record<'static> {
    let text = text[..text.len().min(LONGEST_STAND_IN)].to_vec().into();
    Record { line, text, defect, ..Record::default() }
}

impl Json {
    pub(crate) fn new(text: Stream, first_line: u64, reading: Arc<Reading>) -> Self {
        Self {
            brackets: Brackets::new(text, first_line),
            reading,
            waiting: Waiting::default(),
            is_overfull: false,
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
                inside.has_page |= inside.has_rows || inside.barren.is_none();
                let barren = inside.barren.take().filter(|_| inside.has_rows || inside.has_amounts);
                barren.into_iter().for_each(|entry| self.push(entry, 0));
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
        self.push(entry(kind, Arc::default(), record), 0);
        Ok(())
    }

    fn object(&mut self, mut frame: Frame<Inside>, text: &str) -> Result<()> {
        let mut repaired = String::new();
        let parsed = Fields::parse(text, &mut repaired);
        let is_number = !frame.stands_alone
            && !self.reading.as_released
            && Columns::named([frame.key.as_bytes()], &self.reading)
                .is_ok_and(|key| key.amounts[0].or(key.time).is_some());
        let stand_in =
            parsed.as_ref().and_then(|it| it.first(if is_number { NUMBERS } else { STAND_INS }));
        self.brackets.put(stand_in.filter(|raw| raw.len() <= LONGEST_STAND_IN).unwrap_or("{}"));
        let row = match parsed {
            Some(fields) => self.judge(&frame, (&fields, text), is_number)?,
            None => Some((Kind::Row, quote(frame.line, text.as_bytes(), Some(Skip::BadJson)))),
        };
        frame.inside.has_page &= row.is_none();
        self.merge(&frame.inside);
        if let Some((kind, record)) = row {
            if let Some(outer) = self.brackets.open.last_mut() {
                outer.inside.wraps_row |= !frame.stands_alone && kind == Kind::Row;
            }
            // A call comes before those that it makes.
            self.push(entry(kind, frame.key, record), frame.inside.entries);
        }
        Ok(())
    }

    /// The row that an object is, if it is one.
    fn judge(
        &mut self,
        frame: &Frame<Inside>,
        (fields, text): (&Fields, &str),
        is_number: bool,
    ) -> Result<Option<(Kind, Record<'static>)>> {
        let (is_top, is_action) = (self.brackets.open.is_empty(), &*frame.key == "action");
        let is_placed =
            frame.stands_alone || is_action || ["result", "data"].contains(&&*frame.key);
        let columns = match self.columns(fields) {
            Err(_) if !is_placed => Columns::default(),
            columns => columns?,
        };
        let mut record = columns.pick(frame.line, |column| Some(fields.cell(column).into()));
        let (inside, roles, has_address) = (&frame.inside, roles(&columns), has_address(&record));
        let failure = || failure(fields, inside, text, is_top).filter(|_| is_placed);
        let is_row = match (inside.has_rows, roles) {
            (true, _) => is_row_around_rows(fields, &columns, &record),
            (false, 2..) => is_placed || has_address,
            (false, 1) if is_top || is_action || is_placed && has_address => true,
            // Its keys may be unknown ones.
            (false, _) => {
                let addresses = fields.values().filter_map(|raw| cell::address(raw.as_bytes()));
                (is_top && !inside.has_list || is_placed && addresses.count() >= 2)
                    && failure().is_none()
            }
        };
        let gone = inside.entries.saturating_sub(self.waiting.len()) as u64;
        if is_row {
            ensure!(
                gone == 0 || !inside.was_no_row,
                "a row holds over 16 MiB of other transfers before its own keys; put those first"
            );
            self.name_keys(frame, fields, &columns);
            self.waiting.enclose(inside.entries, !self.reading.as_released);
            record.inherit(&inside.of_amount);
            if is_placed || roles == 3 && !self.reading.as_released {
                return Ok(Some((Kind::Row, record)));
            }
            return Ok(Some((Kind::Loose, record)));
        }
        let outer = self.heritage(record, inside.wraps_row);
        let missed = if inside.had_no_token && outer.has_token() { gone } else { 0 };
        ensure!(
            missed == 0 || tokens::choice(&self.reading).is_none(),
            "it names its token after over 16 MiB of transfers; for --trace-token, put that key first"
        );
        self.waiting.hand_down(inside.entries, &outer, missed);
        if inside.has_page || frame.stands_alone {
            let kind = if inside.has_page { Kind::Barren(1) } else { Kind::Row };
            self.waiting.decide_loose(inside.entries, kind);
        }
        if let Some(row) = self.brackets.open.last_mut().filter(|_| is_number) {
            row.inside.of_amount = outer;
        }
        let failure =
            failure().map(|raw| quote(frame.line, &unquoted(raw), Some(Skip::ErrorAnswer)));
        if failure.is_none() && !inside.has_rows && frame.stands_alone {
            self.barren(frame.line, text.as_bytes(), columns.amounts[0].is_some());
        }
        Ok(failure.map(|record| (Kind::Row, record)))
    }

    /// Judges the open objects by their keys so far, since their records can wait no longer.
    fn judge_early(&mut self) {
        let mut count = 0;
        for depth in (0..self.brackets.open.len()).rev() {
            let Inside { entries, wraps_row, .. } = self.brackets.open[depth].inside;
            count += entries;
            let Some((text, inner_key)) = self.brackets.so_far(depth) else { continue };
            let (text, mut repaired) = (decode(&text), String::new());
            let fields = Fields::parse(&text, &mut repaired).unwrap_or_default();
            let columns = self.columns(&fields).unwrap_or_default();
            let record = columns.pick(0, |column| Some(fields.cell(column).into()));
            if is_row_around_rows(&fields, &columns, &record) {
                self.waiting.enclose(count, !self.reading.as_released);
                continue;
            }
            let outer = self.heritage(record, wraps_row);
            self.waiting.hand_down(count, &outer, 0);
            let inside = &mut self.brackets.open[depth].inside;
            inside.was_no_row |= &*inner_key != CALLS && count > self.waiting.len() / 2;
            inside.had_no_token |= !outer.has_token() && count > self.waiting.len() / 2;
            if count > entries {
                self.waiting.decide_loose(count, Kind::Barren(1));
            }
        }
    }

    /// The time and the token that an object gives to the rows in it.
    fn heritage(&self, outer: Record<'static>, wraps_row: bool) -> Record<'static> {
        let Record { mut time, token: [contract, symbol], claim, .. } = outer;
        time.to_mut().truncate(LONGEST_STAND_IN);
        let is_contract =
            cell::address(&contract).is_some() && (wraps_row || claim != Claim::Owner);
        let is_symbol = symbol.len() <= LONGEST_SYMBOL
            && !symbol.starts_with(b"{")
            && !symbol.starts_with(b"[");
        let token = [(contract, is_contract), (symbol, is_symbol)].map(|(cell, is_one)| {
            if is_one && !self.reading.as_released { cell } else { Cell::default() }
        });
        Record { time, token, claim, ..Record::default() }
    }

    fn columns(&mut self, fields: &Fields) -> Result<Columns> {
        let is_same = |keys: &[String]| fields.keys().eq(keys.iter().map(String::as_str));
        if let Some((_, columns)) = self.shapes.iter().find(|(keys, _)| is_same(keys)) {
            return Ok(*columns);
        }
        // So `trace_block` writes a contract that destroys itself.
        let refund = ["address", "refundAddress", "balance"];
        let columns = match refund.map(|name| fields.keys().position(|key| key == name)) {
            [Some(from), Some(to), Some(amount)] if !self.reading.as_released => {
                Columns::at(from, to, amount)
            }
            _ => Columns::named(fields.keys().map(str::as_bytes), &self.reading)?,
        };
        self.shapes.truncate(RECENT_SHAPES - 1);
        self.shapes.push_front((fields.keys().map(str::to_owned).collect(), columns));
        Ok(columns)
    }

    fn name_keys(&mut self, frame: &Frame<Inside>, fields: &Fields, columns: &Columns) {
        let has_recipient = || columns.to.is_some_and(|at| !cell::is_missing(&fields.cell(at)));
        for (at, (key, raw)) in fields.keys().zip(fields.values()).enumerate() {
            if columns.is_unread_address(at, raw.as_bytes())
                && has_recipient()
                && self.unread_keys.len() < RECENT_SHAPES
                && !self.unread_keys.iter().any(|it| it == key)
            {
                self.unread_keys.push(key.to_owned());
            }
        }
        if self.layout.is_some() {
            return;
        }
        let (keys, line) = (Vec::from_iter(fields.keys().map(str::as_bytes)), frame.line);
        if let Some(lack) = columns.lack(keys.iter().copied(), &self.reading) {
            self.first_lack.get_or_insert_with(|| format!("line {line} has no key for {lack}"));
        } else {
            let Brackets { open, outer_lists, line: end, .. } = &self.brackets;
            let is_line = open.is_empty() && *outer_lists == 0 && *end == line;
            let format = if is_line { "JSON lines" } else { "JSON" };
            self.layout = Some(format!("{format}, keys {}", columns.describe(|at| keys[at])));
        }
    }

    /// Beside rows, an item without any is a hole. A list of other things is not.
    fn barren(&mut self, line: u64, text: &[u8], has_amount: bool) {
        let Some(Frame { inside, key, .. }) = self.brackets.open.last_mut() else {
            return self.push(entry(Kind::Barren(1), Arc::default(), quote(line, text, None)), 0);
        };
        inside.has_amounts |= has_amount;
        let first = || entry(Kind::Barren(0), key.clone(), quote(line, text, None));
        if let Kind::Barren(count) = &mut inside.barren.get_or_insert_with(first).kind {
            *count += 1;
        }
    }

    fn push(&mut self, entry: Box<Entry>, before: usize) {
        let has_rows = matches!(entry.kind, Kind::Row | Kind::Loose);
        self.merge(&Inside { entries: 1, has_rows, ..Inside::default() });
        self.waiting.insert_before(before, entry);
    }

    fn merge(&mut self, inner: &Inside) {
        if let Some(Frame { inside, .. }) = self.brackets.open.last_mut() {
            inside.entries += inner.entries;
            inside.has_rows |= inner.has_rows;
            inside.has_list |= inner.has_list;
            inside.has_page |= inner.has_page;
        }
    }

    fn next_entry(&mut self) -> Result<Option<Box<Entry>>> {
        self.is_overfull &= self.waiting.bytes > MOST_WAITING_BYTES / 2;
        while self.waiting.len() == 0 || !self.brackets.open.is_empty() && !self.is_overfull {
            let piece = self.brackets.next();
            match piece.with_context(|| format!("line {}", self.brackets.line))? {
                Some(piece) => self.take(piece)?,
                None => break,
            }
            self.is_overfull = self.waiting.bytes > MOST_WAITING_BYTES;
            if self.is_overfull {
                self.judge_early();
            }
        }
        Ok(self.waiting.pop())
    }
}

impl Records for Json {
    fn next(&mut self, remarks: &mut Remarks) -> Result<Option<Record<'_>>> {
        while let Some(entry) = self.next_entry()? {
            self.unread_keys.drain(..).for_each(|key| remarks.add_unread(key.as_bytes()));
            let Entry { kind, key, record, .. } = *entry;
            let mut remark = |words: &str, count| {
                let under = if key.is_empty() { "" } else { &format!(" under {}", excerpt(&key)) };
                remarks.add(&format!("{words}{under}"), count, record.line, &record.text);
            };
            match kind {
                Kind::Detail => remark("passed over transfers inside another,", 1),
                Kind::Barren(count) => remark("passed over JSON without a transfer", count),
                Kind::Comment => remark(DECORATION, 1),
                Kind::Part => {}
                Kind::Row | Kind::Loose => {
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
