use super::skip::Skip;
use super::*;
use crate::input::tests::{encodings, gzipped, saved};

const ETHER: u128 = 1_000_000_000_000_000_000;

/// Fixtures write `@A`, `@B` and `@C` for addresses of twenty bytes `aa`, `bb` and `cc`.
pub(crate) fn expand(text: &str) -> String {
    [("@A", "aA"), ("@B", "bb"), ("@C", "CC")].iter().fold(text.to_owned(), |text, (mark, byte)| {
        text.replace(mark, &format!("0x{}", byte.repeat(20)))
    })
}

/// Both passes over a file, which must agree.
pub(crate) fn read_bytes(bytes: &[u8], unit: Option<Unit>) -> Result<(Survey, Vec<Row>), String> {
    read_as(saved(bytes).path(), &Reading { unit, ..Reading::default() })
}

pub(crate) fn read_as(
    path: &std::path::Path,
    reading: &Reading,
) -> Result<(Survey, Vec<Row>), String> {
    let trace = Trace::open(&path.to_owned().into(), 16, reading, &|_, _| ())
        .map_err(|error| format!("{error:#}"))?;
    let rows: Vec<Row> = trace.rows().unwrap().collect::<Result<_>>().unwrap();
    let survey = trace.survey;
    assert_eq!(rows.len() as u64, survey.transfers);
    assert_eq!(rows.iter().map(|row| row.amount).sum::<u128>(), survey.total_amount);
    assert_eq!(survey.accounts.iter().map(|(_, sent)| sent).sum::<u128>(), survey.total_amount);
    assert_eq!(
        survey.transfers + survey.skipped.values().map(|s| s.count).sum::<u64>(),
        survey.rows
    );
    Ok((survey, rows))
}

pub(crate) fn read(text: &str) -> Result<(Survey, Vec<Row>), String> {
    read_bytes(expand(text).as_bytes(), None)
}

/// The amounts of a column with this name and these cells.
fn amounts(name: &str, cells: &[&str], unit: Option<Unit>) -> Result<Vec<u128>, String> {
    let rows: String = cells.iter().map(|cell| format!("@A;@B;{cell}\n")).collect();
    let (_, rows) = read_bytes(expand(&format!("from;to;{name}\n{rows}")).as_bytes(), unit)?;
    Ok(rows.iter().map(|row| row.amount).collect())
}

#[test]
fn every_layout_in_every_encoding_gives_the_same_transfers() {
    let expected = [
        Row { from: [0xaa; 20], to: [0xbb; 20], amount: 3 * ETHER / 2 },
        Row { from: [0xbb; 20], to: [0xcc; 20], amount: 20 * ETHER + 1 },
    ];
    for layout in [
        "from,to,value\n@A,@B,$1\n@B,@C,$2\n",
        "@A,@B,$1\n@B,@C,$2\n",
        ",,,@A,@B,,0,0,$1\n,,,@B,@C,,0,1,$2\n",
        ",,,@A,@B,,0E+00,FALSE,$1\n,,,@B,@C,,1.0,0.0,$2\n",
        "from,to,value,gas\n,,,(units)\n@A,@B,$1,1\n# half\n@B,@C,$2,1\nTotal,,21,2\n",
        "{\"from\":\"@A\",\"to\":\"@B\",\"value\":$1,\"fee\":NaN}\n{\"from\":\"@B\",\"to\":\"@C\",\"value\":$2, }\n",
        "from,to,value,note\n@A,@B,$1,paid, in full\n@B,@C,$2\n",
        "Block 7\n\n7,1,0x1,@A,@B,None,0,1,$1,21000\n7,1,0x2,@B,@C,None,0,0,$2,21000\n",
        "blockNumber,timestamp,transactionHash,from,to,toCreate,fromIsContract,toIsContract,value,isError\n\
         7,1,0x1,@A,@B,None,0,1,$1,None\n7,1,0x2,@B,@C,None,0,0,$2,Reverted\n",
        "hash,from_address,to_address,value,gas\n0x1,@A,@B,1.5E+18,9\n0x2,@B,@C,$2.0,9\n",
        "\"From\",\"To\",\"Value_IN(ETH)\",\"Value_OUT(ETH)\",\"CurrentValue @ $3/Eth\"\n\
         \"@A\",\"@B\",\"0\",\"1.5\",\"4\",\"\"\n\"@B\",\"@C\",\"20.000000000000000001\",\"0\",\"6\",\"\"\n",
        "From,From_Nametag,To,Amount,Value (USD)\n@A,,@B,1.5 ETH,$4\n@B,x,@C,$2 wei,$6\n",
        "sep=;\n\"Café report\nSender;@A\n;;\nAMOUNT ; Recipient ; Sender\n1,5;@B;@A\n;;\n  \n\
         20,000000000000000001; @C ;@B\n;;\n",
        "to\tfrom\tvalue\tnote\n\t\t(gwei)\n@B\t@A\t1\u{a0}500\u{a0}000\u{a0}000\t\"two\nlines\"\n\
         @C\t@B\t20000000000.000000001\té\n",
        "from|to|value\n@A|@B|$1\nto|from|value_eth\n@C|@B|20.000000000000000001\n",
        "{\"from_address\": \"@A\", \"to_address\": \"@B\", \"value\": $1, \"note\": \"é\"}\n\n\
         {\"value\": \"$2\", \"logs\": [{\"to\": 1}], \"to_address\": \"@C\", \"from_address\": \"@B\"}\n",
        "{\"ok\": \"]}\\\"\", \"result\": {\"miner\": \"@C\",\n\"transactions\": [{\"from\": \"@A\", \"to\": \"@B\", \"value\": $1,\n \
         \"logs\": [{\"from\": \"@C\", \"to\": \"@C\", \"value\": 1}]}]}}\n\
         {\"result\": {\"transactions\": [{\"from\": {\"hash\": \"@B\"}, \"to\": \"@C\", \"value\": $2}]}}\n",
        "from_address,to_address,value_binary,value_string,value_f64\n@A,@B,0x01,$1,1\n@B,@C,0x02,$2,2\n",
        "// export\n[\n {\n  \"From\": \"@A\", \"To\": \"@B\",\n  \"Value\": \"0x14d1120d7b160000\"\n },\n \
         {\"from\": \"@B\", \"to\": \"@C\", \"value\": $2}\n]\n",
    ] {
        let text = expand(layout)
            .replace("$1", "1500000000000000000")
            .replace("$2", "20000000000000000001");
        for (name, bytes) in encodings(&text).into_iter().chain([("plain", text.clone().into())]) {
            let (survey, rows) =
                read_bytes(&bytes, None).unwrap_or_else(|e| panic!("{name}: {text}{e}"));
            assert_eq!((survey.rows, &rows[..]), (2, &expected[..]), "{name}: {text}");
        }
    }
}

#[test]
fn the_survey_counts_rows_by_reason_and_funds_every_sender() {
    let (survey, _) = read(&format!(
        "from,to,value (wei)\n@B,@A,5\n@B,@B,0\n\n,@A,1\nbob,@A,1\n@A,None,1\n@A,0x12,1\n@A,@B,\n\
         @A,@B,@C\n@A,@B,-1\n@A,@B,0.5\n@A,@B,1,5\n@A,@B,{}\n@A,@B,1e99\n@B,@C,2",
        u128::MAX - 4
    ))
    .unwrap();
    let skipped: Vec<_> =
        survey.skipped.iter().map(|(why, s)| (*why, s.count, s.first_line)).collect();
    let expected = [
        (Skip::NoSender, 1, 5),
        (Skip::BadSender, 1, 6),
        (Skip::NoRecipient, 1, 7),
        (Skip::BadRecipient, 1, 8),
        (Skip::NoAmount, 1, 9),
        (Skip::BadAmount, 1, 10),
        (Skip::NegativeAmount, 1, 11),
        (Skip::FractionOfWei, 1, 12),
        (Skip::Overflow, 2, 14),
        (Skip::ExtraCells, 1, 13),
    ];
    assert_eq!(skipped, expected);
    assert_eq!(survey.accounts, [([0xaa; 20], 0), ([0xbb; 20], 7), ([0xcc; 20], 0)]);
    assert_eq!((survey.rows, survey.transfers), (14, 3));
    assert_eq!((survey.total_amount, survey.cross_shard), (7, 2));
    assert_eq!(serde_json::json!(survey.skip_counts())["overflow"], 2);
}

#[test]
fn a_broken_row_costs_only_itself() {
    for (text, reason) in [
        (",,,c,,0,0,20\n,,,@A,@B,,0,0,5\n", Skip::BadSender),
        ("{\"from\":\"@A\",\"to\n{\"from\":\"@A\",\"to\":\"@B\",\"value\":5}", Skip::BadJson),
        (
            "{\"from\":\"@A\",\"value\":1}\n{\"from\":\"@A\",\"to\":\"@B\",\"value\":5}",
            Skip::NoRecipient,
        ),
        ("from,to,value_in,value_out\n@A,@B,1,2\n@A,@A,5,5\n", Skip::TwoAmounts),
        ("from,to,value_in,value_out\n@A,@B,0,\n@A,@B,,5\n", Skip::NoAmount),
    ] {
        let (survey, _) = read(text).unwrap();
        assert_eq!(
            (survey.rows, survey.total_amount, survey.skipped[&reason].count),
            (2, 5, 1),
            "{text}"
        );
    }
}

#[test]
fn the_unit_follows_the_flag_then_the_header_then_the_whole_column() {
    assert_eq!(amounts("value", &["2", "1.5e3", "７．０"], None).unwrap(), [2, 1_500, 7]);
    assert_eq!(amounts("value", &["2", "1e-18"], None).unwrap(), [2 * ETHER, 1]);
    assert_eq!(amounts("Value in Ether", &["2"], None).unwrap(), [2 * ETHER]);
    assert_eq!(amounts("Value (ETH)", &["2"], Some(Unit::Gwei)).unwrap(), [2_000_000_000]);
    assert_eq!(amounts("value", &["2", "0.5"], Some(Unit::Wei)).unwrap(), [2]);
    let (survey, _) = read("from,to,value\n@A,@B,2\n@A,@B,1.125\n").unwrap();
    assert_eq!(survey.notes(), ["amounts are read as ether, because line 3 holds a fraction"]);
}

#[test]
fn a_mark_before_three_digits_is_read_only_when_the_column_tells_how() {
    let milli = ETHER / 1_000;
    assert_eq!(amounts("value", &["1,234", "0,5"], None).unwrap(), [1_234 * milli, 500 * milli]);
    assert_eq!(amounts("value", &["1,234", "0.5"], None).unwrap(), [1_234 * ETHER, 500 * milli]);
    assert_eq!(amounts("value", &["1.234", "1.000.000"], None).unwrap(), [1_234, 1_000_000]);
    assert_eq!(amounts("value", &["1,234E+3", "1'000"], None).unwrap(), [1_234, 1_000]);
    assert_eq!(amounts("value", &["1.234"], Some(Unit::Wei)).unwrap(), [1_234]);
    for cells in [&["7", "1,234"][..], &["7", "1.234"], &["0.5", "1,234", "0,5"]] {
        let error = amounts("value", cells, None).unwrap_err();
        assert!(error.contains("line 3: `1") && error.contains("thousands separator"), "{error}");
    }
}

#[test]
fn an_unusable_file_is_refused_with_its_cause() {
    for (text, cause) in [
        ("\n \n", "empty"),
        ("from,to,value\n,,\n", "only a header"),
        ("from,to,value\n1,@A,@B,5\n", "shifted: line 2 has addresses in columns 2, 3, not 1, 2"),
        (
            "hash,from,to,value\n@A,@B,5\n",
            "shifted: line 2 has addresses in columns 1, 2, not 2, 3",
        ),
        ("from,to,flag,value,gas\n@A,@B,5,21000\n", "every row has fewer"),
        (",,,,@A,@B,,0,0,5\n", "addresses in columns 5, 6"),
        (",,@A,@B,,0,0,5,21000\n", "addresses in columns 3, 4"),
        (",,,@A,@B,,,0,0,5\n", "shifted"),
        (",,,@A,@B,0,0,5,21000\n", "shifted"),
        ("to,from,price\n@A,@B,5\n", "no column for the amount"),
        ("from,to,value,Value\n@A,@B,5,6\n", "columns 3 and 4 both"),
        (
            "src,dst,price,fee\n@A,@B,5,1\n",
            "It has `src`, `dst`, `price`, `fee`; name the right ones with --trace-from",
        ),
        ("{\"result\": [{\"from\":\"@A\",\"to\":\"@B\",\"value\":5},", "ends inside its JSON"),
        ("PAR1 and no more", "Parquet file is damaged"),
        ("from,to,value\nalice,@B,5\n", "a sender that is not an address, on line 2"),
        ("from,to,value,note\n@A,@B,5,\"oops\n@A,@B,6,\n", "line 2: a quote is not closed"),
        ("{\"a\": 1}\n", "line 1 has no key for the sender"),
        ("[{\"from\":\"@A\",\"to\":\"@B\",\"value\":5},", "ends inside its JSON array"),
        ("hello \x1b[31m\n", "starts `hello \\u{1b}[31m`"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
    let packed = gzipped(expand("from,to,value\n@A,@B,5\n").as_bytes());
    assert!(read_bytes(&packed[..packed.len() - 4], None).unwrap_err().contains("cut short"));
}

#[test]
fn one_row_cannot_take_unbounded_memory() {
    use std::io::{Cursor, Read, repeat};
    let endless = |reading: &Arc<Reading>, remarks: &mut Remarks| {
        layout::open(
            Box::new(Cursor::new("{\"from\": 1}\n{\"from\": \"").chain(repeat(b'x'))),
            reading,
            remarks,
        )
    };
    let parts: [Part; 1] = [(String::new(), Arc::new(endless))];
    let error = format!(
        "{:#}",
        Survey::take(("", &parts, &Remarks::default()), 1, &Arc::default(), false, &|_, _| ())
            .unwrap_err()
    );
    assert!(error.contains("line 2: a row is longer than 32 MiB"), "{error}");
}

#[test]
fn a_replay_gives_no_changed_row_and_names_the_file_that_changed() {
    let (dir, chunk) = (tempfile::tempdir().unwrap(), survey::CHUNK);
    let text = expand(&format!("from,to,value\n{}@A,@B,6\n", "@A,@B,5\n".repeat(2 * chunk)));
    let put = |name: &str, text: &str| std::fs::write(dir.path().join(name), text).unwrap();
    ["a", "b", "c"].iter().for_each(|name| put(name, &text));
    let trace =
        Trace::open(&dir.path().to_owned().into(), 4, &Reading::default(), &|_, _| ()).unwrap();
    let surveyed = Vec::from_iter(trace.rows().unwrap().map(Result::unwrap));
    let file = 2 * chunk + 1;
    for (changed, given) in [
        (text.clone() + &expand("@B,@C,7\n"), 3 * file),
        (text.replacen(",5", ",4", 1), file),
        (text.replacen(&expand("@B"), &expand("@C"), 1), file),
        (text.replace(",6", ","), file + 2 * chunk),
        (text[..text.len() * 3 / 4].to_owned(), file + chunk),
        (String::new(), file),
        ("<html>".to_owned(), file),
    ] {
        put("b", &changed);
        let (rows, errors): (Vec<_>, Vec<_>) = trace.rows().unwrap().partition(Result::is_ok);
        assert_eq!(Vec::from_iter(rows.into_iter().flatten()), surveyed[..given]);
        let errors = Vec::from_iter(errors.into_iter().map(|it| it.unwrap_err().to_string()));
        let reason = format!("{}/b changed while it was replayed", dir.path().display());
        assert_eq!(errors, Vec::from_iter((given < 3 * file).then_some(reason)));
    }
}
