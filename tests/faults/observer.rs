//! The conductor's own view of the servers, which does not lead through the proxy.

use std::time::Duration;

use anyhow::Context as _;
use cqrs_core::App;
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, Row};

use crate::app::{ABSENT_SERVICE, Dsns, TOPICS, TRANSPORTS};
use crate::journal::Time;
use crate::workload::Id;

const TIMEOUT: Duration = Duration::from_secs(20);

/// A row of the table `effects`. It has no unique key, so what happens twice shows twice.
pub struct Effect {
    /// Rises with each row that is written.
    pub sequence: u64,
    pub id: Id,
    pub step: String,
    /// When it was written, which is before its commit.
    pub at: Time,
}

pub struct Observer {
    pub dsns: Dsns,
}

impl Observer {
    pub async fn create_effects(&self) -> anyhow::Result<()> {
        let create =
            "CREATE TABLE effects (seq SERIAL PRIMARY KEY, id BIGINT, step TEXT, at BIGINT)";
        query(&self.dsns.database, create).await.map(drop)
    }

    /// Creates the subscriptions, so that they get the first event.
    pub async fn subscribe(&self) -> anyhow::Result<()> {
        for service in ["billing", "shipping", ABSENT_SERVICE] {
            let app = self.dsns.service(service, "subscriber")?.build()?;
            for name in TOPICS {
                app.transport(name).context("no such topic")?.set_up().await?;
            }
            app.close().await;
        }
        Ok(())
    }

    pub async fn effects(&self) -> anyhow::Result<Vec<Effect>> {
        let select = "SELECT seq, id, step, at FROM effects ORDER BY seq";
        let parse = |row: Vec<String>| {
            let [sequence, id, step, at] = row.try_into().ok().context("not four columns")?;
            let (id, at) = (Id(id.parse()?), Time(at.parse()?));
            Ok(Effect { sequence: sequence.parse()?, id, step, at })
        };
        query(&self.dsns.database, select).await?.into_iter().map(parse).collect()
    }

    /// Runs `look` on an app of its own, whose connections no restart of a server has broken.
    pub async fn with_app<T>(
        &self,
        look: impl AsyncFnOnce(&App) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let app = self.dsns.app()?.build()?;
        let seen = look(&app).await;
        app.close().await;
        seen
    }

    pub async fn has_timers(&self) -> anyhow::Result<bool> {
        Ok(!query(&self.dsns.database, "SELECT 1 FROM cqrs_workflow_queue LIMIT 1")
            .await?
            .is_empty())
    }

    /// Describes each queue and each failure store that holds anything.
    pub async fn leftovers(&self) -> anyhow::Result<Vec<String>> {
        let mut found = Vec::new();
        let count = async |app: &App| {
            for name in TRANSPORTS {
                let counts = app.transport(name).context("no such transport")?.counts().await?;
                if counts.failed > 0 {
                    found.push(format!("{} in the failure store of `{name}`", counts.failed));
                }
                if counts.ready + counts.delayed + counts.in_flight > 0 {
                    found.push(format!("`{name}` is not empty: {counts:?}"));
                }
            }
            for name in TOPICS {
                let mut all = app.subscriptions(name).await?;
                all.retain(|it| it.service() != ABSENT_SERVICE && it.lag() + it.failed() > 0);
                found.extend(all.iter().map(|it| format!("a subscription is not empty: {it:?}")));
            }
            Ok(())
        };
        self.with_app(count).await?;
        let outbox = "SELECT count(*), queue FROM cqrs_outbox GROUP BY queue";
        let rows = query(&self.dsns.database, outbox).await?;
        found.extend(rows.iter().map(|row| format!("{} in the outbox of `{}`", row[0], row[1])));
        Ok(found)
    }
}

/// Runs SQL on a new connection, and returns its rows as text.
pub async fn query(dsn: &str, sql: &str) -> anyhow::Result<Vec<Vec<String>>> {
    // Without parameters, both servers send each value as text.
    macro_rules! on {
        ($connection:ty) => {{
            let mut connection = <$connection>::connect(dsn).await?;
            let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut connection).await?;
            connection.close().await?;
            let mut table = Vec::new();
            for row in rows {
                let cell = |at| row.try_get_unchecked::<Option<&str>, _>(at);
                let text = |cell: Option<&str>| cell.unwrap_or_default().to_owned();
                table.push((0..row.len()).map(|at| cell(at).map(text)).collect::<Result<_, _>>()?);
            }
            anyhow::Ok(table)
        }};
    }
    let run =
        async { if dsn.starts_with("mysql") { on!(MySqlConnection) } else { on!(PgConnection) } };
    let rows = tokio::time::timeout(TIMEOUT, run).await.unwrap_or_else(|late| Err(late.into()));
    rows.with_context(|| format!("cannot run `{sql}`"))
}
