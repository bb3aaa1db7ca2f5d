//! Encodings and line ends, and users' text on its way back to a terminal.

use std::borrow::Cow;
use std::io::{self, Cursor, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Stream, read_head};

const SNIFFED_BYTES: u64 = 1024;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// What people hand over in place of text: where its signature lies, the signature, what to do.
const NOT_TEXT: &[(usize, &[u8], &str)] = &[
    (0, b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "UTF-32 text; save it as UTF-8"),
    (0, b"\xd0\xcf\x11\xe0", "a workbook, which is read only as a trace and from a plain file"),
    (0, b"PAR1\x15", "Parquet, which is read only as a trace and from a plain file"),
    (0, b"{\\rtf", "rich text; save it as plain text"),
    (0, b"\xfd7zXZ\0", "compressed with xz; unpack it, or use gzip, zstd or zip"),
    (0, b"\x28\xb5\x2f\xfd", "compressed twice; unpack it first"),
    (4, b"1AY&SY", "compressed with bzip2; unpack it, or use gzip, zstd or zip"),
    (0, b"7z\xbc\xaf", "a 7z archive; unpack it, or use gzip, zstd or zip"),
    (0, b"Rar!\x1a", "a RAR archive; unpack it, or use gzip, zstd or zip"),
    (257, b"ustar\0", "a tar archive; unpack it first"),
    (257, b"ustar  \0", "a tar archive; unpack it first"),
    (0, b"\x1f\x8b", "compressed twice; unpack it first"),
    (0, b"PK\x03\x04", "compressed twice; unpack it first"),
];

/// Turns UTF-16 into UTF-8, drops the byte-order mark and makes every line end `\n`.
pub(super) fn normalise(mut content: Stream) -> Result<Stream> {
    let mut head = read_head(&mut content, SNIFFED_BYTES)?;
    for (offset, signature, advice) in NOT_TEXT {
        if head.get(*offset..).is_some_and(|rest| rest.starts_with(signature)) {
            bail!("the file is {advice}");
        }
    }
    if let Some(encoding) = utf16(&head) {
        let bytes = Cursor::new(head).chain(content);
        content = Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes));
        head = read_head(&mut content, SNIFFED_BYTES)?;
    }
    // A tool that keeps the mark as text and adds its own leaves two.
    while head.starts_with(UTF8_MARK) {
        head.drain(..UTF8_MARK.len());
    }
    let zeros = head.iter().filter(|byte| **byte == 0).count();
    ensure!(zeros * 16 <= head.len(), "the file is not text in UTF-8, UTF-16 or a code page");
    Ok(Box::new(LineEnds { text: Cursor::new(head).chain(content), after_return: false }))
}

/// Without a mark, UTF-16 shows in the zero byte that every ASCII character has on one side.
fn utf16(head: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return [UTF_16LE, UTF_16BE].into_iter().find(|wide| *wide == encoding);
    }
    let zeros = |side: usize| head.chunks_exact(2).filter(|pair| pair[side] == 0).count();
    [(UTF_16BE, 0), (UTF_16LE, 1)]
        .into_iter()
        .find(|(_, side)| zeros(*side) * 8 > head.len() && zeros(*side) > 4 * zeros(1 - side))
        .map(|(encoding, _)| encoding)
}

/// Rewrites CR and CRLF as LF.
struct LineEnds<R> {
    text: R,
    after_return: bool,
}

impl<R: Read> Read for LineEnds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.text.read(buffer)?;
            if count == 0 || !(self.after_return || buffer[..count].contains(&b'\r')) {
                return Ok(count);
            }
            let mut kept = 0;
            for index in 0..count {
                let byte = buffer[index];
                if !(self.after_return && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
                self.after_return = byte == b'\r';
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

/// A piece of a [`Stream`] as text: UTF-8 if it is valid, else Windows-1252. The second is a guess,
/// right for ASCII in every common code page, and it is the only case that gives `Cow::Owned`.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::Borrowed)
}

/// `text` with every character that could steer a terminal or reorder a line written as an escape.
pub fn escape_controls(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// The start of a user's text, quoted for a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 80;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("`{}...`", escape_controls(&text[..end])),
        None => format!("`{}`", escape_controls(text)),
    }
}
