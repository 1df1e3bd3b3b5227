//! A SQLite queue in a temporary folder, and a look at its rows from outside.

use std::path::PathBuf;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, SqliteConnection};

pub struct QueueFile(pub tempfile::TempDir);

#[derive(Debug)]
pub struct Row {
    pub queue: String,
    pub failed: bool,
    pub headers: serde_json::Value,
    pub body: Vec<u8>,
}

impl Row {
    pub fn history(&self) -> serde_json::Value {
        serde_json::from_str(self.headers["X-Cqrs-History"].as_str().unwrap_or("null")).unwrap()
    }
}

impl QueueFile {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("cqrs.db")
    }

    pub fn dsn(&self, options: &str) -> String {
        format!("sqlite://{}?{options}", self.path().display())
    }

    pub async fn connect(&self) -> SqliteConnection {
        SqliteConnectOptions::new()
            .filename(self.path())
            .busy_timeout(super::FOREVER)
            .connect()
            .await
            .unwrap()
    }

    pub async fn execute(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut self.connect().await).await.unwrap();
    }

    /// Adds a row to the queue `async`, as another program might.
    pub async fn insert(&self, headers: &str, body: &[u8]) {
        let insert =
            sqlx::query("INSERT INTO cqrs_messages (queue, headers, body) VALUES ('async', ?, ?)");
        insert.bind(headers).bind(body).execute(&mut self.connect().await).await.unwrap();
    }

    pub async fn rows(&self) -> Vec<Row> {
        let select =
            sqlx::query_as("SELECT queue, state = 2, headers, body FROM cqrs_messages ORDER BY id");
        let rows: Vec<(String, bool, String, Vec<u8>)> =
            select.fetch_all(&mut self.connect().await).await.unwrap();
        let row = |(queue, failed, headers, body): (_, _, String, _)| Row {
            queue,
            failed,
            headers: serde_json::from_str(&headers).unwrap(),
            body,
        };
        rows.into_iter().map(row).collect()
    }
}
