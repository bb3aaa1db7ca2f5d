//! A Byzantine behaviour of your own: in one simulation, through a campaign, and live.

use std::time::Duration;

use spchain::actors::To;
use spchain::proto::{Kind, Message, NodeId};
use spchain::runtime::byzantine::{Agent, Conduct, Custom, Fate, install_custom};
use spchain::runtime::sim::{Settings, Simulation, campaign::Search};
use spchain::runtime::summary::Verdict;
use spchain::{Cluster, Event};

/// Votes skip wherever an honest member would vote yes.
#[derive(Clone)]
struct Naysayer;

impl Conduct for Naysayer {
    fn say(&mut self, to: &To, message: &Message, agent: &mut Agent) -> Fate {
        let Message::Votes(votes) = message else { return Fate::Pass };
        let Kind::Yes(_) = votes.statement.kind else { return Fate::Pass };
        agent.send(to, agent.vote(votes.statement.at, Kind::Skip));
        agent.count("said no");
        Fate::Drop
    }
}

#[cfg_attr(test, test)]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let naysayer = Custom::new("naysayer", Naysayer);

    let mut simulation = Simulation::new(&Settings::new(10, 2, 1))?;
    install_custom(&mut simulation, &[NodeId(0), NodeId(5)], &naysayer);
    let summary = simulation.finish().summary;
    assert!(summary.verdict == Verdict::Pass && summary.faults.byzantine_acts > 0, "{summary}");

    let findings = Search::against(naysayer.clone()).run(1..=4, 2, |_| {});
    assert_eq!(findings.report.failed, 0, "{findings}");

    let mut cluster = Cluster::builder().nodes(5).shards(1).byzantine(0.4, naysayer).start()?;
    let transfer = cluster.send(0, cluster.account(1), 5)?;
    cluster.wait_for(Event::Credit(transfer), Duration::from_secs(120))?;
    assert!(cluster.stop()?.is_clean());
    Ok(())
}
