//! Serves the dashboard's page, scripts and styles, which are compiled into the binary.

use axum::extract::{OriginalUri, Path};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Deserialize;

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("assets/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files!(
    "icon.svg" "main.js" "pages.css" "style.css"
    "lib/api.js" "lib/dom.js" "lib/format.js" "lib/live.js" "lib/paging.js"
    "messages/cells.js" "messages/failed.js" "messages/message.js" "messages/waiting.js"
    "overview/chart.js" "overview/findings.js" "overview/overview.js" "overview/queue.js"
    "pages/jobs.js" "pages/profiler.js" "pages/topics.js" "pages/workflows.js"
    "wiring/graph.js" "wiring/layout.js" "wiring/registry.js"
);

/// The characters that must be escaped in an HTML attribute.
const MARKUP: &AsciiSet = &CONTROLS.add(b'"').add(b'\'').add(b'<').add(b'>').add(b'&').add(b'\\');

/// Extracts the path parameter by name, since the prefix under which the dashboard is mounted may
/// have parameters too.
#[derive(Deserialize)]
pub(super) struct AssetParam {
    asset: String,
}

/// Serves the page. Its links are relative, so that they work under any prefix and behind any
/// proxy. If the URL does not end with a slash, the links must repeat its last segment.
pub(super) async fn page(OriginalUri(uri): OriginalUri) -> Html<String> {
    let base = match uri.path().rsplit('/').next() {
        None | Some("") => ".".to_owned(),
        Some(last) => format!("./{}", utf8_percent_encode(last, MARKUP)),
    };
    Html(include_str!("assets/index.html").replace("{base}", &base))
}

pub(super) async fn file(Path(AssetParam { asset }): Path<AssetParam>) -> Response {
    let Some((name, text)) = FILES.iter().find(|(name, _)| *name == asset) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    ([(header::CONTENT_TYPE, kind)], *text).into_response()
}
