//! The nonces of a whole shard, in a few answers, for a load that goes on with a chain.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use spchain_proto::{Account, Address, Ledger, Page, ShardId};
use utoipa::{IntoParams, ToSchema};

use super::Api;
use super::error::Result;
use super::extract::Query;

/// Of the ledger, for one answer: up to 131,072 accounts, which are 8 MB of JSON.
const PAGES: usize = 2048;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct NoncesQuery {
    #[param(example = 0)]
    shard: ShardId,
    #[param(nullable = false)]
    from: Option<Address>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Nonces {
    /// Those above 0, in order of address.
    nonces: Vec<(Address, u64)>,
    /// The `from` of the next answer, if there is one.
    #[schema(required)]
    next: Option<Address>,
}

/// The nonces above 0 in a shard, in order of address
#[utoipa::path(
    get, path = "/v1/admin/nonces", operation_id = "nonces",
    params(NoncesQuery),
    responses(
        (
            status = 200,
            description = "Pairs of an address and its nonce. Unless `next` is null, ask again \
                           from there.",
            body = Nonces,
        ),
        (status = 404), (status = 421), (status = 429), (status = 503),
    ),
)]
pub(super) async fn list(
    State(api): State<Api>,
    Query(NoncesQuery { shard, from }): Query<NoncesQuery>,
) -> Result<Json<Nonces>> {
    let ledger = api.ledger(api.known_shard(shard)?).await?;
    api.read(move |_| {
        let (accounts, next) = accounts_from(&ledger, from.unwrap_or(Address::ZERO), PAGES);
        let nonces = accounts.into_iter().map(|(address, account)| (address, account.nonce));
        Json(Nonces { nonces: nonces.filter(|(_, nonce)| *nonce > 0).collect(), next })
    })
    .await
}

/// With the first address that is left out. Pages split as a ledger grows, so `from` may lie
/// within one.
fn accounts_from(
    ledger: &Ledger,
    from: Address,
    most_pages: usize,
) -> (Vec<(Address, Account)>, Option<Address>) {
    let begun = ledger.state().pages().take_while(|page| page.first() <= from).count();
    let mut pages = ledger.state().pages().skip(begun.saturating_sub(1));
    let accounts = pages.by_ref().take(most_pages).flat_map(|it| Page::accounts_in(&it.bytes()));
    let accounts = accounts.filter(|(address, _)| *address >= from).collect();
    (accounts, pages.next().map(|page| page.first()))
}

#[cfg(test)]
mod tests {
    use spchain_proto::{Params, Scheme, Verifier};

    use super::*;
    use crate::testnet::{Accounts, Seeds, Testnet};

    #[test]
    fn the_answers_together_hold_each_account_once_wherever_they_begin() {
        let (seeds, scheme) = (Seeds::from_number(1), Scheme::StandIn);
        let net =
            Testnet { seeds, scheme, nodes: 1, shards: 1, hosts: 1, params: Params::default() };
        let genesis = net.genesis(&Accounts::synthetic(seeds, scheme, 1, 500), |_| String::new());
        let ledger = Verifier::new(genesis.unwrap().into()).genesis_ledger(ShardId(0));
        let all = Vec::from_iter(ledger.state().accounts());
        for first in (0..all.len()).step_by(37) {
            let (mut from, mut found) = (Some(all[first].0), Vec::new());
            while let Some((accounts, next)) = from.map(|from| accounts_from(&ledger, from, 2)) {
                assert!(accounts.len() <= 128);
                found.extend(accounts);
                from = next;
            }
            assert_eq!(found, all[first..]);
        }
    }
}
