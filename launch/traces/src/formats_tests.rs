//! Several files, tokens, times, and the flags that say how to read them.

use std::time::Duration;

use super::tests::{expand, read_as};
use super::*;
use crate::input::tests::{gzipped, saved, zipped};

const ETHER: u128 = 1_000_000_000_000_000_000;

fn read(text: &str, reading: Reading) -> Result<(Survey, Vec<Row>), String> {
    read_as(saved(expand(text)).path(), &reading)
}

pub(crate) fn amounts(outcome: Result<(Survey, Vec<Row>), String>) -> Vec<u128> {
    outcome.unwrap().1.iter().map(|row| row.amount).collect()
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
    put("part-12.md5", "0a1b  part-12".into());
    let notes = read_as(dir.path(), &Reading::default()).unwrap().0.notes().join("\n");
    for note in ["rows (2): `part-11`, `part-12`", "(1): `_SUCCESS`", "(1): `part-12.md5`"] {
        assert!(notes.contains(note), "{notes}");
    }
    put("part-13", "<html>Bad gateway</html>".into());
    let error = read_as(dir.path(), &Reading::default()).unwrap_err();
    assert!(error.contains("part-13: ") && error.contains("Bad gateway"), "{error}");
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
    assert!(due(&["20240531235959"]).is_err());
    let zones = [
        "2024-06-01",
        "2024-06-01T02:00:00+02:00",
        "2024-05-31 19:00:08.000-05",
        "2024-06-01 05:30:08 +0530",
        "2024-06-01 00:00:12",
    ];
    assert_eq!(due(&zones).unwrap(), expected);
    let local = [
        "2024/06/01 00:00:00",
        "01.06.2024 00:00:00",
        "1 Jun 2024 00:00:08",
        "Jun-01-2024 12:00:08 AM",
        "2024-06-01T00:00:12Z",
    ];
    assert_eq!(due(&local).unwrap(), expected);
    let days = ["45444", "45444.0", "45444.0000925926", "45444.0000925926", "45444.0001388889"];
    assert_eq!(due(&days).unwrap(), expected);
    assert!(due(&["01/06/2024 00:00:00"]).is_err());
    assert!(due(&["5", "4"]).unwrap_err().contains("oldest first"));
}

#[test]
fn two_contracts_are_two_tokens_whatever_their_column_is_called() {
    let other = format!("0x{}", "dd".repeat(20));
    for column in ["token_address", "ContractAddress", "contract", "Token", "asset_id", "address"] {
        let one =
            format!("from,to,value,{column},symbol\n@A,@B,1,@C,\n@A,@C,2,{},\n", "cc".repeat(20));
        let pick = || Reading { token: Some(expand("@C")), ..Reading::default() };
        assert_eq!(amounts(read(&one, Reading::default())), [1, 2], "{column}");
        assert_eq!(amounts(read(&one, pick())), [1, 2], "{column}");
        for two in [
            format!("{one}@A,{other},4,{other},\n"),
            format!("{one}@A,@B,4,{other},\n").replace(",\n", ",USD\n"),
        ] {
            assert!(read(&two, Reading::default()).unwrap_err().contains("2 tokens"), "{two}");
            assert_eq!(amounts(read(&two, pick())), [1, 2], "{two}");
        }
    }
    for unknown in [
        "from,to,value,sc\n@A,@B,1,\n@A,@B,1,@C\n@A,@B,1,@C\n",
        r#"{"from":"@A","to":"@B","value":1} {"from":"@A","to":"@B","value":1,"sc":"@C"}"#,
    ] {
        let notes = read(unknown, Reading::default()).unwrap().0.notes();
        assert!(notes[1].ends_with("call it `token_address` (1): `sc`"), "{notes:?}");
    }
    let header = Reading { token: Some("X".into()), ..Reading::default() };
    assert!(read("from,to,value,token\n", header).unwrap_err().contains("only a header"));
    let own = "from,to,value,contract_address\n@A,@B,1,@B\n@A,@C,2,@C\n";
    assert!(read(own, Reading::default()).unwrap_err().contains("2 tokens"));
}

#[test]
fn a_new_contract_or_a_wallet_is_no_token() {
    for text in [
        "from,to,value,ContractAddress\n@A,@C,1,@C\n@A,@B,2,\n",
        "from,to,value,receipt_contract_address\n@A,@B,1,@C\n@A,@B,2,\n",
        "from,to,value,address\n@A,@B,1,@A\n@A,@B,2,@B\n",
        "from,to,value,called_contract\n@A,@B,1,\n@A,@C,2,@C\n",
        "from,to,value,called_contract,currency\n@A,@B,1,@B,X\n@A,@C,2,@C,X\n",
    ] {
        assert_eq!(amounts(read(text, Reading::default())), [1, 2], "{text}");
    }
    let mut rows = ["@A,@A,@B,1\n", "@A,@B,@A,1\n", "@A,@B,@C,1\n", "@B,@B,@C,1\n"];
    for _ in 0..rows.len() {
        rows.rotate_left(1);
        let text = format!("address,from,to,value\n{}", rows.concat());
        let notes = read(&text, Reading::default()).unwrap().0.notes();
        assert!(notes[1].ends_with("as an account, not as a token"), "{notes:?}");
    }
    let two = "address,from,to,value,symbol\n@A,@A,@B,1,X\n@A,@A,@B,1,Y\n";
    assert!(read(two, Reading::default()).unwrap_err().contains("2 tokens"));
}

#[test]
fn the_names_of_folders_tell_tokens_apart() {
    for (column, tokens) in [("token_address", ["@A", "@C"]), ("symbol", ["X", "Y"])] {
        let dir = tempfile::tempdir().unwrap();
        for (token, amount) in tokens.into_iter().zip(1..) {
            let folder = dir.path().join(expand(&format!("{column}={token}/day=1")));
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join("part-0"), expand(&format!("@A,@B,{amount}\n"))).unwrap();
        }
        assert!(read_as(dir.path(), &Reading::default()).unwrap_err().contains("2 tokens"));
        let second = Reading { token: Some(expand(tokens[1])), ..Reading::default() };
        assert_eq!(amounts(read_as(dir.path(), &second)), [2]);
    }
}

#[test]
fn a_flag_that_has_no_effect_gets_a_note() {
    let reading = Reading { time: Some("at".into()), little_endian: true, ..Reading::default() };
    let notes = read("from,to,value\n@A,@B,1\n", reading).unwrap().0.notes();
    assert!(notes[1].starts_with("--trace-time has no effect"), "{notes:?}");
    assert!(notes[2].starts_with("--trace-little-endian has no effect"), "{notes:?}");
}

#[test]
fn a_released_run_keeps_the_transfers_that_it_began_with() {
    for (text, then) in [
        ("from,to,value,type\n@A,@B,1,call\n@A,@B,0,delegatecall\n", &[1, 0][..]),
        ("from,to,value,contract\n@A,@B,1,@C\n@B,@C,2,@A\n", &[1, 2]),
        (r#"{"from":"@A","to":"@B","value":1,"calls":[{"from":"@B","to":"@A","value":2}]}"#, &[1]),
    ] {
        let file = saved(expand(text));
        let open = |began| {
            Trace::open_as(
                began,
                &file.path().to_owned().into(),
                1,
                &Reading::default(),
                &|_, _| (),
            )
        };
        let first = open(Began::Released).unwrap();
        assert_eq!(Vec::from_iter(first.rows().unwrap().map(|row| row.unwrap().amount)), then);
        assert!(first.survey.notes().concat().contains("earlier release"));
        let digest = |began| open(began).ok().map(|trace| trace.survey.digest);
        assert_eq!(digest(Began::With(first.survey.digest)), Some(first.survey.digest));
        assert_ne!(digest(Began::Now), Some(first.survey.digest));
        assert_eq!(digest(Began::With(Hash::ZERO)), digest(Began::Now));
    }
}

#[test]
fn every_line_of_a_table_and_every_file_of_a_zip_is_read_or_named() {
    let text = "Report\nfrom,to,value,call_type\nRate limit\n@A,@B,1,call\n<h1>502</h1>\n\
                {\"error\":1}\n@A,@B,1,delegatecall\n@A,@B,2,call\nTotal,,3\n";
    let file =
        zipped(zip::CompressionMethod::Stored, &["_old.csv", "new.csv"], expand(text).as_bytes());
    let (survey, _) = read_as(saved(file).path(), &Reading::default()).unwrap();
    let notes = [
        "skipped 2 rows with an error or a web page in place of data, first on line 5: \
         `<h1>502</h1>`, `{\"error\":1}`",
        "skipped 1 row with a delegate call, which moves nothing, on line 7",
        "passed over lines that are no rows (3), first on line 1: `Report`, `Rate limit`, `Total,,3`",
        "passed over other files in the archive (1): `_old.csv`",
    ];
    assert_eq!(survey.notes()[1..], notes);
    assert_eq!(survey.total_amount, 3);
}
