//! The evaluation of the SP-Chain paper as simulated runs, with the figures that it published.

use anyhow::{Result, ensure};

use super::Point;
use crate::input::escape_controls;

/// Measured by the paper's authors on 32 machines of 96 vCPUs.
#[derive(Clone, Copy, Default)]
pub(super) struct Published {
    pub throughput_tps: Option<u32>,
    pub latency_ms: Option<u32>,
    /// Δd, Δb and Δv.
    pub deltas_ms: Option<[u32; 3]>,
}

/// Shards, members of each, and the paper's Δ table.
const SIZES: [(u32, u32, [u32; 3]); 7] = [
    (4, 170, [445, 2496, 541]),
    (6, 190, [446, 2737, 542]),
    (8, 210, [476, 2825, 581]),
    (10, 220, [497, 3236, 616]),
    (12, 225, [512, 3286, 626]),
    (14, 230, [538, 3397, 651]),
    (16, 250, [564, 3518, 683]),
];
/// The load on each shard: near the most that links carry at low latency, without and with a third
/// of the slots wasted; and with long delays, a little over the paper's.
const RATE_PER_SHARD: u32 = 2600;
const RATE_PER_SHARD_WITH_SKIPS: u32 = 2000;
const RATE_PER_SHARD_WITH_DELAYS: u32 = 570;
/// The headline figures are the mean of so many seeds, and the others are of the first.
const SEEDS: u64 = 3;

impl Point {
    fn of_three_seeds(self) -> Self {
        Self { seeds: SEEDS, ..self }
    }

    /// For a run that only sets a figure beside another.
    fn brief(self) -> Self {
        self.lasting(20)
    }

    fn lasting(mut self, seconds: u32) -> Self {
        self.defaults.push(format!("duration={seconds}s"));
        self
    }
}

fn published(throughput_tps: u32, latency_ms: Option<u32>) -> Published {
    Published { throughput_tps: Some(throughput_tps), latency_ms, deltas_ms: None }
}

fn point(
    study: &str,
    x: &str,
    (shards, members): (u32, u32),
    own: &[&str],
    published: Published,
) -> Point {
    let size = [format!("nodes={}", shards * members), format!("shards={shards}")];
    let settings: Vec<_> =
        size.into_iter().chain(own.iter().map(|one| (*one).to_owned())).collect();
    // The paper's epochs last a day, so its runs hold no reshuffle. It does not say what its
    // Byzantine members do, or how many there are.
    let mut defaults = vec![
        "byzantine=0.333:silent".to_owned(),
        "epoch_blocks=0".to_owned(),
        format!("rate={}", shards * RATE_PER_SHARD),
    ];
    let key = |setting: &str| setting.split('=').next().map(str::to_owned);
    defaults.retain(|default| settings.iter().all(|setting| key(setting) != key(default)));
    Point {
        study: study.to_owned(),
        x: x.to_owned(),
        series: String::new(),
        settings,
        defaults,
        published,
        seeds: 1,
    }
}

pub(super) fn points(only: &[String]) -> Result<Vec<Point>> {
    let (full, whole) = ((16, 250), published(10_305, Some(7600)));
    let mut points = Vec::new();
    for (shards, members, deltas) in SIZES {
        let figures = match shards {
            4 => published(3500, Some(6000)),
            16 => whole,
            _ => Published::default(),
        };
        let figures = Published { deltas_ms: Some(deltas), ..figures };
        let run = point("scale", &(shards * members).to_string(), (shards, members), &[], figures);
        points.push(if (shards, members) == full { run.of_three_seeds() } else { run.brief() });
    }
    let targeted = "byzantine=0.333:target-leader";
    let rate = |each: u32| format!("rate={}", full.0 * each);
    let (slow_rate, skipping_rate) =
        (rate(RATE_PER_SHARD_WITH_DELAYS), rate(RATE_PER_SHARD_WITH_SKIPS));
    let slow = ["latency=100ms..1s", &slow_rate];
    let mute = ["byzantine=0.333:no-proposal", &skipping_rate];
    let grabbing = ["byzantine=0.333:grab-slots", &skipping_rate];
    let uniform = ["uniform_leaders=true", &skipping_rate];
    let fixed_waits = [
        "fixed_waits=true",
        "delta_digest=564ms",
        "delta_vote=683ms",
        "byzantine=0:silent",
        "rate=16000",
    ];
    points.extend([
        point("scale", "10000", (40, 250), &["rate=76000"], published(24_509, Some(8100))),
        point("delay", "100ms", full, &[], whole).of_three_seeds(),
        point("delay", "100ms..1s", full, &slow, published(8900, Some(9600))).of_three_seeds(),
        point("adversary", "silent", full, &[], whole).of_three_seeds(),
        point("adversary", "no-proposal", full, &mute, whole).of_three_seeds(),
        point("adversary", "grab-slots", full, &grabbing, Published::default()).lasting(30),
        point("ablation", "none", full, &[], whole).of_three_seeds(),
        point("ablation", "serial", full, &["concurrent_voting=false"], published(8612, None))
            .brief(),
        point("ablation", "uniform", full, &uniform, Published::default()).brief(),
        point("ablation", "reshuffles", full, &["epoch_blocks=20"], Published::default()),
        point("ablation", "targeted", full, &[targeted], Published::default()).brief(),
        point(
            "ablation",
            "fixed-leader",
            full,
            &[targeted, "rotate_leaders=false"],
            published(7692, None),
        )
        .brief(),
        point("ablation", "fixed-waits", full, &fixed_waits, Published::default()).lasting(30),
    ]);

    let names = |point: &Point| [point.study.clone(), format!("{}:{}", point.study, point.x)];
    for name in only {
        let all: Vec<_> = points.iter().map(|point| names(point)[1].clone()).collect();
        let known = points.iter().any(|point| names(point).contains(name));
        ensure!(known, "--only {}: the preset has {}", escape_controls(name), all.join(", "));
    }
    points.retain(|point| only.is_empty() || names(point).iter().any(|name| only.contains(name)));
    Ok(points)
}
