use std::collections::VecDeque;

use spchain_proto::ShardId;
use spchain_proto::internal::Subject;

use super::*;

const DELTA: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_millis(800);

fn parties(host: u32) -> Parties {
    Parties { host: HostId(host), peer: NodeId(host), own: NodeId(0) }
}

fn offer(offers: &mut Offers, host: u32, bytes: usize, now: Duration) -> Message {
    let answer = Vec::from_iter((0..bytes).map(|at| (at % 251) as u8));
    offers.add(parties(host), ((ShardId(0), Subject::History), answer.into()), (now, TIMEOUT))
}

/// How a pull ended: when, whether it was whole, and the longest queue on the link.
type Pulled = (Duration, bool, Duration);

/// Pulls over a link of 2.5 MB a second and 100 ms a round trip. `serves` says which slices come.
fn pull(bytes: usize, mut pace: Pace, mut serves: impl FnMut(Duration) -> bool) -> Pulled {
    let (mut offers, mut pulls) = (Offers::default(), Pulls::default());
    let mut link = VecDeque::from([(Duration::ZERO, offer(&mut offers, 1, bytes, Duration::ZERO))]);
    let (mut free, mut longest) = (Duration::ZERO, Duration::ZERO);
    for now in (0..600_000).map(Duration::from_millis) {
        while let Some((_, Message::Slice { answer, offset, bytes })) =
            link.pop_front_if(|one| one.0 <= now)
        {
            let asked = pulls.take_in(parties(1), answer, (offset, bytes));
            asked.into_iter().for_each(|asked| pace.note_slice(now - asked, DELTA));
        }
        if !pulls.retain((now, TIMEOUT), |_| true).is_empty() {
            return (now, false, longest);
        }
        if let Some((_, _, whole)) = pulls.take_whole().pop() {
            assert!(whole.into_iter().eq((0..bytes).map(|at| (at % 251) as u8)));
            return (now, true, longest);
        }
        let mut sends = Vec::new();
        pulls.ask(&mut sends, pace.limits(30, DELTA), (now, TIMEOUT));
        for (parties, question) in sends {
            let Message::GetSlice { answer, offset, length } = question else { unreachable!() };
            let slice = serves(now)
                .then(|| offers.slice(parties, answer, (offset, length), (now, TIMEOUT)));
            if let Some(slice) = slice.flatten() {
                free = free.max(now) + Duration::from_nanos(400) * length;
                longest = longest.max(free - now);
                link.push_back((free + Duration::from_millis(100), slice));
            }
        }
    }
    panic!("the pull never ends");
}

fn known() -> Pace {
    let mut pace = Pace::default();
    pace.bytes_per_second = Some(2_500_000);
    pace
}

#[test]
fn a_pull_fills_most_of_a_link_and_queues_little_whether_or_not_its_speed_is_known() {
    for pace in [known(), Pace::default()] {
        let (took, is_whole, queue) = pull(20_000_000, pace, |_| true);
        assert!(is_whole && took < Duration::from_secs(12), "{took:?}");
        assert!(queue < DELTA / 2, "{queue:?}");
    }
}

#[test]
fn a_pull_bears_losses() {
    let mut count = 0;
    let lossy = |_| {
        count += 1;
        count % 5 != 0
    };
    assert!(pull(2_000_000, known(), lossy).1);
}

#[test]
fn a_peer_that_drips_is_given_up() {
    for pace in [known(), Pace::default()] {
        let mut next = Duration::ZERO;
        let drips = |now| (now >= next).then(|| next = now + TIMEOUT).is_some();
        let (took, is_whole, _) = pull(20_000_000, pace, drips);
        assert!(!is_whole && took <= TIMEOUT * 4, "{took:?}");
    }
}

#[test]
fn askers_that_sit_on_their_answers_push_out_no_fresh_one() {
    let mut offers = Offers::default();
    (1..=128).for_each(|host| _ = offer(&mut offers, host, 1 << 20, Duration::ZERO));
    let Message::Slice { answer, .. } = offer(&mut offers, 200, 2 << 20, DELTA) else {
        unreachable!()
    };
    let mut gives =
        |length| offers.slice(parties(200), answer, (8192, length), (DELTA, TIMEOUT)).is_some();
    assert!(gives(8192) && !gives(1 << 20));
}
