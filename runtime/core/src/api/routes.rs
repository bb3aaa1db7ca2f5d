//! Which handler answers which request, and what holds for all of them.

use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, Method, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use utoipa::openapi::RefOr;
use utoipa::openapi::path::{Operation, ParameterIn};
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::error::{ErrorBody, ErrorCode};
use super::extras::{self, Reads};
use super::shares::Caller;
use super::{
    Api, CHAIN_HEADER, admin, balance, dump, extract, health, limits, metrics, nonces, openapi,
    proof, reads, stream, submit,
};

/// Every route under this needs the token.
pub(super) const ADMIN: &str = "/v1/admin/";
pub(super) const PROBLEM_HEADER: &str = "spchain-problem";

/// One handler to a path.
pub(super) fn routes() -> Vec<UtoipaMethodRouter<Api>> {
    vec![
        routes!(submit::transfers),
        routes!(proof::transfer),
        routes!(reads::account),
        routes!(balance::account_proof),
        routes!(reads::block),
        routes!(stream::blocks),
        routes!(reads::genesis),
        routes!(reads::table),
        routes!(reads::decisions),
        routes!(submit::join),
        routes!(submit::leave),
        routes!(health::status),
        routes!(health::concerns),
        routes!(health::alive),
        routes!(health::ready),
        routes!(metrics::scrape),
        routes!(openapi::openapi),
        routes!(admin::fault),
        routes!(admin::peers),
        routes!(dump::store),
        routes!(nonces::list),
        routes!(admin::stop),
    ]
}

fn reads_of(operation: &Operation) -> Reads {
    let query = operation.parameters.iter().flatten().filter_map(|one| match one {
        RefOr::T(one) if one.parameter_in == ParameterIn::Query => Some(one.name.clone()),
        _ => None,
    });
    Reads { query: query.collect(), body: operation.request_body.is_some() }
}

pub(super) fn router(api: Api) -> Router {
    let guard = middleware::from_fn_with_state(api.clone(), admin::require_token);
    let add = |router: Router<Api>, (_, mut paths, mut handler): UtoipaMethodRouter<Api>| {
        let (path, item) = paths.paths.pop_first().expect("a handler has a path");
        let method = if item.get.is_some() { Method::GET } else { Method::POST };
        let reads = reads_of(&item.get.or(item.post).expect("a route is a GET or a POST"));
        handler = handler.route_layer(middleware::from_fn_with_state(reads, extras::refuse));
        if path.starts_with(ADMIN) {
            handler = handler.route_layer(guard.clone());
        }
        let takes = format!("{path} takes {method}");
        let wrong_method = move |found: Method| async move {
            ErrorCode::MethodNotAllowed.because(format!("{takes}, not {found}"))
        };
        router.route(&path, handler.fallback(wrong_method))
    };
    let router = routes().into_iter().fold(Router::new(), add).fallback(no_route);
    let router = router.layer(middleware::from_fn_with_state(api.clone(), identify));
    router.layer(middleware::from_fn_with_state(api.clone(), limit_and_count)).with_state(api)
}

async fn no_route(uri: Uri) -> ErrorBody {
    ErrorCode::NotFound
        .because(format!("/openapi.json lists the routes, and {} is none", uri.path()))
}

/// Tells the operator from other callers, and turns away one that means another cluster. A host
/// that is not ready says so in every answer.
async fn identify(State(api): State<Api>, mut request: Request, next: Next) -> Response {
    let chain = api.facts.chain;
    if request.headers().get(CHAIN_HEADER).is_some_and(|meant| *meant != *chain.to_string()) {
        let _ = extract::consume(request.into_body(), limits::BODY_BYTES, |_| {}).await;
        let cause = format!("this host is of another cluster, whose chain is {chain}");
        return ErrorCode::Unavailable.because(cause).into_response();
    }
    if admin::check_token(&api, request.headers()).is_ok() {
        request.extensions_mut().insert(Caller::Operator);
    }
    let mut response = next.run(request).await;
    if let Some(problem) = api.host.health().problems.first() {
        response
            .headers_mut()
            .insert(PROBLEM_HEADER, HeaderValue::from_static(problem.kind.into()));
    }
    response
}

async fn limit_and_count(State(api): State<Api>, request: Request, next: Next) -> Response {
    let (route, started) = (request.extensions().get::<MatchedPath>().cloned(), Instant::now());
    let response = tokio::time::timeout(limits::REQUEST_TIME, next.run(request)).await;
    let response = response.unwrap_or_else(|_| {
        let seconds = limits::REQUEST_TIME.as_secs();
        let cause = format!("the request took over {seconds} s to arrive or to be answered");
        ErrorCode::Timeout.because(cause).into_response()
    });
    let route = route.as_ref().map_or("other", MatchedPath::as_str);
    api.metrics.count_request(route, response.status(), started.elapsed());
    response
}
