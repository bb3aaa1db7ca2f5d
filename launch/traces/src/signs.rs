//! What the keys and the content of a JSON object show it to be.

use super::cell;
use super::columns::Columns;
use super::fields::Fields;
use super::record::Record;
use super::waiting::{CALLS, Entry};

/// What has been found in an object or a list, at any depth.
#[derive(Default)]
pub(crate) struct Inside {
    /// So many of the last entries are its own.
    pub(crate) entries: usize,
    pub(crate) has_rows: bool,
    pub(crate) has_list: bool,
    /// A list of rows, or an empty one.
    pub(crate) has_page: bool,
    /// The token that its amount names, where that is an object.
    pub(crate) of_amount: Record<'static>,
    /// Its records began to leave before it was known as a row, and before it named a token.
    pub(crate) was_no_row: bool,
    pub(crate) had_no_token: bool,
    /// One of its own values is a row, which it then only describes.
    pub(crate) wraps_row: bool,
    /// Of a list: its items that hold no row, and whether any has an amount.
    pub(crate) barren: Option<Box<Entry>>,
    pub(crate) has_amounts: bool,
}

pub(crate) fn roles(columns: &Columns) -> usize {
    [columns.from, columns.to, columns.amounts[0]].iter().flatten().count()
}

pub(crate) fn has_address(record: &Record) -> bool {
    cell::address(&record.from).or_else(|| cell::address(&record.to)).is_some()
}

pub(crate) fn is_row_around_rows(fields: &Fields, columns: &Columns, record: &Record) -> bool {
    let roles = roles(columns);
    roles >= 2 && fields.first(&[CALLS]).is_some() || roles == 3 && has_address(record)
}

/// What an answer says that is an error, or has no result.
pub(crate) fn failure<'a>(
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
