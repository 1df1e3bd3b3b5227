//! The dashboard's pages, in headless Chromium.

mod failed;
mod jobs;
mod queues;
mod wiring;

use std::time::Duration;

use fantoccini::actions::{InputSource, KeyAction, KeyActions};
use fantoccini::elements::Element;
use fantoccini::key::Key;
use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;

use super::store::*;
use super::*;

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

    async fn at(http: &Http, page: &str) -> Self {
        let browser = Self::start().await;
        browser.client.goto(&format!("{}/#/{page}", http.base)).await.unwrap();
        browser
    }

    async fn close(self) {
        self.client.clone().close().await.unwrap();
    }

    async fn run(&self, script: &str) -> Value {
        self.client.execute(&format!("return {script}"), Vec::new()).await.unwrap()
    }

    async fn find(&self, selector: &str) -> Element {
        test_timeout::restart();
        self.client.wait().at_most(PAGE_TIMEOUT).for_element(Locator::Css(selector)).await.unwrap()
    }

    async fn text(&self, selector: &str) -> String {
        self.find(selector).await;
        let text =
            self.run(&format!("document.querySelector({}).innerText", json!(selector))).await;
        text.as_str().unwrap().to_owned()
    }

    /// Clicks the first link or enabled button with this text or label, once there is one. While a dialog is
    /// open, only its own count.
    async fn click(&self, label: &str) {
        test_timeout::restart();
        let script = format!(
            "[...(document.querySelector('dialog[open]') ?? document).querySelectorAll('a, button:enabled')]
                .filter((it) => (it.ariaLabel ?? it.textContent) === {}).slice(0, 1).map((it) => (it.focus(), it.click())).length",
            json!(label)
        );
        let clicked =
            tokio::time::timeout(PAGE_TIMEOUT, soon(async || self.run(&script).await == 1));
        assert!(clicked.await.is_ok(), "expected {label:?} in:\n{}", self.text("body").await);
    }

    /// Replaces the text of the field with this label, and presses Enter.
    async fn enter(&self, label: &str, text: &str) {
        let field = self.find(&format!("input[aria-label={}]", json!(label))).await;
        field.clear().await.unwrap();
        field.send_keys(&format!("{text}{}", Key::Enter)).await.unwrap();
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

/// The online store on SQLite, with a dashboard that allows writes.
struct Site {
    app: App,
    bank: Bank,
    file: QueueFile,
    http: Http,
}

impl Site {
    async fn new(set_up: impl FnOnce(AppBuilder) -> AppBuilder) -> Self {
        let (file, bank) = (QueueFile::new(), Bank::default());
        let app = set_up(store(&file.dsn(""), &bank)).build().unwrap();
        let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
        Self { app, bank, file, http }
    }

    async fn open(&self, page: &str) -> Browser {
        Browser::at(&self.http, page).await
    }

    async fn fail_orders(&self, orders: std::ops::RangeInclusive<u32>) {
        self.app.command_bus().dispatch_all(orders.map(charge)).await.unwrap();
        self.app.worker().concurrency(1).until_empty().run().await.unwrap();
    }
}
