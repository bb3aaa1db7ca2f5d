//! An account, with the proof of it.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use spchain_proto::{Address, CertifiedHeader, Ledger};
use utoipa::ToSchema;

use super::error::{ErrorCode, Result};
use super::extract::Path;
use super::reads::Account;
use super::{Api, BalanceProof, HeaderProof};

/// The keys beside `proof` are for reading. Nothing signs them.
#[derive(Serialize, ToSchema)]
pub(super) struct ProvenAccount {
    #[serde(flatten)]
    #[schema(inline)]
    account: Account,
    proof: BalanceProof,
}

/// An account's balance and nonce, proved against a certified header
#[utoipa::path(
    get, path = "/v1/accounts/{address}/proof",
    params(("address" = Address, Path)),
    responses(
        (
            status = 200,
            description = "After the newest final block that this host has. An address that was \
                           never used is proved to hold nothing.",
            body = ProvenAccount,
        ),
        (status = 421), (status = 429), (status = 503),
    ),
)]
pub(super) async fn account_proof(
    State(api): State<Api>,
    Path(address): Path<Address>,
) -> Result<Json<ProvenAccount>> {
    let ledger = api.ledger(address.shard(api.facts.shards)).await?;
    let account = Account::of(&api, &ledger, address);
    // The account's page may be on the disk.
    let proof = api.read(move |_| prove(&ledger, address)).await??;
    Ok(Json(ProvenAccount { account, proof }))
}

pub(super) fn prove(ledger: &Ledger, address: Address) -> Result<BalanceProof> {
    let too_early = |why: &str| {
        let shard = ledger.state().shard();
        let message = format!("shard {shard} {why}; ask again after its next block");
        ErrorCode::Unavailable.because(message)
    };
    let head = ledger.head();
    let head = head.ok_or_else(|| too_early("is at its genesis here, which nobody certifies"))?;
    let CertifiedHeader { header, certificate } = &**head;
    if header.accounts_root().is_none() {
        return Err(too_early("has a head of format 1 or 2 here, which has no accounts root"));
    }
    Ok(BalanceProof::new(HeaderProof::of(header, certificate), ledger.state().prove(address)))
}
