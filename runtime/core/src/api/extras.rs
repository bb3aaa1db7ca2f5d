//! Refuses the parts of a request that its route would not read. An answer that passed over them
//! would be taken for the answer to what was asked.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequestParts, MatchedPath, Request, State};
use axum::http::Method;
use axum::middleware::{self, Next};
use axum::response::Response;

use super::error::{ErrorCode, Result};
use super::extract::{self, Query};
use super::limits;

/// What a route reads beside its path.
#[derive(Clone)]
pub(super) struct Reads {
    pub query: Arc<[String]>,
    pub body: bool,
}

/// Makes these routes refuse any query parameter that `queries` does not list for their path, and
/// a body with any method but POST.
#[doc(hidden)]
pub fn refusing_extras(
    router: Router,
    queries: &'static [(&'static str, &'static [&'static str])],
) -> Router {
    let check = move |path: MatchedPath, request: Request, next| {
        let query = queries.iter().find(|one| one.0 == path.as_str()).map_or(&[][..], |one| one.1);
        let query = query.iter().map(ToString::to_string).collect();
        refuse(State(Reads { query, body: request.method() == Method::POST }), request, next)
    };
    router.route_layer(middleware::from_fn(check))
}

pub(super) async fn refuse(
    State(reads): State<Reads>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let (mut parts, mut body) = request.into_parts();
    let Query::<Vec<(String, String)>>(query) = Query::from_request_parts(&mut parts, &()).await?;
    if let Some((name, _)) = query.iter().find(|(name, _)| !reads.query.contains(name)) {
        // A client that is still sending would see a reset in place of the answer.
        let _ = extract::consume(body, 0, |_| {}).await;
        let known = match &*reads.query {
            [] => "no parameters".to_owned(),
            names => format!("only `{}`", names.join("` and `")),
        };
        let cause =
            format!("this route takes {known}, and the query has the unknown field `{name}`");
        return Err(ErrorCode::Malformed.because(cause));
    }
    if !reads.body {
        // Some clients send an empty object where they have nothing to send.
        let bytes = extract::read(std::mem::take(&mut body), limits::FREE_BYTES).await?;
        if !matches!(bytes.trim_ascii(), b"" | b"{}") {
            return Err(ErrorCode::Malformed.because("this route takes no body"));
        }
    }
    Ok(next.run(Request::<Body>::from_parts(parts, body)).await)
}
