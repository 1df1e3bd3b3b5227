//! The basics of `app.worker()`: concurrency, message and time limits, and wrong options.

use std::time::Duration;

use cqrs_core::StopReason;

use crate::support::*;

fn base() -> AppBuilder {
    builder!().transport("async", "in-memory://")
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
enum Job {
    Note(u32),
    Fail,
    Panic,
    /// Waits until this many have started.
    Meet(usize),
    WaitForShutdown,
}

#[command_handler]
async fn job(job: Job, context: Context, trace: &Trace) -> Result<(), String> {
    match job {
        Job::Note(number) => trace.note(number),
        Job::Fail => return Err(format!("attempt {} broke", context.attempt())),
        Job::Panic => panic!("boom"),
        Job::Meet(count) => {
            trace.note(format!("attempt {}", context.attempt()));
            trace.until(|lines| lines.len() >= count).await;
        }
        Job::WaitForShutdown => {
            context.shutdown().await;
            trace.note(context.is_shutting_down());
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_message_whose_handler_fails_is_never_dropped() {
    let file = QueueFile::new();
    let (app, trace) = traced(builder!().transport("async", file.dsn("retry_delay=1ms")));
    app.command_bus().dispatch_all([Job::Fail, Job::Panic, Job::Note(1)]).await.unwrap();
    let report = drain(&app).await;
    assert_eq!(
        (report.handled(), report.retried(), report.failed(), trace.lines().len()),
        (1, 6, 2, 1)
    );

    let rows = file.rows().await;
    assert_eq!(
        rows.iter().map(|row| (row.failed, &row.body[..])).collect::<Vec<_>>(),
        [(true, &b"\"Fail\""[..]), (true, b"\"Panic\"")]
    );
    assert_has(rows[0].history(), &["attempt 4 broke", "it::worker::consuming::job"]);
    assert_has(rows[1].history(), &["panicked: boom"]);
}

#[tokio::test]
async fn messages_run_side_by_side_by_default() {
    let (app, _) = traced(base());
    app.command_bus().dispatch_all((0..20).map(|_| Job::Meet(20))).await.unwrap();
    let report = drain(&app).await;
    assert_eq!((report.handled(), report.retried(), report.reason()), (20, 0, StopReason::Empty));
}

#[tokio::test]
async fn a_limit_is_exact_and_leaves_the_rest_in_order() {
    let (app, trace) = traced(base());
    app.command_bus().dispatch_all((0..200).map(Job::Note)).await.unwrap();
    let report = app.worker().limit(70).run().await.unwrap();
    assert_eq!((report.handled(), report.reason()), (70, StopReason::Limit));
    drain(&app).await;
    assert_eq!(trace.lines(), (0..200).map(|n| n.to_string()).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_time_limit_signals_the_running_handlers_and_waits_for_them() {
    let (app, trace) = traced(base());
    app.command_bus().dispatch(Job::WaitForShutdown).await.unwrap();
    let report = app.worker().time_limit(Duration::from_secs(60)).run().await.unwrap();
    assert_eq!(
        (report.handled(), report.reason(), trace.lines()),
        (1, StopReason::TimeLimit, vec!["true".to_owned()])
    );
}

#[tokio::test]
async fn a_dropped_worker_gives_its_messages_back_untried() {
    let file = QueueFile::new();
    let (app, trace) = traced(builder!().transport("async", file.dsn("redeliver_timeout=1h")));
    app.command_bus().dispatch(Job::Meet(2)).await.unwrap();
    tokio::select! {
        _ = app.worker().run() => unreachable!(),
        () = trace.wait_for("attempt 1") => {}
    }
    drain(&app).await;
    assert_eq!(trace.lines(), ["attempt 1", "attempt 1"]);
}

#[tokio::test]
async fn a_worker_that_is_set_up_wrongly_says_so() {
    let (app, _) = traced(base().transport("now", "sync://"));
    assert_has(
        app.worker().transports(["asnyc"]).run().await.unwrap_err(),
        &["did you mean `async`?"],
    );
    assert_has(app.worker().transports(["now"]).run().await.unwrap_err(), &["`sync://`"]);
    assert_has(app.worker().concurrency(0).run().await.unwrap_err(), &["1 or more"]);
}
