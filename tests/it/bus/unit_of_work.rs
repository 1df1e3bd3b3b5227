//! The unit of work: its phases, nested commands, rollback and cancellation.
//! Each command here carries a closure, which its handler runs.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::support::*;

fn base() -> AppBuilder {
    builder!().transport("async", "in-memory://")
}

type Script =
    Box<dyn FnOnce(Events, Trace) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>;

struct Run(Script);
struct Read(Script);

fn script<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
    body: impl FnOnce(Events, Trace) -> F + Send + Sync + 'static,
) -> Script {
    Box::new(|events, trace| Box::pin(body(events, trace)))
}

fn run<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
    body: impl FnOnce(Events, Trace) -> F + Send + Sync + 'static,
) -> Run {
    Run(script(body))
}

#[command_handler]
async fn run_script(Run(script): Run, events: Events, trace: &Trace) -> anyhow::Result<()> {
    script(events, trace.clone()).await
}

#[query_handler]
async fn read_script(Read(script): Read, events: Events, trace: &Trace) -> anyhow::Result<()> {
    script(events, trace.clone()).await
}

/// Notes the line and succeeds, as the last expression of a script.
fn ends(trace: &Trace, line: impl ToString) -> anyhow::Result<()> {
    trace.note(line);
    Ok(())
}

/// An event with a subscriber in every phase. The subscriber fails if the text names its phase.
#[derive(Event)]
struct Step(&'static str);

fn step(phase: &str, event: &Step, trace: &Trace) -> Result<(), String> {
    trace.note(format!("{phase} {}", event.0));
    if event.0.contains(phase) { Err(format!("{phase} broke")) } else { Ok(()) }
}

#[event_subscriber(phase = "before_save")]
fn save(event: &Step, trace: &Trace) -> Result<(), String> {
    step("save", event, trace)
}

#[event_subscriber(phase = "before_commit")]
fn commit(event: &Step, trace: &Trace) -> Result<(), String> {
    step("commit", event, trace)
}

#[event_subscriber]
fn after(event: &Step, trace: &Trace) -> Result<(), String> {
    step("after", event, trace)
}

/// An event whose subscriber runs the script: after the commit for `Later`, and before it for `Early`.
#[derive(Event)]
struct Later(Mutex<Option<Script>>);

#[derive(Event)]
struct Early(Mutex<Option<Script>>);

#[event_subscriber]
async fn later(event: &Later, events: Events, trace: &Trace) -> anyhow::Result<()> {
    let script = event.0.lock().unwrap().take().unwrap();
    script(events, trace.clone()).await
}

#[event_subscriber(phase = "before_commit")]
async fn early(event: &Early, events: Events, trace: &Trace) -> anyhow::Result<()> {
    let script = event.0.lock().unwrap().take().unwrap();
    script(events, trace.clone()).await
}

fn once(Run(script): Run) -> Mutex<Option<Script>> {
    Mutex::new(Some(script))
}

#[event_subscriber]
fn failed(event: &SubscriberFailed, trace: &Trace) {
    let subscriber = event.subscriber().rsplit("::").next().unwrap();
    trace.note(format!("reported {subscriber} on {}: {}", event.message_name(), event.error()));
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Mail(String);

#[command_handler]
fn mail(Mail(text): Mail, trace: &Trace) {
    trace.note(format!("mail {text}"));
}

async fn queue(text: &str) -> anyhow::Result<()> {
    Ok(command_bus().dispatch(Mail(text.into())).await?)
}

/// Dispatches the command and drains the queue. Returns the command's outcome and the whole trace.
async fn story(builder: AppBuilder, command: Run) -> (Result<(), String>, Vec<String>) {
    let (app, trace) = traced(builder);
    let outcome = app.command_bus().dispatch(command).await.map_err(|error| error.to_string());
    drain(&app).await;
    (outcome, trace.lines())
}

#[tokio::test]
async fn the_steps_run_in_order() {
    let command = run(|events, trace| async move {
        events.raise(Step("1"));
        queue("m").await?;
        command_bus()
            .dispatch_after_current(run(|_, trace| async move { ends(&trace, "deferred") }))
            .await?;
        event_bus().publish(Step("2")).await?;
        ends(&trace, "returns")
    });
    let (outcome, lines) = story(base(), command).await;
    assert_eq!(outcome, Ok(()));
    assert_eq!(
        lines,
        [
            "returns", "save 1", "save 2", "commit 1", "commit 2", "after 1", "deferred",
            "after 2", "mail m"
        ]
    );
}

#[tokio::test]
async fn flush_runs_the_before_save_subscribers_once() {
    let command = run(|events, trace| async move {
        events.raise(Step("1"));
        events.flush().await?;
        ends(&trace, "returns")
    });
    assert_eq!(story(base(), command).await.1, ["save 1", "returns", "commit 1", "after 1"]);
}

#[tokio::test]
async fn a_failure_before_the_commit_drops_all_that_waits() {
    for (failing, expected) in [
        ("handler", &[][..]),
        ("save", &["save save"]),
        ("commit", &["save commit", "commit commit"]),
    ] {
        let command = run(move |events, _| async move {
            queue("m").await?;
            command_bus()
                .dispatch_after_current(run(|_, trace| async move { ends(&trace, "deferred") }))
                .await?;
            events.raise(Step(failing));
            anyhow::ensure!(failing != "handler", "handler broke");
            Ok(())
        });
        let (outcome, lines) = story(base(), command).await;
        assert_has(outcome.unwrap_err(), &[&format!("{failing} broke")]);
        assert_eq!(lines, expected);
    }
}

#[tokio::test]
async fn a_handler_cannot_go_on_after_a_failed_flush() {
    let command = run(|events, _| async move {
        events.raise(Step("save"));
        let _ = events.flush().await;
        queue("m").await
    });
    let (outcome, lines) = story(base(), command).await;
    assert_has(outcome.unwrap_err(), &["went on after a flush had failed", "save broke"]);
    assert_eq!(lines, ["save save"]);
}

#[tokio::test]
async fn a_failure_after_the_commit_is_logged_and_published_and_stops_nothing() {
    let logs = Logs::capture();
    let command = run(|events, _| async move {
        events.raise(Step("after"));
        events.raise(Later(once(run(|events, _| async move {
            events.raise(Step("lost"));
            panic!("boom")
        }))));
        command_bus().dispatch_after_current(run(|_, _| async { anyhow::bail!("no") })).await?;
        queue("m").await
    });
    let (outcome, lines) = story(base(), command).await;
    assert_eq!(outcome, Ok(()));
    let reports = [
        "reported after on Step: after broke",
        "reported later on Later: panicked: boom",
        "reported run_script on Run: no",
    ];
    assert_eq!(lines[2..], [&["after after"], &reports[..], &["mail m"]].concat());
    assert_eq!(
        logs.lines()
            .iter()
            .filter(|line| line.contains("ERROR cqrs: failed after the commit"))
            .count(),
        3
    );
}

#[tokio::test]
async fn follow_ups_run_one_after_the_other_and_never_nested() {
    let command = run(|events, _| async move {
        events.raise(Later(once(run(|events, trace| async move {
            events.raise(Later(once(run(|_, trace| async move { ends(&trace, "third") }))));
            ends(&trace, "first")
        }))));
        events.raise(Later(once(run(|_, trace| async move { ends(&trace, "second") }))));
        Ok(())
    });
    assert_eq!(story(base(), command).await.1, ["first", "second", "third"]);
}

#[tokio::test]
async fn what_a_before_commit_subscriber_sends_joins_the_unit() {
    let command = |last: &'static str| {
        run(move |events, _| async move {
            events.raise(Early(once(run(move |events, _| async move {
                events.raise(Step(last));
                queue("m").await
            }))));
            Ok(())
        })
    };
    assert_eq!(story(base(), command("1")).await.1, ["save 1", "commit 1", "after 1", "mail m"]);
    assert_eq!(story(base(), command("commit")).await.1, ["save commit", "commit commit"]);
}

fn nested(name: &'static str, succeeds: bool) -> Run {
    run(move |events, _| async move {
        events.raise(Step(name));
        tokio::task::yield_now().await;
        queue(name).await?;
        tokio::task::yield_now().await;
        anyhow::ensure!(succeeds, "{name} broke");
        Ok(())
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn under_join_a_failed_nested_command_loses_only_its_own() {
    let command = run(|_, _| async {
        let (bad, good) = tokio::join!(
            command_bus().dispatch(nested("bad", false)),
            command_bus().dispatch(nested("good", true))
        );
        assert!(bad.is_err());
        Ok(good?)
    });
    assert_eq!(
        story(base(), command).await,
        (Ok(()), ["save good", "commit good", "after good", "mail good"].map(String::from).into())
    );
}

#[tokio::test]
async fn a_nested_command_that_succeeded_rolls_back_with_its_caller() {
    let command = run(|_, _| async {
        command_bus().dispatch(nested("inner", true)).await?;
        anyhow::bail!("outer broke")
    });
    assert_eq!(story(base(), command).await.1, ["save inner"]);
}

#[tokio::test]
async fn a_dropped_nested_command_rolls_back() {
    let command = run(|_, _| async {
        assert!(command_bus().dispatch(nested("dropped", true)).now_or_never().is_none());
        queue("kept").await
    });
    assert_eq!(story(base(), command).await.1, ["mail kept"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn concurrent_units_keep_apart_across_threads() {
    let (app, trace) = traced(base());
    let tasks: Vec<_> = (0..400)
        .map(|n| {
            tokio::spawn(app.command_bus().dispatch(if n % 2 == 0 {
                nested("good", true)
            } else {
                nested("bad", false)
            }))
        })
        .collect();
    futures_util::future::join_all(tasks).await;
    drain(&app).await;
    assert_eq!(
        (trace.count("after good"), trace.count("mail good"), trace.lines().len()),
        (200, 200, 800)
    );
}

#[tokio::test]
async fn cancelled_before_the_commit_nothing_happens() {
    let (app, trace) = traced(base());
    let task = tokio::spawn(app.command_bus().dispatch(run(|events, trace| async move {
        queue("m").await?;
        events.raise(Early(once(run(|_, trace| async move {
            trace.note("waiting");
            std::future::pending().await
        }))));
        events.raise(Later(once(run(|_, _| async move { ends(&trace, "after") }))));
        Ok(())
    })));
    trace.wait_for("waiting").await;
    task.abort();
    assert!(task.await.unwrap_err().is_cancelled());
    drain(&app).await;
    assert_eq!(trace.lines(), ["waiting"]);
}

#[tokio::test]
async fn cancelled_after_the_commit_the_follow_ups_still_run() {
    let (app, trace) = traced(base());
    let task = tokio::spawn(app.command_bus().dispatch(run(|events, _| async move {
        events.raise(Later(once(run(|_, trace| async move {
            trace.note("waiting");
            trace.wait_for("cancelled").await;
            ends(&trace, "first")
        }))));
        events.raise(Later(once(run(|_, trace| async move { ends(&trace, "second") }))));
        Ok(())
    })));
    trace.wait_for("waiting").await;
    task.abort();
    assert!(task.await.unwrap_err().is_cancelled());
    trace.note("cancelled");
    trace.wait_for("second").await;
    assert_eq!(trace.lines(), ["waiting", "cancelled", "first", "second"]);
}

#[tokio::test]
async fn cancelled_while_it_sends_the_commit_completes() {
    let file = QueueFile::new();
    let (app, trace) = traced(builder!().transport("async", file.dsn("")));
    drain(&app).await;
    let mut lock = file.connect().await;
    sqlx::query("BEGIN IMMEDIATE").execute(&mut lock).await.unwrap();
    let dispatch = app.command_bus().dispatch(run(|events, _| async move {
        events.raise(Step("1"));
        queue("m").await
    }));
    assert!(dispatch.now_or_never().is_none());
    assert_eq!(trace.lines(), ["save 1", "commit 1"]);

    sqlx::query("ROLLBACK").execute(&mut lock).await.unwrap();
    trace.wait_for("after 1").await;
    assert_eq!(drain(&app).await.handled(), 1);
}

#[tokio::test]
async fn a_failed_send_is_the_error_and_nothing_follows() {
    let (app, trace) = traced(builder!().transport("async", "sqlite:///no/such/folder/queue.db"));
    let error = app.command_bus().dispatch(nested("1", true)).await.unwrap_err();
    assert_eq!(error.kind(), Some(ErrorKind::Transport));
    assert_has(
        error,
        &["transport `async` did not take the message", "check that its folder exists"],
    );
    assert_eq!(trace.lines(), ["save 1", "commit 1"]);
}

#[tokio::test]
async fn a_panic_rolls_back_and_reaches_the_caller() {
    let (app, trace) = traced(base());
    let dispatch = app.command_bus().dispatch(run(|events, _| async move {
        events.raise(Step("1"));
        queue("m").await?;
        panic!("boom")
    }));
    assert_eq!(
        AssertUnwindSafe(dispatch).catch_unwind().await.unwrap_err().downcast_ref(),
        Some(&"boom")
    );
    drain(&app).await;
    assert_eq!(trace.lines(), [""; 0]);
}

#[tokio::test]
async fn sequential_commands_wait_for_the_commit() {
    let command = || {
        run(|_, trace| async move {
            command_bus().dispatch(run(|_, trace| async move { ends(&trace, "inner") })).await?;
            ends(&trace, "outer")
        })
    };
    assert_eq!(story(base(), command()).await.1, ["inner", "outer"]);
    assert_eq!(story(base().sequential_commands(true), command()).await.1, ["outer", "inner"]);
}

#[tokio::test]
async fn a_deferred_routed_command_is_queued_with_the_commit() {
    let file = Arc::new(QueueFile::new());
    let (app, trace) = traced(builder!().transport("async", file.dsn("")));
    let command = run(|events, _| async move {
        events.raise(Later(once(run(
            |_, trace| async move { ends(&trace, file.rows().await.len()) },
        ))));
        Ok(command_bus().dispatch_after_current(Mail("m".into())).await?)
    });
    app.command_bus().dispatch(command).await.unwrap();
    assert_eq!(trace.lines(), ["1"]);
}

#[tokio::test]
async fn dispatch_all_is_all_or_nothing() {
    let (app, trace) = traced(base());
    app.command_bus().dispatch_all([nested("good", true), nested("bad", false)]).await.unwrap_err();
    drain(&app).await;
    assert_eq!(trace.lines(), ["save good"]);
}

#[tokio::test]
async fn a_query_can_ask_but_neither_raise_nor_dispatch() {
    let (app, trace) = traced(base());
    let bus = app.query_bus();
    let raises = Read(script(|events, _| async move {
        events.raise(Step("1"));
        Ok(())
    }));
    assert_has(
        bus.ask(raises).await.unwrap_err(),
        &["the query `Read` cannot send the event `Step`"],
    );
    assert_has(
        bus.ask(Read(script(|_, _| queue("m")))).await.unwrap_err(),
        &["cannot send the command `Mail`"],
    );
    let asks = Read(script(|_, _| async {
        Ok(query_bus().ask(Read(script(|_, trace| async move { ends(&trace, "asked") }))).await?)
    }));
    bus.ask(asks).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["asked"]);
}

#[tokio::test]
async fn a_spawned_task_is_outside_the_unit() {
    let command = run(|_, _| async {
        tokio::spawn(command_bus().dispatch(nested("spawned", true))).await??;
        anyhow::bail!("outer broke")
    });
    assert_eq!(
        story(base(), command).await.1,
        ["save spawned", "commit spawned", "after spawned", "mail spawned"]
    );
}

#[tokio::test]
async fn a_late_use_of_events_fails_loudly() {
    for succeeds in [true, false] {
        let (sender, receiver) = std::sync::mpsc::channel();
        let command = run(move |events, _| async move {
            sender.send(events).unwrap();
            anyhow::ensure!(succeeds);
            Ok(())
        });
        assert_eq!(story(base(), command).await.0.is_ok(), succeeds);
        let events = receiver.recv().unwrap();
        assert_has(
            events.try_raise(Step("1"), ()).unwrap_err(),
            &["the unit of work of `Run` has ended"],
        );
        assert!(events.flush().await.is_err());
        assert!(std::panic::catch_unwind(AssertUnwindSafe(|| events.raise(Step("1")))).is_err());
    }
}

#[tokio::test]
async fn another_apps_bus_opens_its_own_unit() {
    let (other, other_trace) = traced(base());
    let command = run(|_, _| async move {
        other.command_bus().dispatch(nested("other", true)).await?;
        anyhow::bail!("outer broke")
    });
    assert_eq!(story(base(), command).await.1, [""; 0]);
    assert_eq!(other_trace.lines(), ["save other", "commit other", "after other"]);
}
