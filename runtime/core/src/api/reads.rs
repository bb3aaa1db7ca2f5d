//! The genesis, accounts, blocks, member tables and decisions.

use std::str::FromStr;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use spchain_proto::{Address, Epoch, Height, ShardId};

use super::error::{ErrorBody, ErrorCode, Result};
use super::extract::{Path, Query};
use super::health::Dated;
use super::{
    AccountView, Api, BlockEvent, BlockView, ChainFacts, DecisionsView, HeaderProof, TableView,
    limits,
};
use crate::live::health::Problem;

pub(super) async fn genesis(State(api): State<Api>) -> Json<ChainFacts> {
    Json(api.facts.clone())
}

pub(super) async fn account(
    State(api): State<Api>,
    Path(address): Path<Address>,
) -> Result<Json<Dated<AccountView>>> {
    let shard = address.shard(api.facts.shards);
    let ledger = api.ledger(shard).await?;
    let (height, account) = (ledger.state().height(), ledger.state().account(&address));
    let (balance, nonce) = (account.balance, account.nonce);
    Ok(Dated::new(&api, shard, AccountView { address, shard, height, balance, nonce }))
}

/// A number, or `None` for `latest`.
fn number_or_latest(what: &str, text: &str) -> Result<Option<u64>> {
    let unreadable = |_| {
        ErrorCode::Malformed.because(format!("the {what} must be a number or `latest`: {text:?}"))
    };
    (text != "latest").then(|| u64::from_str(text).map_err(unreadable)).transpose()
}

#[derive(Deserialize)]
pub(super) struct BlockQuery {
    #[serde(default)]
    transfers: bool,
}

pub(super) async fn block(
    State(api): State<Api>,
    Path((shard, height)): Path<(ShardId, String)>,
    Query(query): Query<BlockQuery>,
) -> Result<Response> {
    let (shard, wanted) =
        (api.known_shard(shard)?, number_or_latest("height", &height)?.map(Height));
    if wanted.is_none() {
        // The newest block of a shard that the host has left is not the latest.
        api.ledger(shard).await?;
    }
    let (kept, found) = api
        .read(move |store| {
            let kept = store.heights(shard);
            let height = wanted.or(kept.as_ref().map(|kept| *kept.end()));
            (kept, height.and_then(|height| store.final_block(shard, height)))
        })
        .await?;
    let Some(found) = found else {
        api.ledger(shard).await?;
        return Err(match (wanted, kept) {
            (Some(Height(0)), _) => ErrorCode::NotFound.because("the first block has height 1"),
            (Some(height), Some(kept)) if height <= *kept.end() => pruned(shard, height),
            (_, kept) => {
                let newest = kept.map_or(Height(0), |kept| *kept.end());
                let doubt = doubt(api.host.health().doubt(shard));
                ErrorCode::NotFound
                    .because(format!("shard {shard} is at height {newest} here{doubt}"))
            }
        });
    };
    let (header, certificate) = (found.block.header(), &found.certificate);
    let table = api.table(Some(header.epoch)).await?;
    let signers = table.committee(shard).map(|committee| committee.signers(&certificate.signers));
    let BlockEvent { debited, credited, .. } = BlockEvent::of(&found.block, certificate);
    let view = BlockView {
        block: HeaderProof::of(header, certificate),
        signers: signers.unwrap_or_default(),
        debited,
        credited,
        transfers: query.transfers.then(|| found.block.body().transfers.clone()),
    };
    Ok(match wanted {
        Some(_) => Json(view).into_response(),
        None => Dated::new(&api, shard, view).into_response(),
    })
}

/// The end of a message that says what a host lacks.
pub(super) fn doubt(problem: Option<&Problem>) -> String {
    problem.map_or(String::new(), |one| format!("; the host is not up to date: {}", one.message))
}

pub(super) fn pruned(shard: ShardId, height: Height) -> ErrorBody {
    ErrorCode::Pruned.because(format!("this host does not keep height {height} of shard {shard}"))
}

pub(super) async fn table(
    State(api): State<Api>,
    Path(epoch): Path<String>,
) -> Result<Json<TableView>> {
    let table = api.table(number_or_latest("epoch", &epoch)?.map(Epoch)).await?;
    Ok(Json(TableView::of(&table)))
}

#[derive(Deserialize)]
pub(super) struct DecisionsQuery {
    #[serde(default)]
    after: Epoch,
}

pub(super) async fn decisions(
    State(api): State<Api>,
    Query(query): Query<DecisionsQuery>,
) -> Result<Json<DecisionsView>> {
    api.ask(move |host| {
        let tables = host.tables();
        let decisions = tables.decisions_after(query.after).iter().take(limits::DECISIONS);
        Json(DecisionsView {
            latest: tables.latest().epoch,
            decisions: decisions.cloned().collect(),
        })
    })
    .await
}
