//! What a failed round leaves for whoever has to find the cause.

use std::fmt::Write;
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use tokio::process::Command;
use tokio::time::timeout;

use crate::observer::query;
use crate::processes;
use crate::round::Round;
use crate::servers::{Backend, Endpoint};

/// How many lines of a violation are printed. The file `report` has all.
const PRINTED_LINES: usize = 15;

const POSTGRES_VIEWS: &[&str] = &[
    "SELECT pid, client_port, datname, application_name, state, now() - xact_start, now() - state_change, \
     wait_event, pg_blocking_pids(pid), query FROM pg_stat_activity WHERE client_port > 0 ORDER BY xact_start",
    "SELECT pid, locktype, relation::regclass, transactionid, classid, objid, mode, granted FROM pg_locks ORDER BY pid",
];

const MYSQL_VIEWS: &[&str] = &[
    "SHOW FULL PROCESSLIST",
    "SELECT trx_id, trx_mysql_thread_id, trx_state, trx_started, trx_rows_locked, trx_rows_modified, trx_query \
     FROM information_schema.innodb_trx ORDER BY trx_started",
    "SHOW ENGINE INNODB STATUS",
];

const TABLES: &[&str] = &[
    "SELECT * FROM cqrs_messages ORDER BY id LIMIT 200",
    "SELECT * FROM cqrs_outbox ORDER BY id LIMIT 200",
    "SELECT * FROM cqrs_shared",
    "SELECT * FROM cqrs_projections",
    "SELECT * FROM cqrs_job_records WHERE state = 0",
    "SELECT * FROM cqrs_workflow_queue ORDER BY id LIMIT 200",
    "SELECT * FROM cqrs_workflow_instances WHERE state < 4",
    "SELECT * FROM cqrs_workflow_mail WHERE state = 0",
    "SELECT history.* FROM cqrs_workflow_instances JOIN cqrs_workflow_history history \
     ON history.name LIKE CONCAT(run, '/%') WHERE state < 4 ORDER BY history.name",
    "SELECT * FROM cqrs_topics",
    "SELECT * FROM cqrs_topic_subscriptions",
    "SELECT * FROM cqrs_topic_queue ORDER BY id LIMIT 200",
    "SELECT * FROM effects ORDER BY seq",
];

const CONSOLE_COMMANDS: &[&[&str]] = &[
    &["stats"],
    &["subscriptions"],
    &["projections", "status"],
    &["failed", "show", "--format", "json"],
];

/// Saves the evidence in the round's folder, while its processes still run. Returns what to print.
pub async fn save(round: &Round<'_>, violation: &anyhow::Error) -> anyhow::Result<String> {
    let timeline = timeline(round);
    let violation = format!("{violation:#}");
    let save = |name: &str, text: &str| fs::write(round.folder.join(name), text);
    save("report", &format!("{timeline}\n{violation}\n"))?;
    save("connections", &round.proxy.describe())?;

    let dsns = &round.observer.dsns;
    let activity = if dsns.is_mysql() { MYSQL_VIEWS } else { POSTGRES_VIEWS };
    save("activity", &views(&dsns.database, activity).await)?;
    save("tables", &views(&dsns.database, TABLES).await)?;
    save("remote", &remote_view(round).await.unwrap_or_else(|error| format!("{error:#}")))?;
    for server in round.servers.all() {
        let name = server.kind.name();
        for file in fs::read_dir(&server.folder)? {
            let file = file?;
            if file.path().extension().is_some_and(|extension| extension == "log") {
                let copy = format!("{name}-{}", file.file_name().display());
                fs::copy(file.path(), round.folder.join(copy))?;
            }
        }
    }
    let mut console = String::new();
    for words in CONSOLE_COMMANDS {
        let mut command = Command::from(processes::command(dsns)?);
        writeln!(
            console,
            "{}\n{}",
            words.join(" "),
            output(command.arg("console").args(*words)).await
        )?;
    }
    save("console", &console)?;

    let head: Vec<_> = violation.lines().take(PRINTED_LINES).collect();
    let folder = round.folder.display();
    Ok(format!("{timeline}\n{}\n\nThe full report and the logs are in {folder}", head.join("\n  ")))
}

/// Each event with its time in the round, as violations give it, and in UTC, as logs do.
fn timeline(round: &Round<'_>) -> String {
    let mut text = String::new();
    for (at, what) in round.timeline.borrow().iter() {
        let clock = humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_micros(at.0));
        let seconds = (*at - round.start).as_secs_f64();
        _ = writeln!(text, "{seconds:6.1}s {}  {what}", &clock.to_string()[11..23]);
    }
    text
}

async fn views(dsn: &str, statements: &[&str]) -> String {
    let mut text = String::new();
    for sql in statements {
        let rows = query(dsn, sql).await.unwrap_or_else(|error| vec![vec![format!("{error:#}")]]);
        let lines: Vec<_> = rows.iter().map(|row| row.join("\t")).collect();
        _ = writeln!(text, "-- {sql}\n{}\n", lines.join("\n"));
    }
    text
}

/// The state of the remote transport.
async fn remote_view(round: &Round<'_>) -> anyhow::Result<String> {
    let server = round.servers.at(Endpoint::Remote);
    match server.kind {
        Backend::Postgres | Backend::Mysql => {
            Ok(views(&round.observer.dsns.remote, &TABLES[..1]).await)
        }
        Backend::Redis => {
            let (password, _) =
                server.dsn["redis://".len()..].split_once('@').context("no password")?;
            let mut text = String::new();
            for question in ["CLIENT LIST", "XINFO STREAM remote FULL"] {
                let mut client = Command::new("redis-cli");
                client.env("REDISCLI_AUTH", password).args(["-h", "127.0.0.1", "-p"]);
                text +=
                    &output(client.arg(server.port()?.to_string()).args(question.split(' '))).await;
            }
            Ok(text)
        }
        Backend::Amqp => {
            server
                .run(&[
                    "control",
                    "list_queues",
                    "name",
                    "messages_ready",
                    "messages_unacknowledged",
                ])
                .await?;
            server.run(&["control", "list_connections", "peer_port", "state", "timeout"]).await?;
            Ok(fs::read_to_string(server.folder.join("script.log"))?)
        }
    }
}

async fn output(command: &mut Command) -> String {
    match timeout(Duration::from_secs(10), command.kill_on_drop(true).output()).await {
        Ok(Ok(output)) => String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into(),
        Ok(Err(error)) => error.to_string(),
        Err(late) => late.to_string(),
    }
}
