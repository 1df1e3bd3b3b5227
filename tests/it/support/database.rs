//! An empty database for one test, and a server for a test that needs its own.

use std::path::Path;
use std::process::Command;

use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection};

use super::QueueFile;

pub struct Database {
    /// Without options.
    address: String,
    /// The server's DSN, and the database's name there.
    on_server: Option<(String, String)>,
    _file: Option<QueueFile>,
}

impl Database {
    /// `kind` is a DSN's scheme.
    pub async fn new(kind: &str) -> Self {
        if kind == "sqlite" {
            let file = QueueFile::new();
            std::fs::File::create(file.path()).unwrap();
            return Self {
                address: file.dsn("").replace('?', ""),
                on_server: None,
                _file: Some(file),
            };
        }
        let variable = format!("CQRS_TEST_{}", kind.to_uppercase());
        Self::on(
            &std::env::var(&variable)
                .unwrap_or_else(|_| panic!("use `tests/run`, or set {variable}")),
        )
        .await
    }

    pub async fn on(server: &str) -> Self {
        let name = format!("cqrs_test_{}", fastrand::u64(..));
        execute(server, format!("CREATE DATABASE {name}")).await.unwrap();
        let address =
            format!("{}/{name}", server.split('?').next().unwrap().rsplit_once('/').unwrap().0);
        Self { address, on_server: Some((server.to_owned(), name)), _file: None }
    }

    pub fn dsn(&self, options: &str) -> String {
        format!("{}?{options}", self.address)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let Some((server, name)) = self.on_server.take() else { return };
        let sql = match server.starts_with("postgres") {
            true => format!("DROP DATABASE {name} WITH (FORCE)"),
            false => format!("SET lock_wait_timeout = 1; DROP DATABASE {name}"),
        };
        let runtime =
            || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _ = std::thread::spawn(move || runtime().block_on(execute(&server, sql))).join();
    }
}

async fn execute(server: &str, sql: String) -> sqlx::Result<()> {
    let sql = sqlx::raw_sql(AssertSqlSafe(sql));
    match server.starts_with("postgres") {
        true => sql.execute(&mut PgConnection::connect(server).await?).await.map(drop),
        false => sql.execute(&mut MySqlConnection::connect(server).await?).await.map(drop),
    }
}

/// Stopped when it is dropped.
pub struct Server {
    kind: &'static str,
    folder: tempfile::TempDir,
    pub dsn: String,
}

impl Server {
    pub fn start(kind: &'static str) -> Self {
        let mut server = Self { kind, folder: tempfile::tempdir().unwrap(), dsn: String::new() };
        server.dsn = server.run("start").unwrap();
        server
    }

    /// Returns once it is up again.
    pub fn crash(&self) {
        self.run("crash").unwrap();
    }

    pub fn authority(&self) -> String {
        self.folder.path().join("ca.pem").display().to_string()
    }

    fn run(&self, action: &str) -> Result<String, String> {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("server");
        let output = Command::new(script)
            .args([action, self.kind])
            .arg(self.folder.path())
            .output()
            .unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.run("stop");
    }
}
