//! What a topic has to do on every back end.

use std::time::Duration;

use cqrs_core::transport::{Claim, Shelf};
use futures_util::future::join_all;

use super::services::*;
use crate::support::*;

/// A server, and the DSN of a topic on it that has no subscription and no event.
struct Backend {
    kind: &'static str,
    dsn: String,
    database: Option<Database>,
    server: Option<Server>,
}

impl Backend {
    fn has_log(&self) -> bool {
        self.kind != "amqp"
    }

    fn keeps_order(&self) -> bool {
        ["memory", "sqlite", "postgres", "mysql"].contains(&self.kind)
    }

    async fn reset(&mut self) {
        match (self.kind, &self.server) {
            ("memory", _) => self.dsn = format!("in-memory://{}?", fastrand::u64(..)),
            ("amqp", _) => self.dsn = std::env::var("CQRS_TEST_AMQP").expect("use `tests/run`"),
            (_, Some(server)) => self.dsn = server.dsn.clone(),
            (kind, None) => self.dsn = self.database.insert(Database::new(kind).await).dsn(""),
        }
        // A broker still has what the last case has left.
        let app = self.publisher("retention=0");
        for status in app.subscriptions(TOPIC).await.unwrap() {
            assert!(app.remove_subscription(TOPIC, status.service()).await.unwrap());
        }
        app.transport(TOPIC).unwrap().set_up().await.unwrap();
        self.publisher("retention=7d").transport(TOPIC).unwrap().set_up().await.unwrap();
    }

    fn builder(&self, module: &str, options: &str) -> AppBuilder {
        let separator = if self.dsn.contains('?') { '&' } else { '?' };
        let options = format!("max_retries=1&retry_delay=10ms&poll_interval=20ms&{options}");
        program(module).topic(TOPIC, format!("{}{separator}{options}", self.dsn))
    }

    fn publisher(&self, options: &str) -> App {
        self.builder("contracts", options).build().unwrap()
    }

    /// A service that has not subscribed yet.
    fn service(&self, name: &str, options: &str) -> (App, Trace) {
        traced(self.builder(name, options).service(name))
    }

    async fn subscribed(&self, name: &str) -> (App, Trace) {
        let (app, trace) = self.service(name, "");
        app.transport(TOPIC).unwrap().set_up().await.unwrap();
        (app, trace)
    }
}

/// What a service's subscribers have heard once its subscription is empty, sorted.
async fn heard((app, trace): &(App, Trace)) -> String {
    drain(app).await;
    let mut lines = trace.take();
    lines.sort();
    lines.join(" ")
}

async fn each_service_gets_each_event_from_its_subscription_on(on: &Backend) {
    let (shop, billing) = (on.publisher(""), on.service("billing", ""));
    // Neither publishing nor looking creates a subscription, even in a service that will have one.
    publish(&shop, [sold(1)]).await;
    publish(&billing.0, [sold(2)]).await;
    for line in ["stats", "failed show", "check"] {
        console(&billing.0, line).await;
    }
    drain(&shop).await;
    assert_eq!(lags(&shop).await, "");

    assert_eq!(heard(&billing).await, "", "its first worker creates it");
    publish(&shop, [sold(3)]).await;
    let shipping = on.service("shipping", "");
    console(&shipping.0, "setup-transports").await;
    publish(&shop, [sold(4)]).await;
    publish(&billing.0, [sold(5)]).await;
    assert_eq!(lags(&shop).await, "billing 3 0, shipping 2 0");
    assert_eq!([heard(&billing).await, heard(&shipping).await], ["3 4 5", "4 5"]);
    assert_eq!(lags(&shop).await, "billing 0 0, shipping 0 0");
}

async fn the_workers_of_a_service_compete_while_another_service_is_down(on: &Backend) {
    const EVENTS: usize = 2500;
    let (first, trace) = on.subscribed("billing").await;
    let second =
        on.builder("billing", "").service("billing").provide(trace.clone()).build().unwrap();
    let shipping = on.subscribed("shipping").await;
    let work = |app: &App| {
        let trace = trace.clone();
        app.worker().stop_when(async move { trace.until(|all| all.len() >= EVENTS).await }).run()
    };
    let shop = on.publisher("");
    let sell = |first: u32| publish(&shop, (first..EVENTS as u32).step_by(100).map(sold));
    let (first, second, _) =
        tokio::join!(work(&first), work(&second), join_all((0..100).map(sell)));
    assert_eq!(first.unwrap().handled() + second.unwrap().handled(), EVENTS as u64);

    assert_eq!(lags(&shop).await, format!("billing 0 0, shipping {EVENTS} 0"));
    let mut expected: Vec<_> = (0..EVENTS).map(|number| number.to_string()).collect();
    expected.sort();
    assert_eq!(heard(&(shop, trace)).await, expected.join(" "));
    assert_eq!(heard(&shipping).await, expected.join(" "));
}

async fn retries_failures_and_replays_stay_in_their_service(on: &Backend) {
    let (billing, shipping) = (on.subscribed("billing").await, on.subscribed("shipping").await);
    let shop = on.publisher("");
    billing.1.note("broken");
    publish(&shop, [sold(1)]).await;
    assert_eq!([heard(&billing).await, heard(&shipping).await], ["1 1 broken", "1"]);
    assert_eq!(lags(&shop).await, "billing 0 1, shipping 0 0");
    for (app, count) in [(&shop, 0), (&shipping.0, 0), (&billing.0, 1)] {
        let failed = app.transport(TOPIC).unwrap().browse(Shelf::Failed, None, 10).await.unwrap();
        assert_eq!(failed.len(), count);
    }
    console(&billing.0, "failed retry --force").await;
    assert_eq!([heard(&billing).await, heard(&shipping).await], ["1", ""]);

    let builder = on.builder("billing", "failure_transport=dead").transport("dead", "in-memory://");
    let billing = traced(builder.service("billing"));
    billing.1.note("broken");
    publish(&shop, [sold(2)]).await;
    assert_eq!([heard(&billing).await, heard(&shipping).await], ["2 2 broken", "2"]);
    console(&billing.0, "failed retry --force").await;
    assert_eq!([heard(&billing).await, heard(&shipping).await], ["2", ""]);
}

async fn a_service_passes_over_the_types_that_it_does_not_subscribe_to(on: &Backend) {
    let billing = traced(on.builder("billing", "").service("billing").refuse_unheard_events(true));
    drain(&billing.0).await;
    let shop = on.publisher("");
    publish(&shop, [Returned(1)]).await;
    publish_raw(&shop, &[("type", "sales.invented")], "not even JSON").await;
    publish_raw(&shop, &[("type", "sold")], "2").await;
    publish_raw(&shop, &[("type", "sales.bought"), ("X-Cqrs-Version", "1")], "3").await;
    publish_raw(&shop, &[("type", "sales.sold"), ("X-Cqrs-Bus", "the shop's own")], "4").await;
    console(&billing.0, "check").await;
    let report = drain(&billing.0).await;
    assert_eq!((report.handled(), report.skipped(), report.failed()), (3, 0, 0));
    assert_eq!(heard(&billing).await, "2 3 4");

    // What it may have wanted is kept.
    publish_raw(&shop, &[], "5").await;
    publish_raw(&shop, &[("type", "sales.sold"), ("X-Cqrs-Version", "2")], "6").await;
    assert_eq!((heard(&billing).await, lags(&shop).await), ("".into(), "billing 0 2".into()));
}

async fn waiting_events_can_be_browsed(on: &Backend) {
    let ((billing, _), shop) = (on.subscribed("billing").await, on.publisher(""));
    let topic = billing.transport(TOPIC).unwrap();
    publish(&shop, [sold(1), sold(2)]).await;
    // This ends the publisher's round of retention, which could otherwise split the two.
    shop.close().await;
    // On a log, this leaves the second in the subscription's queue, and the third out of it.
    let held = topic.receive(Claim::new(1, FOREVER)).await.unwrap();
    topic.settle(&[(held[0].lease.clone(), cqrs_core::transport::Verdict::Done)]).await.unwrap();
    publish(&shop, [sold(3), sold(4)]).await;
    let (mut from, mut bodies) = (None, Vec::new());
    while let Some((at, _)) = topic.browse(Shelf::Queue, from.as_ref(), 1).await.unwrap().pop() {
        bodies.push(topic.peek(Shelf::Queue, &at).await.unwrap().unwrap().body);
        from = Some(at);
    }
    bodies.sort();
    assert_eq!(bodies, ["2", "3", "4"]);
}

async fn a_delay_holds_for_each_service(on: &Backend) {
    let (billing, shipping) = (on.subscribed("billing").await, on.subscribed("shipping").await);
    let (delay, began) = (Duration::from_millis(300), std::time::Instant::now());
    billing.0.event_bus().publish_with(sold(1), Delay(delay)).await.unwrap();
    for (app, trace) in [billing, shipping] {
        assert_eq!(app.worker().limit(1).signals([]).run().await.unwrap().handled(), 1);
        assert!(began.elapsed() >= delay && trace.lines() == ["1"]);
    }
}

async fn an_ordering_key_holds_within_each_subscription(on: &Backend) {
    let (billing, shipping) = (on.subscribed("billing").await, on.subscribed("shipping").await);
    let shop = on.publisher("");
    let send = |number: u32| {
        let (bus, key) = (shop.event_bus(), OrderingKey::new((number % 2).to_string()));
        async move { bus.publish_with(sold(number), key).await }
    };
    if !on.keeps_order() {
        return assert_has(send(0).await.unwrap_err(), &["has an ordering key", "cannot keep to"]);
    }
    for number in 0..40 {
        send(number).await.unwrap();
    }
    // Billing holds the first event of each key, which blocks nobody else.
    let topic = billing.0.transport(TOPIC).unwrap();
    let held = topic.receive(Claim::new(40, FOREVER)).await.unwrap();
    assert_eq!(Vec::from_iter(held.iter().map(|one| &one.packet.body)), ["0", "1"]);
    drain(&shipping.0).await;
    let mut numbers: Vec<u32> = shipping.1.lines().iter().map(|it| it.parse().unwrap()).collect();
    numbers.sort_by_key(|number| number % 2);
    assert_eq!(numbers, Vec::from_iter((0..40).step_by(2).chain((1..40).step_by(2))));
}

async fn a_late_joiner_catches_up_from_the_oldest_event(on: &Backend) {
    if !on.has_log() {
        let found = faults(
            on.builder("billing", "start=oldest").service("billing").provide(Trace::default()),
        );
        return assert_has(&found[0], &["topic `sales`: `start=oldest` needs a log"]);
    }
    let shop = on.publisher("");
    publish(&shop, [sold(1)]).await;
    let billing = on.subscribed("billing").await;
    publish(&shop, [sold(2)]).await;
    assert_eq!(heard(&billing).await, "2");
    let shipping = on.service("shipping", "start=oldest");
    assert_eq!(heard(&shipping).await, "1 2");
    publish(&shop, [sold(3)]).await;
    assert_eq!(heard(&on.service("shipping", "start=oldest")).await, "3", "it joins only once");

    // A running worker whose subscription is removed does not go through the log again.
    assert!(shop.remove_subscription(TOPIC, "shipping").await.unwrap());
    let topic = shipping.0.transport(TOPIC).unwrap();
    for _ in 0..2 {
        assert!(topic.receive(Claim::new(9, FOREVER)).await.unwrap().is_empty());
    }
}

async fn retention_deletes_only_what_every_subscription_has_got(on: &Backend) {
    if !on.has_log() {
        return assert_has(on.publisher("retention=1d").registry(), &["`retention` has no effect"]);
    }
    // What a service that joins now gets.
    let kept = async || {
        let late = traced(on.builder("shipping", "start=oldest").service("late"));
        let events = heard(&late).await;
        assert!(late.0.remove_subscription(TOPIC, "late").await.unwrap());
        events
    };
    let (billing, shop) = (on.subscribed("billing").await, on.publisher(""));
    publish(&shop, [sold(1)]).await;
    assert_eq!((heard(&billing).await, kept().await), ("1".into(), "1".into()));

    // This publisher has no worker. Its retention holds for the programs that set none, too.
    let strict = on.publisher("retention=1ms");
    publish(&strict, [sold(2)]).await;
    soon(async || !kept().await.contains('1')).await;
    strict.close().await;
    console(&shop, "setup-transports").await;
    assert_eq!(heard(&billing).await, "2");
    soon(async || kept().await.is_empty()).await;
}

async fn an_abandoned_subscription_is_removed_with_all_that_it_holds(on: &Backend) {
    let (billing, shipping) = (on.subscribed("billing").await, on.subscribed("shipping").await);
    let shop = on.publisher("");
    billing.1.note("broken");
    publish(&shop, [sold(1)]).await;
    heard(&billing).await;
    billing.0.close().await;
    publish(&shop, [sold(2)]).await;
    assert_eq!(lags(&shop).await, "billing 1 1, shipping 2 0");

    console(&shop, "subscriptions remove sales billing --force").await;
    assert!(!shop.remove_subscription(TOPIC, "billing").await.unwrap());
    publish(&shop, [sold(3)]).await;
    assert_eq!(lags(&shop).await, "shipping 3 0");
    assert_eq!([heard(&billing).await, heard(&shipping).await], ["", "1 2 3"]);
    assert_eq!(lags(&shop).await, "billing 0 0, shipping 0 0", "a worker begins it anew");
}

async fn a_stamp_that_propagates_passes_through_a_service_that_lacks_its_type(on: &Backend) {
    let (returns, shipping) = (on.subscribed("returns").await, on.subscribed("shipping").await);
    let headers = [
        ("type", "sales.sold"),
        ("X-Cqrs-Stamp-region", r#"[{"name":"north"}]"#),
        ("X-Cqrs-Stamp-receipt", "[7]"),
        ("X-Cqrs-Propagate", r#"["region","absent"]"#),
    ];
    publish_raw(&on.publisher(""), &headers, "1").await;
    drain(&returns.0).await;
    let topic = shipping.0.transport(TOPIC).unwrap();
    let both = topic.receive(Claim::new(2, FOREVER)).await.unwrap();
    let seen = headers.map(|(name, _)| both[1].packet.headers.get(name).map(|it| &**it));
    assert_eq!(seen, [Some("sales.returned"), Some(headers[1].1), None, Some(r#"["region"]"#)]);
    topic.close().await;
}

/// It is the last case, since RabbitMQ keeps the event. A short delay would move it between queues while they are counted.
async fn the_lag_counts_a_delayed_event(on: &Backend) {
    let ((billing, _), _shipping) =
        (on.subscribed("billing").await, on.subscribed("shipping").await);
    billing.event_bus().publish_with(sold(1), Delay(Duration::from_secs(86_400))).await.unwrap();
    soon(async || lags(&billing).await == "billing 1 0, shipping 1 0").await;
}

macro_rules! suite {
    ($on:ident: $($case:ident,)*) => {$(
        eprintln!("{}", stringify!($case));
        test_timeout::restart();
        $on.reset().await;
        Box::pin($case(&$on)).await;
    )*};
}

/// The cases run in turn, since a broker has only one topic of this name.
async fn conforms(kind: &'static str) {
    let server = ["redis", "cluster"].contains(&kind).then(|| Server::start(kind));
    let mut on = Backend { kind, dsn: String::new(), database: None, server };
    suite! { on:
        each_service_gets_each_event_from_its_subscription_on,
        the_workers_of_a_service_compete_while_another_service_is_down,
        retries_failures_and_replays_stay_in_their_service,
        a_service_passes_over_the_types_that_it_does_not_subscribe_to,
        waiting_events_can_be_browsed,
        a_delay_holds_for_each_service,
        an_ordering_key_holds_within_each_subscription,
        a_late_joiner_catches_up_from_the_oldest_event,
        retention_deletes_only_what_every_subscription_has_got,
        an_abandoned_subscription_is_removed_with_all_that_it_holds,
        a_stamp_that_propagates_passes_through_a_service_that_lacks_its_type,
        the_lag_counts_a_delayed_event,
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn in_memory() {
    conforms("memory").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_sqlite() {
    conforms("sqlite").await;
}

server_tests! {
    #[cfg(feature = "mysql")]
    on_mysql = conforms("mysql"),
    #[cfg(feature = "redis")]
    on_redis = conforms("redis"),
    #[cfg(feature = "redis")]
    on_a_redis_cluster = conforms("cluster"),
    #[cfg(feature = "amqp")]
    on_amqp = conforms("amqp"),
}

/// The module's name has it run behind PgBouncer too.
#[cfg(feature = "postgres")]
mod on_postgres {
    server_tests! { conforms = super::conforms("postgres"), }
}

/// A topic that has fallen back on a transport's DSN must leave that transport's queue alone.
async fn ignores_the_queue_in_its_dsn(dsn: String) {
    let app =
        || program("billing").service("ignorant").transport("async", &dsn).topic("stock", &dsn);
    #[as_message(topic = "stock")]
    #[derive(Event, Serialize, Deserialize)]
    struct Counted;
    let app = app().topic(TOPIC, "in-memory://").subscribe(|_: std::sync::Arc<Counted>| async {});
    let (app, _) = traced(app);
    let (queue, topic) = (app.transport("async").unwrap(), app.transport("stock").unwrap());
    console(&app, "setup-transports").await;
    publish(&app, [Counted]).await;
    let ready = [queue.counts().await.unwrap().ready, topic.counts().await.unwrap().ready];
    assert_eq!(ready, [0, 1]);
    assert_eq!(app.worker().transports(["stock"]).until_empty().run().await.unwrap().handled(), 1);
}

#[tokio::test]
async fn a_topic_ignores_the_queue_in_its_dsn_on_sqlite() {
    let file = QueueFile::new();
    ignores_the_queue_in_its_dsn(file.dsn("layout=symfony&table_name=jobs&queue_name=stock")).await;
}

server_tests! {
    #[cfg(feature = "redis")]
    a_topic_ignores_the_queue_in_its_dsn_on_redis = async {
        let server = Server::start("redis");
        ignores_the_queue_in_its_dsn(format!("{}/jobs/workers?stream_max_entries=1", server.dsn)).await;
    },
    #[cfg(feature = "amqp")]
    a_topic_ignores_the_queue_in_its_dsn_on_amqp = async {
        let broker = crate::transport::brokers::Broker::new("amqp");
        let name = &broker.queue;
        ignores_the_queue_in_its_dsn(broker.base(&format!("exchange[name]={name}&queues[{name}]"))).await;
    },
}
