//! Where hosts stand: each in a region, with a delay to every region, and in a class of bandwidth.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spchain_proto::HostId;

use crate::units::{Bandwidth, Latency};

const MOST_REGIONS: usize = 64;
const MOST_CLASSES: usize = 16;
/// The dealing repeats after so many hosts. Every number up to ten divides it.
const CYCLE: usize = 2520;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Region {
    pub name: String,
    /// Of the hosts, in proportion to the other regions' shares.
    #[serde(default = "one")]
    pub share: f64,
    /// To each region in order, its own included.
    pub round_trips: Vec<Latency>,
}

fn one() -> f64 {
    1.0
}

/// The default has no regions and no classes, and says nothing of any link.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    regions: Vec<Region>,
    /// Each with its share of the hosts.
    classes: Vec<(f64, Bandwidth)>,
    /// By host: its region and its class.
    sites: Vec<(usize, usize)>,
}

impl Topology {
    /// Hosts are dealt in the order of their ids, so that any run of them has nearly the given
    /// shares, and so has each region of the classes.
    pub fn new(regions: Vec<Region>, classes: Vec<(f64, Bandwidth)>) -> Result<Self, String> {
        check(&regions, &classes)?;
        let of_regions = fractions(regions.iter().map(|region| region.share));
        let of_classes = fractions(classes.iter().map(|(share, _)| *share));
        // How many hosts each is owed.
        let (mut by_region, mut by_class) =
            (vec![0.0; of_regions.len()], vec![0.0; of_classes.len()]);
        let mut within = vec![by_class.clone(); of_regions.len()];
        let earn = |owed: &mut [f64], shares: &[f64]| {
            owed.iter_mut().zip(shares).for_each(|(owed, share)| *owed += share);
        };
        let deal = |_| {
            earn(&mut by_region, &of_regions);
            let region = greatest(by_region.iter().copied());
            earn(&mut by_class, &of_classes);
            earn(&mut within[region], &of_classes);
            let class =
                greatest(by_class.iter().zip(&within[region]).map(|(all, own)| all + 2.0 * own));
            for owed in [&mut by_region[region], &mut by_class[class], &mut within[region][class]] {
                *owed -= 1.0;
            }
            (region, class)
        };
        let is_plain = regions.is_empty() && classes.is_empty();
        let sites = (0..if is_plain { 0 } else { CYCLE }).map(deal).collect();
        Ok(Self { regions, classes, sites })
    }

    pub fn is_plain(&self) -> bool {
        self.sites.is_empty()
    }

    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    fn site(&self, host: HostId) -> Option<(usize, usize)> {
        self.sites.get(host.0 as usize % CYCLE).copied()
    }

    /// One way. `None` without regions.
    pub fn delay(&self, from: HostId, to: HostId) -> Option<Latency> {
        let Latency { min, max } =
            self.regions.get(self.site(from)?.0)?.round_trips[self.site(to)?.0];
        Some(Latency { min: min / 2, max: max / 2 })
    }

    /// For each of the host's nodes. `None` without classes.
    pub fn bandwidth(&self, host: HostId) -> Option<Bandwidth> {
        self.classes.get(self.site(host)?.1).map(|(_, bandwidth)| *bandwidth)
    }

    /// From the shortest delay between any two hosts to the longest.
    pub fn delays(&self) -> Option<Latency> {
        let all = || self.regions.iter().flat_map(|region| &region.round_trips);
        let (min, max): (Duration, _) =
            (all().map(|one| one.min).min()?, all().map(|one| one.max).max()?);
        Some(Latency { min: min / 2, max: max / 2 })
    }

    pub fn slowest(&self) -> Option<Bandwidth> {
        self.classes.iter().map(|(_, bandwidth)| *bandwidth).min()
    }

    /// The fewest hosts that leave no region and no class empty.
    pub fn least_hosts(&self) -> u32 {
        let (mut regions, mut classes) = (BTreeSet::new(), BTreeSet::new());
        let is_last = |(region, class): &(usize, usize)| {
            regions.insert(*region);
            classes.insert(*class);
            regions.len() >= self.regions.len() && classes.len() >= self.classes.len()
        };
        self.sites.iter().position(is_last).map_or(1, |place| place as u32 + 1)
    }

    /// How so many hosts are dealt: a sentence for the regions, and one for the classes.
    pub fn describe(&self, hosts: u32) -> Vec<String> {
        let sites = Vec::from_iter((0..hosts).filter_map(|host| self.site(HostId(host))));
        let regions = self.regions.iter().enumerate().map(|(place, region)| {
            format!("{} in {}", sites.iter().filter(|site| site.0 == place).count(), region.name)
        });
        let classes = self.classes.iter().enumerate().map(|(place, (_, bandwidth))| {
            format!("{} at {bandwidth}", sites.iter().filter(|site| site.1 == place).count())
        });
        let [regions, classes] =
            [Vec::from_iter(regions), Vec::from_iter(classes)].map(|all| all.join(", "));
        let regions = self
            .delays()
            .map(|delays| format!("Hosts by region: {regions}; a message takes {delays}."));
        let classes =
            self.slowest().map(|_| format!("Hosts by bandwidth for each node: {classes}."));
        regions.into_iter().chain(classes).collect()
    }
}

fn check(regions: &[Region], classes: &[(f64, Bandwidth)]) -> Result<(), String> {
    if regions.len() > MOST_REGIONS || classes.len() > MOST_CLASSES {
        return Err(format!(
            "there may be {MOST_REGIONS} regions and {MOST_CLASSES} classes at most"
        ));
    }
    let mut names = BTreeSet::new();
    for Region { name, round_trips, .. } in regions {
        let (found, all) = (round_trips.len(), regions.len());
        if name.trim().is_empty() || name.len() > 100 || name.contains(char::is_control) {
            return Err("a region's name must be one line of 1 to 100 bytes".to_owned());
        } else if !names.insert(name) {
            return Err(format!("the region `{name}` stands twice"));
        } else if found != all {
            return Err(format!(
                "`{name}` has {found} round trips, and needs {all}: one to each region, its own too"
            ));
        }
    }
    let (regions, classes) = (regions.iter().map(|one| one.share), classes.iter().map(|one| one.0));
    for shares in [Vec::from_iter(regions), Vec::from_iter(classes)] {
        let sum: f64 = shares.iter().sum();
        if !shares.iter().all(|share| *share > 0.0 && share / sum >= 0.001) {
            return Err(
                "each share must be above 0, and at least a thousandth of their sum".to_owned()
            );
        }
    }
    Ok(())
}

/// With no shares, all hosts are of one kind.
fn fractions(shares: impl ExactSizeIterator<Item = f64> + Clone) -> Vec<f64> {
    let sum: f64 = shares.clone().sum();
    if shares.len() == 0 { vec![1.0] } else { shares.map(|share| share / sum).collect() }
}

/// The first of those that differ by rounding alone.
fn greatest(values: impl Iterator<Item = f64>) -> usize {
    let better =
        |best: (usize, f64), next: (usize, f64)| if next.1 > best.1 + 1e-9 { next } else { best };
    values.enumerate().reduce(better).map_or(0, |(place, _)| place)
}

#[cfg(test)]
impl Topology {
    /// Equal regions with these round trips in milliseconds, and equal classes of so many Mbit/s.
    pub(crate) fn of(round_trips: &[&[u64]], megabits: &[u64]) -> Self {
        let trip = |millis: &u64| Latency::fixed(Duration::from_millis(*millis));
        let region = |(place, row): (usize, &&[u64])| Region {
            name: format!("r{place}"),
            share: 1.0,
            round_trips: row.iter().map(trip).collect(),
        };
        let class = |speed: &u64| (1.0, Bandwidth { bits_per_second: speed * 1_000_000 });
        let regions = round_trips.iter().enumerate().map(region);
        Self::new(regions.collect(), megabits.iter().map(class).collect()).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_run_of_hosts_has_the_shares_and_every_region_has_the_classes() {
        let Topology { mut regions, mut classes, .. } =
            Topology::of(&[&[2, 80], &[60, 4]], &[20, 100]);
        for shares in [[1.0, 1.0], [3.0, 1.0], [0.1, 0.9]] {
            (regions[0].share, regions[1].share) = shares.into();
            (classes[0].0, classes[1].0) = shares.into();
            let (topology, first) = (
                Topology::new(regions.clone(), classes.clone()).unwrap(),
                shares[0] / (shares[0] + shares[1]),
            );
            for start in [0, 7, 2500] {
                let sites = Vec::from_iter(
                    (start..start + 400).map(|host| topology.site(HostId(host)).unwrap()),
                );
                let count = |wanted: fn(&&(usize, usize)) -> bool| {
                    sites.iter().filter(wanted).count() as f64
                };
                assert!((count(|site| site.0 == 0) - 400.0 * first).abs() <= 2.0, "{shares:?}");
                assert!((count(|site| site.1 == 0) - 400.0 * first).abs() <= 2.0, "{shares:?}");
                assert!(
                    (count(|site| **site == (0, 0)) - 400.0 * first * first).abs() <= 3.0,
                    "{shares:?}"
                );
            }
        }
    }

    #[test]
    fn a_delay_is_half_the_round_trip_of_its_senders_row() {
        let topology = Topology::of(&[&[2, 80], &[60, 4]], &[]);
        let delay = |from, to| topology.delay(HostId(from), HostId(to)).unwrap().max.as_millis();
        assert_eq!([delay(0, 2), delay(0, 1), delay(1, 0), delay(3, 1)], [1, 40, 30, 2]);
        assert_eq!((topology.least_hosts(), topology.bandwidth(HostId(0))), (2, None));
    }
}
