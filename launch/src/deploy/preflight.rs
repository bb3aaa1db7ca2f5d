//! What comes before a load: every host is asked who it is, and what is wrong is named.

use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use spchain_proto::HostId;

use crate::awake::Moment;
use crate::client::{Checkup, Client, ClientError};
use crate::folder::HostEntry;
use crate::folder::operator::Operator;
use crate::input::escape_controls;
use crate::output;

const HOST_TIMEOUT: Duration = Duration::from_secs(3);
const ASK_EVERY: Duration = Duration::from_millis(200);

pub(super) enum Finding {
    Ours(Box<Checkup>),
    /// Something else answers at its address, which waiting does not mend.
    Foreign(String),
    Silent(ClientError),
}

/// Each sentence names a host.
#[derive(Default)]
pub(super) struct Survey {
    pub(super) answering: Vec<HostId>,
    /// Those that do not answer, or are not ready.
    pub(super) missing: Vec<String>,
    /// The cluster may work in spite of these.
    pub(super) warnings: Vec<String>,
}

/// Asks without the token, which so goes to no address but those of this cluster's hosts.
pub(super) fn identify(operator: &Operator, host: &HostEntry) -> Finding {
    let (client, ours) = (Client::new(&host.api).with_timeout(HOST_TIMEOUT), operator.record.chain);
    let what = match client.genesis().and_then(|facts| Ok((facts.chain, client.status()?))) {
        Ok((chain, _)) if chain != ours => {
            format!("has another cluster's genesis: its chain is {chain}, and this one is {ours}")
        }
        Ok((_, Checkup { status, .. })) if status.id != host.id => {
            format!("runs the bundle of host {}", status.id)
        }
        Ok((_, status)) => return Finding::Ours(Box::new(status)),
        Err(error) => return Finding::Silent(error),
    };
    Finding::Foreign(about(host, &what))
}

/// Waits up to `patience` for all hosts to be ready and to have tried their own addresses.
pub(super) fn survey(
    operator: &Operator,
    patience: Duration,
    is_interrupted: impl Fn() -> bool,
) -> Result<Survey> {
    let began_at = Moment::now();
    loop {
        let (mut survey, mut foreign, mut is_settled) = (Survey::default(), Vec::new(), true);
        for (host, finding) in operator.ask_all(|host| identify(operator, host)) {
            match finding {
                Finding::Ours(status) => {
                    is_settled &= status.status.is_address_tried;
                    survey.take(host, &status);
                }
                Finding::Foreign(sentence) => foreign.push(sentence),
                Finding::Silent(error) => {
                    survey.missing.push(escape_controls(&format!("host {}: {error}", host.id)));
                }
            }
        }
        if !foreign.is_empty() {
            bail!(foreign.join("\n"));
        }
        if (is_settled && survey.missing.is_empty()) || began_at.elapsed() >= patience {
            return Ok(survey);
        }
        if is_interrupted() {
            bail!("interrupted while waiting for the hosts");
        }
        let checking = "the hosts try their advertised addresses";
        output::show(|| format!("waiting: {}", survey.missing.first().map_or(checking, |it| it)));
        thread::sleep(ASK_EVERY);
    }
}

impl Survey {
    fn take(&mut self, host: &HostEntry, checkup: &Checkup) {
        let status = &checkup.status;
        self.answering.push(host.id);
        if let Some(failure) = &status.address_failure {
            let what = format!("cannot reach itself at its advertised address, {failure}");
            self.warnings.push(about(host, &what));
        }
        let lost = status.peers.iter().find(|peer| !peer.connected).map(|peer| {
            format!("has no connection to host {} at {}: {}", peer.id, peer.address, peer.state)
        });
        if checkup.obstacle().is_none() {
            self.warnings.extend(lost.map(|lost| about(host, &lost)));
        } else {
            let disk = status.store.failure.as_ref().map(|why| format!("cannot write: {why}"));
            let other = || format!("is not ready: {}", checkup.obstacle().unwrap_or_default());
            self.missing.push(about(host, &disk.or(lost).unwrap_or_else(other)));
        }
    }
}

/// `what` may hold a host's own words.
fn about(host: &HostEntry, what: &str) -> String {
    escape_controls(&format!("host {} ({}) {what}", host.id, host.api))
}
