//! The dashboard: its access control, its JSON API, and its pages in a browser.

mod access_control;
#[cfg(feature = "browser")]
mod browser;
mod failed;
mod overview;
mod profiler;
// Only the browser's tests use all of it.
#[cfg_attr(not(feature = "browser"), allow(dead_code))]
mod store;
mod waiting;

use cqrs_core::dashboard::Dashboard;
use serde_json::{Value, json};

use crate::support::*;

/// The headers that the dashboard's own page sends with a write.
const AS_THE_PAGE: [(&str, &str); 2] =
    [("content-type", "application/json"), ("x-cqrs-dashboard", "1")];

const HANDLERS: &str = concat!(module_path!(), "::handlers");

mod handlers {
    use crate::support::*;

    /// Fails with its text, until the trace has the line `fixed`.
    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    pub struct Comment {
        pub text: String,
    }

    #[command_handler]
    fn comment(Comment { text }: Comment, trace: &Trace) -> Result<(), Unrecoverable> {
        if trace.count("fixed") == 0 {
            return Err(Unrecoverable::new(format!("cannot post {text}")));
        }
        trace.note(text);
        Ok(())
    }
}

fn handlers() -> AppBuilder {
    App::builder().only_modules([HANDLERS])
}

fn builder(dsn: &str) -> AppBuilder {
    handlers().transport("async", dsn)
}

/// A DSN at which no database can be opened. `file` has to exist.
fn unreachable_dsn(file: &QueueFile) -> String {
    format!("{}/no/folder.db", file.dsn("").trim_end_matches('?'))
}

async fn fail(app: &App, texts: impl IntoIterator<Item = impl ToString>) {
    let comments = texts.into_iter().map(|text| handlers::Comment { text: text.to_string() });
    app.command_bus().dispatch_all(comments).await.unwrap();
    app.worker().concurrency(1).until_empty().run().await.unwrap();
}

pub async fn post(http: &Http, path: &str, body: Value) -> HttpResponse {
    http.send("POST", path, &AS_THE_PAGE, &body.to_string()).await
}

fn encoded(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

/// Every slice of a listing. Like the page, it asks again while a store is slow.
async fn slices(http: &Http, path: &str) -> Vec<Value> {
    let path = format!("{path}{}", if path.contains('?') { "&" } else { "?" });
    let (mut all, mut after) = (Vec::new(), "{}".to_owned());
    loop {
        let slice = http.get(&format!("{path}after={}", encoded(&after))).await.json();
        if slice["unread"] != json!([]) {
            let why = slice["unread"].to_string();
            assert!(why.contains("has not answered yet") || why.contains("slow to read"), "{why}");
            continue;
        }
        let next = slice["next"].as_str().map(str::to_owned);
        all.push(slice);
        let Some(next) = next else { return all };
        after = next;
    }
}

async fn items(http: &Http, path: &str, field: &str) -> Vec<Value> {
    slices(http, path).await.iter().flat_map(|it| it[field].as_array().unwrap().clone()).collect()
}

/// The rows of all pages of a list of messages.
pub async fn all_rows(http: &Http, path: &str) -> Vec<Value> {
    items(http, path, "rows").await
}

/// The text of each row's `Comment`.
fn texts(rows: &[Value]) -> Vec<String> {
    let comment = |row: &Value| serde_json::from_str(row["preview"].as_str().unwrap()).unwrap();
    rows.iter().map(comment).map(|it: handlers::Comment| it.text).collect()
}

fn numbers(all: impl Iterator<Item = u32>) -> Vec<String> {
    all.map(|number| number.to_string()).collect()
}

/// All that the dashboard tells about the message in a row.
pub async fn message(http: &Http, row: &Value) -> Value {
    let part = |name: &str| format!("{name}={}", encoded(row["place"][name].as_str().unwrap()));
    let path = format!("/api/message?{}", ["id", "store", "at"].map(part).join("&"));
    http.get(&path).await.json()["copies"][0].clone()
}

/// Counts the failed messages that match `text`, and returns the request body that confirms a change of them all.
pub async fn agreed(http: &Http, text: &str) -> Value {
    let keys = items(http, &format!("/api/failed/count?text={}", encoded(text)), "keys").await;
    json!({ "filter": { "text": text }, "keys": keys })
}

pub async fn total(http: &Http, query: &str) -> usize {
    items(http, &format!("/api/failed/count?{query}"), "keys").await.len()
}

/// The overview, once every back end has answered.
pub async fn overview(http: &Http) -> Value {
    let mut text = String::new();
    soon(async || {
        text = http.get("/api/overview").await.text;
        !text.contains("is_pending") && !text.contains(r#""count":null"#)
    })
    .await;
    serde_json::from_str(&text).unwrap()
}
