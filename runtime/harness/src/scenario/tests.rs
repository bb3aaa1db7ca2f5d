use std::collections::BTreeMap;

use super::*;

const HOUR: Duration = Duration::from_secs(3_600);

fn read(keys: &str) -> Result<Scenario, String> {
    toml::from_str(&format!("fault = [{{ at = '5s', {keys} }}]"))
        .map_err(|e| e.message().to_owned())
}

#[test]
fn a_fault_reads_its_keys() {
    let kill = Fault {
        at: Duration::from_secs(5),
        action: Action::Kill,
        target: Target::Host(1),
        lasts: Some(Duration::from_secs(3)),
    };
    assert_eq!(read("action = 'KILL', target = 'Host: 1', for = '3s'").unwrap().faults, [kill]);
    assert_eq!(kill.to_string(), "kill host:1 for 3s");
    for share in ["0.2", "'20%'", "'0.2'"] {
        let loss = read(&format!("action = 'loss', target = 'all', for = '1s', share = {share}"));
        assert_eq!(loss.unwrap().faults[0].action, Action::Loss { share: 0.2 });
    }
    for actor in ["VoteCollector", "vote-collector", "VOTE_COLLECTOR", "votecollector"] {
        assert_eq!(actor.parse(), Ok(ActorName::VoteCollector));
    }
}

#[test]
fn keys_that_do_not_fit_are_named() {
    for (keys, cause) in [
        ("action = 'kill', target = 'all', share = 0.5", "`share` belongs to `loss`"),
        ("action = 'pause', target = 'all'", "`pause` needs `for`"),
        ("action = 'pause', target = 'all', for = '0s'", "longer than zero"),
        ("action = 'delay', target = 'all', for = '1s'", "`delay` needs `by`"),
        ("action = 'loss', target = 'all', for = '1s', share = 20", "at most 1"),
        ("action = 'loss', target = 'all', for = '1s', share = nan", "at most 1"),
        ("action = 'panic', target = 'all', for = '1s'", "takes no `for`"),
        ("action = 'damage', target = 'node:1'", "host:N"),
        ("action = 'partition', target = 'host:1', from = 'host:1', for = '1s'", "two different"),
        ("action = 'kill', target = 'rack:1'", "not a target"),
    ] {
        let error = read(keys).unwrap_err();
        assert!(error.contains(cause), "{keys}: {error}");
    }
}

#[test]
fn targets_must_exist() {
    let check = |keys: &str| {
        read(&format!("action = 'partition', for = '1s', {keys}")).unwrap().check(20, 3, 4)
    };
    assert_eq!(check("target = 'node:19', from = 'leader:3'"), Ok(()));
    for target in ["node:20", "host:3", "shard:4", "leader:4"] {
        for keys in
            [format!("target = '{target}'"), format!("target = 'node:0', from = '{target}'")]
        {
            let error = check(&keys).unwrap_err().to_string();
            assert!(error.contains(&format!("there is no {target}")), "{error}");
        }
    }
}

#[test]
fn chaos_is_valid_heals_in_time_and_reads_back() {
    for seed in 0..40_u32 {
        let duration = Duration::from_secs(1 + u64::from(seed) * 7);
        let (nodes, hosts, shards) = (1 + seed * 3, 1 + seed % 5, 1 + seed % 4);
        let scenario = Scenario::chaos(seed.into(), duration, nodes, hosts, shards);
        assert!(!scenario.faults.is_empty() && scenario.ends_at() < duration);
        assert_eq!(scenario.check(nodes, hosts, shards), Ok(()));
        assert_eq!(toml::from_str(&scenario.to_toml()).as_ref(), Ok(&scenario));
        let json = serde_json::to_string(&scenario).unwrap();
        assert_eq!(serde_json::from_str::<Scenario>(&json).unwrap(), scenario);
    }
    assert!(Scenario::chaos(1, Duration::MAX, 20, 3, 4).ends_at() < 24 * HOUR);
}

#[test]
fn chaos_follows_its_seed_and_uses_every_action_that_heals() {
    let scenario = Scenario::chaos(1, HOUR, 20, 3, 4);
    assert_eq!(scenario, Scenario::chaos(1, HOUR, 20, 3, 4));
    assert_ne!(scenario, Scenario::chaos(2, HOUR, 20, 3, 4));
    let mut counts = BTreeMap::new();
    for fault in &scenario.faults {
        *counts.entry(fault.action.name()).or_insert(0) += 1;
    }
    assert_eq!(counts.len(), ActionName::ALL.len() - 1);
    assert!(!counts.contains_key(&ActionName::Damage));
    assert!(counts[&ActionName::DiskFail] * 2 < counts[&ActionName::Kill]);
    let overlaps = scenario.faults.windows(2).filter(|pair| pair[1].at < pair[0].ends_at()).count();
    assert!(overlaps > 0 && overlaps * 4 < scenario.faults.len());
}

#[test]
fn drawn_damage_goes_only_to_a_host_with_less_than_half_of_every_shard() {
    use spchain_proto::{HostId, NodeId, ShardId};

    /// One shard, with so many of its members on each host.
    struct Spread([u32; 3]);
    impl ClusterView for Spread {
        fn hosts(&self) -> Vec<(HostId, Vec<NodeId>)> {
            let nodes =
                |host: u32| (0..self.0[host as usize]).map(move |it| NodeId(100 * host + it));
            (0..3).map(|host| (HostId(host), nodes(host).collect())).collect()
        }
        fn members(&self, shard: ShardId) -> Vec<NodeId> {
            self.hosts().into_iter().flat_map(|host| host.1).filter(|_| shard.0 == 0).collect()
        }
        fn leader(&self, _: ShardId) -> Result<NodeId, String> {
            Ok(NodeId(0))
        }
    }

    let mut damages = Scenario::chaos_with_damage(1, HOUR, 20, 3, 4).faults;
    damages.retain(|fault| fault.action == Action::Damage);
    assert!(damages.len() > 30);
    assert!(damages.windows(2).all(|pair| pair[1].at - pair[0].at >= Duration::from_secs(30)));
    let drawn = Fault { target: Target::Host(2), ..damages[0] };
    let on = |host| Fault { target: Target::Host(host), ..drawn };
    assert_eq!(drawn.bearable(&Spread([2, 1, 2]), false), drawn);
    assert_eq!(drawn.bearable(&Spread([1, 1, 2]), false), on(0));
    assert_eq!(drawn.bearable(&Spread([2, 1, 2]), true), on(1));
    assert_eq!(drawn.bearable(&Spread([83, 83, 84]), true), drawn);
    assert_eq!(drawn.bearable(&Spread([2, 2, 2]), true).action, Action::Kill);
}

#[test]
fn silent_faults_read_back_and_spare_the_record_of_votes() {
    let drawn = Schedule::chaos(1, HOUR, 20, 3, 4);
    assert_eq!(toml::from_str::<Schedule>(&drawn.to_toml()).unwrap(), drawn);
    for how in Corruption::ALL {
        let fault = drawn.faults.iter().find(|one| one.corruption == Some(*how)).unwrap();
        assert_eq!(fault.files().contains(&StoreFile::Votes), *how == Corruption::Flip);
    }
    let read = |keys: &str| {
        let fault = toml::from_str::<Injection>(&format!("at = '1s'\n{keys}"));
        fault.map_or_else(|error| error.message().to_owned(), |fault| fault.to_string())
    };
    for (keys, text) in [
        ("action = 'Lost_Write'\ntarget = 'host:1'\nfile = 'ids'", "lost-write host:1 in ids"),
        ("action = 'flip'\ntarget = 'all'", "`flip` hits a host's store, so its target is host:N"),
        ("action = 'rollback'\ntarget = 'host:1'\nfile = 'votes'", "`rollback` spares `votes`"),
        ("action = 'kill'\ntarget = 'host:1'\nfile = 'ids'", "`file` belongs to `flip`"),
    ] {
        assert!(read(keys).starts_with(text), "{}", read(keys));
    }
}

fn read_any(keys: &str) -> Result<Injection, String> {
    let schedule = toml::from_str::<Schedule>(&format!("fault = [{{ at = '5s', {keys} }}]"));
    let schedule = schedule.map_err(|error| error.message().to_owned())?;
    assert_eq!(toml::from_str(&schedule.to_toml()), Ok(schedule.clone()));
    Ok(schedule.faults[0])
}

#[test]
fn speeds_and_ranges_read_back_as_written() {
    for (keys, words) in [
        ("action = 'clock', target = 'node:3', rate = 1.05", "clock node:3 at rate 1.05"),
        ("action = 'Slow', target = 'all', rate = 0.5, for = '3s'", "slow all at rate 0.5 for 3s"),
        ("action = 'clock', target = 'shard:0..2', rate = 2", "clock shard:0..=1 at rate 2"),
        ("action = 'kill', target = 'Node: 4 - 6'", "kill node:4..=6"),
        ("action = 'kill', target = 'host:1..=1', every = '2s', times = 3", "kill host:1"),
        (
            "action = 'partition', target = 'node:0..3', from = 'node:3..6', for = '1s'",
            "partition node:0..=2 from node:3..=5 for 1s",
        ),
    ] {
        assert_eq!(read_any(keys).unwrap().to_string(), words);
        assert!(read(keys).unwrap_err().contains("a plain fault cannot hold"), "{keys}");
    }
}

#[test]
fn bad_speeds_ranges_and_repeats_are_named() {
    for (keys, cause) in [
        ("action = 'clock', target = 'all'", "`clock` needs a `rate` from 0.01 to 100"),
        ("action = 'clock', target = 'all', rate = nan", "needs a `rate`"),
        ("action = 'slow', target = 'all', rate = 4", "`slow` needs a `rate` from 0.001 to 1"),
        ("action = 'slow', target = 'all', rate = 0.5, by = '1s'", "`by` belongs to `delay`"),
        ("action = 'clock', target = 'all', rate = 2, share = 0.5", "not to `clock`"),
        ("action = 'kill', target = 'all', rate = 2", "`rate` belongs to `clock` and `slow`"),
        ("action = 'kill', target = 'node:3..3'", "not a range of targets"),
        ("action = 'kill', target = 'node:3-2'", "not a range of targets"),
        ("action = 'kill', target = 'all..2'", "not a range of targets"),
        (
            "action = 'partition', target = 'node:2', from = 'node:0..3', for = '1s'",
            "two different",
        ),
        ("action = 'kill', target = 'all', times = 2", "`times` needs `every`"),
        ("action = 'kill', target = 'all', every = '0s'", "longer than zero"),
        ("action = 'kill', target = 'all', every = '1s', times = 0", "at least 1"),
    ] {
        let error = read_any(keys).unwrap_err();
        assert!(error.contains(cause), "{keys}: {error}");
    }
    let check = |target| {
        read_any(&format!("action = 'kill', target = '{target}'")).unwrap().check(20, 3, 4)
    };
    assert_eq!(check("node:0..20"), Ok(()));
    assert!(check("node:0..=20").unwrap_err().to_string().contains("there is no node:20"));
}
