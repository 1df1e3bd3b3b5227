//! Wiring faults, and the debug listing.

use std::sync::Arc;

use cqrs_core::Subscription;
use cqrs_core::jobs::Replace;

use super::services::*;
use crate::support::*;

fn billing(dsn: &str) -> AppBuilder {
    program("billing").provide(Trace::default()).topic(TOPIC, dsn)
}

#[track_caller]
fn assert_fault(builder: AppBuilder, part: &str) {
    let found = faults(builder);
    assert_eq!(found.len(), 1, "{found:#?}");
    assert_has(&found[0], &[part]);
}

#[test]
fn a_subscription_needs_a_service_with_a_plain_name() {
    assert_fault(
        billing("in-memory://"),
        "`hear` subscribes to `sales.sold` on the topic `sales`, and the app has no name for that subscription; add `.service(",
    );
    for name in ["", "billing.failed", "a/b", "bill ing", "é", &"b".repeat(65)] {
        assert_fault(billing("in-memory://").service(name), "cannot be a service's name");
    }
}

#[test]
fn a_back_end_without_topics_is_a_fault() {
    let dsns = ["sync://", "beanstalkd://127.0.0.1", "sqs://user:secret@127.0.0.1/0/queue"];
    for dsn in built(dsns) {
        assert_fault(
            program("contracts").topic(TOPIC, dsn),
            "://` has no topics; give it a DSN on",
        );
    }
    let custom = program("contracts").topic(TOPIC, "own://");
    let factory = |_: &mut cqrs_core::transport::TransportConfig<'_>| {
        Ok::<_, BoxError>(HookedTransport::faulty(Trace::default()))
    };
    assert_fault(custom.transport_factory("own", factory), "topic `sales`: `own://` has no topics");
}

#[test]
fn wrong_options_and_names_are_faults() {
    let with = |options: &str| billing(&format!("in-memory://?{options}")).service("billing");
    assert_fault(with("start=first"), "option `start`: it is either `now` or `oldest`");
    assert_fault(with("retention=30"), "option `retention`: it needs a unit");
    assert_fault(with("retension=1d"), "did you mean `retention`?");
    assert_fault(
        with("").transport("async", "in-memory://?start=oldest"),
        "unknown option `start`",
    );
    assert_fault(with("").topic("sale", "in-memory://"), "did you mean `sales`?");
    assert_fault(with("").topic(TOPIC, "in-memory://"), "topic `sales` has a DSN already");
    assert_fault(
        program("contracts").transport("async", "in-memory://"),
        r#"add `.topic("sales", dsn)` or set `CQRS_TOPIC_SALES`"#,
    );
    let failing = with("").transport("async", "in-memory://?failure_transport=sales");
    assert_has(
        faults(failing).join("\n"),
        &["cannot keep its failures in `sales`, which is a topic"],
    );
}

mod misplaced {
    use super::*;

    #[as_message(topic = "sales")]
    #[derive(Command, Serialize, Deserialize)]
    struct Sell;

    #[as_message(transport = "sales")]
    #[derive(Event, Serialize, Deserialize)]
    struct Queued;
}

#[tokio::test]
async fn a_topic_takes_only_its_own_events() {
    let builder = App::builder().only_modules([concat!(module_path!(), "::misplaced")]);
    let found = faults(builder.topic(TOPIC, "in-memory://")).join("\n");
    assert_has(found, &["only an event can have a topic", "`Queued` has the transport `sales`"]);

    let shop =
        || program("contracts").topic(TOPIC, "in-memory://").transport("async", "in-memory://");
    assert_fault(shop().route("sales.sold", "async"), "which is published to the topic `sales`");
    assert_fault(shop().route("*", TOPIC), "leads to the topic `sales`");
    let app = shop().route("sales.*", "async").route("*", "async").build().unwrap();
    assert!(app.event_bus().publish_tracked(sold(1), ()).await.unwrap().transports().eq([TOPIC]));

    #[as_message]
    #[derive(Event, Serialize, Deserialize)]
    struct Private;
    let bus = app.event_bus();
    assert_has(
        bus.publish_with(Private, Via::new(TOPIC)).await.unwrap_err(),
        &["takes only the events that name it"],
    );
    assert_has(
        bus.publish_with(sold(1), Via::new("async")).await.unwrap_err(),
        &["would keep `sales.sold` from the services on the topic `sales`"],
    );
    assert_has(
        bus.publish_with(sold(1), Deduplicate::new("a")).await.unwrap_err(),
        &["cannot have `Deduplicate`"],
    );
    assert_has(
        bus.publish_with(sold(1), Replace::new("a")).await.unwrap_err(),
        &["cannot have `Replace`"],
    );

    let pinned =
        shop().subscribe_with(Subscription::new().transport("async"), |_: Arc<Sold>| async {});
    assert_has(
        pinned.build().unwrap().registry(),
        &["hears `sales.sold` only when this program publishes it"],
    );
}

#[tokio::test]
async fn a_subscription_reaches_the_subscribers_on_one_named_bus_too() {
    let on = |builder: AppBuilder, bus: &'static str, trace: Trace| {
        let note = move |_: Arc<Sold>| {
            trace.note(bus);
            async {}
        };
        let subscription = Subscription::new().name(bus).bus(bus);
        builder.bus(bus, cqrs_core::MessageKind::Event).subscribe_with(subscription, note)
    };
    let trace = Trace::default();
    let audited = || {
        let builder = program("billing").service("billing").topic(TOPIC, "in-memory://");
        on(builder.provide(trace.clone()), "audit", trace.clone())
    };
    let app = audited().build().unwrap();
    publish(&app, [sold(1)]).await;
    drain(&app).await;
    assert_eq!((trace.count("1"), trace.count("audit")), (1, 1));
    assert_fault(on(audited(), "mail", trace.clone()), "on the buses `audit` and `mail`");
}

#[test]
fn the_listing_and_its_graph_show_what_a_service_publishes_and_subscribes_to() {
    let app = program("returns").service("returns").topic(TOPIC, "in-memory://").build().unwrap();
    let topic = "topic `sales`  in-memory://  [subscribed as returns]\n  publishes sales.returned\n  subscribes to sales.sold\n";
    assert_has(app.registry(), &[topic, "-> topic sales\n    for other services\n"]);
    let edges = [
        r#"o3(("topic sales"))"#,
        r#"m0 -->|"publishes"| o3"#,
        r#"o3 -->|"subscribed as returns"| m1"#,
    ];
    assert_has(app.registry().to_mermaid(), &edges);
    let json = serde_json::to_value(app.registry()).unwrap();
    assert_eq!(json["topics"][0]["service"], "returns");
    assert_eq!(json["transports"][0]["name"], TOPIC);

    let shop = program("contracts").topic(TOPIC, "in-memory://").build().unwrap();
    assert_has(shop.registry(), &["in-memory://\n  may publish sales.returned, sales.sold\n"]);
    assert!(!shop.registry().to_string().contains('!'), "{}", shop.registry());
}
