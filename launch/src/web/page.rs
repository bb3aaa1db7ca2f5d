//! The pages around their scripts. A run's text reaches them only as JSON.

use serde::Serialize;
use spchain_runtime::scenario::Strike;
use spchain_runtime::timeline::{ShardLoad, Timeline, View};

const BODY: &str = include_str!("assets/body.html");
pub(super) const STYLE: &str = include_str!("assets/style.css");
pub(super) const SCRIPT: &str =
    concat!("\"use strict\";\n", include_str!("assets/draw.js"), include_str!("assets/views.js"));

pub(super) const EXPLORER_SCRIPT: &str = concat!(
    "\"use strict\";\n",
    include_str!("assets/draw.js"),
    include_str!("assets/explorer.js")
);
const STYLE_LINK: &str = r#"<link rel="stylesheet" href="dashboard/page.css">"#;

pub(super) const DASHBOARD_POLICY: &str = "default-src 'none'; script-src 'self'; \
    style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'";

pub(super) fn data(timeline: &Timeline) -> String {
    #[derive(Serialize)]
    struct Data {
        #[serde(flatten)]
        view: View,
        loads: Vec<ShardLoad>,
        /// Those that are still on.
        faults: Vec<Strike>,
        troubles: Vec<String>,
        /// As text, because JavaScript rounds a large number.
        seed: String,
    }
    let (view, seen) = (timeline.view(), timeline.observations());
    let (seed, troubles) = (view.setup.seed.to_string(), seen.troubles());
    let data = Data { seed, view, loads: timeline.loads(), troubles, faults: seen.faults };
    serde_json::to_string(&data).expect("a view has only string keys")
}

pub(super) fn dashboard() -> String {
    document("dashboard", STYLE_LINK, BODY, r#"<script src="dashboard/page.js"></script>"#)
}

pub(super) fn explorer() -> String {
    let script = r#"<script src="dashboard/explorer.js"></script>"#;
    document("explorer", STYLE_LINK, include_str!("assets/explorer.html"), script)
}

pub(super) fn report(timeline: &Timeline) -> String {
    // With no `<` left, nothing in the data can end its element or open a comment.
    let data = data(timeline).replace('<', "\\u003c");
    // The data cannot hold its own hash, and one run still gives one file.
    let nonce = blake3::hash(data.as_bytes()).to_hex();
    let head = format!(
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; \
         script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; base-uri 'none'; \
         form-action 'none'\">\n<style nonce=\"{nonce}\">\n{STYLE}</style>"
    );
    let scripts = format!(
        "<script id=\"timeline\" type=\"application/json\">{data}</script>\n\
         <script nonce=\"{nonce}\">\n{SCRIPT}</script>"
    );
    document("report", &head, BODY, &scripts)
}

fn document(title: &str, head: &str, body: &str, scripts: &str) -> String {
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>SP-Chain {title}</title>
{head}
<link rel="icon" href="data:,">
</head>
<body>
{body}{scripts}
</body>
</html>
"#
    )
}
