//! The registry, the graph and the profiler in the browser.

use futures_util::FutureExt;

use super::*;

async fn the_registry_and_the_graph_show_where_each_function_runs() {
    let site = Site::new(|builder| builder).await;
    let browser = site.open("registry?q=update_sales").await;
    browser.sees("acknowledge_by_mail").await;
    let places = "[...document.querySelectorAll('.handler .tags')].map((it) => it.textContent.split('::').at(-1))";
    let expected = [
        "update_salesin processafter commit",
        "acknowledge_by_mailin a worker of mailafter commit",
    ];
    assert_eq!(browser.run(places).await, json!(expected));
    assert_eq!(browser.text("td[data-label=Route]").await, "in process\nmail");

    browser.click("Graph").await;
    for label in [
        "schedule yearly_reminder, ",
        "workflow return, leads to IssueCredit, RevokeCredit",
        "event ParcelArrived, leads to return",
        "topic orders, leads to track_parcel",
        "event OrderPlaced, leads to update_sales, mail",
    ] {
        browser.find(&format!(".node[aria-label^='{label}']")).await;
    }
    browser.choose("handler track_parcel").await;
    browser.sees("it::dashboard::store::track_parcel").await;
    browser.enter("Search the registry", "zzz").await;
    browser.sees("Nothing matches").await;
    browser.close().await;
}

async fn the_profiler_finds_a_slow_tree_keeps_it_open_and_shows_a_panic() {
    let site = Site::new(|builder| builder.profiler(500)).await;
    let bus = site.app.command_bus();
    bus.dispatch(PlaceOrder { order: 1, note: "gift wrap" }).await.unwrap();
    drain(&site.app).await;
    let fragile = bus.dispatch(PlaceOrder { order: 2, note: "fragile" });
    assert!(std::panic::AssertUnwindSafe(fragile).catch_unwind().await.is_err());

    let browser = site.open("profiler?q=gift").await;
    let summary = browser.text(".tree .end").await;
    let whole = summary.split(" · ").nth(1).unwrap().replace('\u{a0}', " ");
    let (amount, unit) = whole.split_once(' ').unwrap();
    // Its subscriber in the worker takes 60 ms.
    assert!(
        unit == "s in all" || (unit == "ms in all" && amount.parse::<f64>().unwrap() >= 60.0),
        "{whole}"
    );

    browser.find(".tree > summary").await.click().await.unwrap();
    browser.find(".step > summary").await.click().await.unwrap();
    browser.sees("Sent at").await;
    bus.dispatch(PlaceOrder { order: 3, note: "another gift" }).await.unwrap();
    browser.click("Refresh").await;
    browser.sees("another gift").await;
    assert_eq!(browser.run("document.querySelectorAll('details[open]').length").await, 2);

    browser.enter("Search the dispatches", "too fragile").await;
    browser.find(".tree > summary").await.click().await.unwrap();
    browser.find(".step > summary").await.click().await.unwrap();
    browser.sees("panicked: the parcel is too fragile").await;
    browser.close().await;
}

server_tests!(
    the_registry_and_the_graph_show_where_each_function_runs,
    the_profiler_finds_a_slow_tree_keeps_it_open_and_shows_a_panic,
);
