//! The dashboard: its access control, its JSON API, and its pages in a browser.

mod access_control;
#[cfg(feature = "browser")]
mod browser;
mod failed;
mod overview;
mod profiler;

use cqrs_core::dashboard::Dashboard;
use serde_json::{Value, json};

use crate::support::*;

/// The headers that the dashboard's own page sends with a write.
const AS_THE_PAGE: [(&str, &str); 2] =
    [("content-type", "application/json"), ("x-cqrs-dashboard", "1")];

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

fn builder(dsn: &str) -> AppBuilder {
    App::builder().only_modules([concat!(module_path!(), "::handlers")]).transport("async", dsn)
}

async fn fail(app: &App, texts: impl IntoIterator<Item = impl ToString>) {
    let comments = texts.into_iter().map(|text| handlers::Comment { text: text.to_string() });
    app.command_bus().dispatch_all(comments).await.unwrap();
    app.worker().concurrency(1).until_empty().run().await.unwrap();
}

pub async fn post(http: &Http, path: &str, body: Value) -> HttpResponse {
    http.send("POST", path, &AS_THE_PAGE, &body.to_string()).await
}

/// The URL query that names the message in a row of `/api/failed`.
pub fn place(row: &Value) -> String {
    format!("place={}", row["place"].as_str().unwrap().replace('#', "%23"))
}

/// Counts the failed messages that match `text`, and returns the request body that confirms a change of them all.
pub async fn agreed(http: &Http, text: &str) -> Value {
    let mut count = http.get(&format!("/api/failed/count?text={text}")).await.json();
    count["filter"] = json!({ "text": text });
    count
}

async fn total(http: &Http, query: &str) -> Value {
    http.get(&format!("/api/failed/count?{query}")).await.json()["total"].clone()
}
