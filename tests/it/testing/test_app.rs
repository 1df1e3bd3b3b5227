//! `TestApp` and the stubs for handlers and handles.

use std::sync::Arc;
use std::time::Duration;

use cqrs_core::testing::{Stubs, TestApp, stub_ask, stub_dispatch, stub_publish};

use crate::support::*;

struct Bank;

struct Checkout(u32);
struct Price;
struct Charge(u32);

#[derive(Event)]
struct Sold(u32);

#[derive(Stamp, Serialize, Deserialize)]
struct Locale(String);

#[as_message(transport = "mail")]
#[derive(Serialize, Deserialize)]
struct Mail {
    days: u64,
    #[serde(skip)]
    lost: bool,
}

#[command_handler]
async fn checkout(
    Checkout(count): Checkout,
    price: Ask<Price>,
    charge: Dispatch<Charge>,
    sold: Publish<Sold>,
) -> anyhow::Result<u32> {
    sold.publish(Sold(count)).await?;
    Ok(charge.dispatch(Charge(count * price.ask(Price).await?)).await?)
}

#[query_handler]
fn price(_: Price) -> u32 {
    3
}

#[command_handler]
fn charge(Charge(cents): Charge, _: &Bank) -> Result<u32, String> {
    Ok(cents)
}

#[event_subscriber(phase = "before_commit")]
async fn follow_up(_: &Sold, mail: Dispatch<Mail>) -> anyhow::Result<()> {
    for days in [30, 13, 1] {
        mail.dispatch_with(
            Mail { days, lost: true },
            (Delay(Duration::from_secs(days * 86_400)), Locale("cs".into())),
        )
        .await?;
    }
    Ok(())
}

#[command_handler]
fn mail(mail: Mail, trace: &Trace) -> Result<(), String> {
    trace.note(mail.days);
    if mail.days == 13 { Err("bounced".into()) } else { Ok(()) }
}

#[tokio::test]
async fn a_missing_service_fails_only_the_dispatch_that_reaches_it() {
    let app = TestApp::new(builder!()).unwrap();
    assert_eq!(app.query_bus().ask(Price).await.unwrap(), 3);
    assert_has(
        app.command_bus().dispatch(Checkout(1)).await.unwrap_err(),
        &["the service `Bank` is not at hand"],
    );
    assert_eq!((app.published::<Sold>().len(), app.sent::<Mail>().len()), (0, 0));
}

#[tokio::test]
async fn it_shows_what_was_sent_published_and_failed_and_a_drain_skips_the_waits() {
    let production = builder!().transport(
        "mail",
        "postgres://user:secret@127.0.0.1:1/app?max_retries=1&use_notify=false&rate_limit=1/day",
    );
    let app = TestApp::new(production.provide(Bank).provide(Trace::default())).unwrap();
    app.command_bus().dispatch(Checkout(2)).await.unwrap();
    assert_eq!(app.published::<Sold>().iter().map(|sold| sold.0).collect::<Vec<_>>(), [2]);
    let sent = app.sent::<Mail>();
    assert_eq!(
        (sent.len(), sent[2].days, sent[2].lost, sent[2].transport(), sent[2].delay().as_secs()),
        (3, 1, false, "mail", 86_400)
    );
    assert_eq!(sent[0].stamp::<Locale>().unwrap().0, "cs");

    assert_eq!(app.drain().await, 2);
    assert_eq!(app.get::<Arc<Trace>>().lines(), ["1", "13", "13", "30"]);
    let failed = &app.failed().await[0];
    assert_eq!(
        (failed.name(), failed.transport(), failed.attempts(), failed.error()),
        ("Mail", "mail", 2, "bounced")
    );
    assert_eq!(
        (failed.handler(), failed.payload()),
        (Some("it::testing::test_app::mail"), r#"{"days":13}"#)
    );
    app.clear();
    assert_eq!((app.published::<Sold>().len(), app.sent::<Mail>().len()), (0, 0));
}

#[tokio::test]
async fn stubs_replace_handlers() {
    let builder = builder!().stub_query(|_: Price| 10).stub_command(|Charge(cents)| {
        if cents < 100 { Ok(cents + 1) } else { Err("declined".to_owned()) }
    });
    let app = TestApp::new(builder).unwrap();
    assert_eq!(app.command_bus().dispatch(Checkout(2)).await.unwrap(), 21);
    assert_has(
        app.get::<Dispatch<Checkout>>().dispatch(Checkout(20)).await.unwrap_err(),
        &["declined"],
    );
}

#[tokio::test]
async fn stubbed_handles_let_a_handler_be_called_as_a_function() {
    let seen = Trace::default();
    let (by_event, by_mail) = (seen.clone(), seen.clone());
    let (price, charge) = (stub_ask(|_: Price| 5), stub_dispatch(|Charge(cents)| cents));
    assert_eq!(
        checkout(
            Checkout(2),
            price,
            charge,
            stub_publish(move |sold: &Sold| by_event.note(sold.0))
        )
        .await
        .unwrap(),
        10
    );
    follow_up(&Sold(1), stub_dispatch(move |mail: Mail| by_mail.note(mail.days))).await.unwrap();
    assert_eq!(seen.lines(), ["2", "30", "13", "1"]);
}
