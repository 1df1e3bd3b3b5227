//! Finding, retrying and removing failed messages in the browser.

use super::*;

const MARKUP: &str = "<img src=x onerror='document.title=1'><script>document.title=1</script>&amp;";
const SEARCH: &str = "Search payloads, stamps, errors and handlers";

async fn a_message_with_markup_is_found_read_as_text_and_retried_by_keyboard() {
    let file = QueueFile::new();
    let (app, trace) = traced(builder(&file.dsn("")).profiler(500));
    fail(&app, (0..30).map(|number| format!("plain {number}")).chain([MARKUP.to_owned()])).await;
    let dashboard = Dashboard::new(&app).allow_writes().router();
    let http = Http::serve(axum::Router::new().nest("/admin/bus", dashboard)).await;
    let browser = Browser::start().await;
    let is_all_text =
        async || browser.run("document.querySelector('main img, main script') === null").await;

    browser.client.goto(&format!("{}/admin/bus", http.base)).await.unwrap();
    browser.sees("No worker is running").await;
    browser.choose("31 failed in async").await;
    browser.sees("1–25 of 31").await;
    browser.tab_to(SEARCH).await;
    browser.press(&format!("<SCRIPT>{}", Key::Enter)).await;
    browser.sees("1–1 of 1").await;
    assert_eq!((browser.text("mark").await, is_all_text().await), ("<script>".into(), true.into()));
    browser.choose("Comment").await;
    assert_eq!(browser.text(".payload").await, format!("{{\n  \"text\": \"{MARKUP}\"\n}}"));
    assert_eq!(browser.text(".error pre").await, format!("cannot post {MARKUP}"));
    assert_eq!(is_all_text().await, true);
    assert_has(browser.client.title().await.unwrap(), &["Message"]);

    trace.note("fixed");
    let worker = tokio::spawn(app.worker().signals([]).run());
    browser.choose("Retry").await;
    trace.wait_for(MARKUP).await;
    browser.sees("It has been handled").await;

    browser.choose("Profiler").await;
    browser.find(".tree").await;
    browser.tab_to("Search the dispatches").await;
    browser.press("onerror").await;
    browser.find(".tree > summary").await.click().await.unwrap();
    browser.sees("from async, attempt 2").await;
    assert_eq!(is_all_text().await, true);

    browser.choose("Failed").await;
    browser.sees("1–25 of 30").await;
    browser.choose("Remove all").await;
    browser.sees("Remove 30 messages?").await;
    browser.choose("Remove").await;
    browser.sees("No failed messages").await;
    browser.choose("Overview").await;
    browser.sees(&format!("pid {}", std::process::id())).await;
    browser.sees("Nothing is wrong").await;
    assert!(file.rows().await.is_empty());

    let loaded = browser.run("performance.getEntriesByType('resource').map((it) => it.name)").await;
    let loaded = loaded.as_array().unwrap();
    assert!(
        loaded.len() > 10 && loaded.iter().all(|url| url.as_str().unwrap().starts_with(&http.base))
    );
    worker.abort();
    browser.close().await;
}

async fn one_order_among_300_is_found_retried_and_followed_and_each_view_has_a_link() {
    let site = Site::new(|builder| builder).await;
    site.fail_orders(1..=300).await;
    let browser = site.open("failed").await;
    browser.sees("1–25 of 300").await;
    assert_has(browser.text("tbody tr").await, &[r#""order":300"#, "[redacted]", "UTC"]);

    browser.click("Next").await;
    browser.sees("26–50 of 300").await;
    browser.client.refresh().await.unwrap();
    browser.sees("26–50 of 300").await;
    assert_has(browser.text("tbody tr").await, &[r#""order":275"#]);
    browser.click("Previous").await;
    browser.sees("1–25 of 300").await;

    for (words, shown) in [("5566", "Nothing matches"), ("137", "1–1 of 1")] {
        browser.enter(SEARCH, words).await;
        browser.sees(shown).await;
    }
    assert_has(browser.text(".hit").await, &["in payload", r#""order":137"#]);
    browser.click("ChargeOrder").await;
    browser.sees("It has failed for good").await;
    browser.client.refresh().await.unwrap();
    browser.sees("the card was declined").await;

    browser.click("Retry").await;
    browser.sees("It waits for a worker").await;
    drain(&site.app).await;
    browser.sees("It has failed again").await;
    browser.client.back().await.unwrap();
    browser.sees("retried once").await;
    browser.sees("1–1 of 1").await;

    browser.click("ChargeOrder").await;
    browser.click("Retry").await;
    browser.sees("It waits for a worker").await;
    site.bank.fix();
    drain(&site.app).await;
    browser.sees("It has been handled").await;

    browser.click("Failed").await;
    browser.click("By cause").await;
    browser.sees("the gateway has timed out after … ms").await;
    assert_has(browser.text("tbody tr").await, &["the card was declined", "charge_order", "199"]);
    browser.click("the gateway has timed out after … ms").await;
    browser.sees("1–25 of 100").await;
    browser.click("Retry all").await;
    browser.sees("cause “the gateway has timed out after … ms”").await;
    browser.click("Retry").await;
    browser.sees("Sent back 100 messages").await;
    assert_eq!(drain(&site.app).await.handled(), 100);

    browser.click("Show all causes").await;
    browser.sees("1–25 of 199").await;
    browser.click("ChargeOrder").await;
    browser.click("Remove").await;
    browser.sees("Remove this message?").await;
    browser.click("Remove").await;
    browser.sees("It has been removed").await;
    assert_eq!(total(&site.http, "").await, 198);
    browser.close().await;
}

async fn remove_all_takes_what_is_on_screen_and_was_counted_while_more_keep_failing() {
    let file = QueueFile::new();
    let (app, _) = traced(builder(&file.dsn("")));
    fail(&app, ["declined 1", "declined 2", "SMTP 1"]).await;
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    let browser = Browser::at(&http, "failed").await;
    browser.enter(SEARCH, "declined").await;
    browser.sees("1–2 of 2").await;
    browser.press(&format!("{}SMTP", Key::Backspace.repeat(8))).await;

    browser.click("Remove all").await;
    let dialog = browser.text("dialog[open]").await;
    assert_has(dialog, &["Remove 1 message that the filter matches?", "search “SMTP”"]);
    fail(&app, ["SMTP 2"]).await;
    browser.click("Remove").await;
    browser.sees("Removed 1 message.").await;
    // The list refreshes by itself.
    fail(&app, ["SMTP 3"]).await;
    browser.sees("1–2 of 2").await;
    let left = file.rows().await.into_iter().map(|row| String::from_utf8(row.body).unwrap());
    let expected = ["declined 1", "declined 2", "SMTP 2", "SMTP 3"];
    assert!(left.eq(expected.map(|text| json!({ "text": text }).to_string())));
    browser.close().await;
}

async fn a_transport_that_is_down_keeps_no_other_failure_from_being_paged_and_retried() {
    let file = QueueFile::new();
    let (app, _) = traced(builder(&file.dsn("")));
    fail(&app, 0..30).await;
    let broken = builder(&file.dsn("")).transport("away", unreachable_dsn(&file));
    let (app, _) = traced(broken.shared_state("async"));
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    let browser = Browser::at(&http, "").await;
    browser.sees("away cannot be reached").await;

    browser.click("Failed").await;
    browser.sees("Some messages may be missing here: transport `away` cannot be read").await;
    browser.sees("1–25 of 30").await;
    browser.click("Next").await;
    browser.sees("26–30 of 30").await;
    browser.click("Retry all").await;
    browser.click("Retry").await;
    browser.sees("Sent back 30 messages").await;
    assert!(file.rows().await.iter().filter(|row| !row.failed).count() == 30);
    browser.close().await;
}

#[cfg(feature = "amqp")]
async fn on_rabbitmq_the_count_holds_while_another_process_searches() {
    use crate::transport::brokers::Broker;

    let broker = Broker::new("amqp");
    let dsn = broker.base(&format!("queue_name={}", broker.queue));
    let site = async || {
        let (app, _) =
            traced(builder(&dsn).transport("state", "in-memory://").shared_state("state"));
        (Http::serve(Dashboard::new(&app).router()).await, app)
    };
    let (http, app) = site().await;
    fail(&app, 1..=300).await;
    let browser = Browser::at(&http, "").await;
    browser.sees("300 messages have failed in async").await;
    let queue = app.transport("async").unwrap();
    for _ in 0..5 {
        let (other, _app) = site().await;
        let counting = async {
            for _ in 0..5 {
                assert_eq!(queue.counts().await.unwrap().failed, 300);
                assert_eq!(browser.text(".alarm").await, "300");
            }
        };
        assert_eq!(tokio::join!(total(&other, "text=137"), counting).0, 1);
    }
    browser.click("Failed").await;
    browser.enter(SEARCH, "137").await;
    browser.sees("1–1 of 1").await;
    browser.click("Comment").await;
    browser.sees("cannot post 137").await;
    browser.close().await;
}

server_tests!(
    a_message_with_markup_is_found_read_as_text_and_retried_by_keyboard,
    one_order_among_300_is_found_retried_and_followed_and_each_view_has_a_link,
    remove_all_takes_what_is_on_screen_and_was_counted_while_more_keep_failing,
    a_transport_that_is_down_keeps_no_other_failure_from_being_paged_and_retried,
    #[cfg(feature = "amqp")]
    on_rabbitmq_the_count_holds_while_another_process_searches,
);
