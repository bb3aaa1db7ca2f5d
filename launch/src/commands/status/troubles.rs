//! The batches that have not arrived, and the faults that are still on.

use serde::Deserialize;
use spchain_runtime::scenario::Strike;
use spchain_runtime::summary::Observations;

use super::{HOST_TIMEOUT, Host};
use crate::drive;
use crate::folder::RunFolder;
use crate::web::TIMELINE_ROUTE;

pub(super) fn observe(dir: &RunFolder, hosts: &mut [Host]) -> Observations {
    let concerns = Vec::from_iter(hosts.iter_mut().filter_map(|host| host.concerns.take()));
    let down = Vec::from_iter(hosts.iter().filter(|host| !host.up).flat_map(|it| &it.entry.nodes));
    let mut struck = if down.is_empty() { Vec::new() } else { struck(dir).unwrap_or_default() };
    struck.retain(|fault| fault.nodes.iter().flatten().any(|node| down.contains(&node)));
    let mut seen = Observations::default();
    drive::take_in(&mut seen, &concerns, struck);
    seen
}

/// Only the launcher knows why a process is down or paused.
fn struck(dir: &RunFolder) -> Option<Vec<Strike>> {
    #[derive(Deserialize)]
    struct Page {
        faults: Vec<Strike>,
    }

    // A launcher that was killed leaves its URL behind, and another program may have that port now.
    let url = dir.run_file().ok()?.control.filter(|_| dir.is_in_use())?;
    let settings = ureq::Agent::config_builder().proxy(None).max_redirects(0);
    let agent = settings.timeout_global(Some(HOST_TIMEOUT)).build().new_agent();
    let mut answer = agent.get(format!("{url}{TIMELINE_ROUTE}")).call().ok()?;
    let page: Page = serde_json::from_slice(&answer.body_mut().read_to_vec().ok()?).ok()?;
    Some(page.faults)
}
