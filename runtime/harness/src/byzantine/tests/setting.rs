use crate::byzantine::{BadSetting, Behaviour, Byzantine};
use crate::simulation::{Settings, Simulation};

fn parse(text: &str) -> Byzantine {
    text.parse().unwrap()
}

#[test]
fn every_behaviour_reads_back_from_its_text() {
    for behaviour in Behaviour::ALL {
        let text = format!("0.33:{behaviour}");
        assert_eq!((parse(&text).behaviour, parse(&text).to_string()), (*behaviour, text));
    }
    assert_eq!(parse("40%:mixed"), parse("0.4:mixed"));
}

#[test]
fn a_bad_setting_names_its_bad_part() {
    let refusal = |text: &str| text.parse::<Byzantine>().unwrap_err();
    assert_eq!(refusal("silent"), BadSetting::Form("silent".into()));
    for share in ["", "-0.1", "1.01", "33", "NaN", "inf", "half"] {
        assert_eq!(refusal(&format!("{share}:silent")), BadSetting::Share(share.into()));
    }
    let message = refusal("0.2:quiet").to_string();
    assert!(message.contains("\"quiet\"") && message.contains("late-certificate"), "{message}");
}

#[test]
fn a_share_is_rounded_down_as_in_decimal_arithmetic() {
    for percent in 0..=100 {
        let setting = parse(&format!("{}:silent", percent as f64 / 100.0));
        for members in [1, 2, 3, 5, 10, 100, 250, 16_384] {
            assert_eq!(setting.count_of(members), percent * members / 100);
        }
    }
    assert_eq!(Byzantine::new(1.0 / 3.0, Behaviour::Silent).unwrap().count_of(9), 3);
}

#[test]
fn the_seed_chooses_that_share_of_every_shard() {
    let simulation = Simulation::new(&Settings::new(43, 4, 1)).unwrap();
    let genesis = simulation.genesis();
    let chosen = parse("0.37:silent").choose(genesis, 1);
    let counts = genesis.shards.iter().map(|shard| {
        (shard.len(), shard.iter().filter(|member| chosen.contains(&member.id)).count())
    });
    assert_eq!(Vec::from_iter(counts), [(11, 4), (11, 4), (11, 4), (10, 3)]);
    assert_eq!(chosen, parse("0.37:mixed").choose(genesis, 1));
    assert_ne!(chosen, parse("0.37:silent").choose(genesis, 2));
}
