//! The count of late probes, on a clock that the test sets.

use std::collections::BTreeSet;
use std::time::Duration;

use spchain_proto::{HostId, ShardId};

use crate::live::lateness::{Bound, Late, Lateness, Probe, Reading};
use crate::live::limits;

const PEER: HostId = HostId(1);
const BOUND: Bound = Bound { peer: PEER, shard: ShardId(0), delta: ms(100) };

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// The token of the probe, if one is sent.
fn ping(lateness: &mut Lateness, now: Duration) -> Option<u64> {
    lateness.set_rota(vec![BOUND]);
    match lateness.pings(|_| true, now)[..] {
        [(PEER, Probe::Ping { token })] => Some(token),
        _ => None,
    }
}

#[test]
fn the_delay_is_half_the_round_trip_and_what_a_fault_adds() {
    let mut lateness = Lateness::default();
    for (second, round_trip, held, late) in
        [(0, 200, 0, None), (1, 240, 0, Some(120)), (2, 20, 95, Some(105))]
    {
        let sent = ms(1000 * second);
        let (token, now) = (ping(&mut lateness, sent).unwrap(), sent + ms(round_trip));
        assert_eq!(lateness.echo(PEER, !token, ms(999), now), None);
        assert_eq!(lateness.echo(HostId(2), token, ms(999), now), None);
        let expected = late.map(|delay| Late { bound: BOUND, delay: ms(delay) });
        assert_eq!(lateness.echo(PEER, token, ms(held), now), expected);
    }
    assert_eq!(lateness.reading(), Reading { probes: 3, late: 2, longest: ms(120) });
    for (after, longest) in [(1_500, 105), (2_500, 0)] {
        lateness.overdue(|_| true, limits::DELAY_WINDOW + ms(after));
        assert_eq!(lateness.reading().longest, ms(longest));
    }
}

#[test]
fn an_overdue_probe_counts_once() {
    let mut lateness = Lateness::default();
    let token = ping(&mut lateness, ms(0)).unwrap();
    let counts = [200, 400, 600].map(|now| lateness.overdue(|_| true, ms(now)).len());
    assert_eq!((counts, ping(&mut lateness, ms(600))), ([0, 1, 0], None));
    assert_eq!(lateness.echo(PEER, token, ms(0), ms(700)), None);
    assert_eq!(lateness.reading(), Reading { probes: 1, late: 1, longest: ms(350) });
}

#[test]
fn a_lost_probe_is_sent_again_and_a_peer_that_is_down_is_not_late() {
    let (mut lateness, later) = (Lateness::default(), limits::PROBE_PATIENCE);
    ping(&mut lateness, ms(0)).unwrap();
    assert_eq!(lateness.overdue(|_| true, later).len(), 1);
    ping(&mut lateness, later).unwrap();
    assert_eq!(lateness.overdue(|_| false, later * 2), []);
    assert_eq!(lateness.reading(), Reading { probes: 2, late: 1, longest: later / 2 });
}

#[test]
fn many_peers_take_turns() {
    let (mut lateness, mut probed) = (Lateness::default(), BTreeSet::new());
    lateness.set_rota((0..400).map(|peer| Bound { peer: HostId(peer), ..BOUND }).collect());
    while lateness.has_rota() {
        let pings = lateness.pings(|peer| peer.0 < 300, ms(0));
        assert_eq!(pings.len(), limits::PROBES_AT_ONCE);
        probed.extend(pings.into_iter().map(|(peer, _)| peer.0));
    }
    assert!(probed.into_iter().eq(0..300));
}
