//! The dashboard's pages, in headless Chromium.

use std::time::Duration;

use fantoccini::actions::{InputSource, KeyAction, KeyActions};
use fantoccini::elements::Element;
use fantoccini::key::Key;
use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;

use super::*;

const MARKUP: &str = "<img src=x onerror='document.title=1'><script>document.title=1</script>&amp;";

/// Shorter than the test's timeout, so that a failure can say what the page lacked.
const PAGE_TIMEOUT: Duration = Duration::from_secs(50);

struct Browser {
    client: Client,
    _driver: Server,
}

impl Browser {
    async fn start() -> Self {
        let driver = Server::start("chromium");
        let _slow = test_timeout::slow_step();
        // With the pipe, Chromium ends when its driver does. The resolver rules confine it to loopback.
        let mut flags = vec![
            "--headless",
            "--remote-debugging-pipe",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-dev-shm-usage",
            "--window-size=1280,900",
        ];
        // Root usually means a container, where Chromium's sandbox cannot start.
        flags.extend(rustix::process::getuid().is_root().then_some("--no-sandbox"));
        let options = [("goog:chromeOptions".to_owned(), json!({ "args": flags }))];
        let mut builder = ClientBuilder::new(HttpConnector::new());
        let client =
            builder.capabilities(options.into_iter().collect()).connect(&driver.dsn).await.unwrap();
        Self { client, _driver: driver }
    }

    async fn run(&self, script: &str) -> Value {
        self.client.execute(&format!("return {script}"), Vec::new()).await.unwrap()
    }

    async fn find(&self, selector: &str) -> Element {
        test_timeout::restart();
        self.client.wait().at_most(PAGE_TIMEOUT).for_element(Locator::Css(selector)).await.unwrap()
    }

    async fn sees(&self, text: &str) {
        test_timeout::restart();
        let page = async || self.run("document.body.innerText").await.as_str().unwrap().to_owned();
        let seen =
            tokio::time::timeout(PAGE_TIMEOUT, soon(async || page().await.contains(text))).await;
        assert!(seen.is_ok(), "expected {text:?} in:\n{}", page().await);
    }

    /// Sends keys to the page and not to an element, since a page that is loading may replace the element.
    async fn press(&self, keys: &str) {
        let stroke = |all: KeyActions, value| {
            all.then(KeyAction::Down { value }).then(KeyAction::Up { value })
        };
        let strokes = keys.chars().fold(KeyActions::new("keyboard".into()), stroke);
        self.client.perform_actions(strokes).await.unwrap();
    }

    /// Presses Tab until the focus is on the control with this text or label.
    async fn tab_to(&self, label: &str) {
        test_timeout::restart();
        let started = std::time::Instant::now();
        while started.elapsed() < PAGE_TIMEOUT {
            if self
                .run("document.activeElement.ariaLabel ?? document.activeElement.textContent")
                .await
                == label
            {
                return;
            }
            self.press(&Key::Tab).await;
        }
        panic!("the keyboard cannot reach {label:?}");
    }

    async fn choose(&self, label: &str) {
        self.tab_to(label).await;
        self.press(&Key::Enter).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Chromium; use tests/run"]
async fn a_failed_message_with_markup_is_found_read_as_text_and_retried_by_keyboard() {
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
    browser.choose("Next").await;
    browser.sees("26–31 of 31").await;
    browser.tab_to("Search errors, names and ids").await;
    browser.press(&format!("<SCRIPT>{}", Key::Enter)).await;
    browser.sees("1–1 of 1").await;
    browser.choose("Comment").await;
    assert_eq!(
        browser.find(".payload").await.text().await.unwrap(),
        format!("{{\n  \"text\": \"{MARKUP}\"\n}}")
    );
    assert_eq!(
        browser.find(".error pre").await.text().await.unwrap(),
        format!("cannot post {MARKUP}")
    );
    assert_eq!(is_all_text().await, true);
    assert_has(browser.client.title().await.unwrap(), &["Failed"]);

    trace.note("fixed");
    let worker = tokio::spawn(app.worker().signals([]).run());
    browser.choose("Retry").await;
    trace.wait_for(MARKUP).await;
    browser.sees("Nothing matches").await;

    browser.choose("Profiler").await;
    browser.sees("all that each one caused").await;
    browser.find(".tree").await;
    browser.tab_to("Search the dispatches").await;
    browser.press("onerror").await;
    browser.sees("from async, attempt 2").await;
    assert_eq!(is_all_text().await, true);

    browser.choose("Graph").await;
    browser.find(".node").await;
    browser.choose("handler comment").await;
    browser.sees("it::dashboard::handlers::comment").await;
    browser.tab_to("Search the registry").await;
    browser.press("zzz").await;
    browser.sees("Nothing matches").await;

    browser.choose("Failed").await;
    browser.sees("1–25 of 30").await;
    browser.choose("Remove all").await;
    browser.sees("Remove 30 messages?").await;
    browser.choose("Remove").await;
    browser.sees("No failed messages").await;
    browser.choose("Queues").await;
    browser.sees(&format!("pid {}", std::process::id())).await;
    assert!(file.rows().await.is_empty());

    let loaded = browser.run("performance.getEntriesByType('resource').map((it) => it.name)").await;
    let loaded = loaded.as_array().unwrap();
    assert!(
        loaded.len() > 10 && loaded.iter().all(|url| url.as_str().unwrap().starts_with(&http.base))
    );
    worker.abort();
    browser.client.clone().close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Chromium; use tests/run"]
async fn remove_all_takes_the_search_that_is_on_screen_and_names_it() {
    let file = QueueFile::new();
    let (app, _) = traced(builder(&file.dsn("")));
    fail(&app, ["declined 1", "declined 2", "SMTP"].map(str::to_owned)).await;
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    let browser = Browser::start().await;
    browser.client.goto(&http.base).await.unwrap();
    browser.choose("3 failed in async").await;
    browser.sees("1–3 of 3").await;
    browser.tab_to("Search errors, names and ids").await;
    browser.press(&format!("declined{}", Key::Enter)).await;
    browser.sees("1–2 of 2").await;
    browser.press(&format!("{}SMTP", Key::Backspace.repeat(8))).await;

    browser.find("button.danger").await.click().await.unwrap();
    let dialog = browser.find("dialog[open]").await.text().await.unwrap();
    assert_has(dialog, &["Remove 1 message that the filter matches?", "search “SMTP”"]);
    browser.choose("Remove").await;
    browser.sees("Nothing matches").await;
    let left = file.rows().await;
    assert!(
        left.len() == 2 && left.iter().all(|row| row.history().to_string().contains("declined"))
    );
    browser.client.clone().close().await.unwrap();
}
