//! Stopping a worker: by signals, `stop-workers`, limits, a handler or the host program.

use cqrs_core::StopReason;

use crate::support::*;

fn waiting(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!(r#""id":"{number}","awaits":"go""#))
}

#[test]
fn at_sigterm_the_running_message_finishes_and_the_prefetched_go_back_untried() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?redeliver_timeout=1h");
    // Quick messages come first, so that the worker starts to prefetch.
    shop.ok("send 1 300");
    shop.queue(waiting(50));
    let worker = shop.start("consume --concurrency 1");
    until(|| shop.count("start") == 1);
    worker.signal(Signal::TERM);
    until(|| shop.counts() == [49, 0, 1, 0]);
    shop.touch("go");

    let ended = worker.wait();
    assert_eq!((ended.code, shop.counts()), (Some(0), [49, 0, 0, 0]));
    assert_has(ended.out, &["301 handled", "it got a signal"]);
    shop.ok("consume --until-empty");
    assert_eq!(shop.handled().iter().filter(|line| line.ends_with("attempt 1")).count(), 50);
}

#[test]
fn a_second_signal_ends_the_worker_at_once_even_while_a_handler_blocks() {
    let shop = Shop::new();
    shop.queue([r#""id":"stuck","blocks":"never""#]);
    let worker = shop.start("consume");
    until(|| shop.count("start") == 1);
    worker.signal(Signal::INT);
    worker.signal(Signal::TERM);
    assert_eq!((worker.wait().code, shop.counts()), (None, [0, 0, 1, 0]));
}

#[test]
fn a_plain_worker_heeds_sigint_and_other_signals_can_be_named() {
    for (arguments, signal) in
        [("serve", Signal::INT), ("consume --signals hup,SIGUSR1", Signal::USR1)]
    {
        let shop = Shop::new();
        shop.ok("send 1 1");
        let worker = shop.start(arguments);
        until(|| shop.count("1") == 1);
        worker.signal(signal);
        assert_has(worker.wait().out, &["it got a signal"]);
    }
}

#[test]
fn stop_workers_stops_all_that_run_and_none_that_start_later() {
    let shop = Shop::new();
    shop.queue(waiting(2));
    let workers = [shop.start("consume --concurrency 1"), shop.start("consume --concurrency 1")];
    until(|| shop.count("start") == 2);
    shop.ok("stop-workers");
    shop.touch("go");
    workers
        .into_iter()
        .for_each(|worker| assert_has(worker.wait().out, &["1 handled", "`stop-workers` was run"]));

    shop.ok("send 1 1");
    assert_has(shop.ok("consume --time-limit 1.2"), &["1 handled", "its time limit"]);
    assert_has(shop.with("CQRS_TRANSPORT", "in-memory://").run("stop-workers").err, &["SIGTERM"]);
}

#[test]
fn limits_on_memory_and_failures_stop_it_with_exit_code_0() {
    let shop = Shop::new();
    shop.queue([
        r#""id":"small""#,
        r#""id":"large","leaks_megabytes":200"#,
        r#""id":"a","fails":"no""#,
        r#""id":"b","fails":"no""#,
        r#""id":"c""#,
    ]);
    assert_has(
        shop.ok("consume --concurrency 1 --memory-limit=128M"),
        &["2 handled", "its memory limit"],
    );
    let report = shop.json("consume --concurrency 1 --failure-limit 2");
    assert_eq!(
        report,
        serde_json::json!({"handled": 0, "retried": 2, "failed": 0, "reason": "failure_limit"})
    );
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Step {
    is_last: bool,
}

#[command_handler]
fn step(step: Step, context: Context, trace: &Trace) {
    trace.note("step");
    if step.is_last {
        context.stop_worker();
    }
}

#[tokio::test]
async fn a_handler_or_the_host_can_stop_it() {
    let (app, trace) = traced(builder!().transport("async", "in-memory://"));
    app.command_bus()
        .dispatch_all([false, true, false].map(|is_last| Step { is_last }))
        .await
        .unwrap();
    let report = app.worker().concurrency(1).signals([]).run().await.unwrap();
    assert_eq!((report.handled(), report.reason()), (2, StopReason::Handler));

    let report = app
        .worker()
        .stop_when(async move { trace.until(|lines| lines.len() == 3).await })
        .run()
        .await
        .unwrap();
    assert_eq!((report.handled(), report.reason()), (1, StopReason::Host));
}
