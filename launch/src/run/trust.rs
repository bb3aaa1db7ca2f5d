//! `cluster host --trust`: the beacon's decisions, from a host's API or from its saved answers.

use std::fs::File;
use std::io::BufReader;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use spchain_proto::{CertifiedDecision, Epoch};
use spchain_runtime::api::DecisionsView;

use crate::client::Client;

/// Oldest first, up to the newest that the source knows. The host checks them.
pub(super) fn decisions(source: &str) -> Result<Vec<Arc<CertifiedDecision>>> {
    let all = if source.contains("://") { fetch(source)? } else { read(source)? };
    let (last, latest) = (reach(&all), all.latest);
    ensure!(
        last >= latest,
        "it ends at epoch {last} of {latest}, and lacks the answer to /v1/decisions?after={last}"
    );
    Ok(all.decisions)
}

fn reach(view: &DecisionsView) -> Epoch {
    view.decisions.last().map_or(Epoch(0), |last| last.decision.epoch)
}

fn fetch(url: &str) -> Result<DecisionsView> {
    ensure!(
        url.starts_with("http://"),
        "a host's API is plain HTTP, so its URL begins with http://"
    );
    let host = Client::new(url);
    let mut all = host.decisions(Epoch(0))?;
    while reach(&all) < all.latest {
        let page = host.decisions(reach(&all))?;
        if reach(&page) <= reach(&all) {
            break;
        }
        all.decisions.extend(page.decisions);
    }
    Ok(all)
}

fn read(path: &str) -> Result<DecisionsView> {
    let file = BufReader::new(File::open(path).context("cannot open the file")?);
    let pages = serde_json::Deserializer::from_reader(file).into_iter::<DecisionsView>();
    let pages =
        pages.collect::<Result<Vec<_>, _>>().context("it holds no answer to /v1/decisions")?;
    let latest = pages.iter().map(|page| page.latest).max().context("the file is empty")?;
    Ok(DecisionsView {
        latest,
        decisions: pages.into_iter().flat_map(|page| page.decisions).collect(),
    })
}
