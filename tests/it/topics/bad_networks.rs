//! Late commits and frozen services, on PostgreSQL and MySQL.

use super::*;
use crate::topics::services::*;

/// A program whose database and topic are behind `pool`.
fn app(name: &str, pool: &Pool<Db>) -> (App, Trace) {
    traced(program(name).service(name).database(pool.clone()))
}

async fn an_event_whose_transaction_commits_late_is_not_skipped_and_holds_up_no_other() {
    let db = TestDb::new().await;
    let ((shop, _), (billing, heard)) = (app("contracts", &db.pool), app("billing", &db.pool));
    drain(&billing).await;
    let mut late = db.pool.begin().await.unwrap();
    shop.event_bus().publish_in(&mut late, sold(1), ()).await.unwrap();
    publish(&shop, [sold(2)]).await;
    drain(&billing).await;
    let (shipping, newcomer) = app("shipping", &db.pool);
    drain(&shipping).await;
    assert_eq!(heard.take(), ["2"]);

    late.commit().await.unwrap();
    drain(&billing).await;
    drain(&shipping).await;
    assert_eq!([heard.take(), newcomer.take()], [["1"], ["1"]]);
}

/// Each step that a service takes on a shared row is tried: no lock may outlast its request.
async fn a_service_that_freezes_while_it_copies_holds_up_no_other() {
    let db = TestDb::new().await;
    let ((shop, _), (shipping, heard)) = (app("contracts", &db.pool), app("shipping", &db.pool));
    shipping.transport(TOPIC).unwrap().set_up().await.unwrap();
    for (number, request) in [(1, "UPDATE cqrs_topics SET"), (3, "UPDATE cqrs_topic_subscriptions")]
    {
        let way = Proxied::new(&db);
        let (billing, _) = app("billing", &Pool::connect_lazy(&way.dsn).unwrap());
        billing.transport(TOPIC).unwrap().set_up().await.unwrap();
        way.proxy.silence_after(request);
        publish(&billing, [sold(number)]).await;
        let frozen = tokio::spawn(billing.worker().signals([]).run());
        soon(async || !way.proxy.awaits_request()).await;
        way.freeze();

        // The move to the log has committed without another word from the frozen service.
        soon(async || db.count("cqrs_topic_events").await == i64::from(number)).await;
        publish(&shop, [sold(number + 1)]).await;
        drain(&shipping).await;
        let mut numbers = heard.take();
        numbers.sort();
        assert_eq!(numbers, [number, number + 1].map(|it| it.to_string()));
        frozen.abort();
    }
}

async fn services_that_race_to_fill_the_log_each_get_every_event_once() {
    const EVENTS: u32 = 600;
    let db = TestDb::new().await;
    let service = |at| {
        traced(
            program("shipping")
                .service(&format!("s{at}"))
                .topic(TOPIC, db.database.dsn("poll_interval=1ms")),
        )
    };
    let services = [1, 2, 3, 4].map(service);
    let mut workers = tokio::task::JoinSet::new();
    for (app, trace) in services.clone() {
        drain(&app).await;
        workers
            .spawn(app.worker().stop_when(async move { trace.wait_for("returned 0").await }).run());
    }
    let (shop, _) = app("contracts", &db.pool);
    let sell = async |first: u32| {
        for number in (first..EVENTS).step_by(3) {
            let mut own = db.pool.begin().await.unwrap();
            shop.event_bus().publish_in(&mut own, sold(number), ()).await.unwrap();
            own.commit().await.unwrap();
        }
    };
    tokio::join!(sell(0), sell(1), sell(2));
    publish(&shop, [Returned(0)]).await;
    workers.join_all().await;
    for (app, trace) in &services {
        drain(app).await;
        let mut numbers: Vec<u32> = trace.lines().iter().flat_map(|it| it.parse()).collect();
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(0..EVENTS));
    }
}

cases![
    an_event_whose_transaction_commits_late_is_not_skipped_and_holds_up_no_other,
    a_service_that_freezes_while_it_copies_holds_up_no_other,
    services_that_race_to_fill_the_log_each_get_every_event_once,
];
