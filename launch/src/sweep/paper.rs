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
/// The load on each shard: near the most that a third of silent leaders leave at low latency.
const RATE_PER_SHARD: u32 = 2050;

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
    // The paper's epochs last a day, so its runs hold no reshuffle. Δb is its own, and here only a
    // deadline. Δd and Δv lie just above the longest delays in a loaded shard of 250.
    let common = [
        "byzantine=0.333:silent",
        "epoch_blocks=0",
        "delta_digest=195ms",
        "delta_body=3518ms",
        "delta_vote=170ms",
    ]
    .map(str::to_owned);
    let mut defaults = [&common[..], &[format!("rate={}", shards * RATE_PER_SHARD)]].concat();
    let key = |setting: &str| setting.split('=').next().map(str::to_owned);
    defaults.retain(|default| settings.iter().all(|setting| key(setting) != key(default)));
    Point {
        study: study.to_owned(),
        x: x.to_owned(),
        series: String::new(),
        settings,
        defaults,
        published,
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
        points.push(point(
            "scale",
            &(shards * members).to_string(),
            (shards, members),
            &[],
            figures,
        ));
    }
    let targeted = "byzantine=0.333:target-leader";
    let slow = [
        "latency=100ms..1s",
        "delta_digest=1100ms",
        "delta_vote=1100ms",
        "delta_body=6s",
        "rate=9000",
        // A transfer takes half a minute, so 60 s would hold no steady part, and some take two.
        "duration=240s",
        "drain=300s",
    ];
    let fixed_waits = [
        "fixed_waits=true",
        "delta_digest=564ms",
        "delta_vote=683ms",
        "byzantine=0:silent",
        "rate=16000",
    ];
    points.extend([
        point("scale", "10000", (40, 250), &[], published(24_509, Some(8100))),
        point("delay", "100ms", full, &[], whole),
        point("delay", "100ms..1s", full, &slow, published(8900, None)),
        point("ablation", "none", full, &[], whole),
        point("ablation", "serial", full, &["concurrent_voting=false"], published(8612, None)),
        point("ablation", "targeted", full, &[targeted], Published::default()),
        point(
            "ablation",
            "fixed-leader",
            full,
            &[targeted, "rotate_leaders=false"],
            published(7692, None),
        ),
        point("ablation", "fixed-waits", full, &fixed_waits, Published::default()),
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
