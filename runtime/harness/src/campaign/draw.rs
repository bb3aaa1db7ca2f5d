//! Draws one run's sizes, settings, adversary and faults from its seed.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use spchain_proto::internal::CLOCK_RATES;
use spchain_proto::{NodeId, Params, Scheme};
use spchain_runtime_core::fault::Device;
use spchain_runtime_core::sim::{Costs, Links, Shape, stream};
use spchain_runtime_core::testnet;
use spchain_runtime_core::units::{Bandwidth, HumanDuration, Latency};

use super::{Campaign, Search};
use crate::byzantine::{Behaviour, Custom, Leading};
use crate::load::Rate;
use crate::scenario::{Action, ActorName, Fault, Target};
use crate::simulation::{Settings, Simulation};

/// Skipped rounds lengthen deadlines up to 18 times, and a Byzantine leader can skip several in a row.
const DRAIN_SLOTS: u32 = 1500;
/// Longer than a node is down after its second escalation.
const ESCALATION_GAP: Duration = Duration::from_millis(1500);
const REAL_SIGNATURES_EVERY: u64 = 50;
/// One seed in so many is a siege, and waits about so many slots for its height.
const SIEGE_EVERY: u64 = 5;
const SIEGE_SLOTS: [u32; 3] = [20, 50, 150];
const CODED_BLOCK_TRANSFERS: u32 = 1024;

/// Transfers a second for each shard. At the top, they and their blocks take most of a slow link.
const FULL_RATES: RangeInclusive<u32> = 120..=280;
/// The percentage of that which a shard carries while Byzantine members waste its slots or drop its
/// transfers. Past it, the clients alone overfill a link with what they send again.
const CARRIED_UNDER_ATTACK: u32 = 50;

pub(super) struct Plan {
    pub settings: Settings,
    pub shape: Shape,
    /// Within how many points of its steps, and how soon, an injected panic strikes.
    pub failpoint: (u32, Duration),
    /// About the time from one block to the next.
    pub slot: Duration,
    pub byzantine: Vec<NodeId>,
    /// Theirs, unless nobody scripts them.
    pub behaviour: Option<Behaviour>,
    /// In place of `behaviour`.
    pub custom: Option<Custom>,
    pub leading: Option<Leading>,
    pub faults: Vec<Fault>,
    /// The clocks and processors that run at another rate throughout.
    pub speeds: Vec<(NodeId, (Device, f64))>,
    pub storm: Option<Storm>,
    pub plots: Vec<Plot>,
    /// Whether Δ covers the links and the storm, so that only a fault may make a message late.
    pub is_timely: bool,
    /// For an adversary that besieges one height: how many rounds in a row it must lead there.
    pub siege: Option<u32>,
}

/// Delays that come on top of the links' own, while the load lasts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Storm {
    /// The share of copies that are hit, each by itself.
    pub copies: f64,
    /// The share of pairs of nodes that are hit in one direction for a whole spell.
    pub pairs: f64,
    pub spell: Duration,
    pub longest: Duration,
    /// The share of the hits that are losses.
    pub losses: f64,
}

/// A fault that waits for its moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Plot {
    /// Strikes when a new member table is known, `at` being the least time.
    AtReshuffle(Fault),
    KillMover,
    RetiredBatch,
}

impl Plan {
    /// All but its adversary, its storm and its plots.
    pub fn install(&self, simulation: &mut Simulation) {
        simulation.world.failpoint = Some(self.failpoint);
        simulation.demands_timeliness = self.is_timely;
        self.speeds.iter().for_each(|(node, speed)| simulation.equip(*node, *speed));
        self.faults.iter().for_each(|fault| simulation.inject(*fault));
    }

    pub fn describe(&self) -> Vec<String> {
        let Settings { nodes, shards, links, rate, duration, joins, leaves, .. } = &self.settings;
        let Links { latency, bandwidth } = links;
        let duration = HumanDuration(*duration);
        let mut lines = vec![
            format!(
                "{nodes} nodes in {shards} shards, {latency}, {bandwidth}, {rate} a second for {duration}"
            ),
            format!("{:?}", self.settings.params),
            format!("{:?}", self.settings.costs),
            format!("joins at {joins:?}, leaves at {leaves:?}"),
        ];
        if self.shape == Shape::SharedHosts {
            lines.push(format!("on {} shared hosts", self.settings.processes));
        }
        if !self.byzantine.is_empty() {
            let scripted =
                self.custom.as_ref().map(Custom::name).or(self.leading.map(Leading::name));
            let name = scripted.or(self.behaviour.map(Behaviour::name)).unwrap_or("unscripted");
            lines.push(format!("{name}: {:?}", self.byzantine));
        }
        lines.extend(
            self.faults.iter().map(|fault| format!("at {}: {fault}", HumanDuration(fault.at))),
        );
        lines.extend(
            self.siege
                .map(|depth| format!("a siege of the first height with {depth} rounds of theirs")),
        );
        lines.extend((!self.speeds.is_empty()).then(|| format!("{:?}", self.speeds)));
        lines.extend(self.storm.iter().map(|storm| format!("{storm:?}")));
        lines.extend(self.plots.iter().map(|plot| format!("{plot:?}")));
        lines
    }
}

struct Draw(ChaCha8Rng);

impl Draw {
    fn number(&mut self, range: RangeInclusive<u32>) -> u32 {
        self.0.gen_range(range)
    }

    fn percent(&mut self, percent: u32) -> bool {
        self.0.gen_ratio(percent, 100)
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.number(0..=choices.len() as u32 - 1) as usize]
    }

    /// Whole milliseconds, at least one.
    fn time(&mut self, longest: Duration) -> Duration {
        Duration::from_millis(self.number(1..=(longest.as_millis() as u32).max(1)).into())
    }
}

/// Unless one is asked for, odd seeds share hosts.
fn shape(asked: Option<Shape>, seed: u64) -> Shape {
    asked.unwrap_or(if seed % 2 == 1 { Shape::SharedHosts } else { Shape::HostPerNode })
}

pub(super) fn plan(search: &Search, seed: u64) -> Plan {
    let draw = &mut Draw(stream(seed, 16 + search.campaign as u64));
    let mut plan = draw_plan(draw, (search.campaign, shape(search.shape, seed)), seed);
    plan.custom = search.custom.clone();
    if plan.behaviour.is_some() && plan.shape == Shape::HostPerNode && seed % 10 == 4 {
        plan.leading = Some(draw.one_of(&Leading::ALL));
    }
    plan.settings.params.rotate_leaders |= plan.custom.is_some() || plan.leading.is_some();
    panics(draw, search.campaign, &mut plan);
    plan
}

/// For the adversary that nobody scripts. It has the whole minority, and the weather.
pub(super) fn open_plan(seed: u64, asked: Option<Shape>) -> Plan {
    let (draw, real) = (&mut Draw(stream(seed, 24)), seed.is_multiple_of(REAL_SIGNATURES_EVERY));
    let is_siege = seed % SIEGE_EVERY == 2;
    let mut plan = loop {
        let plan = draw_plan(draw, (Campaign::Byzantine, shape(asked, seed)), seed);
        let Settings { nodes, params, accounts, .. } = &plan.settings;
        // Real signatures are slow, and show what stand-ins cannot only with two keys and a handover.
        let fits = !real
            || (*nodes <= 10
                && *accounts <= 16
                && plan.byzantine.len() > 1
                && params.epoch_blocks > 0);
        let is_small = plan.settings.shards == 1 && params.epoch_blocks == 0 && nodes % 2 == 1;
        let fits = fits && (is_small || !is_siege);
        let affordable = (params.block_transfers != CODED_BLOCK_TRANSFERS && *accounts <= 400)
            || draw.percent(10);
        if fits && affordable && plan.faults.is_empty() && !plan.byzantine.is_empty() {
            break plan;
        }
    };
    (plan.behaviour, plan.storm, plan.plots) = (None, None, Vec::new());
    let settings = &mut plan.settings;
    settings.params.rotate_leaders = true;
    if settings.params.block_transfers != CODED_BLOCK_TRANSFERS {
        settings.transfer_bytes = 0;
    }
    settings.duration /= 2;
    if is_siege {
        let depth = draw.one_of(&[1, 2, 3, 3]);
        (plan.siege, settings.duration) =
            (Some(depth), plan.slot * SIEGE_SLOTS[depth as usize - 1]);
        settings.rate = Rate::PerSecond(1000_u64.div_ceil(plan.slot.as_millis() as u64));
        return plan;
    }
    if real {
        settings.scheme = Scheme::Real;
        settings.drain_limit /= 4;
    }
    // A member is late while it is down for longer than Δ. So either one is, and signs nothing
    // meanwhile, or any of them restarts within Δ.
    let honest = (0..settings.nodes).filter(|node| !plan.byzantine.contains(&NodeId(*node)));
    let (mut honest, delta) = (Vec::from_iter(honest), settings.links.latency.max);
    let longest = if draw.percent(50) { delta / 2 } else { plan.slot * 6 };
    if longest > delta {
        honest = vec![draw.one_of(&honest)];
    }
    for _ in 0..draw.one_of(&[0, 0, 2, 4, 8]) {
        let panic = Action::Panic { actor: draw.one_of(ActorName::ALL) };
        let action = draw.one_of(&[Action::Kill, Action::Kill, panic]);
        let lasts = (action == Action::Kill).then(|| draw.time(longest));
        let (at, target) = (draw.time(settings.duration), Target::Node(draw.one_of(&honest)));
        plan.faults.push(Fault { at, action, target, lasts });
    }
    plan
}

fn draw_plan(draw: &mut Draw, (campaign, shape): (Campaign, Shape), seed: u64) -> Plan {
    // Bodies are coded only where compact blocks are large, so those runs are few, busy and short.
    let (coded, epochs) = (draw.percent(3), draw.percent(65));
    let is_full = !coded && draw.percent(2);
    let moves = epochs && draw.percent(if campaign == Campaign::Byzantine { 60 } else { 90 });
    let (shards, members) = match campaign {
        _ if coded => (2, draw.number(12..=15)),
        _ if is_full => (2, draw.number(5..=7)),
        Campaign::Byzantine if moves => {
            (draw.one_of(&[1, 2, 2, 2, 3]), draw.one_of(&[5, 7, 7, 8, 9]))
        }
        Campaign::Byzantine => {
            (draw.one_of(&[1, 1, 1, 2, 2, 2, 3, 4]), draw.one_of(&[3, 3, 4, 5, 5, 5, 7]))
        }
        Campaign::Timing => {
            (draw.one_of(&[1, 1, 2, 2, 2, 3, 3, 4, 5]), draw.one_of(&[1, 2, 3, 3, 4, 4, 4, 5, 6]))
        }
    };
    let mut settings = Settings::new(shards * members + draw.number(0..=shards - 1), shards, seed);
    let hosts = if shape == Shape::SharedHosts { 1..=5 } else { 2..=3 };
    settings.processes = draw.number(hosts).min(settings.nodes);
    let slot =
        if is_full { slow_links(&mut settings) } else { timing(draw, campaign, &mut settings) };
    ledger(draw, (epochs, moves), &mut settings.params);
    let slots = if coded {
        6
    } else if epochs {
        draw.number(16..=32)
    } else {
        draw.number(6..=16)
    };
    settings.duration = slot * slots;
    settings.drain_limit = slot * DRAIN_SLOTS;
    let mut each_slot = draw.one_of(&[1, 1, 2, 4]);
    if coded {
        (settings.params.block_transfers, settings.params.pool_transfers) =
            (CODED_BLOCK_TRANSFERS, 8192);
        (settings.links.bandwidth.bits_per_second, each_slot) = (10_000_000_000, 700);
    }
    settings.rate = match draw.percent(10) && settings.params.block_transfers < 8 {
        true => Rate::Max,
        false => Rate::PerSecond(
            (u64::from(each_slot * shards) * 1000).div_ceil(slot.as_millis() as u64),
        ),
    };
    settings.accounts = shards * if coded { 256 } else { draw.one_of(&[2, 4, 8]) };
    if is_full {
        (settings.params.block_transfers, settings.params.pool_transfers) = (4096, 32_768);
        let carried = if campaign == Campaign::Byzantine { CARRIED_UNDER_ATTACK } else { 100 };
        settings.rate =
            Rate::PerSecond(u64::from(shards * draw.number(FULL_RATES) * carried / 100));
    }
    // A snapshot then has many pages, and may have several parts of them.
    if is_full || draw.percent(4) {
        settings.accounts = shards * draw.one_of(&[200, 200, 1000, 5000]);
    }
    if moves {
        membership(draw, &mut settings);
    }

    let plots =
        Vec::from_iter((epochs && shards > 1 && draw.percent(50)).then_some(Plot::RetiredBatch));
    let (byzantine, behaviour, custom, leading, faults, storm) = Default::default();
    let is_timely = campaign == Campaign::Byzantine || is_full;
    let speeds = speeds(&mut Draw(stream(seed, 25)), settings.nodes, is_timely);
    let failpoint = (draw.one_of(&[4, 12, 40]), slot * 3);
    let mut plan = Plan {
        settings,
        shape,
        failpoint,
        slot,
        byzantine,
        behaviour,
        custom,
        leading,
        faults,
        speeds,
        storm,
        plots,
        is_timely,
        siege: None,
    };
    match campaign {
        Campaign::Byzantine => adversary(draw, &mut plan),
        // Nothing but its moves burdens a full link.
        Campaign::Timing if is_full => {}
        Campaign::Timing => misfortune(draw, &mut plan),
    }
    plan
}

/// In half of the runs, each clock is at one end of the bound. Where nothing need be timely, some runs
/// have clocks far beyond it, and slow processors.
fn speeds(draw: &mut Draw, nodes: u32, is_timely: bool) -> Vec<(NodeId, (Device, f64))> {
    let borne = [CLOCK_RATES.start(), CLOCK_RATES.end()].map(|rate| (Device::Clock, *rate));
    let wild = [0.5, 0.9, 1.0, 1.1, 2.0].map(|rate| (Device::Clock, rate));
    let choices = match draw.number(0..=3) {
        0 | 1 => return Vec::new(),
        2 if !is_timely => [&wild[..], &[(Device::Processor, 0.2)]].concat(),
        _ => borne.to_vec(),
    };
    (0..nodes).map(|node| (NodeId(node), draw.one_of(&choices))).collect()
}

/// Links that the load can fill, with the default costs and waits. Returns the length of a slot.
fn slow_links(settings: &mut Settings) -> Duration {
    settings.links.bandwidth.bits_per_second = 2_000_000;
    settings.params = settings.links.params(settings.nodes, settings.shards);
    Duration::from_millis(settings.params.delta_ms().into()) + settings.links.latency.max * 4
}

/// Draws the links, the costs and the waits. Returns the length of a slot.
fn timing(draw: &mut Draw, campaign: Campaign, settings: &mut Settings) -> Duration {
    // Clients' and pools' time-outs do not shrink with the slot, so fast links make for long runs.
    let longest_ms = if draw.percent(5) { 4..=40 } else { 100..=300 };
    let max = Duration::from_millis(draw.number(longest_ms).into());
    let latency =
        Latency { min: draw.one_of(&[Duration::ZERO, Duration::ZERO, max / 2, max]), max };
    let slow = campaign == Campaign::Timing && draw.percent(25);
    let megabits = if slow { draw.one_of(&[2, 20]) } else { 1000 };
    settings.links =
        Links { latency, bandwidth: Bandwidth { bits_per_second: megabits * 1_000_000 } };
    let mut delta_ms = settings.links.params(settings.nodes, settings.shards).delta_ms();
    if !slow {
        settings.costs =
            Costs { sync_ns: max.as_nanos() as u64 / 8 * draw.one_of(&[0, 1, 2]), ..Costs::FREE };
        // As tight as the links allow: a delay is rounded up to a tick, and so is a busy link's.
        delta_ms = max.as_millis() as u32 + 2;
    }
    let fitting = Duration::from_millis(delta_ms.into());
    if campaign == Campaign::Timing && draw.percent(15) {
        delta_ms /= 2;
    }
    let sync = Duration::from_nanos(settings.costs.sync_ns);
    let params = &mut settings.params;
    params.delta_digest_ms = delta_ms + draw.one_of(&[0, 0, 0, delta_ms]);
    params.delta_vote_ms = delta_ms + draw.one_of(&[0, 0, 0, delta_ms]);
    params.delta_body_ms = params.delta_ms() * draw.number(2..=5);
    params.pack_ms = 4 * sync.as_millis() as u32 + draw.number(1..=delta_ms);
    params.settle_ms = draw.one_of(&[0, delta_ms]);
    params.block_interval_ms = draw.one_of(&[0, 0, 0, 4 * delta_ms]);
    params.concurrent_voting = draw.percent(90);
    params.rotate_leaders = draw.percent(95);
    params.fixed_waits = draw.percent(5);
    let timing = params.timing(params.delta_ms());
    let hop = if slow { fitting / 2 } else { (latency.min + max) / 2 };
    (timing.before_vote + hop * 3 + sync * 4).max(timing.interval)
}

fn ledger(draw: &mut Draw, (epochs, moves): (bool, bool), params: &mut Params) {
    params.block_transfers = draw.one_of(&[1, 3, 16, 4096, 4096]);
    params.pool_transfers = draw.one_of(&[4, 16, 4096, 4096]);
    params.bucket_size = draw.one_of(&[1, 20]);
    params.checkpoint_blocks = draw.one_of(&[1, 2, 5, 256]);
    let seed_blocks = epochs.then(|| u64::from(draw.number(1..=5)));
    params.handover_blocks = draw.number(1..=3).into();
    params.epoch_blocks = seed_blocks.map_or(0, |blocks| blocks + params.epoch_tail());
    params.rejoin_permille = if moves { draw.one_of(&[50, 50, 400]) } else { 0 };
    params.work_bits = 2;
}

fn membership(draw: &mut Draw, settings: &mut Settings) {
    let early = settings.duration / 3;
    if draw.percent(25) {
        settings.joins = (0..draw.one_of(&[1, 1, 2])).map(|_| draw.time(early)).collect();
    }
    if draw.percent(20) && settings.nodes > settings.shards {
        settings.leaves.push((draw.time(early), NodeId(draw.number(0..=settings.nodes - 1))));
    }
}

/// How many members may be Byzantine or faulty in a shard, wherever the reshuffles put them.
fn budget(settings: &Settings) -> u32 {
    let smallest = (settings.nodes - settings.leaves.len() as u32) / settings.shards;
    (smallest - 1) / 2
}

fn adversary(draw: &mut Draw, plan: &mut Plan) {
    let settings = &mut plan.settings;
    let dealt = testnet::deal(settings.nodes, settings.shards, 1).into_iter();
    let mut groups: Vec<Vec<_>> =
        dealt.map(|shard| shard.iter().map(|member| member.0).collect()).collect();
    let mixing = settings.params.rejoin_permille > 0;
    if mixing {
        // They could all come together in one shard, so the budget is for the whole cluster.
        let first = draw.number(0..=settings.shards - 1) as usize;
        groups = vec![if draw.percent(50) { groups.swap_remove(first) } else { groups.concat() }];
    }
    let (mut byzantine, mut unlucky) = (Vec::new(), Vec::new());
    for mut group in groups {
        let most = if mixing { budget(settings) as usize } else { (group.len() - 1) / 2 };
        group.shuffle(&mut draw.0);
        group.truncate(most);
        if most > 1 && draw.percent(30) {
            unlucky.extend(group.pop());
        }
        byzantine.extend(group);
    }
    let favoured =
        [Behaviour::Mixed, Behaviour::Twins, Behaviour::LateCertificate, Behaviour::Equivocate];
    let choices = if draw.percent(40) { &favoured[..] } else { Behaviour::ALL };
    let is_shared = plan.shape == Shape::SharedHosts;
    let behaviour = match draw.one_of(choices) {
        behaviour if is_shared && behaviour.needs_simulator() => Behaviour::Mixed,
        behaviour => behaviour,
    };
    // A Byzantine leader that stays while its blocks become final can leave transfers out for ever:
    // that is what rotation is for.
    plan.settings.params.rotate_leaders |=
        !matches!(behaviour, Behaviour::Silent | Behaviour::TargetLeader);
    (plan.behaviour, plan.byzantine) = (Some(behaviour), byzantine);
    for node in unlucky {
        for _ in 0..draw.number(1..=3) {
            let mut fault = fault(draw, plan, Target::Node(node.0), !is_shared);
            // A disk is that of all the host's nodes, and they would not fit into the minority.
            if is_shared && matches!(fault.action, Action::DiskFull | Action::DiskFail) {
                fault.action = Action::Pause;
            }
            plan.faults.push(fault);
        }
    }
    if draw.percent(50) {
        let (longest, spell) = (plan.settings.links.latency.max, plan.slot);
        plan.storm = Some(Storm { copies: 0.5, pairs: 0.3, spell, longest, losses: 0.0 });
    }
}

fn misfortune(draw: &mut Draw, plan: &mut Plan) {
    let Settings { nodes, shards, processes, duration, .. } = plan.settings;
    // A store that is lost is a fault of another order than lateness: the rest must be a majority.
    let smallest = (nodes - plan.settings.leaves.len() as u32) / shards;
    let (damageable, lost) = match plan.shape {
        Shape::HostPerNode => (Target::Node(draw.number(0..=nodes - 1)), 1),
        _ => {
            let mixing = plan.settings.params.rejoin_permille > 0;
            let together = if mixing { nodes } else { nodes.div_ceil(shards) };
            (Target::Host(draw.number(0..=processes - 1)), together.div_ceil(processes))
        }
    };
    for _ in 0..draw.one_of(&[0, 1, 2, 3, 5, 8]) {
        let target = match draw.number(0..=9) {
            0 | 1 => damageable,
            2 | 3 => Target::Node(draw.number(0..=nodes - 1)),
            4 | 5 => Target::Leader(draw.number(0..=shards - 1)),
            6 | 7 => Target::Host(draw.number(0..=processes - 1)),
            8 => Target::Shard(draw.number(0..=shards - 1)),
            _ => Target::All,
        };
        let fault = fault(draw, plan, target, target == damageable && smallest > 2 * lost);
        plan.faults.push(fault);
    }
    if draw.percent(55) {
        plan.storm = Some(Storm {
            copies: draw.one_of(&[0.0, 0.02, 0.1, 0.4]),
            pairs: draw.one_of(&[0.0, 0.1, 0.3, 0.5]),
            spell: plan.slot * draw.number(1..=6),
            longest: plan.slot * draw.one_of(&[1, 2, 4, 10]),
            losses: draw.one_of(&[0.0, 0.2, 1.0]),
        });
    }
    if plan.settings.params.epoch_blocks == 0 || shards == 1 {
        return;
    }
    let (other, lasts) =
        (Target::Shard(draw.number(1..=shards - 1)), Some(plan.slot * draw.number(10..=20)));
    let at = draw.time(duration / 4);
    match draw.number(0..=5) {
        0 => {
            let action = Action::Delay { by: plan.slot };
            plan.plots.push(Plot::AtReshuffle(Fault { at, action, target: other, lasts }));
        }
        1 => plan.plots.push(Plot::AtReshuffle(Fault {
            at,
            action: Action::Kill,
            target: other,
            lasts,
        })),
        2 => {
            let action = draw.one_of(&[Action::Kill, Action::Pause, Action::Isolate]);
            plan.faults.push(Fault { at: at * 2, action, target: Target::Shard(0), lasts });
        }
        _ => {}
    }
    plan.plots.extend(draw.percent(35).then_some(Plot::KillMover));
}

/// Single panics, and runs of them that a supervisor escalates to the node or to the host.
fn panics(draw: &mut Draw, campaign: Campaign, plan: &mut Plan) {
    let Settings { nodes, shards, duration, .. } = plan.settings;
    for _ in 0..draw.one_of(&[0, 1, 2, 4]) {
        let node = Target::Node(draw.number(0..=nodes - 1));
        let (target, (at_once, times)) = match campaign {
            Campaign::Timing => {
                let shard = Target::Shard(draw.number(0..=shards - 1));
                let runs = [(1, 1), (1, 1), (1, 1), (1, 2), (4, 1), (4, 3)];
                (draw.one_of(&[node, node, shard, Target::All]), draw.one_of(&runs))
            }
            // No honest node becomes late by it, and yet it tears what they share with this one.
            Campaign::Byzantine if plan.byzantine.is_empty() => return,
            Campaign::Byzantine => (Target::Node(draw.one_of(&plan.byzantine).0), (1, 1)),
        };
        let actor =
            if draw.percent(50) { ActorName::ShardMember } else { draw.one_of(ActorName::ALL) };
        let first = draw.time(duration);
        for at in (0..times).map(|time| first + ESCALATION_GAP * time) {
            let fault = Fault { at, action: Action::Panic { actor }, target, lasts: None };
            plan.faults.extend(std::iter::repeat_n(fault, at_once));
        }
    }
}

fn fault(draw: &mut Draw, plan: &Plan, target: Target, may_damage: bool) -> Fault {
    let action = match draw.number(0..=if may_damage { 13 } else { 11 }) {
        0..=3 => Action::Kill,
        4 => Action::Pause,
        5 => Action::Isolate,
        6 => Action::Partition { from: None },
        7 | 8 => Action::Panic { actor: draw.one_of(ActorName::ALL) },
        9 => Action::Loss { share: draw.one_of(&[0.1, 0.5, 0.9]) },
        10 => Action::Delay { by: draw.time(plan.slot * 4) },
        11 => draw.one_of(&[Action::DiskFull, Action::DiskFail]),
        _ => Action::Damage,
    };
    // Short ones bring a node back within the round that it left.
    let longest = draw.one_of(&[plan.slot / 4, plan.slot * 2, plan.slot * 10]);
    let lasts = (!matches!(action, Action::Panic { .. })).then(|| draw.time(longest));
    Fault { at: draw.time(plan.settings.duration), action, target, lasts }
}
