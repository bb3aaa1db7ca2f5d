//! Answers of nodes and explorers, whole and broken.

use super::tests::{expand, read, read_as};
use super::*;
use crate::input::tests::saved;

/// `$5` is the keys of a transfer of 5 wei.
fn rows(text: &str) -> String {
    let keys = |amount| format!(r#""from":"@A","to":"@B","value":{amount}"#);
    (0..10).fold(text.to_owned(), |text, amount| text.replace(&format!("${amount}"), &keys(amount)))
}

/// The amounts, and the notes after the one on the unit.
fn outcome(text: &str) -> (Vec<u128>, String) {
    let (survey, rows) = read(&rows(text)).unwrap_or_else(|error| panic!("{text}: {error}"));
    (rows.iter().map(|row| row.amount).collect(), survey.notes()[1..].join("\n"))
}

#[test]
fn an_answer_that_fails_among_good_ones_is_named_with_its_line() {
    let failed = "an error or a web page in place of data, on line 2: ";
    let cut = "1 row with text that is not a whole JSON object, on line 2";
    for (answer, note) in [
        (
            r#"{"status":"0","message":"NOTOK","result":"Rate limit"}"#,
            format!("{failed}`Rate limit`"),
        ),
        (r#"{"id":2,"error":{"code":-32005,"message":"busy"}}"#, format!("{failed}`busy`")),
        (r#"{"errors":[{"message":"late"}],"data":{"rows":[]}}"#, format!("{failed}`[\"late\"]`")),
        (r#"{"id":2,"result":null}"#, format!("{failed}`{{\"id\":2,")),
        (r#"{"message":"Too many requests"}"#, format!("{failed}`Too many requests`")),
        (r#"{"result":[{"txHash":"0x1","error":"timeout"}]}"#, format!("{failed}`timeout`")),
        ("null", format!("{failed}`null`")),
        ("<html>502</html>", format!("{failed}`<html>502</html>`")),
        (r#"{"result":[]}"#, "JSON without a transfer (1), on line 2".into()),
        (
            r#"{"result":{"transactions":["0x12","0x34"]}}"#,
            "without a transfer (1), on line 2".into(),
        ),
        (r#"{"result":[{"from":"0x1"#, cut.into()),
        (r#"{"result":[{"gas":1"#, cut.into()),
        (r#"{"result":[{"gas":"#, cut.into()),
        (r#"{"result":["#, cut.into()),
    ] {
        let pages = format!("{{\"result\":[{{$1}}]}}\n{answer}\n{{\"result\":[{{$2}},{{$3}}]}}\n");
        let (amounts, notes) = outcome(&pages);
        assert!(amounts == [1, 2, 3] && notes.contains(&note), "{answer}: {amounts:?} {notes}");
    }
    let (amounts, notes) =
        outcome("[{\"result\":{$1}},\n{\"error\":\"busy\"},\n{\"result\":{$2}}]");
    assert!(amounts == [1, 2] && notes.ends_with("on line 2: `busy`"), "{notes}");
    let (amounts, notes) = outcome("{\"result\":[{$1},\nnull,{\"id\":3},{$2}]}");
    assert!(
        amounts == [1, 2] && notes.ends_with("`result` (2), first on line 2: `null`"),
        "{notes}"
    );
}

#[test]
fn calls_within_calls_are_rows_in_the_order_in_which_they_were_made() {
    let (amounts, notes) = outcome(
        r#"{"result":[{"result":{"calls":[{"calls":[{$3,"error":"reverted"}],$2},
        {$9,"type":"DELEGATECALL","calls":[{$4}]}],$1,"logs":[{$8},{"topics":[]}]}},{"result":{$5}}]}"#,
    );
    assert_eq!(amounts, [1, 2, 3, 4, 5]);
    for note in ["1 row with a delegate call", "inside another, under `logs` (1)", "`calls` (3)"] {
        assert!(notes.contains(note), "{notes}");
    }
    let deep = |depth| r#"{$1,"calls":["#.repeat(depth) + &"]}".repeat(depth);
    assert_eq!(outcome(&deep(1024)).0.len(), 1024);
    assert!(read(&rows(&deep(2000))).unwrap_err().contains("nested over 2100 deep"));
}

#[test]
fn a_block_of_traces_gives_its_actions() {
    let (survey, rows) = read(&rows(
        r#"{"result":[{"action":{$1},"result":{"gasUsed":"0x0"}},
        {"action":{$2},"error":"Reverted","result":null},
        {"action":{"callType":"delegatecall",$2}},
        {"action":{"address":"@C","balance":"0x3","refundAddress":"@A"},"result":null},
        {"action":{"author":"@C","value":"0x9"},"result":null}]}"#,
    ))
    .unwrap();
    assert_eq!((survey.rows, survey.total_amount), (5, 6));
    assert_eq!(rows[2], Row { from: [0xcc; 20], to: [0xaa; 20], amount: 3 });
}

#[test]
fn rows_are_found_however_late_and_take_their_time_and_token_from_around_them() {
    let empty = format!("{{\"result\":{{\"bloom\":\"{}\",\"txs\":[]}}}}\n", "0".repeat(4096));
    let block = |time| format!(r#"{{"result":{{"txs":[{{$1}}],"timestamp":"{time}"}}}}"#);
    let file = saved(expand(&rows(&(empty.repeat(300) + &block("0x10") + &block("0x13")))));
    let (survey, _) =
        read_as(file.path(), &Reading { speed: Some(1.0), ..Reading::default() }).unwrap();
    assert_eq!((survey.rows, survey.due[1].0.as_secs()), (2, 3));

    let logs = r#"[{"address":"@C","args":{$1}},{"args":{$2},"address":"0xdddddddddddddddddddddddddddddddddddddddd"}]"#;
    assert!(read(&rows(logs)).unwrap_err().contains("it holds 2 tokens"));
}

#[test]
fn an_envelope_gives_the_rows_of_all_its_lists_and_is_no_row_itself() {
    let text = r#"{"from":"May","to":"June","amount":3,"paging":{"from":0,"to":9},
        "sent":[{$1}],"got":[{$2},{$4}]}"#;
    assert_eq!(
        outcome(text),
        (vec![1, 2, 4], "also read rows under `got` (2), first on line 2".into())
    );
}

/// `MANY` stands for more rows than can wait.
fn large_survey(text: &str, reading: &Reading) -> Result<Survey, String> {
    // Long amounts fill the window with few rows.
    let row = expand(&format!(r#"{{"from":"@A","to":"@B","value":"{}1"}}"#, " ".repeat(20_000)));
    let file = saved(expand(&rows(text)).replace("MANY", &vec![row; 1000].join(",")));
    let trace = Trace::open(&file.path().to_owned().into(), 1, reading, &|_, _| ());
    trace.map(|trace| trace.survey).map_err(|error| format!("{error:#}"))
}

#[test]
fn an_object_too_large_to_wait_for_gives_its_rows_the_keys_before_them() {
    let timed = Reading { speed: Some(1.0), ..Reading::default() };
    let early = large_survey(r#"{"contract":"@C","time":7,"transfers":[MANY]}"#, &timed).unwrap();
    assert!(early.notes()[1].ends_with("(1000 rows)") && early.due[0].1 == 1000);
}

#[test]
fn a_key_after_an_object_too_large_to_wait_for_counts_or_is_asked_for_first() {
    let (late, plain) = (r#"{"result":[MANY],"symbol":"X"}"#, Reading::default());
    let pages = large_survey(&format!("{late}\n{}", late.replace("MANY", "{$1}")), &plain).unwrap();
    assert_eq!(pages.notes()[1], "the token is `X` (1001 rows)");
    let chosen = Reading { token: Some("X".into()), ..Reading::default() };
    assert!(large_survey(late, &chosen).unwrap_err().contains("put that key first"));
}

#[test]
fn the_calls_and_logs_of_a_row_too_large_to_wait_for_are_read_like_few() {
    let plain = Reading::default();
    for (call, total) in [
        (r#"{"from":"@A","to":"@B","calls":[MANY],"value":5}"#, 1005),
        (r#"{$5,"logs":[MANY]}"#, 5),
    ] {
        assert_eq!(large_survey(call, &plain).unwrap().total_amount, total, "{call}");
    }
    assert!(large_survey(r#"{"logs":[MANY],$5}"#, &plain).unwrap_err().contains("put those first"));
}

#[test]
fn the_filter_of_a_query_is_no_row() {
    let filter = r#""filter":{"from":"@A","to":"@B"}"#;
    let text = format!("{{{filter},\"result\":[{{$1}}]}}\n{{\"result\":[],{filter}}}");
    let (survey, _) = read(&rows(&text)).unwrap();
    assert_eq!((survey.rows, survey.total_amount), (1, 1));
    let logs = r#"{"logs":[{"args":{$1}},{"args":{"from":"@A","to":"@B"},"topics":["0x1"]}]}"#;
    assert!(outcome(logs).1.contains("1 row with no amount"));
}

#[test]
fn an_amount_that_is_an_object_is_never_its_id() {
    let row = |amount| format!(r#"{{"from":{{"id":"@A"}},"to":"@B","amount":{amount}}}"#);
    let text =
        [r#"{"id":1,"value":"20"}"#, r#"{"id":2,"raw":30}"#, r#"{"hex":"0x28"}"#, r#"{"id":3}"#];
    let (amounts, notes) = outcome(&text.map(row).join("\n"));
    assert!(amounts == [20, 30, 40] && notes.contains("not a number, on line 4"), "{notes}");
    let two = [r#"{"value":1,"currency":"X"}"#, r#"{"value":1,"currency":"Y"}"#];
    assert!(read(&two.map(row).join("\n")).unwrap_err().contains("2 tokens"));
}

#[test]
fn a_page_gives_its_symbol_to_its_rows_but_not_its_cursor() {
    let pages = |key: &str, names: [&str; 2]| {
        rows(&names.map(|name| format!(r#"{{"{key}":"{name}","transfers":[{{$1}}]}}"#)).join("\n"))
    };
    for key in ["symbol", "token"] {
        assert!(read(&pages(key, ["USDC", "DAI"])).unwrap_err().contains("2 tokens"));
    }
    assert_eq!(outcome(&pages("token", [&"x".repeat(24), &"y".repeat(24)])).0, [1, 1]);
}
