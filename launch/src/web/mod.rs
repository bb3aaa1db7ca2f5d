//! A run's pages: the live dashboard, the explorer, and `report.html` and `series.csv` once it has ended.
//!
//! The dashboard and the report are one script drawing one view of the timeline. Everything is embedded in the binary.

pub(crate) mod command;
mod page;
mod series;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::extract::Query;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Redirect};
use axum::routing::{MethodRouter, get};
use serde_json::json;
use spchain_runtime::api::refusing_extras;
use spchain_runtime::timeline::Timeline;
use tokio::sync::Mutex;

use crate::explorer::Explorer;
use crate::folder::{REPORT, RunFolder, SERIES};

pub(crate) const TIMELINE_ROUTE: &str = "/dashboard/timeline.json";
const FIND_ROUTE: &str = "/dashboard/find.json";
const QUERIES: &[(&str, &[&str])] = &[(FIND_ROUTE, &["q", "page"])];
const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

fn fixed(kind: &'static str, text: &'static str) -> MethodRouter {
    get(move || async move { respond(kind, text) })
}

/// For a running cluster, whose hosts `dir` lists. It only reads, so it asks for no token.
pub(crate) fn router(timeline: Timeline, dir: &RunFolder) -> Router {
    let data = move || async move { respond("application/json", page::data(&timeline)) };
    let pages = explorer(dir, None)
        .route("/", get(|| async { respond(HTML, page::dashboard()) }))
        .route("/dashboard/page.js", fixed(SCRIPT, page::SCRIPT))
        .route(TIMELINE_ROUTE, get(data));
    refusing_extras(pages, QUERIES)
}

/// For a run that has ended. Its report has a policy of its own.
fn router_after(dir: &RunFolder, chain: Explorer) -> Router {
    let report = std::fs::read(dir.join(REPORT)).map(axum::body::Bytes::from).map(Html);
    let report = report.map_err(|_| (StatusCode::NOT_FOUND, "this run left no report"));
    let pages = explorer(dir, Some(chain))
        .route("/", get(|| async { Redirect::temporary("explorer") }))
        .route("/report.html", get(move || async move { report }));
    refusing_extras(pages, QUERIES)
}

/// Without a chain, the first search opens the running one. Searches take turns.
fn explorer(dir: &RunFolder, chain: Option<Explorer>) -> Router {
    #[derive(serde::Deserialize)]
    struct Search {
        #[serde(default)]
        q: String,
        #[serde(default)]
        page: usize,
    }

    // Not a clone, which would hold the run's claim on its folder.
    let (dir, chain) = (RunFolder::from(dir.path()), Arc::new(Mutex::new(chain)));
    let find = move |Query(Search { q, page })| async move {
        let mut chain = chain.lock_owned().await;
        let answer = tokio::task::spawn_blocking(move || match &mut *chain {
            Some(chain) => chain.answer(&q, page),
            none => none.insert(Explorer::live(&dir)?).answer(&q, page),
        });
        let answer = answer.await.unwrap_or_else(|panic| Err(panic.into()));
        let (status, answer) = match answer {
            Ok(found) if page > 0 && found["kind"] != "nothing" && found["transfers"].is_null() => {
                (StatusCode::BAD_REQUEST, json!({"error": "this answer has no pages"}))
            }
            Ok(found) => (StatusCode::OK, found),
            Err(error) => (StatusCode::SERVICE_UNAVAILABLE, json!({"error": format!("{error:#}")})),
        };
        (status, respond("application/json", answer.to_string()))
    };
    Router::new()
        .route("/explorer", get(|| async { respond(HTML, page::explorer()) }))
        .route("/dashboard/page.css", fixed("text/css; charset=utf-8", page::STYLE))
        .route("/dashboard/explorer.js", fixed(SCRIPT, page::EXPLORER_SCRIPT))
        .route(FIND_ROUTE, get(find))
}

fn respond(content_type: &'static str, body: impl IntoResponse) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, page::DASHBOARD_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body)
}

/// Writes `report.html` and `series.csv`. Call [`Timeline::finish`] first.
pub(crate) fn write_report(dir: &RunFolder, timeline: &Timeline) -> Result<()> {
    dir.write(REPORT, page::report(timeline))?;
    dir.write(SERIES, series::csv(&timeline.view())?)
}
