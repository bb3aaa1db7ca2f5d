//! The stream of durable final blocks. A reader has a cursor per shard and no queue: what it is
//! too slow to get as it happens, it gets from the store.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use spchain_proto::{Final, Height, ShardId, wire};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::time::{Instant, sleep, timeout_at};
use utoipa::IntoParams;

use super::error::{ErrorBody, ErrorCode, Result};
use super::extract::Query;
use super::reads::pruned;
use super::shares::{Caller, Share};
use super::state::held;
use super::{Api, BlockEvent, POSTCARD, StreamEvent, limits};
use crate::live::Unavailable;
use crate::store::StoreReader;

const JSON_LINES: &str = "application/x-ndjson";

/// By shard: the next height to send.
type Cursors = BTreeMap<ShardId, Height>;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct StreamQuery {
    /// SHARD:HEIGHT, or SHARD for its next block; several with commas.
    #[param(pattern = "^[0-9]+(:[0-9]+)?(,[0-9]+(:[0-9]+)?)*$", example = "0:1,1")]
    from: String,
}

/// Durable final blocks, replayed and then live
#[utoipa::path(
    get, path = "/v1/stream", operation_id = "stream",
    params(StreamQuery),
    responses(
        (
            status = 200,
            description = "One event a line, without end; with `Accept: application/x-postcard`, \
                           each behind its length.",
            content((StreamEvent = "application/x-ndjson"), ("application/x-postcard")),
        ),
        (status = 404), (status = 410), (status = 421), (status = 429), (status = 503),
    ),
)]
pub(super) async fn blocks(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(query): Query<StreamQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let wanted = parse_starts(&query.from)?;
    wanted.keys().try_for_each(|shard| api.known_shard(*shard).map(drop))?;
    let mut share = api.streams.none(caller);
    if !share.grow_to(1) {
        let (all, each) = (api.streams.total, api.streams.total / 2);
        let cause = format!("the host serves {all} streams at most, and {each} to one client");
        return Err(ErrorCode::Busy.because(cause));
    }
    // Before the first look at the store, so that no block falls between the two.
    let finals = api.host.finals();
    require_held(&api, wanted.keys().copied().collect()).await?;
    let next = api.read(move |store| starts(store, wanted)).await??;
    let look_at = Instant::now() + limits::IDLE_TIME;
    let follower = Follower {
        api,
        finals,
        next,
        behind: true,
        last: None,
        sent: false,
        look_at,
        _share: share,
    };

    let postcard = headers.get(header::ACCEPT).is_some_and(|accept| accept == POSTCARD);
    let end = Box::pin(end(follower.api.clone(), follower.next.keys().copied().collect()));
    let events = futures_util::stream::unfold(Some((follower, end)), move |state| async move {
        let (mut follower, mut end) = state?;
        let event = tokio::select! {
            event = follower.next() => event,
            cause = &mut end => Err(cause),
        };
        let state = event.is_ok().then_some((follower, end));
        let event = event.unwrap_or_else(|cause| StreamEvent::End { reason: cause.message });
        Some((Ok::<_, Infallible>(encode(&event, postcard)), state))
    });
    let format = if postcard { POSTCARD } else { JSON_LINES };
    Ok(([(header::CONTENT_TYPE, format)], Body::from_stream(events)).into_response())
}

/// `0:1,3`: shard 0 from height 1, and shard 3 from its next block.
pub(super) fn parse_starts(text: &str) -> Result<BTreeMap<ShardId, Option<Height>>> {
    let mut starts = BTreeMap::new();
    for entry in text.split(',') {
        let malformed = |why| ErrorCode::Malformed.because(format!("in `from`, {entry:?} {why}"));
        let unreadable = |_| malformed("is neither SHARD nor SHARD:HEIGHT");
        let (shard, height) =
            entry.split_once(':').map_or((entry, None), |(one, two)| (one, Some(two)));
        let height = height.map(str::parse).transpose().map_err(unreadable)?;
        if starts.insert(ShardId(shard.parse().map_err(unreadable)?), height.map(Height)).is_some()
        {
            return Err(malformed("names a shard for the second time"));
        }
    }
    Ok(starts)
}

fn starts(store: &StoreReader, wanted: BTreeMap<ShardId, Option<Height>>) -> Result<Cursors> {
    let start = |(shard, height): (ShardId, Option<Height>)| {
        let kept = store.heights(shard).unwrap_or(Height(1)..=Height(0));
        match height.unwrap_or(kept.end().next()).max(Height(1)) {
            height if height < *kept.start() => Err(pruned(shard, height)),
            height => Ok((shard, height)),
        }
    };
    wanted.into_iter().map(start).collect()
}

async fn require_held(api: &Api, shards: Vec<ShardId>) -> Result<()> {
    let own = api.host.id();
    api.ask(move |host| shards.iter().try_for_each(|shard| held(host, own, *shard).map(drop)))
        .await?
}

/// Waits until the host stops or leaves one of the shards. It runs beside the follower, so that no
/// block waits for the actor thread's answer.
async fn end(api: Api, shards: Vec<ShardId>) -> ErrorBody {
    let departure = async {
        loop {
            sleep(limits::IDLE_TIME).await;
            match require_held(&api, shards.clone()).await {
                Err(cause) if cause.code == ErrorCode::NotHeld => return cause,
                _ => {}
            }
        }
    };
    tokio::select! {
        cause = departure => cause,
        () = api.host.stopped() => Unavailable::Stopped.into(),
    }
}

fn encode(event: &StreamEvent, postcard: bool) -> Vec<u8> {
    if postcard {
        let bytes = wire::encode(event);
        return [&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat();
    }
    let mut line = serde_json::to_vec(event).expect("an event holds only strings and numbers");
    line.push(b'\n');
    line
}

struct Follower {
    api: Api,
    finals: broadcast::Receiver<Arc<Final>>,
    next: Cursors,
    /// The store may hold blocks that `finals` will not bring.
    behind: bool,
    /// The shard that was replayed last. Shards take turns.
    last: Option<ShardId>,
    /// Whether a block went out since the last look at the store.
    sent: bool,
    look_at: Instant,
    _share: Share,
}

impl Follower {
    async fn next(&mut self) -> Result<StreamEvent> {
        loop {
            let block = match self.behind {
                true => self.replay().await?,
                false if Instant::now() < self.look_at => self.live().await?,
                false => {
                    (self.behind, self.look_at) = (true, Instant::now() + limits::IDLE_TIME);
                    if !std::mem::take(&mut self.sent) {
                        return Ok(StreamEvent::Idle);
                    }
                    None
                }
            };
            if let Some(block) = block {
                self.next.insert(block.shard, block.height.next());
                self.sent = true;
                return Ok(StreamEvent::Block(block));
            }
        }
    }

    async fn replay(&mut self) -> Result<Option<BlockEvent>> {
        let mut cursors: Vec<_> = self.next.clone().into_iter().collect();
        let turn = cursors.partition_point(|(shard, _)| Some(*shard) <= self.last);
        cursors.rotate_left(turn);
        let block = self.api.read(move |store| first_stored(store, &cursors)).await??;
        self.last = block.as_ref().map(|block| block.shard);
        self.behind = block.is_some();
        Ok(block)
    }

    async fn live(&mut self) -> Result<Option<BlockEvent>> {
        let done = match timeout_at(self.look_at, self.finals.recv()).await {
            Ok(Ok(done)) => done,
            Ok(Err(RecvError::Closed)) => return Err(Unavailable::Stopped.into()),
            Ok(Err(RecvError::Lagged(_))) => {
                self.behind = true;
                return Ok(None);
            }
            Err(_) => return Ok(None),
        };
        let header = &done.head.header;
        let order = self.next.get(&header.shard).map(|next| header.height.cmp(next));
        self.behind = order == Some(Ordering::Greater);
        let is_next = order == Some(Ordering::Equal);
        Ok(is_next.then(|| BlockEvent::of(&done.block, &done.head.certificate)))
    }
}

fn first_stored(store: &StoreReader, cursors: &[(ShardId, Height)]) -> Result<Option<BlockEvent>> {
    for &(shard, height) in cursors {
        if store.heights(shard).is_none_or(|kept| height > *kept.end()) {
            continue;
        }
        let found = store.final_block(shard, height).ok_or_else(|| pruned(shard, height))?;
        return Ok(Some(BlockEvent::of(&found.block, &found.certificate)));
    }
    Ok(None)
}
