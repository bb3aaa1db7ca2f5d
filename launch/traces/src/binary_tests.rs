//! Parquet, workbooks and archives.

use std::io::{Cursor, Write};

use ::parquet::basic::{Compression, ZstdLevel};
use ::parquet::data_type::{ByteArrayType, DoubleType, FixedLenByteArrayType, Int64Type};
use ::parquet::file::properties::{EnabledStatistics, WriterProperties};
use ::parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use ::parquet::schema::parser::parse_message_type;

use super::formats_tests::amounts;
use super::tests::{expand, read_as};
use super::*;
use crate::input::tests::{saved, zipped};

const ETHER: u128 = 1_000_000_000_000_000_000;

/// Two rows from bytes `aa` to the text of `bb`, with a third column for the amount.
fn parquet_file(
    amount: &str,
    compression: Compression,
    write: impl Fn(&mut SerializedColumnWriter),
) -> Vec<u8> {
    let schema = format!(
        "message m {{ required binary from; required binary to (UTF8); required {amount}; }}"
    );
    let properties = WriterProperties::builder().set_compression(compression).build();
    let mut file = SerializedFileWriter::new(
        Vec::new(),
        parse_message_type(&schema).unwrap().into(),
        properties.into(),
    )
    .unwrap();
    let mut group = file.next_row_group().unwrap();
    for account in [Some(vec![0xaa; 20]), Some(expand("@B").into_bytes()), None] {
        let mut column = group.next_column().unwrap().unwrap();
        match account {
            Some(bytes) => {
                let cells = [bytes.clone().into(), bytes.into()];
                column.typed::<ByteArrayType>().write_batch(&cells, None, None).unwrap();
            }
            None => write(&mut column),
        }
        column.close().unwrap();
    }
    group.close().unwrap();
    file.into_inner().unwrap()
}

#[test]
fn parquet_amounts_are_exact_in_every_type_and_compression() {
    type Writer<'a> = &'a dyn Fn(&mut SerializedColumnWriter);
    let bytes = |cells: [Vec<u8>; 2]| {
        move |column: &mut SerializedColumnWriter| {
            column
                .typed::<ByteArrayType>()
                .write_batch(&cells.clone().map(Into::into), None, None)
                .unwrap();
        }
    };
    let big = 20 * ETHER + 1;
    let cases: [(&str, Compression, Writer, [u128; 2]); 5] = [
        (
            "binary value",
            Compression::SNAPPY,
            &bytes([b"49".to_vec(), big.to_string().into()]),
            [49, big],
        ),
        // The first is also the text `1`.
        (
            "binary value",
            Compression::LZ4_RAW,
            &bytes([vec![49], big.to_be_bytes().into()]),
            [49, big],
        ),
        (
            "fixed_len_byte_array(16) value (DECIMAL(38,9))",
            Compression::ZSTD(ZstdLevel::default()),
            &|column| {
                let cells =
                    [49, big].map(|wei| (wei * 1_000_000_000).to_be_bytes().to_vec().into());
                column.typed::<FixedLenByteArrayType>().write_batch(&cells, None, None).unwrap();
            },
            [49, big],
        ),
        (
            "int64 value (UINT_64)",
            Compression::GZIP(Default::default()),
            &|column| _ = column.typed::<Int64Type>().write_batch(&[49, -1], None, None).unwrap(),
            [49, u64::MAX.into()],
        ),
        (
            "double value",
            Compression::BROTLI(Default::default()),
            &|column| {
                _ = column.typed::<DoubleType>().write_batch(&[1.125, 2.0], None, None).unwrap()
            },
            [9 * ETHER / 8, 2 * ETHER],
        ),
    ];
    for (amount, compression, write, expected) in cases {
        let file = parquet_file(amount, compression, write);
        let (_, rows) = read_as(saved(&file).path(), &Reading::default()).unwrap();
        assert_eq!(
            rows,
            expected.map(|amount| Row { from: [0xaa; 20], to: [0xbb; 20], amount }),
            "{amount}"
        );
        let error =
            read_as(saved(&file[..file.len() - 9]).path(), &Reading::default()).unwrap_err();
        assert!(error.contains("damaged"), "{error}");
    }
}

/// A workbook whose second sheet has these rows of XML.
fn workbook_file(rows: &str) -> Vec<u8> {
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link =
        |id, kind, target| format!(r#"<Relationship Id="{id}" Type="{kind}" Target="{target}"/>"#);
    let sheet = |rows| format!("<worksheet><sheetData>{rows}</sheetData></worksheet>");
    let sheets = link("a", format!("{kind}/worksheet"), "worksheets/a.xml")
        + &link("b", format!("{kind}/worksheet"), "worksheets/b.xml");
    let parts = [
        (
            "_rels/.rels",
            format!(
                "<Relationships>{}</Relationships>",
                link("w", format!("{kind}/officeDocument"), "xl/workbook.xml")
            ),
        ),
        ("xl/_rels/workbook.xml.rels", format!("<Relationships>{sheets}</Relationships>")),
        (
            "xl/workbook.xml",
            format!(
                r#"<workbook xmlns:r="{kind}"><sheets><sheet name="Notes" r:id="a"/><sheet name="Data" r:id="b"/></sheets></workbook>"#
            ),
        ),
        ("xl/worksheets/a.xml", sheet("")),
        ("xl/worksheets/b.xml", sheet(rows)),
    ];
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(content.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

#[test]
fn a_workbook_is_read_by_its_own_row_numbers_however_far_apart() {
    let row = |number: u32, cells: [&str; 3]| {
        let cell = |(column, value): (&str, &str)| match value.parse::<f64>() {
            Ok(_) => format!(r#"<c r="{column}{number}"><v>{value}</v></c>"#),
            Err(_) => {
                format!(r#"<c r="{column}{number}" t="inlineStr"><is><t>{value}</t></is></c>"#)
            }
        };
        format!(
            r#"<row r="{number}">{}</row>"#,
            String::from_iter(["B", "C", "XFD"].into_iter().zip(cells).map(cell))
        )
    };
    let rows = [
        row(3, ["From", "To", "Value"]),
        row(4, ["@A", "@B", "1.125"]),
        row(1_000_000, ["@A", "@B", "much"]),
    ];
    let file = saved(workbook_file(&expand(&rows.concat())));
    let (survey, rows) = read_as(file.path(), &Reading::default()).unwrap();
    assert_eq!(rows, [Row { from: [0xaa; 20], to: [0xbb; 20], amount: 9 * ETHER / 8 }]);
    assert!(survey.notes()[1].ends_with("not a number, on line 1000000"), "{:?}", survey.notes());
    assert!(survey.layout.contains("sheet `Data`"));
}

#[test]
fn an_archive_or_a_workbook_that_unpacks_past_the_limit_is_refused() {
    let row = expand(&format!("@A,@B,1,{}\n", "x".repeat(1 << 20)));
    let part = zstd::encode_all(row.as_bytes(), 1).unwrap();
    let header = zstd::encode_all(&b"from,to,value,note\n"[..], 1).unwrap();
    for file in [[header, part.repeat(10_000)].concat(), workbook_file(&" ".repeat(70 << 20))] {
        let error = read_as(saved(file).path(), &Reading::default()).unwrap_err();
        assert!(error.contains("200 times its own size"), "{error}");
    }
}

#[test]
fn one_bad_cell_does_not_turn_a_parquet_column_of_text_into_bytes() {
    let write = |column: &mut SerializedColumnWriter| {
        column
            .typed::<ByteArrayType>()
            .write_batch(&["100".into(), "-1".into()], None, None)
            .unwrap();
    };
    let file = saved(parquet_file("binary value", Compression::UNCOMPRESSED, write));
    assert_eq!(amounts(read_as(file.path(), &Reading::default())), [100]);
}

/// So many rows of the same three values, which a dictionary holds once.
fn repeated_parquet(from: &str, amount: &[u8], rows: usize) -> Vec<u8> {
    let schema =
        "message m { required binary from (UTF8); required binary to; required binary value; }";
    let properties = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::None)
        .set_dictionary_page_size_limit(1 << 30)
        .set_compression(Compression::SNAPPY);
    let schema = parse_message_type(schema).unwrap().into();
    let mut file =
        SerializedFileWriter::new(Vec::new(), schema, properties.build().into()).unwrap();
    let mut group = file.next_row_group().unwrap();
    for value in [from.as_bytes(), &[0xbb; 20], amount] {
        let mut column = group.next_column().unwrap().unwrap();
        let cells = vec![value.to_vec().into(); rows];
        column.typed::<ByteArrayType>().write_batch(&cells, None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    file.into_inner().unwrap()
}

#[test]
fn a_long_value_that_a_dictionary_repeats_counts_towards_the_limit() {
    let file = saved(repeated_parquet(&"a".repeat(1 << 20), b"5", 70));
    let error = read_as(file.path(), &Reading::default()).unwrap_err();
    assert!(error.contains("row 65: it unpacks to over 64 MiB"), "{error}");
}

#[test]
fn little_endian_amounts_are_refused_until_the_flag_says_so() {
    for padding in [0, 16] {
        let amount = [&ETHER.to_le_bytes()[..], &vec![0; padding]].concat();
        let file = saved(repeated_parquet(&expand("@A"), &amount, 2));
        let error = read_as(file.path(), &Reading::default()).unwrap_err();
        assert!(error.contains("give --trace-little-endian"), "{error}");
        let reading = Reading { little_endian: true, ..Reading::default() };
        assert_eq!(amounts(read_as(file.path(), &reading)), [ETHER; 2]);
    }
}

#[test]
fn an_ods_costs_only_its_cells_in_use_and_names_its_other_sheets() {
    let cell = |text: &str| format!("<table:table-cell><text:p>{text}</text:p></table:table-cell>");
    let row = |times: u32, cells: &str| {
        format!(
            r#"<table:table-row table:number-rows-repeated="{times}">{cells}</table:table-row>"#
        )
    };
    let sheet =
        |name, rows: &str| format!(r#"<table:table table:name="{name}">{rows}</table:table>"#);
    let gap = r#"<table:table-cell table:number-columns-repeated="16000"/>"#;
    let amount =
        r#"<table:table-cell office:value="1.125"><text:p>1,13</text:p></table:table-cell>"#;
    let note = "<office:annotation><text:p>seen</text:p></office:annotation>";
    let read = |times| {
        let data = row(1, &["from", "to", "value"].map(cell).concat())
            + &row(times, &(cell(&format!("{note}@A")) + &cell("@B") + amount + gap));
        let far = row(1_000_000, gap) + &row(1, &(gap.to_owned() + &cell("x")));
        let content = sheet("R&amp;D", &row(1, &cell("Read me")))
            + &sheet("May", &(data.clone() + &far))
            + &sheet("June", &data);
        let file =
            zipped(zip::CompressionMethod::Deflated, &["content.xml"], expand(&content).as_bytes());
        read_as(saved(file).path(), &Reading::default())
    };
    let notes = read(2).unwrap().0.notes().join("\n");
    for note in ["on line 1000004", "transfers too (1): `June`", "no trace (1): `R&D`"] {
        assert!(notes.contains(note), "{notes}");
    }
    assert_eq!(amounts(read(2)), [9 * ETHER / 8; 2]);
    assert!(read(1_000_000).unwrap_err().contains("200 times its own size"));
}

/// An Excel 97 workbook with these shared strings, and cells as their row, column and string.
fn xls_file(strings: &[String], cells: &[(u16, u16, u16)]) -> Vec<u8> {
    let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let record = |kind, data: &[u8]| [&words(&[kind, data.len() as u16]), data].concat();
    let begin = |kind| record(0x809, &words(&[0x600, kind, 0, 0, 0, 0, 0, 0]));
    let mut shared = record(0xfc, &[0; 8]);
    for text in strings {
        // Each starts a record, and goes on in the next.
        let (first, rest) = text.as_bytes().split_at(1);
        shared.extend(record(0x3c, &[&words(&[text.len() as u16]), &[0][..], first].concat()));
        shared.extend(record(0x3c, &[&[0], rest].concat()));
    }
    let start = words(&[shared.len() as u16 + 37, 0, 0]);
    let sheet = record(0x85, &[&start, &b"\x01\0S"[..]].concat());
    let mut stream = [begin(5), sheet, shared, record(10, &[]), begin(16)].concat();
    for (row, column, text) in cells {
        stream.extend(record(0xfd, &words(&[*row, *column, 0, *text, 0])));
    }
    stream.extend(record(10, &[]));
    let mut file = cfb::CompoundFile::create(Cursor::new(Vec::new())).unwrap();
    file.create_stream("Workbook").unwrap().write_all(&stream).unwrap();
    file.into_inner().into_inner()
}

#[test]
fn an_xls_is_refused_before_far_cells_or_shared_strings_fill_the_memory() {
    let strings = ["from", "to", "value", "@A", "@B", "15", &"x".repeat(8000)].map(expand);
    let read = |more: &[(u16, u16, u16)]| {
        let cells = Vec::from_iter((0..6).map(|at| (at / 3, at % 3, at)).chain(more.to_vec()));
        read_as(saved(xls_file(&strings, &cells)).path(), &Reading::default())
    };
    assert_eq!(amounts(read(&[])), [15]);
    assert!(read(&[(65_535, 255, 0)]).unwrap_err().contains("its sheets span 16777216 cells"));
    // Past the limit on cells too, which the library checks only once it has made the copies.
    let copies = Vec::from_iter((2..9000).map(|row| (7 * row, 255, 6)));
    assert!(read(&copies).unwrap_err().contains("200 times its own size"));
}
