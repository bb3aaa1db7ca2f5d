//! Plays out a plan: installs its adversary and storm, and springs its plots when their moment comes.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;
use spchain_proto::{
    Batch, CertifiedHeader, Committee, CrossShardMessage, Kind, Message, ShardId, Statement, Tables,
};
use spchain_runtime_core::sim::{Passage, Route, stream};

use super::adversary::has_seen_retire;
use super::draw::{Plan, Plot, Storm};
use super::sightings::{Lookout, Sighting};
use crate::byzantine;
use crate::scenario::{Action, Fault, Target};
use crate::simulation::{Outcome, Simulation};

/// How often the plots look for their moment.
const GLANCE: Duration = Duration::from_millis(20);

pub(super) fn direct(simulation: &mut Simulation, plan: &Plan) -> (Outcome, BTreeSet<Sighting>) {
    let (settings, seed) = (plan.settings.clone(), plan.settings.seed);
    let lookout = Rc::new(RefCell::new(Lookout::default()));
    lookout.borrow_mut().tables.push(Tables::new(simulation.verifier()).latest().clone());
    let watcher = lookout.clone();
    simulation
        .watch(move |_, station, event| watcher.borrow_mut().watch(&settings, station, event));
    plan.install(simulation);
    if let Some(storm) = plan.storm {
        simulation.script(weather(storm, stream(seed, 32)));
    }
    // A behaviour that scripts the network itself takes the storm's place.
    let install = |one| match (&plan.custom, plan.leading) {
        (Some(custom), _) => byzantine::install_custom(simulation, &plan.byzantine, custom),
        (_, Some(leading)) => byzantine::install_leading(simulation, &plan.byzantine, leading),
        _ => byzantine::install_on(simulation, &plan.byzantine, one, seed),
    };
    let coalition = plan.behaviour.map(install);

    let (mut plots, mut random, mut tables) = (plan.plots.clone(), stream(seed, 33), 1);
    let busy = |simulation: &Simulation| simulation.is_offering() || !simulation.ongoing.is_empty();
    while busy(simulation) {
        simulation.run_until(simulation.now() + GLANCE);
        let (now, lookout) = (simulation.now(), &mut *lookout.borrow_mut());
        let reshuffling =
            std::mem::replace(&mut tables, lookout.tables.len()) < lookout.tables.len();
        plots.retain(|plot| match *plot {
            Plot::AtReshuffle(fault) if reshuffling && now >= fault.at => {
                simulation.inject(fault);
                false
            }
            Plot::KillMover if random.gen_ratio(1, 2) => {
                let Some(mover) = lookout.syncing.pop_first() else { return true };
                let lasts = Some(plan.slot * random.gen_range(1..=12) / 2);
                simulation.inject(Fault {
                    at: now,
                    action: Action::Kill,
                    target: Target::Node(mover.0),
                    lasts,
                });
                lookout.note(Sighting::MoverKilled, true);
                false
            }
            Plot::RetiredBatch => !send_retired_batch(simulation, lookout),
            _ => true,
        });
        let is_down = |shard: &ShardId| {
            simulation.committee(*shard).ids().iter().all(|node| simulation.host(*node).is_none())
        };
        lookout.down = ShardId::all(plan.settings.shards).filter(is_down).collect();
        if !simulation.is_offering() {
            simulation.world.network.script = None;
        }
    }
    simulation.count_acts(move || coalition.as_ref().map_or(0, |coalition| coalition.total_acts()));
    let outcome = simulation.finish();
    let mut lookout = lookout.take();
    lookout.conclude(&outcome);
    (outcome, lookout.seen)
}

/// A copy that is hit takes no time, the longest time, or any time between; or it is lost.
fn weather(storm: Storm, mut random: ChaCha8Rng) -> impl FnMut(&Passage) -> Route {
    let hit = move |random: &mut ChaCha8Rng, share: f64| {
        if !random.gen_bool(share) {
            return Route::Link;
        }
        match random.gen_range(0..4_u32) {
            _ if random.gen_bool(storm.losses) => Route::Lose,
            0 => Route::After(Duration::ZERO),
            1 => Route::After(storm.longest),
            _ => Route::After(storm.longest * random.gen_range(0..=1000_u32) / 1000),
        }
    };
    let (mut spell_ends, mut pairs) = (Duration::ZERO, FxHashMap::default());
    move |passage| {
        if passage.now >= spell_ends {
            spell_ends = passage.now + storm.spell;
            pairs.clear();
        }
        match *pairs
            .entry((passage.from, passage.to))
            .or_insert_with(|| hit(&mut random, storm.pairs))
        {
            Route::Link => hit(&mut random, storm.copies),
            route => route,
        }
    }
}

/// Looks for a committee that a destination has seen hand over, and has it sign one of its batches
/// again under the next numbers, for the members that have seen it. Returns whether it did.
fn send_retired_batch(simulation: &mut Simulation, lookout: &Lookout) -> bool {
    for ((epoch, source, destination), batch) in &lookout.batches {
        let Some(head) = lookout.heads.get(destination) else { continue };
        let link = head.ledger.state().metadata().links[source.index()];
        let closed = *epoch < link.open_epoch;
        let Some(table) = lookout.tables.get(epoch.0 as usize).filter(|_| closed) else { continue };
        let retired = &table.committees()[source.index()];
        let batches =
            (1..=3).map(|step| renumber(simulation, retired, batch, link.credited + step));
        let cross_shard = CrossShardMessage {
            destination: *destination,
            relay: true,
            headers: Vec::new(),
            batches: batches.collect(),
        };
        let message = Message::Parcel(Arc::new(cross_shard));
        for member in simulation.committee(*destination).ids().clone().iter() {
            if has_seen_retire(simulation, (*member, Some(*destination)), (*source, *epoch)) {
                simulation.post(retired.ids()[0], *member, message.clone());
            }
        }
        return true;
    }
    false
}

fn renumber(
    simulation: &Simulation,
    committee: &Committee,
    batch: &Batch,
    number: u64,
) -> Arc<Batch> {
    let (verifier, mut header) = (simulation.verifier(), batch.source.header.clone());
    header.sent[batch.destination.index()] = number;
    let statement =
        Statement { kind: Kind::Commit(header.hash()), ..batch.source.certificate.statement };
    let sign = |node| verifier.sign_vote(simulation.key(node), &statement);
    let votes: Vec<_> = committee.ids().iter().copied().map(sign).collect();
    let certificate = verifier
        .combine(committee, statement, &Vec::from_iter(votes.iter().enumerate()))
        .expect("these are the members' own keys");
    Arc::new(Batch { source: Arc::new(CertifiedHeader { header, certificate }), ..batch.clone() })
}
