//! Threads that sign the workload's orders and hand them to hosts that hold their shards.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use spchain_proto::{HostId, ShardId, Transfer};
use spchain_runtime::api::{Answer, MAX_TRANSFERS};
use spchain_runtime::load::Order;
use spchain_runtime::locking::lock;

use super::roster::Holder;
use super::{News, Roster};
use crate::client::ClientError;

/// A call waits for the host's actors, so there are more threads than cores.
const MOST_THREADS: usize = 32;

pub(super) struct Submitter {
    orders: Sender<Order>,
    threads: usize,
    shared: Arc<Shared>,
}

struct Shared {
    roster: Arc<Roster>,
    news: SyncSender<News>,
    orders: Mutex<Receiver<Order>>,
    /// Orders that are queued or being sent.
    open: AtomicUsize,
    calls: Mutex<Calls>,
    /// Holds one for each thread that signs. More of them than cores would starve the hosts' actors.
    signing: (SyncSender<()>, Mutex<Receiver<()>>),
}

#[derive(Default)]
struct Calls {
    in_flight: BTreeMap<HostId, usize>,
    /// By shard, so that each shard's submissions go to all its hosts in turn.
    turns: BTreeMap<ShardId, usize>,
}

impl Submitter {
    pub(super) fn start(roster: Arc<Roster>, news: SyncSender<News>, shards: u32) -> Self {
        let (orders, queue) = mpsc::channel();
        let (open, calls) = Default::default();
        let (enter, leave) =
            mpsc::sync_channel(thread::available_parallelism().map_or(1, usize::from));
        let (orders_queue, signing) = (queue.into(), (enter, leave.into()));
        let shared = Arc::new(Shared { roster, news, orders: orders_queue, open, calls, signing });
        let threads = (2 * shards as usize).clamp(8, MOST_THREADS);
        for _ in 0..threads {
            let shared = shared.clone();
            thread::spawn(move || while shared.send_next().is_some() {});
        }
        Self { orders, threads, shared }
    }

    /// Asking for orders only while this holds is what bounds the queue.
    pub(super) fn has_room(&self) -> bool {
        self.shared.open.load(Ordering::Relaxed) < self.threads
    }

    pub(super) fn send(&self, order: Order) {
        self.shared.open.fetch_add(1, Ordering::Relaxed);
        self.orders.send(order).expect("this holds the receiver too");
    }
}

impl Shared {
    /// `None` once the driver is gone.
    fn send_next(&self) -> Option<()> {
        let order = lock(&self.orders).recv().ok()?;
        self.signing.0.send(()).ok()?;
        let submission = order.sign();
        lock(&self.signing.1).recv().ok()?;
        self.news
            .send(News::Sent { at: self.roster.now(), submission: submission.clone() })
            .ok()?;
        for part in submission.transfers.chunks(MAX_TRANSFERS) {
            let answers = self.call(submission.shard, part);
            let transfers = part.iter().map(Transfer::id).collect();
            self.news.send(News::Answered { at: self.roster.now(), transfers, answers }).ok()?;
        }
        self.open.fetch_sub(1, Ordering::Relaxed);
        Some(())
    }

    /// Tries a second host at once if the first has just died or left the shard.
    fn call(&self, shard: ShardId, transfers: &[Transfer]) -> Option<Vec<Answer>> {
        let mut failed = None;
        for _ in 0..2 {
            let host = self.choose(shard, failed)?;
            let outcome = host.client.submit(transfers);
            lock(&self.calls).in_flight.entry(host.id).and_modify(|calls| *calls -= 1);
            match outcome {
                Ok(answers) => return Some(answers),
                Err(ClientError::Unreachable { .. }) => self.roster.mark_down(host.id),
                Err(_) => {}
            }
            failed = Some(host.id);
        }
        None
    }

    /// Of the hosts whose members vote and keep up, one with the fewest calls open. So a host that
    /// hangs holds few threads.
    fn choose(&self, shard: ShardId, failed: Option<HostId>) -> Option<Holder> {
        let mut holders = self.roster.holders(shard);
        let highest = holders.first()?.height;
        holders.retain(|holder| Some(holder.id) != failed);
        holders.sort_by_key(|holder| holder.id);
        let calls = &mut *lock(&self.calls);
        let turn = calls.turns.entry(shard).or_insert(shard.index());
        *turn += 1;
        let first = turn.checked_rem(holders.len())?;
        holders.rotate_left(first);
        let chosen = holders.into_iter().min_by_key(|holder| {
            // Reports differ in age, by a few blocks where blocks are quick.
            let lags = holder.height.plus(8) < highest;
            (holder.voting == 0, lags, calls.in_flight.get(&holder.id).copied().unwrap_or(0))
        })?;
        *calls.in_flight.entry(chosen.id).or_default() += 1;
        Some(chosen)
    }
}
