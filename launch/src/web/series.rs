//! `series.csv`: one row per step of the timeline.

use anyhow::Result;
use spchain_runtime::summary::Mode;
use spchain_runtime::timeline::{MarkKind, Point, View};

use crate::input::escape_controls;

pub(super) fn csv(view: &View) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for (index, point) in view.points.iter().enumerate() {
        let (names, cells): (Vec<_>, Vec<_>) = row(view, point).into_iter().unzip();
        if index == 0 {
            writer.write_record(names)?;
        }
        writer.write_record(cells)?;
    }
    Ok(writer.into_inner()?)
}

fn row(view: &View, point: &Point) -> Vec<(String, String)> {
    fn optional(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    let mode = if view.setup.mode == Mode::Sim { "sim" } else { "live" };
    let cells = [
        ("mode", mode.to_owned()),
        ("at_seconds", point.at_seconds.to_string()),
        ("step_seconds", view.step_seconds.to_string()),
        ("offered", point.offered.to_string()),
        ("held_back", point.held_back.to_string()),
        ("completed", point.completed.to_string()),
        ("cross_shard", point.cross_shard.to_string()),
        ("pending", point.pending.to_string()),
        ("latency_mean_ms", optional(point.latency_mean_ms)),
        ("latency_max_ms", optional(point.latency_max_ms)),
        ("epoch", point.epoch.to_string()),
        ("nodes_moved", point.nodes_moved.to_string()),
        ("faults", point.faults.to_string()),
        ("restarts", point.restarts.to_string()),
        ("memory_bytes", optional(point.memory_bytes)),
        ("disk_bytes", optional(point.disk_bytes)),
        ("events", events(view, point)),
    ];
    let shards = point.shards.iter().enumerate().flat_map(|(index, shard)| {
        [
            ("height", Some(shard.height)),
            ("leader", shard.leader.map(u64::from)),
            ("skipped", Some(shard.skipped)),
        ]
        .map(|(name, value)| (format!("shard_{index}_{name}"), optional(value)))
    });
    cells.into_iter().map(|(name, cell)| (name.to_owned(), cell)).chain(shards).collect()
}

/// The only free text. It starts with a word of ours and has no line break or semicolon, so that
/// no spreadsheet finds a cell that starts like a formula, whichever separator it assumes.
fn events(view: &View, point: &Point) -> String {
    let step = point.at_seconds..point.at_seconds + view.step_seconds;
    let marks = view.marks.iter().filter(|mark| step.contains(&(mark.at_seconds as u64)));
    let texts = marks.map(|mark| {
        let kind = match mark.kind {
            MarkKind::Fault => "fault",
            MarkKind::Restart => "restart",
            MarkKind::Epoch => "reshuffle",
        };
        format!("{kind}: {}", escape_controls(&mark.text).replace(';', ","))
    });
    texts.collect::<Vec<_>>().join(" | ")
}
