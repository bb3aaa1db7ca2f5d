//! A transfer's state, with the proof of it.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use spchain_proto::{FinalBlock, Hash, Header, Height, ReceiptProof, ShardId, ShortId};
use utoipa::{IntoParams, ToSchema};

use super::error::{ErrorCode, Result};
use super::extract::{Path, Query};
use super::reads::doubt;
use super::state::hosts_of;
use super::{Api, HeaderProof, TransferProof, TransferState, TransferView};
use crate::store::StoreReader;

/// Each block looked at is read whole. After an outage an acknowledgement comes many blocks late:
/// those are small on an idle chain, and a busy one has another among its newest.
const SEARCHED_BLOCKS: usize = 8192;
const SEARCHED_TRANSFERS: usize = 65_536;
const NEWEST_BLOCKS: usize = 16;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct TransferQuery {
    /// The sender's or the recipient's shard, which an id does not tell. A host that lacks it then
    /// answers 421, not 404.
    #[param(nullable = false)]
    shard: Option<ShardId>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = TransferState)]
pub(super) struct Found {
    #[serde(flatten)]
    #[schema(inline)]
    view: TransferView,
    /// Why the transfer may be further than this host knows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    stale: Option<String>,
}

/// A transfer's state and proof
#[utoipa::path(
    get, path = "/v1/transfers/{id}",
    params(("id" = Hash, Path), TransferQuery),
    responses(
        (status = 200, description = "Its state as far as this host knows.", body = Found),
        (status = 404), (status = 421), (status = 429), (status = 503),
    ),
)]
pub(super) async fn transfer(
    State(api): State<Api>,
    Path(id): Path<Hash>,
    Query(query): Query<TransferQuery>,
) -> Result<Json<Found>> {
    let problem = api.host.health().problems.first().cloned();
    let found = |view: TransferView| {
        let problem = problem.as_ref().filter(|_| view.state != TransferState::Completed);
        Json(Found { view, stale: problem.map(|one| one.message.clone()) })
    };
    let shard = query.shard.map(|shard| api.known_shard(shard)).transpose()?;
    // A transfer goes from the pool to the head of the ledger and then to the disk. Looking in that
    // order, it cannot slip through between two looks.
    let (is_pooled, heads) =
        api.ask(move |host| (host.is_pooled(&ShortId::of(&id)), host.last_blocks())).await?;
    let Some(proof) = api.read(move |store| prove(store, id)).await? else {
        let mut newest = heads.iter().flat_map(|block| &block.body().transfers);
        if is_pooled || newest.any(|transfer| transfer.id() == id) {
            let state = TransferState::Pending;
            return Ok(found(TransferView { id, state, proof: None, hosts: Vec::new() }));
        }
        if let Some(shard) = shard {
            api.ledger(shard).await?;
        }
        return Err(ErrorCode::NotFound.because(format!(
            "this host has no such transfer: it is in other shards, was dropped, or is pruned{}",
            doubt(problem.as_ref())
        )));
    };
    let destination = proof.inclusion.destination;
    let (state, hosts) = if proof.credit.is_some() || destination == proof.debit.header.shard {
        (TransferState::Completed, Vec::new())
    } else {
        let hosts = hosts_of(&*api.table(None).await?, destination);
        (TransferState::Debited, hosts.into_iter().collect())
    };
    Ok(found(TransferView { id, state, proof: Some(proof), hosts }))
}

fn prove(store: &StoreReader, id: Hash) -> Option<TransferProof> {
    let found = store.locate(id);
    let block =
        |place: Option<_>| place.and_then(|(shard, height)| store.final_block(shard, height));
    block(found.credited).and_then(|credit| at_destination(&credit, id)).or_else(|| {
        let FinalBlock { block, certificate } = block(found.debited)?;
        let inclusion = ReceiptProof::from_block(&block, id)?;
        let credit = acknowledgement(store, block.header(), inclusion.destination);
        Some(TransferProof {
            inclusion,
            debit: HeaderProof::of(block.header(), &certificate),
            credit,
        })
    })
}

/// The batch in the crediting block carries the source's header and certificate.
fn at_destination(credit: &FinalBlock, id: Hash) -> Option<TransferProof> {
    credit.block.body().extras.batches.iter().find_map(|batch| {
        Some(TransferProof {
            inclusion: ReceiptProof::from_batch(batch, id)?,
            debit: HeaderProof::of(&batch.source.header, &batch.source.certificate),
            credit: Some(HeaderProof::of(credit.block.header(), &credit.certificate)),
        })
    })
}

/// A header of the destination, taken into the source's chain, that shows the batch as credited.
fn acknowledgement(
    store: &StoreReader,
    debit: &Header,
    destination: ShardId,
) -> Option<HeaderProof> {
    let number = *debit.sent.get(destination.index()).filter(|_| destination != debit.shard)?;
    let held = store.held_ledger(debit.shard);
    if held
        .is_some_and(|one| one.state().metadata().links[destination.index()].acknowledged < number)
    {
        return None;
    }
    let read = |height| store.final_block(debit.shard, Height(height));
    let (later, mut transfers) = (debit.height.next().0..=store.heights(debit.shard)?.end().0, 0);
    let first = later.clone().take(SEARCHED_BLOCKS).map_while(read).take_while(|one| {
        transfers += one.block.body().transfers.len();
        transfers <= SEARCHED_TRANSFERS
    });
    first.chain(later.rev().take(NEWEST_BLOCKS).map_while(read)).find_map(|later| {
        let extras = &later.block.body().extras;
        let found =
            extras.headers.iter().chain(extras.batches.iter().map(|one| &one.source)).find(
                |one| {
                    one.header.shard == destination
                        && one.header.credited.get(debit.shard.index()) >= Some(&number)
                },
            )?;
        Some(HeaderProof::of(&found.header, &found.certificate))
    })
}
