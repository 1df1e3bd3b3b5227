//! Two services that read one stream or exchange, each in a group or a queue of its own.

use super::*;

macro_rules! service {
    ($name:ident { $($items:item)* }) => {
        mod $name {
            use super::*;

            #[as_message]
            #[derive(Event, Serialize, Deserialize)]
            pub struct OrderPaid;

            $($items)*
        }
    };
}

service!(shop {
    #[event_subscriber(transport = "events", name = "pack")]
    fn pack(_: &OrderPaid, trace: &Trace) {
        trace.note("pack");
    }

    #[event_subscriber(name = "thank")]
    fn thank(_: &OrderPaid, trace: &Trace) {
        trace.note("thank");
    }
});

service!(older_shop {
    #[event_subscriber(name = "thank")]
    fn thank(_: &OrderPaid, trace: &Trace) {
        trace.note("thank");
    }
});

service!(billing {
    #[event_subscriber]
    fn bill(_: &OrderPaid, trace: &Trace) {
        trace.note("bill");
    }

    #[event_subscriber(name = "thank")]
    fn namesake(_: &OrderPaid, trace: &Trace) {
        trace.note("thank");
    }

    /// Makes this service send an event to the transport that it does not subscribe to.
    #[as_message(transport = "events")]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Billed;
});

async fn each_counts_only_its_own_subscribers(kind: &'static str) {
    let broker = Broker::new(kind);
    let start = async |module: &str, reader: &str| {
        let reader = if kind == "redis" {
            format!("group={reader}")
        } else {
            format!("queues[{}{reader}]", broker.queue)
        };
        let builder = App::builder().only_modules([&*format!("{}::{module}", module_path!())]);
        let (app, trace) =
            traced(builder.transport("events", broker.dsn(&format!("{reader}&max_retries=0"))));
        app.transport("events").unwrap().set_up().await.unwrap();
        (app, trace)
    };
    let ((shop, on_shop), (billing, on_billing)) =
        (start("shop", "a").await, start("billing", "b").await);
    assert_has(billing.registry(), &["transport `events` gets only messages that this program"]);
    assert!(shop.registry().warnings().is_empty());
    let (twin, on_twin) = start("shop", "c").await;
    shop.event_bus().publish(shop::OrderPaid).await.unwrap();
    for app in [&billing, &shop, &twin] {
        assert_eq!(drain(app).await.failed(), 0);
    }
    assert_eq!(
        [on_shop, on_billing, on_twin].map(|trace| trace.lines().join(" ")),
        ["thank pack", "bill thank", "pack"]
    );

    shop.event_bus().publish(shop::OrderPaid).await.unwrap();
    assert_eq!(
        drain(&start("older_shop", "a").await.0).await.failed(),
        1,
        "its own queue still counts"
    );
}

server_tests! {
    #[cfg(feature = "redis")]
    on_redis = each_counts_only_its_own_subscribers("redis"),
    #[cfg(feature = "amqp")]
    on_amqp = each_counts_only_its_own_subscribers("amqp"),
}
