//! The overview's findings, and the actions on queues and their waiting messages, in the browser.

use cqrs_core::transport::TransportError;

use super::*;

mod relay {
    use super::*;

    /// Sends a comment from a transaction, and so through the outbox.
    pub struct Relay;

    #[command_handler]
    async fn relay(_: Relay, tx: Tx<sqlx::Sqlite>, bus: CommandBus) -> anyhow::Result<()> {
        sqlx::query("CREATE TABLE relayed (n INTEGER)").execute(&tx).await?;
        Ok(bus.dispatch(handlers::Comment { text: "unsent".into() }).await?)
    }
}

async fn the_overview_warns_of_the_outbox_and_counts_failures_under_their_origin() {
    let database = Database::new("sqlite").await;
    let pool = sqlx::SqlitePool::connect(&database.dsn("")).await.unwrap();
    let broker = HookedTransport::new(|call| match call {
        Call::Send(_) => CallOutcome::Fails(TransportError::new("the broker is down")),
        _ => CallOutcome::Works,
    });
    let with = |builder: AppBuilder| {
        builder
            .transport("dead", "doctrine://default")
            .failure_transport("dead")
            .database(pool.clone())
    };
    let (app, _) = traced(with(builder("doctrine://default")));
    fail(&app, ["a", "b"]).await;
    let modules = [HANDLERS, concat!(module_path!(), "::relay")];
    let (app, _) = traced(with(broker.add_to(App::builder().only_modules(modules), "async", "")));
    app.command_bus().dispatch(relay::Relay).await.unwrap();

    let http = Http::serve(Dashboard::new(&app).router()).await;
    let browser = Browser::at(&http, "").await;
    browser.sees("2 messages have failed in async").await;
    let card = browser.text(".queue").await;
    assert_has(&card, &["async", "1 in the outbox", "Failed\n2"]);
    assert!(!card.contains("nothing waits") && !card.contains("Pause"));
    browser.sees("2 things need attention").await;
    browser.click("1 message waits in the outbox for async").await;
    browser.sees(r#"{"text":"unsent"}"#).await;
    browser.click("Comment").await;
    browser.sees("It waits in the outbox").await;
    browser.close().await;
}

async fn a_queue_is_paused_and_its_messages_are_run_now_or_withdrawn() {
    let site = Site::new(|builder| builder).await;
    let bus = site.app.command_bus();
    for order in [7, 8] {
        bus.dispatch_with(SendReminder { order }, Delay(FOREVER * order)).await.unwrap();
    }
    let counts = async || site.app.transport("mail").unwrap().counts().await.unwrap();
    let browser = site.open("").await;
    browser.click("Pause mail").await;
    browser.click("Pause").await;
    browser.sees("mail is paused").await;

    browser.click("2 delayed in mail").await;
    browser.sees("1–2").await;
    browser.click("Run now").await;
    browser.sees("1–1").await;
    assert_has(browser.text("tbody").await, &[r#"{"order":8}"#]);
    browser.click("Withdraw").await;
    browser.sees("Withdraw this SendReminder?").await;
    browser.click("Withdraw").await;
    browser.sees("No message waits for its time").await;
    browser.click("Ready").await;
    browser.sees(r#"{"order":7}"#).await;
    assert_eq!((drain(&site.app).await.handled(), counts().await.ready), (0, 1));

    browser.click("Overview").await;
    browser.click("Resume mail").await;
    browser.find("[aria-label='Pause mail']").await;
    assert_eq!((drain(&site.app).await.handled(), counts().await.delayed), (1, 0));
    browser.sees("Nothing is wrong").await;
    browser.close().await;
}

async fn a_subscription_shows_its_lag_and_is_removed() {
    let site = Site::new(|builder| builder).await;
    let shipping = store(&site.file.dsn(""), &site.bank).service("shipping").build().unwrap();
    for app in [&site.app, &shipping] {
        drain(app).await;
    }
    site.app.event_bus().publish_all((1..=3).map(|order| OrderShipped { order })).await.unwrap();
    drain(&site.app).await;
    let browser = site.open("topics").await;
    browser.sees("3 events behind").await;
    assert_has(browser.text("tbody tr:last-child").await, &["store", "this service", "caught up"]);
    browser.click("Remove").await;
    browser.sees("Remove the subscription of shipping to orders?").await;
    browser.click("Remove").await;
    browser.sees("Removed the subscription").await;
    assert_eq!(site.app.subscriptions("orders").await.unwrap().len(), 1);
    browser.close().await;
}

server_tests!(
    the_overview_warns_of_the_outbox_and_counts_failures_under_their_origin,
    a_queue_is_paused_and_its_messages_are_run_now_or_withdrawn,
    a_subscription_shows_its_lag_and_is_removed,
);
