//! The brokers behind networks that go silent, are slow or are cut.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;
use tokio::net::TcpListener;

use super::*;

/// A lease from which the shortest default timeouts follow. A timeout of 0 is the default.
const SHORT_LEASE: &str = "redeliver_timeout=8s&read_timeout=0";

pub fn packets(count: usize, size: usize) -> Vec<Outgoing> {
    let packet = |at: usize| {
        let id = format!("00000000-0000-7000-8000-{at:012}");
        let headers = [("type".into(), "Job".into()), ("X-Cqrs-Id".into(), id)];
        Packet::new(headers.into(), vec![b'x'; size])
    };
    (0..count).map(|at| Outgoing::new(packet(at), Duration::ZERO)).collect()
}

pub async fn claim(queue: &dyn Transport, count: usize) -> Vec<Delivery> {
    let mut all = Vec::new();
    soon(async || {
        all.extend(queue.receive(Claim::new(count - all.len(), FOREVER)).await.unwrap());
        all.len() == count
    })
    .await;
    all
}

/// A broker, and a proxy for each of its nodes. The DSN of the returned broker leads through them.
fn behind_proxies(kind: &'static str) -> (Broker, Vec<Proxy>) {
    let broker = Broker::new(kind);
    let nodes = if kind == "cluster" { 3 } else { 1 };
    let proxies: Vec<_> = (0..nodes).map(|at| Proxy::new(broker.port() + at, None)).collect();
    let mut address = broker.address.clone();
    for (port, proxy) in (broker.port()..).zip(&proxies) {
        address = address.replace(&format!(":{port}"), &format!(":{}", proxy.port));
        #[cfg(feature = "redis")]
        if kind == "cluster" {
            let announce = format!("-p {port} CONFIG SET cluster-announce-port {}", proxy.port);
            assert_eq!(redis::ask(&broker, &announce), "OK");
        }
    }
    #[cfg(feature = "redis")]
    for port in (broker.port()..).take(nodes.into()).filter(|_| kind == "cluster") {
        let slots = || redis::ask(&broker, &format!("-p {port} CLUSTER SLOTS"));
        until(|| proxies.iter().all(|proxy| slots().contains(&format!("\n{}\n", proxy.port))));
    }
    (Broker { address, ..broker }, proxies)
}

async fn a_sender_and_a_worker_replace_connections_that_go_silent(kind: &'static str) {
    let (broker, proxies) = behind_proxies(kind);
    let options = match kind {
        "amqp" => format!("{SHORT_LEASE}&confirm_timeout=8"),
        "sqs" => format!("{SHORT_LEASE}&wait_time=0"),
        // A silent long poll would reserve a job, and the server does not always end its `ttr`.
        "beanstalkd" => format!("{SHORT_LEASE}&timeout=0"),
        _ => SHORT_LEASE.to_owned(),
    };
    let ((worker, trace), (sender, _)) = (broker.app(&options), broker.app(&options));
    let running = tokio::spawn(worker.worker().signals([]).run());
    let send = async |text| sender.command_bus().dispatch_all((0..30).map(|_| note(text))).await;
    send("before").await.unwrap();
    trace.until(|lines| lines.len() == 30).await;
    soon(async || sender.transport("async").unwrap().is_empty().await.unwrap()).await;

    // moto keeps no connection open, so there the next call's goes silent.
    proxies[0].silence_after("AmazonSQS.ReceiveMessage");
    proxies.iter().for_each(Proxy::silence);
    soon(async || kind != "sqs" || !proxies[0].awaits_request()).await;
    send("after").await.unwrap();
    trace.until(|lines| lines.iter().filter(|line| *line == "after").count() == 30).await;
    running.abort();
}

async fn a_lease_outlives_a_connection_that_goes_silent(kind: &'static str) {
    let (broker, proxies) = behind_proxies(kind);
    let queue = open(&broker.dsn(SHORT_LEASE), "async").unwrap();
    queue.send(&packets(1, 1)).await.unwrap();
    let lease = Duration::from_secs(8);
    let held = [queue.receive(Claim::new(1, lease)).await.unwrap().remove(0).lease];
    assert_eq!(queue.renew(&held, lease).await.unwrap(), [true]);
    proxies[0].silence_after("AmazonSQS.ChangeMessageVisibility");
    proxies.iter().for_each(Proxy::silence);
    assert_eq!(queue.renew(&held, lease).await.unwrap(), [true]);
}

#[cfg(feature = "redis")]
async fn a_frozen_master_is_left_for_the_one_that_the_sentinels_promote() {
    let broker = Broker::own("sentinel");
    let (app, trace) = broker.app(&format!("{SHORT_LEASE}&replicas=0"));
    let running = tokio::spawn(app.worker().signals([]).run());
    app.command_bus().dispatch(note("before")).await.unwrap();
    trace.wait_for("before").await;

    let master = || redis::ask(&broker, "SENTINEL get-master-addr-by-name main");
    let old = master();
    let pid = broker.server().file(&format!("node{}.pid", broker.port() + 1));
    let pid = std::fs::read_to_string(pid).unwrap().trim().parse().unwrap();
    let pid = rustix::process::Pid::from_raw(pid).unwrap();
    rustix::process::kill_process(pid, Signal::STOP).unwrap();
    soon(async || master() != old).await;
    app.command_bus().dispatch(note("after")).await.unwrap();
    trace.wait_for("after").await;
    running.abort();
}

#[cfg(feature = "redis")]
async fn a_switchover_heals() {
    let ((old, proxies), new) = (behind_proxies("redis"), Broker::new("redis"));
    let (app, trace) = old.app("");
    let (sender, _) = old.app("");
    let running = tokio::spawn(app.worker().signals([]).run());
    sender.command_bus().dispatch(note("before")).await.unwrap();
    trace.wait_for("before").await;

    assert_eq!(redis::ask(&old, &format!("REPLICAOF 127.0.0.1 {}", new.port())), "OK");
    proxies[0].redirect(new.port());
    sender.command_bus().dispatch(note("after")).await.unwrap();
    trace.wait_for("after").await;
    running.abort();
}

#[tokio::test]
async fn callers_share_one_attempt_to_connect() {
    for (scheme, timeout) in [("redis", "timeout=0.3"), ("amqp", "connect_timeout=0.3")] {
        if !is_built(scheme) {
            continue;
        }
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let dsn = format!("{scheme}://{}?{timeout}", listener.local_addr().unwrap());
        let (queue, attempts) = (open(&dsn, "async").unwrap(), AtomicUsize::new(0));
        let never_answer = async {
            let mut open = Vec::new();
            loop {
                open.push(listener.accept().await.unwrap());
                attempts.fetch_add(1, SeqCst);
            }
        };
        tokio::select! {
            () = never_answer => {}
            all = join_all([(); 8].map(|()| queue.is_empty())) => assert!(all.iter().all(Result::is_err)),
        }
        assert_eq!(attempts.into_inner(), 1, "{scheme}");
    }
}

async fn a_batch_that_takes_longer_than_the_timeout_crosses_a_slow_link(kind: &'static str) {
    let broker = Broker::new(kind);
    open(&broker.dsn(""), "async").unwrap().set_up().await.unwrap();
    let options =
        if kind == "amqp" { "read_timeout=1&confirm_timeout=1" } else { "read_timeout=1" };
    let proxy = Proxy::new(broker.port(), None);
    proxy.throttle(400_000);
    let queue = open(&broker.dsn_on(proxy.port, options), "async").unwrap();
    let mut batch = packets(24, 30_000);
    if kind == "redis" {
        batch.splice(4.., packets(1, 1_000_000));
    }
    queue.send(&batch).await.unwrap();
    let all = claim(&*queue, batch.len()).await;
    assert!(all.iter().all(|one| one.crashes == 0));
    assert_eq!(
        all.iter().map(|one| one.packet.body.len()).sum::<usize>(),
        batch.iter().map(|one| one.packet.body.len()).sum::<usize>()
    );
}

/// Asserts that retries and failures of `batch` take at most `limit` round trips.
pub async fn verdicts_go_in_bulk(dsn: &str, batch: Vec<Outgoing>, limit: usize) {
    let (proxy, dsn) = Proxy::before(dsn);
    let queue = open(&dsn, "async").unwrap();
    queue.send(&batch).await.unwrap();
    let verdict = |(at, one): (usize, Delivery)| {
        let headers = one.packet.headers;
        let delay = Duration::from_millis(50);
        (
            one.lease,
            if at % 4 == 0 { Verdict::Fail { headers } } else { Verdict::Retry { headers, delay } },
        )
    };
    let all = claim(&*queue, batch.len()).await;
    let verdicts: Vec<_> = all.into_iter().enumerate().map(verdict).collect();
    // The first verdicts create what the others need.
    let (first, rest) = verdicts.split_at(2);
    queue.settle(first).await.unwrap();
    proxy.delay(Duration::from_millis(30));
    let before = proxy.round_trips();
    assert!(queue.settle(rest).await.unwrap().iter().all(|was_held| *was_held));
    let round_trips = proxy.round_trips() - before;
    println!("{} verdicts took {round_trips} round trips", rest.len());
    assert!(round_trips <= limit, "{round_trips}");
}

async fn five_hundred_verdicts_take_few_round_trips(kind: &'static str) {
    verdicts_go_in_bulk(&Broker::new(kind).dsn(""), packets(502, 100), 25).await;
}

/// The small ones make the script expect that the large ones will fit into its answer.
#[cfg(feature = "redis")]
async fn large_entries_behind_small_ones_take_few_round_trips() {
    let (broker, proxies) = behind_proxies("redis");
    let queue = open(&broker.dsn(""), "async").unwrap();
    let batch = [packets(100, 1), packets(500, 2000)].concat();
    queue.send(&batch).await.unwrap();
    proxies[0].delay(Duration::from_millis(30));
    let before = proxies[0].round_trips();
    let all = claim(&*queue, batch.len()).await;
    let round_trips = proxies[0].round_trips() - before;
    assert!(round_trips < 100, "{round_trips}");
    assert!(all.iter().map(|one| &one.packet.body).eq(batch.iter().map(|one| &one.packet.body)));
}

/// SQS takes ten entries in a call, and the calls run side by side.
#[cfg(feature = "sqs")]
async fn verdicts_share_calls_to_sqs() {
    let broker = Broker::new("sqs");
    let mut batch = packets(42, 10);
    verdicts_go_in_bulk(&broker.dsn(""), batch.clone(), 14).await;
    for (at, one) in batch.iter_mut().enumerate() {
        one.packet.headers.insert("X-Cqrs-Ordering-Key".into(), at.to_string());
    }
    verdicts_go_in_bulk(&broker.base("queue_name=async.fifo"), batch, 14).await;
}

async fn a_cut_connection_counts_as_no_crash(kind: &'static str) {
    let (broker, proxies) = behind_proxies(kind);
    let queue = open(&broker.dsn(""), "async").unwrap();
    queue.send(&packets(1, 1)).await.unwrap();
    for round in 0..4 {
        let Delivery { lease, crashes, .. } = claim(&*queue, 1).await.remove(0);
        assert_eq!(crashes, 0, "{round}");
        proxies[0].cut();
        // Either a renewal or the next claim finds out first.
        if round % 2 == 0 {
            assert_eq!(queue.renew(&[lease], FOREVER).await.unwrap(), [false]);
        }
    }
}

pub async fn renewals_may_overlap_verdicts(dsn: &str) {
    let queue = open(dsn, "async").unwrap();
    queue.send(&packets(2, 1)).await.unwrap();
    let held = claim(&*queue, 2).await;
    // In Symfony's table, only a renewal in a later second changes the row.
    let second = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let claimed_in = second();
    soon(async || second() > claimed_in).await;
    for (one, renews_first) in held.into_iter().zip([true, false]) {
        let (leases, verdicts) = ([one.lease.clone()], [(one.lease, Verdict::Done)]);
        let (renew, settle) = (queue.renew(&leases, FOREVER), queue.settle(&verdicts));
        let both = join_all(if renews_first { [renew, settle] } else { [settle, renew] }).await;
        assert_eq!(both.into_iter().flat_map(Result::unwrap).collect::<Vec<_>>(), [true; 2]);
    }
    assert!(queue.is_empty().await.unwrap());
}

#[cfg(feature = "redis")]
async fn a_verdict_that_redis_refuses_holds_up_no_other() {
    let broker = Broker::new("redis");
    let queue = open(&broker.dsn(""), "async").unwrap();
    queue.send(&packets(3, 1)).await.unwrap();
    redis::ask(&broker, "SET async__failed__symfony taken");
    let headers = Headers::new();
    let verdicts = [
        Verdict::Fail { headers: headers.clone() },
        Verdict::Retry { headers, delay: FOREVER },
        Verdict::Done,
    ];
    let leases = claim(&*queue, 3).await.into_iter().map(|one| one.lease);
    let error = queue.settle(&leases.zip(verdicts).collect::<Vec<_>>()).await.unwrap_err();
    assert_eq!([0, 1, 2].map(|at| error.for_message(at).is_some()), [true, false, false]);
    assert_has(error, &["something else has that key"]);
    assert_eq!(redis::ask(&broker, "ZCARD async__queue"), "1");
}

macro_rules! on {
    ($feature:literal, $module:ident: $($case:ident),*) => {
        #[cfg(feature = $feature)]
        mod $module {
            server_tests! { $($case = super::$case(&stringify!($module)["on_".len()..]),)* }
        }
    };
}

async fn a_renewal_may_overlap_a_verdict(kind: &'static str) {
    let (broker, proxies) = behind_proxies(kind);
    // Without a delay, the first call could end before the second begins.
    proxies[0].delay(Duration::from_millis(20));
    renewals_may_overlap_verdicts(&broker.dsn("")).await;
}

on!("redis", on_redis: a_sender_and_a_worker_replace_connections_that_go_silent, a_lease_outlives_a_connection_that_goes_silent,
    a_batch_that_takes_longer_than_the_timeout_crosses_a_slow_link, five_hundred_verdicts_take_few_round_trips);
on!("redis", on_cluster: a_sender_and_a_worker_replace_connections_that_go_silent);
on!("amqp", on_amqp: a_sender_and_a_worker_replace_connections_that_go_silent, a_cut_connection_counts_as_no_crash,
    a_batch_that_takes_longer_than_the_timeout_crosses_a_slow_link, five_hundred_verdicts_take_few_round_trips,
    a_renewal_may_overlap_a_verdict);
on!("beanstalkd", on_beanstalkd: a_sender_and_a_worker_replace_connections_that_go_silent, a_cut_connection_counts_as_no_crash,
    a_batch_that_takes_longer_than_the_timeout_crosses_a_slow_link, five_hundred_verdicts_take_few_round_trips,
    a_renewal_may_overlap_a_verdict);
on!("sqs", on_sqs: a_sender_and_a_worker_replace_connections_that_go_silent, a_lease_outlives_a_connection_that_goes_silent,
    a_batch_that_takes_longer_than_the_timeout_crosses_a_slow_link);

server_tests![
    #[cfg(feature = "sqs")]
    verdicts_share_calls_to_sqs,
    #[cfg(feature = "redis")]
    a_frozen_master_is_left_for_the_one_that_the_sentinels_promote,
    #[cfg(feature = "redis")]
    a_switchover_heals,
    #[cfg(feature = "redis")]
    large_entries_behind_small_ones_take_few_round_trips,
    #[cfg(feature = "redis")]
    a_verdict_that_redis_refuses_holds_up_no_other,
];
