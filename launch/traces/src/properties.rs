//! Seeded property tests of the trace parser.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::amount::Amount;
use super::notation::Notation;
use super::skip::Skip;
use super::tests::read_bytes;
use super::{Row, Unit, survey_trace_bytes};

fn rows() -> impl Strategy<Value = Vec<Row>> {
    let address = || prop_oneof![any::<[u8; 20]>(), (0..4_u8).prop_map(|byte| [byte; 20])];
    let amount = (any::<u128>(), 8..128_u32).prop_map(|(amount, shift)| amount >> shift);
    vec(
        (address(), address(), amount).prop_map(|(from, to, amount)| Row { from, to, amount }),
        1..12,
    )
}

fn grouped(number: u128, separator: &str) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(|group| str::from_utf8(group).unwrap());
    groups.collect::<Vec<_>>().join(separator)
}

fn in_ether(wei: u128, separator: &str, mark: char) -> String {
    let scale = 10_u128.pow(18);
    format!("{}{mark}{:018}", grouped(wei / scale, separator), wei % scale)
}

const FORMATS: usize = 5;

fn written(rows: &[Row], format: usize) -> String {
    let line = |Row { from, to, amount }: &Row| {
        let (from, to) = (hex::encode(from), hex::encode_upper(to));
        match format {
            0 => format!("0x{from},0x{to},{amount}\n"),
            1 => format!(",,,0x{from},0x{to},,0,0,{amount}\n"),
            2 => format!("{};0x{to};0x{from}\r\n", in_ether(*amount, ".", ',')),
            3 => format!("\"0x{from}\",\"0x{to}\",\"0\",\"{}\"\n", in_ether(*amount, ",", '.')),
            _ => format!("{{\"from\":\"0x{from}\",\"to\":\"0x{to}\",\"value\":{amount}}}\n"),
        }
    };
    let headers: [&str; FORMATS] = [
        "from,to,value\n",
        "",
        "Title\r\nValue (ETH);To;From\r\n",
        "From,To,Value_IN(ETH),Value_OUT(ETH)\n",
        "",
    ];
    rows.iter().map(line).fold(headers[format].to_owned(), |text, line| text + &line)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_spelling_of_an_amount_is_exact(amount in any::<u128>(), shift in 0..128_u32) {
        let wei = amount >> shift;
        let digits = wei.to_string();
        let (first, rest) = digits.split_at(1);
        for (text, unit) in [
            (format!("{first}.{rest}E+{}", rest.len()), Unit::Wei),
            (format!("{first},{rest}e{}", rest.len() as i32 - 9), Unit::Gwei),
            (format!("{digits}000e-21"), Unit::Ether),
            (format!("{wei:#x}"), Unit::Wei),
            (grouped(wei, "\u{202f}"), Unit::Wei),
            (in_ether(wei, ".", ','), Unit::Ether),
            (in_ether(wei, ",", '.') + " ETH", Unit::Wei),
        ] {
            let amount = Amount::parse(text.as_bytes()).unwrap();
            prop_assert_eq!(Notation::first_guess(Some(unit), false).to_wei(amount, None), Ok(wei), "{}", text);
        }
    }

    #[test]
    fn written_transfers_read_back(rows in rows(), format in 0..FORMATS) {
        let (survey, read) = read_bytes(written(&rows, format).as_bytes(), None).unwrap();
        let mut sent = BTreeMap::new();
        for row in &rows {
            *sent.entry(row.from).or_insert(0) += row.amount;
            sent.entry(row.to).or_insert(0);
        }
        // With 16 shards an address's shard is its last hex digit.
        let crossing = rows.iter().filter(|row| row.from[19] % 16 != row.to[19] % 16).count();
        prop_assert_eq!(survey.cross_shard, crossing as u64);
        prop_assert_eq!(survey.accounts, sent.into_iter().collect::<Vec<_>>());
        prop_assert_eq!(read, rows);
    }

    #[test]
    fn a_damaged_file_is_refused_or_read_alike_by_both_passes(
        rows in rows(),
        format in 0..FORMATS,
        edits in vec((any::<Index>(), 0..3_usize, select(&b"\",;.\n\r\0\xff\xa0e-9{}[]\\ "[..])), 1..6),
    ) {
        let mut bytes = written(&rows, format).into_bytes();
        for (place, removed, byte) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..(start + removed).min(bytes.len()), [byte]);
        }
        let from_file = read_bytes(&bytes, None).map(|(survey, _)| (survey.transfers, survey.total_amount));
        prop_assert_eq!(survey_trace_bytes(&bytes).ok(), from_file.ok());
    }

    #[test]
    fn a_page_that_is_cut_anywhere_is_named_and_costs_no_other_page(
        rows in rows(),
        place in any::<Index>(),
    ) {
        let page = format!("{{\"result\":[{}]}}", written(&rows, 4).trim_end().replace('\n', ","));
        let cut = &page[..1 + place.index(page.len() - 1)];
        let (survey, read) = read_bytes(format!("{page}\n{cut}\n{page}\n").as_bytes(), None).unwrap();
        prop_assert_eq!(read, [&rows[..], &rows[..cut.matches('}').count()], &rows].concat());
        prop_assert_eq!(survey.skipped[&Skip::BadJson].first_line, 2);
    }

    #[test]
    fn noise_is_refused(start in select(&["", "\x1f", "PK\x03\x04", "[{", "from,to,value\n"][..]), noise in vec(any::<u8>(), 0..200)) {
        prop_assert!(survey_trace_bytes(&[start.as_bytes(), &noise].concat()).is_err());
    }
}
