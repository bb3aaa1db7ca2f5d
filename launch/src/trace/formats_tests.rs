//! Binary formats, several files, and the flags that say how to read them.

use std::io::{Cursor, Write};
use std::time::Duration;

use ::parquet::basic::{Compression, ZstdLevel};
use ::parquet::data_type::{ByteArrayType, DoubleType, FixedLenByteArrayType, Int64Type};
use ::parquet::file::properties::WriterProperties;
use ::parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use ::parquet::schema::parser::parse_message_type;

use super::tests::{expand, read_as};
use super::*;
use crate::input::tests::{gzipped, saved};

const ETHER: u128 = 1_000_000_000_000_000_000;

fn read(text: &str, reading: Reading) -> Result<(Survey, Vec<Row>), String> {
    read_as(saved(expand(text)).path(), &reading)
}

fn amounts(outcome: Result<(Survey, Vec<Row>), String>) -> Vec<u128> {
    outcome.unwrap().1.iter().map(|row| row.amount).collect()
}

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
fn an_envelope_gives_the_rows_of_all_its_lists_and_is_no_row_itself() {
    let row = |amount| format!(r#"{{"from": "@A", "to": "@B", "value": {amount}}}"#);
    let text = format!(
        r#"{{"from": "May", "to": "June", "amount": 3, "sent": [{}], "got": [{}, {}]}}"#,
        row(1),
        row(2),
        row(4)
    );
    assert_eq!(amounts(read(&text, Reading::default())), [1, 2, 4]);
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

#[test]
fn flags_name_the_columns_and_accounts_may_be_names() {
    let text = "step,amount,nameOrig,nameDest\n1,120.50,C1,M2\n2,4,M2,C1\n";
    let error = read(text, Reading::default()).unwrap_err();
    assert!(error.contains("`nameOrig`, `nameDest`; name the right ones"), "{error}");
    let named = |from: &str| Reading {
        from: Some(from.into()),
        to: Some("name_dest".into()),
        ..Reading::default()
    };
    let (survey, rows) = read(text, named("nameOrig")).unwrap();
    assert_eq!((survey.accounts.len(), survey.total_amount), (2, 249 * ETHER / 2));
    assert_eq!((rows[0].from, rows[1].to), (address_of_name("C1"), address_of_name("C1")));
    assert!(read(text, named("payer")).unwrap_err().contains("no column for the sender (`payer`)"));

    let mixed = "from,to,value\n@A,@B,1\nalice.eth,@B,2\n";
    assert_eq!(amounts(read(mixed, Reading::default())), [1]);
    assert_eq!(
        amounts(read("from,to,value\nSum,#4,1\n#4,Total,2\nTotal,,3\n", Reading::default())),
        [1, 2]
    );
    for broken in ["1.23457E+47,4.5E+46,5", "0xaaaa...aaaa,0xbbbb...bbbb,5", "a,b,7,@A,@B"] {
        let error =
            read(&format!("from,to,value,x,y\n{broken},,\n"), Reading::default()).unwrap_err();
        assert!(error.contains("no row is a transfer"), "{error}");
    }
    assert_eq!(amounts(read(mixed, Reading { names: true, ..Reading::default() })), [1, 2]);
}

#[test]
fn several_tokens_are_refused_until_one_is_picked() {
    let text = "from,to,value,contract_address,symbol\n@A,@B,1,@A,X\n@A,@B,2,@B,Y\n@A,@B,4,@C,Y\n";
    let pick =
        |token: &str| read(text, Reading { token: Some(expand(token)), ..Reading::default() });
    assert!(read(text, Reading::default()).unwrap_err().contains("it holds 3 tokens"));
    assert_eq!(
        (amounts(pick("x")), amounts(pick("@C")), amounts(pick("all"))),
        (vec![1], vec![4], vec![1, 2, 4])
    );
    let fractions = "from,to,value,token\n@A,@B,0.5,X\n@A,@B,2,Y\n";
    assert!(read(fractions, Reading::default()).unwrap_err().contains("it holds 2 tokens"));
    let only = Reading { token: Some("X".into()), ..Reading::default() };
    assert_eq!(amounts(read(fractions, only)), [ETHER / 2]);
    let with_ether = "from,to,value,token\n@A,@B,0.5,\n@A,@B,2,Y\n";
    assert!(read(with_ether, Reading::default()).unwrap_err().contains("`none` (1 row)"));
    let only =
        |token: &str| read(with_ether, Reading { token: Some(token.into()), ..Reading::default() });
    assert_eq!([amounts(only("none")), amounts(only("Y"))], [[ETHER / 2], [2]]);
    assert!(pick("Y").unwrap_err().contains("it holds 2 tokens"));
    assert!(pick("Z").unwrap_err().contains("no token `Z`, only `X` at"));
}

#[test]
fn a_folder_is_one_trace_in_the_order_of_its_names_with_one_unit() {
    let dir = tempfile::tempdir().unwrap();
    let put = |name: &str, bytes: Vec<u8>| std::fs::write(dir.path().join(name), bytes).unwrap();
    put("part-10.gz", gzipped(expand("to,from,value\n@A,@B,0.5\n@A,@B,?\n").as_bytes()));
    put("part-9", expand("{\"from\": \"@A\", \"to\": \"@B\", \"value\": 2}").into());
    put("_SUCCESS", Vec::new());
    let (survey, _) = read_as(dir.path(), &Reading::default()).unwrap();
    assert!(survey.notes()[1].contains("line 3 of ") && survey.notes()[1].ends_with("part-10.gz"));
    assert_eq!(amounts(read_as(dir.path(), &Reading::default())), [2 * ETHER, ETHER / 2]);
    put("part-11", "from,to,value\n\"".into());
    put("part-12", Vec::new());
    assert!(
        read_as(dir.path(), &Reading::default())
            .unwrap_err()
            .contains("part-12: the file is empty")
    );
    assert_eq!(
        amounts(read_as(dir.path(), &Reading { rows: Some(2), ..Reading::default() })).len(),
        2
    );
}

#[test]
fn times_in_any_form_give_the_moments_of_a_replay() {
    let due = |times: &[&str]| {
        let rows = String::from_iter(times.iter().map(|time| format!("@A,@B,1,{time}\n")));
        let reading = Reading { speed: Some(4.0), ..Reading::default() };
        read(&format!("from,to,value,timestamp\n{rows}"), reading).map(|(survey, _)| survey.due)
    };
    let times =
        ["1700000000", "0x6553f100", "2023-11-14 22:13:28 UTC", "1700000004", "1700000012000"];
    let expected =
        [(0, 2), (2, 4), (3, 5)].map(|(seconds, count)| (Duration::from_secs(seconds), count));
    assert_eq!(due(&times).unwrap(), expected);
    assert!(due(&["5", "soon"]).unwrap_err().contains("line 3: `soon` is neither"));
    assert!(due(&["2024-05-31T23:00:02.5+02:00"]).is_err() && due(&["20240531235959"]).is_err());
    assert!(due(&["5", "4"]).unwrap_err().contains("oldest first"));
}
