//! An empty database for one test.

use std::path::Path;
use std::process::Command;

use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use super::QueueFile;

pub struct Database {
    /// The database's DSN, without options.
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

    /// Dumps it with the database's own tools, and restores that into an empty one.
    pub async fn copy_to(&self, other: &Self) {
        let file = QueueFile::new();
        self.dump(&file.path()).await;
        other.restore(&file.path());
    }

    /// Writes a dump to `path`, without the lines that only the newest clients understand.
    pub async fn dump(&self, path: &Path) {
        let script = match self.address.split_once("://").unwrap() {
            ("sqlite", _) => {
                let mut source = SqliteConnection::connect(&self.address).await.unwrap();
                sqlx::query("VACUUM INTO ?")
                    .bind(path.to_str())
                    .execute(&mut source)
                    .await
                    .unwrap();
                return;
            }
            ("mysql", _) => format!(
                "{} --compact | grep -av 'sandbox mode'",
                self.mysql_tool("mariadb-dump", "mysqldump", "--set-gtid-purged=OFF")
            ),
            _ => format!(
                r"{} --no-owner | grep -Ev '^(--|$|\\(un)?restrict)'",
                self.postgres_tool("pg_dump")
            ),
        };
        shell(&format!(r#"{script} >"$0""#), path);
    }

    pub fn restore(&self, path: &Path) {
        match self.address.split_once("://").unwrap() {
            ("sqlite", file) => drop(std::fs::copy(path, file).unwrap()),
            ("mysql", _) => {
                let client = self.mysql_tool("mariadb", "mysql", "");
                shell(&format!(r#"{client} --default-character-set=utf8mb4 <"$0""#), path);
            }
            _ => {
                let client = self.postgres_tool("psql");
                shell(&format!(r#"{client} -q -v ON_ERROR_STOP=1 <"$0""#), path);
            }
        }
    }

    /// The start of a command line for a tool of the server's own version, connected to this database.
    fn postgres_tool(&self, name: &str) -> String {
        format!(
            r#""${{CQRS_TEST_POSTGRES_BIN:+$CQRS_TEST_POSTGRES_BIN/}}{name}" -d {}"#,
            self.address
        )
    }

    /// The same for MariaDB or MySQL, whose tools take no DSN.
    fn mysql_tool(&self, of_mariadb: &str, of_mysql: &str, mysql_flags: &str) -> String {
        let parts: Vec<_> = self.address.split([':', '@', '/']).collect();
        let [_, _, _, user, password, host, port, name] = parts[..] else {
            panic!("the DSN needs a password and a port")
        };
        let tool = match std::env::var_os("CQRS_TEST_MYSQL_BIN") {
            Some(_) => format!(r#""$CQRS_TEST_MYSQL_BIN/{of_mysql}" --no-defaults {mysql_flags}"#),
            None => format!("{of_mariadb} --no-defaults"),
        };
        format!("MYSQL_PWD={password} {tool} -u{user} -h{host} -P{port} {name}")
    }

    /// With `CQRS_TEST_POOLED` set, a DSN for PostgreSQL leads through PgBouncer.
    pub fn dsn(&self, options: &str) -> String {
        if std::env::var_os("CQRS_TEST_POOLED").is_some() && self.address.starts_with("postgres") {
            return self.pooled_dsn(false, &format!("statement-cache-capacity=0&{options}"));
        }
        format!("{}?{options}", self.address)
    }

    /// A DSN that leads through PgBouncer: one with stock settings, or else one that accepts sqlx's default login.
    pub fn pooled_dsn(&self, is_stock: bool, options: &str) -> String {
        let pooler = std::env::var("CQRS_TEST_PGBOUNCER").expect("use `tests/run`");
        let (host, port) = pooler.split_once(':').unwrap();
        let port = port.parse::<u16>().unwrap() + u16::from(!is_stock);
        let (login, rest) = self.address.rsplit_once('@').unwrap();
        format!("{login}@{host}:{port}/{}?{options}", rest.split_once('/').unwrap().1)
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
        let (dropped, done) = std::sync::mpsc::channel();
        std::thread::spawn(move || dropped.send(runtime().block_on(execute(&server, sql))));
        // On PostgreSQL, every drop waits for all logins to end, and one of those may need the thread that waits here.
        let _ = done.recv_timeout(std::time::Duration::from_secs(2));
    }
}

fn shell(script: &str, path: &Path) {
    let output = Command::new("sh").args(["-c", script]).arg(path).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

async fn execute(server: &str, sql: String) -> sqlx::Result<()> {
    let sql = sqlx::raw_sql(AssertSqlSafe(sql));
    match server.split(':').next().unwrap() {
        #[cfg(feature = "postgres")]
        "postgres" | "postgresql" => {
            sql.execute(&mut sqlx::PgConnection::connect(server).await?).await.map(drop)
        }
        #[cfg(feature = "mysql")]
        "mysql" | "mariadb" => {
            sql.execute(&mut sqlx::MySqlConnection::connect(server).await?).await.map(drop)
        }
        other => panic!("there is no driver for `{other}` in this build"),
    }
}
