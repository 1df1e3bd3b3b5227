//! Recovery from killed workers, poison messages, expired leases and an unavailable back end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::support::*;

fn with(options: &str) -> Shop {
    Shop::new().with("CQRS_TRANSPORT", &format!("sqlite://cqrs.db?{options}"))
}

#[test]
fn none_of_10_000_messages_is_lost_to_random_kills() {
    let mut random = seeded();
    let shop =
        with("redeliver_timeout=300ms&retry_delay=1ms&max_retries=1000&rate_limit=200/100ms");
    shop.ok("send 0 9999");

    let start = |random: &mut fastrand::Rng| {
        shop.start(&format!("consume --concurrency {}", random.usize(1..64)))
    };
    let mut workers: Vec<_> = (0..3).map(|_| start(&mut random)).collect();
    let mut kills = 0;
    // Each kill comes after a random number of further messages. Dropping a worker is a SIGKILL.
    while let next @ ..9_900 = shop.handled().len() + random.usize(1..300) {
        until(|| shop.handled().len() >= next);
        workers[random.usize(0..3)] = start(&mut random);
        kills += 1;
        test_timeout::restart();
    }
    drop(workers);
    shop.ok("consume --until-empty");

    let handled: BTreeSet<u32> = shop.handled().iter().map(|line| line.parse().unwrap()).collect();
    assert_eq!((handled, shop.counts()), ((0..10_000).collect(), [0; 4]));
    assert!(kills >= 10, "only {kills} kills");
}

#[test]
fn a_poison_message_is_isolated_and_dead_lettered_and_its_neighbours_are_handled() {
    let shop = with("redeliver_timeout=200ms&retry_delay=1ms&max_retries=2");
    let neighbour = |number| format!(r#""id":"{number}""#);
    shop.queue(
        (0..10)
            .map(neighbour)
            .chain([r#""id":"culprit","aborts":true"#.to_owned()])
            .chain((10..20).map(neighbour)),
    );
    let crashes = (0..20).take_while(|_| shop.run("consume --until-empty").code.is_none()).count();

    // The poison message crashes two workers beside other messages. Then it is isolated, and crashes three
    // more: in its first attempt and its two retries.
    assert_eq!((crashes, shop.counts()), (5, [0, 0, 0, 1]));
    let ended: BTreeSet<_> =
        shop.handled().into_iter().filter(|line| line.starts_with("end")).collect();
    assert_eq!(ended.len(), 20);
    assert!(
        shop.handled().iter().all(|line| line.contains("culprit") || !line.contains("attempt 2"))
    );
    assert_has(shop.ok("failed show"), &["Work", "the process died"]);
}

#[test]
fn a_killed_workers_messages_come_back_after_one_lease_and_run_side_by_side() {
    let shop = with("redeliver_timeout=1s");
    shop.queue((0..100).map(|number| format!(r#""id":"{number}","awaits":"go""#)));
    let first = shop.start("consume --concurrency 100");
    until(|| shop.count("start") == 100);
    assert_eq!(shop.counts(), [0, 0, 100, 0]);
    drop(first);

    // One lease after the kill, all the messages are ready again.
    let killed = Instant::now();
    until(|| killed.elapsed() > Duration::from_millis(1010));
    assert_eq!(shop.counts(), [100, 0, 0, 0]);
    let second = shop.start("consume --concurrency 100 --until-empty");
    until(|| shop.count("start") == 200);
    shop.touch("go");
    assert_has(second.wait().out, &["100 handled, 0 retried"]);
    assert!(shop.handled().iter().all(|line| !line.contains("attempt 2")));
}

#[test]
fn a_handler_that_outlasts_five_leases_runs_once() {
    std::thread::scope(|scope| {
        for how in ["awaits", "blocks"] {
            scope.spawn(move || {
                let shop = with("redeliver_timeout=2s");
                shop.queue([format!(r#""id":"long","{how}":"go""#)]);
                let workers =
                    [shop.start("consume --until-empty"), shop.start("consume --until-empty")];
                until(|| shop.count("start") == 1);
                let started = Instant::now();
                until(|| started.elapsed() > Duration::from_secs(10) || shop.count("start") > 1);
                shop.touch("go");
                workers.into_iter().for_each(|worker| assert_eq!(worker.wait().code, Some(0)));
                assert_eq!(
                    shop.handled(),
                    ["start long from async attempt 1", "end long"],
                    "{how}"
                );
            });
        }
    });
}

#[test]
fn a_worker_that_lost_its_lease_cannot_settle_for_the_new_holder() {
    let shop = with("redeliver_timeout=1s&max_retries=0");
    shop.queue([r#""id":"a","awaits":"go","fails":"late""#]);
    let frozen = shop.start("consume --limit 1");
    until(|| shop.count("start") == 1);
    // Freezes the worker between two writes. Frozen during one, it would keep the SQLite file locked.
    until(|| {
        frozen.signal(Signal::STOP);
        let mut probe = shop.command("stop-workers");
        probe.env("CQRS_TRANSPORT", "sqlite://cqrs.db?busy_timeout=200ms");
        ChildProcess::new(probe).wait().code == Some(0) || {
            frozen.signal(Signal::CONT);
            false
        }
    });
    let second = shop.start("consume --limit 1");
    until(|| shop.count("start") == 2);
    second.signal(Signal::TERM);
    shop.touch("fixed");
    shop.touch("go");
    assert_has(second.wait().out, &["1 handled"]);

    std::fs::remove_file(shop.file.0.path().join("fixed")).unwrap();
    frozen.signal(Signal::CONT);
    assert_has(frozen.wait().err, &["leases ran out before their messages were settled"]);
    assert_eq!(shop.counts(), [0; 4]);
}

#[test]
fn a_restart_in_mid_batch_loses_nothing_and_repeats_no_id_in_a_batch() {
    let shop = with("redeliver_timeout=300ms");
    shop.run_with_input("dispatch Item --file -", format!("{:?}", (0..25).collect::<Vec<u32>>()));
    let first = shop.start("consume");
    until(|| shop.count("item") == 10 && shop.count("batch") == 2);
    drop(first);
    shop.touch("go");
    shop.ok("consume --until-empty");

    for batch in shop.handled().iter().filter_map(|line| line.strip_prefix("batch ")) {
        let ids: Vec<u32> = serde_json::from_str(batch).unwrap();
        assert!(
            ids.len() <= 10 && ids.iter().collect::<BTreeSet<_>>().len() == ids.len(),
            "{batch}"
        );
    }
    let items: BTreeSet<_> =
        shop.handled().into_iter().filter(|line| line.starts_with("item")).collect();
    assert_eq!((items.len(), shop.counts()), (25, [0; 4]));
}

#[tokio::test]
async fn a_worker_waits_out_a_back_end_outage_and_logs_it_once() {
    let shop = with("busy_timeout=20ms&poll_interval=10ms");
    shop.queue([r#""id":"before","awaits":"go""#]);
    let worker = shop.start("consume --limit 2");
    until(|| shop.count("start") == 1);

    let mut lock = shop.file.connect().await;
    let takeover = r#"BEGIN IMMEDIATE; INSERT INTO cqrs_messages (queue, headers, body) VALUES ('async', '{"type":"Job"}', '7')"#;
    sqlx::raw_sql(takeover).execute(&mut lock).await.unwrap();
    shop.touch("go");
    until(|| worker.err().contains("the back end is away"));
    let noticed = Instant::now();
    until(|| noticed.elapsed() > Duration::from_millis(500));
    sqlx::raw_sql("COMMIT").execute(&mut lock).await.unwrap();

    let ended = worker.wait();
    assert_eq!(
        (ended.code, ended.err.matches("is away").count(), ended.err.matches("is back").count()),
        (Some(0), 1, 1),
        "{ended:?}"
    );
    assert_eq!((shop.count("end before"), shop.count("7"), shop.counts()), (1, 1, [0; 4]));
}

#[test]
fn a_full_disk_is_the_dispatchs_error() {
    let shop = Shop::new();
    shop.queue([r#""id":"kept""#]);
    std::fs::write(
        shop.file.0.path().join("large.json"),
        format!(r#"{{"id":"{}"}}"#, "x".repeat(4 << 20)),
    )
    .unwrap();
    let mut limited = std::process::Command::new("/bin/sh");
    limited.args([
        "-c",
        r#"trap "" XFSZ; ulimit -f 500; exec "$0" dispatch Work --file large.json"#,
        env!("CARGO_BIN_EXE_shop"),
    ]);
    limited.env_clear().current_dir(shop.file.0.path());
    let ended = ChildProcess::new(limited).wait();
    assert_eq!((ended.code, shop.counts()), (Some(1), [1, 0, 0, 0]), "{ended:?}");
    assert_has(ended.err, &["did not take the message", "free space"]);
}

#[tokio::test]
async fn a_read_only_file_is_the_dispatchs_error() {
    let shop = Shop::new();
    shop.queue([r#""id":"kept""#]);
    shop.file.execute("PRAGMA wal_checkpoint(TRUNCATE)").await;
    // Permissions do not stop root, but SQLite never writes to a file with a later write version.
    let mut bytes = std::fs::read(shop.file.path()).unwrap();
    bytes[18] = 3;
    std::fs::write(shop.file.0.path().join("sealed.db"), bytes).unwrap();
    let ended = shop.with("CQRS_TRANSPORT", "sqlite://sealed.db").run("dispatch Job 1");
    assert_eq!(ended.code, Some(1));
    assert_has(ended.err, &["make the file and its folder writable"]);
}
