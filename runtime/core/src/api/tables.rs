//! Member tables by epoch.

use std::sync::Arc;

use spchain_proto::{CertifiedDecision, Epoch, Table, Tables};

use super::Api;
use super::error::{ErrorCode, Result};

/// Tables this near the latest cost the actor thread nothing: it keeps them.
const RECENT_EPOCHS: u64 = 4;

impl Api {
    /// The table of an epoch, or the latest. An old one takes a reshuffle per epoch to compute
    /// again, so that is done off the actor thread.
    pub(super) async fn table(&self, epoch: Option<Epoch>) -> Result<Arc<Table>> {
        let recalled = self.recalled_table().clone();
        let start = self.ask(move |host| {
            let tables = host.tables();
            let latest = tables.latest().epoch;
            let epoch = epoch.unwrap_or(latest);
            if epoch.plus(RECENT_EPOCHS) >= latest {
                let unknown = |_| format!("the latest epoch that this host knows is {latest}");
                return tables.get(epoch).map(|table| (table, Vec::new())).map_err(unknown);
            }
            let nearest = recalled.filter(|table| table.epoch <= epoch);
            let table = nearest.unwrap_or_else(|| Tables::new(host.verifier()).latest().clone());
            let steps = (epoch.0 - table.epoch.0) as usize;
            let decisions = tables.decisions_after(table.epoch)[..steps].to_vec();
            Ok((table, decisions))
        });
        let (table, decisions) = start.await?.map_err(|why| ErrorCode::NotFound.because(why))?;
        if decisions.is_empty() {
            return Ok(table);
        }
        let params = self.facts.params.clone();
        let step = move |table: Arc<Table>, certified: &Arc<CertifiedDecision>| {
            Arc::new(table.following(certified, &params))
        };
        let table = self.read(move |_| decisions.iter().fold(table, step)).await?;
        *self.recalled_table() = Some(table.clone());
        Ok(table)
    }
}
