//! The Redis Streams transport, on one server, behind Sentinel and on a cluster.

use super::*;

common_tests!("redis");

mod conforms {
    use super::*;

    server_tests! {
        standalone = Broker::own("redis").conforms("", &[], 8 << 20),
        through_a_failover = Broker::own("sentinel").conforms("", &[], 1 << 20),
        on_a_cluster = Broker::own("cluster").conforms("", &[], 1 << 20),
    }
}

pub fn ask(broker: &Broker, command: &str) -> String {
    run(broker, command.split(' '))
}

pub fn run<'a>(broker: &Broker, words: impl IntoIterator<Item = &'a str>) -> String {
    let mut client = std::process::Command::new("redis-cli");
    let mut words = words.into_iter().peekable();
    // A sentinel has no password, and the client of Redis 6.2 gives up if one is refused.
    if words.peek() != Some(&"SENTINEL") {
        client.env("REDISCLI_AUTH", "test-secret");
    }
    client.args(["-h", "127.0.0.1", "-p", &broker.port().to_string()]);
    String::from_utf8(client.args(words).output().unwrap().stdout).unwrap().trim().to_owned()
}

async fn a_deleted_entry_stops_nothing_and_nothing_piles_up() {
    let broker = Broker::new("redis");
    let shop = broker.shop("redeliver_timeout=500ms");
    for round in 1..=5 {
        shop.queue([r#""id": "stuck", "awaits": "go""#]);
        let worker = shop.start("consume");
        until(|| shop.count("start") == round);
        let pending = ask(&broker, "XREVRANGE async + - COUNT 1");
        assert_eq!(ask(&broker, &format!("XDEL async {}", pending.lines().next().unwrap())), "1");
        drop(worker);
    }
    // With the short lease, a busy machine would have some of these handled twice.
    let shop = shop.with("CQRS_TRANSPORT", &broker.dsn(""));
    shop.ok("send 1 100000");
    test_timeout::restart();
    shop.ok("consume --until-empty");
    shop.ok("consume --until-empty");
    assert_eq!((shop.handled().len(), ask(&broker, "XLEN async")), (100_005, "0".into()));
    assert!(ask(&broker, "XINFO CONSUMERS async symfony").matches("name").count() <= 1);
}

async fn an_entry_that_is_deleted_while_it_is_held_is_logged() {
    let (broker, logs) = (Broker::new("redis"), Logs::capture());
    let (app, long) = (broker.app("").0, Duration::from_secs(60));
    app.command_bus().dispatch_all(["a", "b", "c"].map(note)).await.unwrap();
    let queue = open(&broker.base(""), "async").unwrap();
    let held = queue.receive(Claim::new(3, long)).await.unwrap();
    ask(&broker, "XTRIM async MAXLEN 1");
    let [a, b, c] = [0, 1, 2].map(|at| held[at].lease.clone());
    // Redis 6.2 lets a deleted entry be renewed and released. Only the next claim finds it gone.
    let is_late = ask(&broker, "INFO server").contains("redis_version:6.");
    assert_eq!(queue.renew(&[a, c.clone()], long).await.unwrap(), [is_late, true]);
    let releases = [(c, Verdict::Release), (b, Verdict::Release)];
    assert_eq!(queue.settle(&releases).await.unwrap(), [true, is_late]);
    assert_eq!(queue.receive(Claim::new(3, long)).await.unwrap().len(), 1);
    let warnings = logs.lines().concat().matches("deleted from the stream").count();
    assert_eq!(warnings, if is_late { 1 } else { 2 });
}

async fn groups_each_get_a_message_and_only_their_own_retries() {
    let broker = Broker::new("redis");
    let [(a, on_a), (b, on_b)] =
        ["a", "b"].map(|group| broker.app(&format!("group={group}&retry_delay=1ms")));
    on_b.note("immune");
    b.transport("async").unwrap().set_up().await.unwrap();
    a.command_bus().dispatch(Flaky(2)).await.unwrap();
    drain(&a).await;
    assert_eq!(ask(&broker, "XLEN async"), "3");
    drain(&b).await;
    assert_eq!((on_a.lines().len(), on_b.lines()), (3, vec!["immune".into(), "attempt 1".into()]));
    assert_eq!(ask(&broker, "XLEN async"), "0");
}

async fn a_replay_goes_only_through_the_group_that_failed() {
    super::common::a_replay_goes_only_through_the_reader_that_failed("redis", |name| {
        format!("group={name}")
    })
    .await;
}

async fn only_acknowledged_entries_are_trimmed() {
    let broker = Broker::new("redis");
    let shop = broker.shop("delete_after_ack=false&stream_max_entries=10");
    shop.ok("send 1 500");
    shop.ok("consume --limit 200");
    assert_eq!((ask(&broker, "XLEN async"), shop.counts()), ("300".into(), [300, 0, 0, 0]));
    shop.ok("consume --until-empty");
    assert_eq!((ask(&broker, "XLEN async"), shop.handled().len()), ("10".into(), 500));

    let keeping = broker.shop("delete_after_ack=false&delete_after_reject=false&max_retries=0");
    keeping.queue([r#""id": "a", "fails": "no""#]);
    keeping.ok("send 1 400");
    keeping.ok("consume --limit 251");
    assert_eq!((ask(&broker, "XLEN async"), keeping.counts()), ("411".into(), [150, 0, 0, 1]));
}

async fn every_way_to_connect_reaches_the_same_stream() {
    let broker = Broker::new("redis");
    let (port, file) = (broker.port(), |name| broker.server().file(name));
    let identity =
        format!("ssl[local_cert]={}&ssl[local_pk]={}", file("cert.pem"), file("key.pem"));
    let secure = format!("rediss://test-secret@127.0.0.1:{}?{identity}", port + 1);
    let dsns = [
        format!("redis://:test-secret@127.0.0.1:{port}/async/symfony/worker-1"),
        format!(
            "redis://127.0.0.1:{port}?auth=test-secret&stream=async&timeout=2.5&serializer=0&lazy=1"
        ),
        format!("redis://limited:limited-secret@127.0.0.1:{port}?rate_limit=100/s"),
        format!("redis://127.0.0.1:{port}?auth[]=limited&auth[]=limited-secret"),
        format!("redis://limited@127.0.0.1:{port}?password=limited-secret"),
        format!("redis:?host[127.0.0.1:{port}]&auth=test-secret"),
        format!("redis://test-secret@{}", file("socket")),
        format!("{secure}&ssl[cafile]={}", file("ca.pem")),
        format!("{secure}&ssl[verify_peer]=0"),
    ];
    for dsn in dsns {
        let shop = shop(&dsn);
        shop.ok("send-once");
        assert_eq!(ask(&broker, "ZCARD async__queue"), "1", "{dsn}");
        shop.ok("consume --until-empty");
        assert_eq!((shop.handled().len(), shop.counts()), (1, [0; 4]));
    }
    broker.shop("dbindex=3").ok("send 1 2");
    assert_eq!([0, 3].map(|index| ask(&broker, &format!("-n {index} XLEN async"))), ["0", "2"]);

    let refusals = [
        (format!("redis://hunter2@127.0.0.1:{port}"), "check the user and the password"),
        (format!("redis://127.0.0.1:{port}"), "check the user and the password"),
        (format!("redis://limited:limited-secret@127.0.0.1:{port}/other"), "let the user"),
        (broker.dsn("dbindex=99"), "check `dbindex`"),
        (broker.dsn("replicas=1&read_timeout=0.2"), "only 0 of 1 replicas"),
        (secure, "check the TLS options"),
    ];
    for (dsn, advice) in refusals {
        let ended = shop(&dsn).run("dispatch Job 1");
        assert_has(&ended.err, &["transport `async`", advice]);
        assert!(!ended.err.contains("hunter2") && !ended.err.contains("-secret"), "{ended:?}");
    }
}

async fn a_full_server_refuses_senders_and_is_still_drained() {
    let broker = Broker::new("redis");
    let shop = broker.shop("");
    shop.ok("send 1 100");
    shop.ok("consume --limit 1");
    ask(&broker, "CONFIG SET maxmemory 1");
    assert_has(shop.run("dispatch Job 0").err, &["raise the server's `maxmemory`"]);
    shop.ok("consume --until-empty");
    assert_eq!(shop.handled().len(), 100);
}

async fn a_full_server_still_takes_what_a_worker_needs_to_drain_it() {
    let broker = Broker::new("redis");
    let (app, trace) = broker.app("max_retries=1&retry_delay=1ms&rate_limit=100/s");
    app.command_bus().dispatch(Flaky(9)).await.unwrap();
    app.command_bus().dispatch_with(note("late"), Delay(Duration::from_millis(1))).await.unwrap();
    ask(&broker, "CONFIG SET maxmemory 1");
    drain(&app).await;
    assert_eq!((trace.count("late"), counts(&app).await), (1, [0, 0, 0, 1]));
}

async fn a_foreign_entry_is_kept() {
    let broker = Broker::new("redis");
    ask(&broker, "XADD async * event signed_up user 7");
    ask(&broker, r#"XADD async * message {"url":"kept","body":"hi","headers":{}}"#);
    let shop = broker.shop("");
    shop.ok("consume --until-empty --concurrency 1");
    assert_has(ask(&broker, "XRANGE async__failed__symfony - +"), &["kept"]);
    let id = shop
        .ok("failed show --search signed_up")
        .lines()
        .find(|line| line.contains("(no type)"))
        .unwrap()[..36]
        .to_owned();
    assert_has(shop.ok(&format!("failed show {id}")), &["signed_up", "user", "no `type` header"]);
}

async fn a_worker_follows_a_failover() {
    super::common::none_of_thousands_is_lost_through_kills_and_restarts("sentinel").await;
}

async fn a_master_that_is_being_replaced_accepts_nothing() {
    let broker = Broker::own("sentinel");
    let (app, _) = broker.app("read_timeout=6");
    app.command_bus().dispatch(note("before")).await.unwrap();
    let master = || ask(&broker, "SENTINEL get-master-addr-by-name main");
    let old = master();
    until(|| ask(&broker, "SENTINEL FAILOVER main") == "OK");
    until(|| master() != old);
    let mut accepted = 1;
    for _ in 0..3 {
        accepted += u64::from(app.command_bus().dispatch(note("during")).await.is_ok());
    }
    assert!(broker.shop("").counts()[0] >= accepted);
}

async fn a_sender_creates_its_group() {
    let broker = Broker::new("redis");
    let [(a, _), (b, _)] = ["a", "b"].map(|group| broker.app(&format!("group={group}")));
    b.command_bus().dispatch(note("x")).await.unwrap();
    assert_eq!((drain(&a).await.handled(), drain(&b).await.handled()), (1, 1));
}

server_tests![
    a_deleted_entry_stops_nothing_and_nothing_piles_up,
    an_entry_that_is_deleted_while_it_is_held_is_logged,
    groups_each_get_a_message_and_only_their_own_retries,
    a_replay_goes_only_through_the_group_that_failed,
    only_acknowledged_entries_are_trimmed,
    every_way_to_connect_reaches_the_same_stream,
    a_full_server_refuses_senders_and_is_still_drained,
    a_full_server_still_takes_what_a_worker_needs_to_drain_it,
    a_foreign_entry_is_kept,
    a_worker_follows_a_failover,
    a_master_that_is_being_replaced_accepts_nothing,
    a_sender_creates_its_group,
];
