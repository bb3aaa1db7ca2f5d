//! Fills a timeline from a cluster that somebody else drives.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use spchain_proto::{Height, ShardId};
use spchain_runtime::anchor;
use spchain_runtime::load::BlockReport;
use spchain_runtime::timeline::{Restart, Timeline};

use super::follow::Follower;
use super::{News, Roster, concerns};
use crate::awake::Moment;
use crate::client::contacts;
use crate::folder::RunFolder;

const TICK: Duration = Duration::from_millis(100);
const NEWS_QUEUE: usize = 256;
/// For the hosts to give their first status.
const START_PATIENCE: Duration = Duration::from_secs(5);
/// A watcher that is this many blocks behind goes on from the head: the rest may be pruned.
const MOST_LAG: u64 = 256;

/// Starts at each shard's head, and goes on until the list of hosts is gone. That is read every second,
/// since hosts may join or move.
pub(crate) fn watch(timeline: &Timeline, shards: u32, dir: &RunFolder) -> Result<()> {
    let roster = Roster::new(String::new(), Default::default(), timeline.clone());
    let mut urls = BTreeMap::new();
    let held = File::open(dir.path())?;
    let mut enlist = || -> Result<()> {
        ensure!(!anchor::is_gone(&held, dir), "the cluster's folder is gone");
        for (host, client) in contacts(dir).context("the cluster's folder is gone or damaged")? {
            if urls.insert(host.id, host.api.clone()).as_ref() != Some(&host.api) {
                roster.add(host.id, client);
            }
        }
        Ok(())
    };
    enlist()?;
    let began_at = Moment::now();
    while roster.up().len() < roster.host_count() && began_at.elapsed() < START_PATIENCE {
        thread::sleep(TICK);
    }
    let head = |shard| roster.holders(shard).first().map_or(Height(0), |holder| holder.height);
    let mut seen: Vec<_> = ShardId::all(shards).map(head).collect();
    timeline.resume(&seen);

    let (sender, news) = mpsc::sync_channel(NEWS_QUEUE);
    let mut follower = Follower::new(roster.clone(), sender, shards);
    let (mut starts, mut second) = (BTreeMap::new(), None);
    roster.start_clock();
    let _following = concerns::follow(&roster);
    loop {
        if let Ok(News::Block { at, block }) = news.recv_timeout(TICK)
            && let Some(seen) = seen.get_mut(block.shard.index())
            && block.height > *seen
        {
            *seen = block.height;
            timeline.watched(at, &BlockReport::from(&block), &block.destinations);
        }
        follower.look(|shard| seen[shard.index()].next());
        let now = roster.now();
        if second.replace(now.as_secs()) == Some(now.as_secs()) {
            continue;
        }
        timeline.tick(now);
        enlist()?;
        for (id, _, report) in roster.up() {
            if starts.insert(id, report.started).is_some_and(|before| before != report.started) {
                timeline.restart(now, Restart::Host, format_args!("host {id} restarted"));
            }
        }
        for (shard, seen) in (0..).map(ShardId).zip(&mut seen) {
            if head(shard) > seen.plus(MOST_LAG) {
                *seen = head(shard);
            }
        }
    }
}
