//! The text of one cell.

use crate::input::decode;

/// A cell without the padding and quoting that exports leave around its value.
pub(crate) fn trim(cell: &str) -> &str {
    let cell = cell.trim_start().strip_prefix("=\"").unwrap_or(cell);
    cell.trim_matches(|c: char| c.is_whitespace() || "\"'\0\x1a\u{200b}\u{feff}".contains(c))
}

/// The ASCII character for a full-width one, as East Asian keyboards type digits.
pub(crate) fn narrow(character: char) -> char {
    match character {
        '！'..='～' => char::from(b'!' + (character as u32 - '！' as u32) as u8),
        other => other,
    }
}

pub(crate) fn is_blank(cell: &[u8]) -> bool {
    !cell.first().is_some_and(u8::is_ascii_alphanumeric) && trim(&decode(cell)).is_empty()
}

/// Blank, or one of the words that tools write for an empty cell.
pub(crate) fn is_missing(cell: &[u8]) -> bool {
    let text = decode(cell);
    let words = ["", "none", "null", "nil", "nan", "na", "n/a", "\\n", "-", "0x"];
    words.iter().any(|word| word.eq_ignore_ascii_case(trim(&text)))
}

/// The start of a web page, as a server sends in place of data.
pub(crate) fn is_markup(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"<")
}

/// Forty hex digits in either case, after `0x`, PostgreSQL's `\x` or nothing.
pub(crate) fn address(cell: &[u8]) -> Option<[u8; 20]> {
    fn bare(cell: &[u8]) -> Option<[u8; 20]> {
        let digits = match cell {
            [b'0' | b'\\', b'x' | b'X', digits @ ..] => digits,
            digits => digits,
        };
        let mut address = [0; 20];
        hex::decode_to_slice(digits, &mut address).ok().map(|()| address)
    }
    bare(cell).or_else(|| bare(trim(&decode(cell)).as_bytes()))
}

/// The address that stands for an account's name.
pub fn address_of_name(name: &str) -> [u8; 20] {
    let hash = blake3::derive_key("spchain trace account name", name.as_bytes());
    std::array::from_fn(|index| hash[index])
}

/// One that was shortened, or that a spreadsheet took for a number.
pub(crate) fn is_broken_address(cell: &[u8]) -> bool {
    let text = trim(&decode(cell)).to_lowercase();
    text.starts_with("0x") || (text.contains("e+") && text.replace(',', ".").parse::<f64>().is_ok())
}
