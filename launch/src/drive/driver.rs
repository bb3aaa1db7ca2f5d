//! The loop of a run: offers load, starts the scenario's faults, and decides when it is over.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use spchain_proto::{Hash, Height, ShardId};
use spchain_runtime::api;
use spchain_runtime::load::{Answer, BlockReport, Workload};
use spchain_runtime::scenario::Injection;
use spchain_runtime::summary::{Faults, Outcome};

use super::follow::Follower;
use super::submit::Submitter;
use super::{Injector, News, Roster, concerns};
use crate::audit::Marker;
use crate::config::{Config, Length, Rate};
use crate::output::{self, say_at};

const TICK: Duration = Duration::from_millis(10);
const NEWS_QUEUE: usize = 1_024;
/// A batch of so many signatures is checked at nearly the best speed.
const GOOD_BATCH: u32 = 64;
/// The most transfers in one round of orders, for each shard.
const ROUND_TRANSFERS: usize = 1_024;
/// The ids of the latest completed transfers are kept for the audit: 32 MB.
const COMPLETED_KEPT: usize = 1 << 20;
/// How long an interrupted run waits for the next transfer, and any run for hosts that lag.
const BRIEFLY: Duration = Duration::from_secs(15);

/// A run as far as its hosts' API tells. The audit, the resources and the hosts' restarts are left
/// to fill in.
pub(crate) struct Ending {
    pub(crate) outcome: Outcome,
    /// The latest transfers that a host reported as complete.
    pub(crate) completed: Vec<Hash>,
    pub(crate) failed_faults: u64,
    /// What ended the run before its own end.
    pub(crate) cut_short: Option<String>,
}

struct Driver<'a> {
    config: &'a Config,
    roster: &'a Roster,
    injector: &'a Arc<Injector>,
    marker: &'a Marker,
    workload: &'a mut Workload,
    news: Receiver<News>,
    submitter: Submitter,
    follower: Follower,
    /// The scenario's faults that have not begun, the next one last.
    faults: Vec<Injection>,
    completed: VecDeque<Hash>,
    offered_at: Duration,
    interrupted_at: Option<Duration>,
    /// When all was done, and the heights then.
    done: Option<(Duration, Vec<Height>)>,
}

/// `interrupts` counts the user's wishes to stop: the first ends the load, the second the run.
/// So does `must_end`.
pub(crate) fn drive(
    (config, workload): (&Config, &mut Workload),
    injector: &Arc<Injector>,
    marker: &Marker,
    interrupts: impl Fn() -> u32,
    must_end: impl Fn() -> bool,
) -> Ending {
    let (roster, (sender, news)) = (&injector.roster, mpsc::sync_channel(NEWS_QUEUE));
    let mut faults = config.scenario.faults.clone();
    faults.sort_by_key(|fault| fault.at);
    faults.reverse();
    let mut driver = Driver {
        config,
        roster,
        injector,
        marker,
        workload,
        news,
        submitter: Submitter::start(roster.clone(), sender.clone(), config.shards),
        follower: Follower::new(roster.clone(), sender, config.shards),
        faults,
        completed: VecDeque::new(),
        offered_at: Duration::ZERO,
        interrupted_at: None,
        done: None,
    };
    roster.start_clock();
    let following = concerns::follow(roster);
    while !must_end() && interrupts() < 2 && !driver.is_over() {
        if interrupts() > 0 {
            driver.interrupt();
        }
        driver.step();
    }
    drop(following);
    driver.end(interrupts)
}

impl Driver<'_> {
    /// The time for one block when nothing goes wrong.
    fn slot(&self) -> Duration {
        let timing = self.config.params.timing(self.config.params.delta_ms());
        timing.interval.max(timing.delta * 2)
    }

    /// Long enough to gather a good batch for each shard, unless that adds much to the latency.
    fn offer_every(&self) -> Duration {
        let gathering = match self.config.rate {
            Rate::PerSecond(rate @ 1..) => {
                Duration::from_secs_f64(f64::from(GOOD_BATCH * self.config.shards) / rate as f64)
            }
            Rate::PerSecond(0) | Rate::Max => TICK,
        };
        gathering.min(self.slot() / 3).min(Duration::from_millis(500))
    }

    fn step(&mut self) {
        let Self { config, roster, injector, .. } = *self;
        if let Ok(first) = self.news.recv_timeout(TICK) {
            let news: Vec<_> = self.news.try_iter().take(NEWS_QUEUE).collect();
            [first].into_iter().chain(news).for_each(|news| self.take(news));
        }
        let now = roster.now();
        let begins =
            |fault: &mut Injection| fault.at <= now && injector.inject_later(*fault, config.chaos);
        while self.faults.pop_if(begins).is_some() {}
        if now >= self.offered_at + self.offer_every() {
            // Even without room, so that the workload sees its time run out.
            let has_room = self.submitter.has_room();
            let limit = if has_room { ROUND_TRANSFERS * config.shards as usize } else { 0 };
            self.workload.due(now, limit).into_iter().for_each(|order| self.submitter.send(order));
            if has_room {
                self.offered_at = now;
            }
        }
        self.follower.look(|shard| self.workload.next_height(shard));
        let phase = if self.workload.is_offering() { "" } else { "  draining" };
        output::show(|| format!("{}{phase}", roster.timeline.progress()));
    }

    fn take(&mut self, news: News) {
        match news {
            News::Sent { at, submission } => self.workload.sent(at, &submission),
            News::Answered { at, transfers, answers } => {
                let mut answers = answers.into_iter().flatten().map(|answer| match answer {
                    api::Answer::Accepted => Answer::Accepted,
                    api::Answer::NonceUsed => Answer::NonceUsed,
                    api::Answer::Busy => Answer::Busy,
                    api::Answer::Invalid(reason) => Answer::Invalid(reason),
                });
                for id in transfers {
                    self.workload.answered(at, id, answers.next().unwrap_or(Answer::Unreachable));
                }
            }
            News::Block { at, block } => {
                if self.workload.observe(at, &BlockReport::from(&block)) {
                    self.marker.see(&block);
                    let excess = (self.completed.len() + block.credited.len())
                        .saturating_sub(COMPLETED_KEPT)
                        .min(self.completed.len());
                    self.completed.drain(..excess);
                    self.completed.extend(block.credited);
                }
            }
        }
    }

    fn interrupt(&mut self) {
        let Self { roster, injector, .. } = *self;
        if self.interrupted_at.is_none() {
            let now = *self.interrupted_at.insert(roster.now());
            say_at(now, "interrupted: draining; interrupt again to stop at once");
            self.workload.stop(now);
            self.faults.clear();
            injector.close();
            injector.heal();
        }
    }

    fn briefly(&self) -> Duration {
        BRIEFLY.max(self.slot() * 8)
    }

    /// When the last fault began or ended. One that outlasts the drain, or an interrupt, counts as
    /// never healed, and the run does not wait for it.
    fn last_fault_at(&self) -> Option<Duration> {
        let tally = self.injector.tally();
        let quiet_from = tally.last_start?.max(self.workload.load_ended_at().unwrap_or_default());
        let horizon = self.interrupted_at.unwrap_or(quiet_from + self.config.drain);
        tally.last_start.max(tally.ends.range(..=horizon).next_back().copied())
    }

    fn is_over(&mut self) -> bool {
        let Self { config, roster, injector, .. } = *self;
        let Some(load_ended_at) = self.workload.load_ended_at() else { return false };
        if !self.faults.is_empty() || injector.tally().under_way > 0 {
            return false;
        }
        let (now, last_fault_at) = (roster.now(), self.last_fault_at().unwrap_or_default());
        let deadline = match self.interrupted_at {
            Some(at) => {
                (at.max(self.workload.last_progress_at()) + self.briefly()).min(at + config.drain)
            }
            None => load_ended_at.max(last_fault_at) + config.drain,
        };
        if !(self.workload.is_drained() && roster.timeline.all_final_since(last_fault_at)) {
            self.done = None;
            return now >= deadline;
        }
        // The audit is worth more if hosts that were down have caught up.
        let briefly = self.briefly();
        let (done_at, heights) = self.done.get_or_insert_with(|| (now, roster.timeline.heights()));
        let is_fault_lasting =
            self.interrupted_at.is_none() && injector.tally().ends.last() > Some(&now);
        is_fault_lasting || now >= deadline.min(*done_at + briefly) || roster.has_reached(heights)
    }

    fn end(self, interrupts: impl Fn() -> u32) -> Ending {
        let Self { config, roster, injector, .. } = self;
        injector.close();
        let (ended_at, last_fault_at) = (roster.now(), self.last_fault_at());
        self.workload.stop(ended_at);
        roster.refresh();
        let (counters, tally) = (roster.counters(), injector.tally());
        let faults = Faults {
            injected: tally.injected,
            byzantine_nodes: roster.byzantine().len() as u64,
            byzantine_acts: counters.byzantine_acts,
            actor_restarts: counters.actor_restarts,
            host_restarts: roster.attached_restarts(),
            honest_majority: roster.majorities().is_empty(),
        };
        let was_cut_short = self.interrupted_at.is_some() && !self.workload.is_drained();
        let (concerns, mut seen) = (roster.concerns(), config.observations());
        concerns::take_in(&mut seen, &concerns, concerns::struck(roster, ended_at));
        let conditions = |shard| concerns::conditions(roster, shard, &concerns, &seen.faults);
        seen.members = ShardId::all(config.shards).map(conditions).collect();
        seen.disk_error = roster.up().iter().find_map(|(.., report)| report.disk_error.clone());
        seen.majorities = roster.majorities();
        seen.drain = self.interrupted_at.is_none().then_some(config.drain);
        roster.timeline.observe(|all| *all = seen);
        let outcome = Outcome {
            ended_at,
            faults,
            last_fault_at,
            violation: concerns::violation(&concerns),
            problem: was_cut_short.then(|| "the run was interrupted before it drained".to_owned()),
            ..Outcome::default()
        };
        // The first signal is the own end of a run that has no other.
        let is_cut = interrupts() > u32::from(config.length == Length::Forever);
        let cut_short = is_cut.then(|| "a signal ended it".to_owned());
        Ending { outcome, completed: self.completed.into(), failed_faults: tally.failed, cut_short }
    }
}
