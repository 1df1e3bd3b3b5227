//! RabbitMQ with the policies and the default queue type that `tests/servers/amqp.sh` sets.

use std::time::Instant;

use super::*;

fn named(marker: &str) -> Broker {
    let broker = Broker::new("amqp");
    Broker { queue: format!("{marker}{}", broker.queue), ..broker }
}

async fn fail(app: &App, count: u32) {
    app.command_bus().dispatch_all((1..=count).map(Flaky)).await.unwrap();
    assert_eq!(drain(app).await.failed(), u64::from(count));
}

/// On RabbitMQ 4 a quorum queue has a limit of 20 deliveries even without the policy.
async fn browsing_a_quorum_queue_destroys_nothing() {
    for (marker, is_failure_transport) in [("limited", false), ("limited", true), ("plain", true)] {
        let broker = named(marker);
        let (app, store, shelf) = if is_failure_transport {
            let builder =
                app().transport("async", "in-memory://?max_retries=0").failure_transport("failed");
            (
                traced(builder.transport("failed", broker.dsn("vhost=quorum"))).0,
                "failed",
                Shelf::Queue,
            )
        } else {
            let options = format!(
                "vhost=quorum&max_retries=0&queues[{}][arguments][x-queue-type]=quorum",
                broker.queue
            );
            (broker.app(&options).0, "async", Shelf::Failed)
        };
        fail(&app, 12).await;
        let store = app.transport(store).unwrap();
        let first = store.browse(shelf, None, 100).await.unwrap();
        for look in 0..22 {
            assert!(
                store.peek(shelf, &first[look % 12].0).await.unwrap().is_some(),
                "{marker} {look}"
            );
            assert_eq!(store.browse(shelf, None, 100).await.unwrap(), first, "{marker} {look}");
        }
        let counts = store.counts().await.unwrap();
        assert_eq!((first.len(), counts.ready + counts.failed), (12, 12));
    }
}

async fn browsing_changes_neither_the_counts_nor_the_lists_of_other_clients() {
    let broker = Broker::new("amqp");
    let [one, two, three] = [(); 3].map(|()| broker.app("max_retries=0").0);
    fail(&one, 300).await;
    let list = async |app: &App| {
        for _ in 0..10 {
            assert_eq!(
                app.transport("async")
                    .unwrap()
                    .browse(Shelf::Failed, None, 500)
                    .await
                    .unwrap()
                    .len(),
                300
            );
        }
    };
    let count = async {
        loop {
            assert_eq!(counts(&three).await[3], 300);
        }
    };
    tokio::select! {
        _ = async { tokio::join!(list(&one), list(&two)) } => {}
        () = count => {}
    }
}

async fn a_message_ttl_ends_no_delay_early_and_reaches_no_failure_transport() {
    let (broker, file) = (named("expiring"), QueueFile::new());
    let builder =
        app().transport("async", broker.dsn("max_retries=0")).transport("failed", file.dsn(""));
    let ((app, trace), delay) =
        (traced(builder.failure_transport("failed")), Duration::from_secs(4));
    let worker = tokio::spawn(app.worker().signals([]).run());
    app.command_bus().dispatch(Flaky(1)).await.unwrap();
    let started = Instant::now();
    app.command_bus().dispatch_with(note("late"), Delay(delay)).await.unwrap();
    trace.wait_for("late").await;
    assert!(started.elapsed() >= delay, "{:?}", started.elapsed());
    assert_eq!(file.rows().await.len(), 1);
    worker.abort();
}

server_tests![
    browsing_a_quorum_queue_destroys_nothing,
    browsing_changes_neither_the_counts_nor_the_lists_of_other_clients,
    a_message_ttl_ends_no_delay_early_and_reaches_no_failure_transport
];
