//! The genesis, accounts, blocks, member tables and decisions.

use std::str::FromStr;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use spchain_proto::{Address, Epoch, Height, Ledger, PublicKey, ShardId};
use utoipa::{IntoParams, ToSchema};

use super::error::{ErrorBody, ErrorCode, Result};
use super::extract::{Path, Query};
use super::{
    AccountView, Api, BlockEvent, BlockView, ChainFacts, DecisionsView, HeaderProof, TableView,
    limits,
};
use crate::live::health::Problem;

#[derive(Serialize, ToSchema)]
pub(super) struct Genesis {
    #[serde(flatten)]
    #[schema(inline)]
    facts: ChainFacts,
    /// Of a closed cluster: the key whose signature a join needs.
    #[schema(required)]
    operator: Option<PublicKey>,
}

/// The chain's id, shard count and parameters
#[utoipa::path(get, path = "/v1/genesis", responses(
    (status = 200, description = "They never change.", body = Genesis),
))]
pub(super) async fn genesis(State(api): State<Api>) -> Json<Genesis> {
    Json(Genesis { facts: api.facts.clone(), operator: api.host.genesis().settings().operator })
}

/// How old an answer is that later blocks may have outdated.
#[derive(Serialize, ToSchema)]
struct Age {
    /// Since this host last applied a block of the shard; null if it has not since its start.
    age_ms: Option<u64>,
    /// Why the shard may be further than this host knows.
    stale: Option<String>,
}

impl Age {
    fn of(api: &Api, shard: ShardId) -> Self {
        let health = api.host.health();
        let age_ms = health.applied_at.get(&shard).map(|at| at.elapsed().as_millis() as u64);
        Self { age_ms, stale: health.doubt(shard).map(|one| one.message.clone()) }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Account {
    #[serde(flatten)]
    #[schema(inline)]
    view: AccountView,
    #[serde(flatten)]
    #[schema(inline)]
    age: Age,
}

impl Account {
    pub fn of(api: &Api, ledger: &Ledger, address: Address) -> Self {
        let state = ledger.state();
        let (shard, height, account) = (state.shard(), state.height(), state.account(&address));
        let (balance, nonce) = (account.balance, account.nonce);
        let view = AccountView { address, shard, height, balance, nonce };
        Self { view, age: Age::of(api, shard) }
    }
}

/// Only `latest` has `age_ms` and `stale`.
#[derive(Serialize, ToSchema)]
pub(super) struct Block {
    #[serde(flatten)]
    #[schema(inline)]
    view: BlockView,
    #[serde(flatten)]
    #[schema(inline, value_type = Age)]
    age: Option<Age>,
}

/// An account's balance and nonce
#[utoipa::path(
    get, path = "/v1/accounts/{address}",
    params(("address" = Address, Path)),
    responses(
        (
            status = 200,
            description = "An address that was never used holds nothing.",
            body = Account,
        ),
        (status = 421), (status = 429), (status = 503),
    ),
)]
pub(super) async fn account(
    State(api): State<Api>,
    Path(address): Path<Address>,
) -> Result<Json<Account>> {
    let ledger = api.ledger(address.shard(api.facts.shards)).await?;
    Ok(Json(Account::of(&api, &ledger, address)))
}

/// A number, or `None` for `latest`.
fn number_or_latest(what: &str, text: &str) -> Result<Option<u64>> {
    let unreadable = |_| {
        ErrorCode::Malformed.because(format!("the {what} must be a number or `latest`: {text:?}"))
    };
    (text != "latest").then(|| u64::from_str(text).map_err(unreadable)).transpose()
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct BlockQuery {
    /// Whether to add the whole transfers.
    #[serde(default)]
    transfers: bool,
}

/// A final block
#[utoipa::path(
    get, path = "/v1/shards/{shard}/blocks/{height}",
    params(
        ("shard" = ShardId, Path, example = 0),
        ("height" = String, Path, pattern = "^(latest|[0-9]{1,19})$", example = "latest"),
        BlockQuery,
    ),
    responses(
        (status = 200, description = "The block.", body = Block),
        (status = 404), (status = 410), (status = 421), (status = 429), (status = 503),
    ),
)]
pub(super) async fn block(
    State(api): State<Api>,
    Path((shard, height)): Path<(ShardId, String)>,
    Query(query): Query<BlockQuery>,
) -> Result<Json<Block>> {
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
    Ok(Json(Block { view, age: wanted.is_none().then(|| Age::of(&api, shard)) }))
}

/// The end of a message that says what a host lacks.
pub(super) fn doubt(problem: Option<&Problem>) -> String {
    problem.map_or(String::new(), |one| format!("; the host is not up to date: {}", one.message))
}

pub(super) fn pruned(shard: ShardId, height: Height) -> ErrorBody {
    ErrorCode::Pruned.because(format!("this host does not keep height {height} of shard {shard}"))
}

/// An epoch's member table
#[utoipa::path(
    get, path = "/v1/epochs/{epoch}",
    params(("epoch" = String, Path, pattern = "^(latest|[0-9]{1,19})$", example = "latest")),
    responses(
        (
            status = 200,
            description = "Each shard's members, in the order of a certificate's bits.",
            body = TableView,
        ),
        (status = 404), (status = 429), (status = 503),
    ),
)]
pub(super) async fn table(
    State(api): State<Api>,
    Path(epoch): Path<String>,
) -> Result<Json<TableView>> {
    let table = api.table(number_or_latest("epoch", &epoch)?.map(Epoch)).await?;
    Ok(Json(TableView::of(&table)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct DecisionsQuery {
    /// Only those on later epochs; 0 if absent.
    #[serde(default)]
    after: Epoch,
}

/// The beacon's decisions
#[utoipa::path(
    get, path = "/v1/decisions",
    params(DecisionsQuery),
    responses(
        (status = 200, description = "Up to 64, oldest first.", body = DecisionsView),
        (status = 429), (status = 503),
    ),
)]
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
