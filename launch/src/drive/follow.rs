//! Keeps a stream of final blocks open for every shard, on whichever host can give the next one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spchain_proto::{Height, HostId, ShardId};
use spchain_runtime::api::StreamEvent;

use super::{News, Roster};
use crate::awake::Moment;
use crate::client::Client;

/// How long a shard's next block may be known elsewhere before its stream is given up.
const PATIENCE: Duration = Duration::from_secs(1);
/// Between looks at the streams, and so between attempts on hosts that refuse.
const LOOK_EVERY: Duration = Duration::from_millis(50);

pub(super) struct Follower {
    roster: Arc<Roster>,
    news: SyncSender<News>,
    shards: Vec<Place>,
    looked_at: Moment,
}

/// Where a shard is followed.
#[derive(Default)]
struct Place {
    stream: Option<Arc<Stream>>,
    next: Height,
    /// Since when some host has had block `next`.
    behind_since: Option<Moment>,
    /// The hosts that did not give block `next`, the latest last.
    tried: Vec<HostId>,
}

/// Shards on one host share a stream, since a host serves a limited number.
struct Stream {
    host: HostId,
    thread: JoinHandle<()>,
    /// The thread ends when this is dropped.
    _wanted: Arc<()>,
}

impl Follower {
    pub(super) fn new(roster: Arc<Roster>, news: SyncSender<News>, shards: u32) -> Self {
        let shards = (0..shards).map(|_| Place::default()).collect();
        Self { roster, news, shards, looked_at: Moment::now() }
    }

    /// `next` gives the lowest height of a shard that has not been seen. A new stream starts there,
    /// so blocks may come twice but none is left out.
    pub(super) fn look(&mut self, next: impl Fn(ShardId) -> Height) {
        if self.looked_at.elapsed() < LOOK_EVERY {
            return;
        }
        self.looked_at = Moment::now();
        let mut wanted = BTreeMap::<_, (Client, Vec<_>)>::new();
        for (shard, place) in (0..).map(ShardId).zip(&mut self.shards) {
            let holders = self.roster.holders(shard);
            place.review(next(shard), holders.first().map(|holder| holder.height));
            if place.stream.is_some() {
                continue;
            }
            let tried_at = |host| place.tried.iter().position(|tried| *tried == host);
            let Some(holder) = holders.into_iter().min_by_key(|holder| tried_at(holder.id)) else {
                continue;
            };
            // One shard that a host cannot serve ends the stream of all, so a suspect goes alone.
            let alone = (place.tried.len() > 1).then_some(shard);
            let group = wanted.entry((holder.id, alone)).or_insert((holder.client, Vec::new()));
            group.1.push((shard, place.next));
        }
        for ((host, _), (client, from)) in wanted {
            let stream = Arc::new(self.open(host, client, from.clone()));
            for (shard, _) in from {
                self.shards[shard.index()].stream = Some(stream.clone());
            }
        }
    }

    fn open(&self, host: HostId, client: Client, from: Vec<(ShardId, Height)>) -> Stream {
        let (wanted, roster, news) = (Arc::new(()), self.roster.clone(), self.news.clone());
        let watch = Arc::downgrade(&wanted);
        let thread = thread::spawn(move || {
            let events = client.blocks(&from).into_iter().flatten().map_while(Result::ok);
            for event in events.take_while(|_| watch.strong_count() > 0) {
                if let StreamEvent::Block(block) = event
                    && news.send(News::Block { at: roster.now(), block }).is_err()
                {
                    return;
                }
            }
        });
        Stream { host, thread, _wanted: wanted }
    }
}

impl Place {
    /// Lets go of a stream that has ended, or that stays silent while another host has the block.
    fn review(&mut self, next: Height, highest: Option<Height>) {
        if next != self.next {
            *self = Self { next, stream: self.stream.take(), ..Self::default() };
        }
        if highest >= Some(next) {
            self.behind_since.get_or_insert_with(Moment::now);
        }
        let is_stale = self.behind_since.is_some_and(|since| since.elapsed() > PATIENCE);
        if let Some(stream) = self.stream.take_if(|stream| is_stale || stream.thread.is_finished())
        {
            self.tried.retain(|host| *host != stream.host);
            self.tried.push(stream.host);
            self.behind_since = None;
        }
    }
}
