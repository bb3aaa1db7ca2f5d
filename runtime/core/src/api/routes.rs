//! Which handler answers which request, and what holds for all of them.

use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::handler::Handler;
use axum::http::{HeaderValue, Method, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{self, MethodRouter};

use super::error::{ErrorBody, ErrorCode};
use super::extras::{self, Reads};
use super::shares::Caller;
use super::{
    Api, CHAIN_HEADER, JSON, admin, dump, extract, health, limits, metrics, nonces, proof, reads,
    stream, submit,
};

pub(super) const OPENAPI: &str = include_str!("openapi.json");
/// Every route under this needs the token.
pub(super) const ADMIN: &str = "/v1/admin/";
pub(super) const PROBLEM_HEADER: &str = "spchain-problem";

pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    pub reads: Reads,
    handler: MethodRouter<Api>,
}

impl Route {
    fn with_query(self, query: &'static [&'static str]) -> Self {
        Self { reads: Reads { query, ..self.reads }, ..self }
    }

    fn without_body(self) -> Self {
        Self { reads: Reads { body: false, ..self.reads }, ..self }
    }
}

fn get<T: 'static>(path: &'static str, handler: impl Handler<T, Api>) -> Route {
    let reads = Reads { query: &[], body: false };
    Route { method: Method::GET, path, reads, handler: routing::get(handler) }
}

fn post<T: 'static>(path: &'static str, handler: impl Handler<T, Api>) -> Route {
    let reads = Reads { query: &[], body: true };
    Route { method: Method::POST, path, reads, handler: routing::post(handler) }
}

pub(super) fn routes() -> Vec<Route> {
    vec![
        post("/v1/transfers", submit::transfers),
        get("/v1/transfers/{id}", proof::transfer).with_query(&["shard"]),
        get("/v1/accounts/{address}", reads::account),
        get("/v1/shards/{shard}/blocks/{height}", reads::block).with_query(&["transfers"]),
        get("/v1/stream", stream::blocks).with_query(&["from"]),
        get("/v1/genesis", reads::genesis),
        get("/v1/epochs/{epoch}", reads::table),
        get("/v1/decisions", reads::decisions).with_query(&["after"]),
        post("/v1/joins", submit::join),
        post("/v1/leaves", submit::leave),
        get("/v1/status", health::status),
        get("/v1/concerns", health::concerns),
        get("/healthz", health::alive),
        get("/readyz", health::ready),
        get("/metrics", metrics::scrape),
        get("/openapi.json", || async { ([(header::CONTENT_TYPE, JSON)], OPENAPI) }),
        post("/v1/admin/faults", admin::fault),
        post("/v1/admin/peers", admin::peers),
        get("/v1/admin/store", dump::store),
        get("/v1/admin/nonces", nonces::list).with_query(&["shard", "from"]),
        post("/v1/admin/stop", admin::stop).without_body(),
    ]
}

pub(super) fn router(api: Api) -> Router {
    let guard = middleware::from_fn_with_state(api.clone(), admin::require_token);
    let add = |router: Router<Api>, Route { method, path, reads, mut handler }| {
        handler = handler.route_layer(middleware::from_fn_with_state(reads, extras::refuse));
        if path.starts_with(ADMIN) {
            handler = handler.route_layer(guard.clone());
        }
        let wrong_method = move |found: Method| async move {
            ErrorCode::MethodNotAllowed.because(format!("{path} takes {method}, not {found}"))
        };
        router.route(path, handler.fallback(wrong_method))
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
