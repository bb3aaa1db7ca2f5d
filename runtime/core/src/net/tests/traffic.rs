use std::num::NonZeroU64;

use super::*;

#[tokio::test]
async fn frames_arrive_whole_in_order_and_counted() {
    let [a, mut b] = connected().await;
    for lane in Lane::ALL {
        let lengths = [0, 1, 8191, 8192, 100_000, limits::frame_bytes(lane), 3];
        let network = a.network.clone();
        let sent = move || {
            (0..).zip(lengths).all(|(byte, length)| network.send(1, lane, filled(byte, length)))
        };
        assert!(std::thread::spawn(sent).join().unwrap());
        for (byte, length) in (0..).zip(lengths) {
            assert!(b.next().await == (lane, 0, filled(byte, length)));
        }
        assert!(!a.network.send(1, lane, filled(0, limits::frame_bytes(lane) + 1)));
        assert!(!a.network.send(0, lane, filled(0, 1)));
        let (sent, received) = (a.counters(lane), b.counters(lane));
        let bytes = (lengths.iter().sum::<usize>() + 4 * lengths.len()) as u64;
        assert_eq!((sent.sent_frames, sent.sent_bytes), (7, bytes));
        assert_eq!((received.received_frames, received.received_bytes), (7, bytes));
        assert_eq!(
            (sent.dropped_oversized, sent.dropped_unknown_peer, sent.dropped_frames()),
            (1, 1, 2)
        );
    }
}

#[tokio::test]
async fn a_stalled_lane_fills_its_queue_and_holds_up_no_other_lane_or_peer() {
    let [flooder, quiet, mut consumer] = connected().await;
    let frame = filled(0, 1 << 20);
    let mut accepted = 0;
    until("everything on the way is full", || {
        let fits = flooder.network.send(2, Lane::Bulk, frame.clone());
        accepted += usize::from(fits);
        !fits && consumer.counters(Lane::Bulk).received_frames >= 5
    })
    .await;
    // The queue, the receiver's allowance, QUIC's window, and a frame in hand at each end.
    assert!((31..=32 + 4 + 4 + 2).contains(&accepted), "{accepted}");
    assert!(flooder.network.backlog(Lane::Bulk).fullest > 0.8);
    assert!(flooder.counters(Lane::Bulk).dropped_queue_full > 0);

    flooder.network.send(2, Lane::Control, "vote".into());
    quiet.network.send(2, Lane::Bulk, "transfer".into());
    let arrived = |lane| consumer.counters(lane).received_frames;
    until("both have arrived", || arrived(Lane::Control) == 1 && arrived(Lane::Bulk) == 6).await;
    assert_eq!(consumer.next().await, (Lane::Control, 0, "vote".into()));
    let mut senders = Vec::new();
    for _ in 0..=accepted {
        senders.push(consumer.next().await.1);
    }
    assert_eq!(senders.iter().position(|from| *from == 1), Some(4));
    assert_eq!(flooder.network.backlog(Lane::Bulk).bytes, 0);
}

#[tokio::test]
async fn a_delay_holds_every_frame_and_a_range_spreads_them() {
    let [a, mut b] = connected().await;
    let delay = Duration::from_millis(100);
    a.network.set_shaping(Shaping { delay, jitter: 2 * delay, ..Shaping::default() });
    let start = Instant::now();
    (0..100).for_each(|byte| assert!(a.network.send(1, Lane::Control, filled(byte, 1))));
    let mut order = Vec::new();
    for _ in 0..100 {
        order.push(b.next().await.2[0]);
        assert!(start.elapsed() >= delay);
    }
    assert!(start.elapsed() >= 2 * delay && !order.is_sorted());
}

#[tokio::test]
async fn one_uplink_serves_all_peers() {
    let [a, mut b, mut c] = connected().await;
    a.network.set_shaping(Shaping {
        egress_bits_per_second: NonZeroU64::new(8_000_000),
        ..Shaping::default()
    });
    let start = Instant::now();
    assert!(
        a.network.send(1, Lane::Block, filled(0, 200_000))
            && a.network.send(2, Lane::Block, filled(0, 200_000))
    );
    tokio::join!(b.next(), c.next());
    assert!(start.elapsed() >= Duration::from_millis(400));
}

#[tokio::test]
async fn control_overtakes_on_a_slow_uplink_and_waits_on_a_slow_downlink() {
    let slow = NonZeroU64::new(8_000);
    let egress = Shaping { egress_bits_per_second: slow, ..Shaping::default() };
    let ingress = Shaping { ingress_bits_per_second: slow, ..Shaping::default() };
    for (sender, receiver) in [(egress, Shaping::default()), (Shaping::default(), ingress)] {
        let [a, mut b] = connected().await;
        a.network.set_shaping(sender);
        b.network.set_shaping(receiver);
        // This would take over a quarter of an hour.
        a.network.send(1, Lane::Block, filled(0, 1 << 20));
        let on_the_link = || a.network.backlog(Lane::Block).bytes > 0 && sender == egress;
        until("it is on the link", || {
            on_the_link() || b.counters(Lane::Block).received_frames == 1
        })
        .await;
        let before = b.counters(Lane::Control).received_frames;
        a.network.send(1, Lane::Control, filled(0, 1));
        let mut lanes = Vec::new();
        if sender == egress {
            lanes.push(b.next().await.0);
        } else {
            until("it has come", || b.counters(Lane::Control).received_frames > before).await;
            // Alone, it would cross in 5 ms.
            assert!(tokio::time::timeout(Duration::from_millis(100), b.next()).await.is_err());
        }
        assert_eq!(b.inbound.block.try_recv(), None);
        a.network.set_shaping(Shaping::default());
        b.network.set_shaping(Shaping::default());
        while lanes.len() < 2 {
            lanes.push(b.next().await.0);
        }
        assert!(lanes.contains(&Lane::Block) && lanes.contains(&Lane::Control));
    }
}

#[tokio::test]
async fn a_frame_waits_out_the_delay_to_its_peers_region() {
    let [a, mut b, mut c] = connected().await;
    let topology = crate::topology::Topology::of(&[&[0, 4000], &[4000, 0]], &[]);
    a.network.place(spchain_proto::HostId(0), topology);
    a.network.set_shaping(Shaping { jitter: Duration::from_secs(2), ..Shaping::default() });
    let start = Instant::now();
    assert!((1..=2).all(|peer| a.network.send(peer, Lane::Control, filled(0, 1))));
    tokio::select! {
        _ = b.next() => panic!("the far peer got its frame first"),
        _ = c.next() => {}
    }
    b.next().await;
    assert!(start.elapsed() >= Duration::from_secs(2));
}
