//! A run's pages: the live dashboard, and `report.html` and `series.csv` once it has ended.
//!
//! Both pages are one script drawing one view of the timeline. Everything is embedded in the binary.

pub(crate) mod command;
mod page;
mod series;
#[cfg(test)]
mod tests;

use anyhow::Result;
use axum::Router;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use spchain_runtime::timeline::Timeline;

use crate::folder::{REPORT, RunFolder, SERIES};

/// Serves `/` and `/dashboard/*`. It only reads, so it asks for no token.
pub(crate) fn router(timeline: Timeline) -> Router {
    let fixed = |kind, text: &'static str| get(move || async move { respond(kind, text) });
    let data = move || async move { respond("application/json", page::data(&timeline)) };
    Router::new()
        .route("/", get(|| async { respond("text/html; charset=utf-8", page::dashboard()) }))
        .route("/dashboard/page.js", fixed("text/javascript; charset=utf-8", page::SCRIPT))
        .route("/dashboard/page.css", fixed("text/css; charset=utf-8", page::STYLE))
        .route("/dashboard/timeline.json", get(data))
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
