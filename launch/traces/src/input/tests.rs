use std::io::Write;

use tempfile::NamedTempFile;

use super::*;

const TEXT: &str =
    "from,to,value,note\nalice,bob,5,the first of two\nbob,carol,7,the second of two\n";

pub(crate) fn saved(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

pub(crate) fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(crate) fn zipped(method: zip::CompressionMethod, names: &[&str], bytes: &[u8]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for name in names {
        let options = zip::write::SimpleFileOptions::default().compression_method(method);
        writer.start_file(*name, options).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

/// `text` in every encoding, line end and archive that must not change its meaning.
pub(crate) fn encodings(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    let marked = format!("\u{feff}{text}");
    let (first, second) = text.as_bytes().split_at(text.len() / 2);
    let members = ["README.md", "data/file", "__MACOSX/data/._file"];
    let mut long = zstd::Encoder::new(Vec::new(), 1).unwrap();
    long.window_log(31).and_then(|()| long.write_all(text.as_bytes())).unwrap();
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec();
    vec![
        ("mark", marked.clone().into()),
        ("two marks", format!("\u{feff}{marked}").into()),
        ("UTF-16LE", wide(&marked, u16::to_le_bytes)),
        ("UTF-16BE", wide(&marked, u16::to_be_bytes)),
        ("UTF-16LE, no mark", wide(text, u16::to_le_bytes)),
        ("UTF-16BE, no mark", wide(text, u16::to_be_bytes)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(text).0.into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no last line end", text.trim_end_matches('\n').into()),
        ("Ctrl-Z", format!("{text}\x1a").into()),
        ("gzip of UTF-16", gzipped(&wide(&marked, u16::to_le_bytes))),
        ("gzip in two members", [gzipped(first), gzipped(second)].concat()),
        ("zstd", [first, second].map(|part| zstd::encode_all(part, 1).unwrap()).concat()),
        ("gzip with zeros after it", [gzipped(text.as_bytes()), vec![0; 10_000]].concat()),
        ("zstd --long", [skippable.clone(), long.finish().unwrap(), skippable].concat()),
        ("zip", zipped(zip::CompressionMethod::Deflated, &members, text.as_bytes())),
        ("stored zip", zipped(zip::CompressionMethod::Stored, &["file"], text.as_bytes())),
    ]
}

#[test]
fn damaged_archives_and_other_formats_are_named() {
    let stored = |names| zipped(zip::CompressionMethod::Stored, names, TEXT.as_bytes());
    let mut altered = stored(&["a"]);
    let digit = altered.windows(2).position(|pair| pair == b"5,").unwrap();
    altered[digit] = b'6';
    for (bytes, cause) in [
        (altered, "wrong checksum"),
        (gzipped(TEXT.as_bytes())[..40].to_vec(), "cut short"),
        ([gzipped(TEXT.as_bytes()), b"\0\0and more text".to_vec()].concat(), "damaged"),
        (stored(&["a"])[..60].to_vec(), "cut short"),
        (stored(&["a", "b"]), "holds 2 files"),
        (stored(&["[Content_Types].xml"]), "workbook"),
        (b"\xfd7zXZ\0".to_vec(), "xz"),
        (vec![0; 100], "not text"),
    ] {
        let text = open(saved(bytes).path()).and_then(|mut text| read_head(&mut text, u64::MAX));
        let error = format!("{:#}", text.unwrap_err());
        assert!(error.contains(cause), "{cause}: {error}");
    }
}
