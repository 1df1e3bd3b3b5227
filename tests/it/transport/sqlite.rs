//! The SQLite transport: its file, its rows and its limits.

use std::time::{Duration, Instant};

use crate::support::*;

#[as_message(transport = "async", name = "notes.save", alias = "SaveNote")]
#[derive(Serialize, Deserialize)]
struct Save(String);

#[command_handler]
fn save(Save(text): Save, trace: &Trace) {
    trace.note(text);
}

fn open(file: &QueueFile, options: &str) -> (App, Trace) {
    traced(builder!().transport("async", file.dsn(options)))
}

async fn send(app: &App, text: &str) -> Result<(), DispatchError> {
    app.command_bus().dispatch(Save(text.into())).await
}

#[tokio::test]
async fn messages_outlive_their_app_whole_and_in_order() {
    let file = QueueFile::new();
    let texts: Vec<String> =
        (0..700).map(|n| format!("{n}'); DROP TABLE cqrs_messages; --\0ž")).collect();
    open(&file, "").0.command_bus().dispatch_all(texts.iter().cloned().map(Save)).await.unwrap();
    let mode: String = sqlx::query_scalar("PRAGMA journal_mode")
        .fetch_one(&mut file.connect().await)
        .await
        .unwrap();
    assert_eq!(mode, "wal");

    let (app, trace) = open(&file, "");
    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert_eq!(trace.lines(), texts);
    assert_eq!(file.rows().await.len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_sends_all_arrive() {
    let file = QueueFile::new();
    let (app, _) = open(&file, "");
    let sends = (0..300).map(|n| tokio::spawn(app.command_bus().dispatch(Save(n.to_string()))));
    assert!(
        futures_util::future::join_all(sends).await.into_iter().all(|sent| sent.unwrap().is_ok())
    );
    assert_eq!(file.rows().await.len(), 300);
}

#[tokio::test]
async fn a_row_holds_the_wire_name_and_plain_json_and_an_alias_is_accepted() {
    let file = QueueFile::new();
    let (app, trace) = open(&file, "");
    send(&app, "x").await.unwrap();
    let row = &file.rows().await[0];
    assert_eq!(
        (&*row.queue, row.headers["type"].as_str(), &row.body[..]),
        ("async", Some("notes.save"), &b"\"x\""[..])
    );

    file.execute(r#"UPDATE cqrs_messages SET headers = '{"type":"SaveNote"}'"#).await;
    drain(&app).await;
    assert_eq!(trace.lines(), ["x"]);
}

#[tokio::test]
async fn a_delayed_message_is_never_early_and_blocks_no_other() {
    let file = QueueFile::new();
    let (app, trace) = open(&file, "");
    let started = Instant::now();
    app.command_bus()
        .dispatch_with(Save("late".into()), Delay(Duration::from_secs(1)))
        .await
        .unwrap();
    send(&app, "now").await.unwrap();
    drain(&app).await;
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!(trace.count("late") + trace.count("now"), 2);
}

#[tokio::test]
async fn transports_that_share_a_file_keep_their_own_messages() {
    let file = QueueFile::new();
    let (app, trace) =
        traced(builder!().transport("async", file.dsn("")).transport("other", file.dsn("")));
    send(&app, "a").await.unwrap();
    app.command_bus().dispatch_with(Save("b".into()), Via::new("other")).await.unwrap();
    app.worker().transports(["other"]).until_empty().run().await.unwrap();
    assert_eq!(trace.lines(), ["b"]);
}

#[tokio::test]
async fn a_file_that_cannot_be_used_is_an_error_and_is_left_alone() {
    let file = QueueFile::new();
    assert_has(
        send(&open(&file, "auto_setup=false").0, "x").await.unwrap_err(),
        &["has not been set up"],
    );

    send(&open(&file, "").0, "x").await.unwrap();
    file.execute("UPDATE cqrs_formats SET version = 99").await;
    assert_has(
        open(&file, "").0.worker().run().await.unwrap_err(),
        &["has format 99", "upgrade cqrs-core"],
    );
    assert_eq!(file.rows().await.len(), 1);

    let other = QueueFile::new();
    std::fs::write(other.path(), "not a database, but long enough to have a header").unwrap();
    assert_has(
        send(&open(&other, "").0, "x").await.unwrap_err(),
        &["point the DSN at another file"],
    );
    assert!(std::fs::read_to_string(other.path()).unwrap().starts_with("not a database"));
}

#[tokio::test]
async fn a_message_over_the_limit_is_refused_when_it_is_sent() {
    let (app, _) = open(&QueueFile::new(), "max_message_size=1K");
    assert_has(
        send(&app, &"x".repeat(2000)).await.unwrap_err(),
        &["the limit is 1024", "`max_message_size`"],
    );
}
