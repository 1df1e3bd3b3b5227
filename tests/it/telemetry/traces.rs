//! Spans, as the OpenTelemetry SDK exports them.

use futures_util::FutureExt;
use opentelemetry::trace::{SpanId, SpanKind, Status, TracerProvider};
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
use sqlx::{Sqlite, SqlitePool};
use tracing::Instrument;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use self::till::{Order, Price, Rang};
use crate::support::*;

mod till {
    use tracing::Instrument;

    use crate::support::*;

    pub struct Order;
    pub struct Price;

    #[derive(Event)]
    struct Ordered;

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    struct Bill(u32);

    #[command_handler]
    async fn order(_: Order, events: Events) -> anyhow::Result<()> {
        // The OpenTelemetry layer filters out these two `hidden` spans.
        query_bus().ask(Price).instrument(tracing::debug_span!("hidden")).await?;
        tracing::debug_span!("hidden").in_scope(|| events.raise(Ordered));
        Ok(command_bus().dispatch(Bill(1)).await?)
    }

    #[query_handler]
    fn price(_: Price) -> u32 {
        3
    }

    #[event_subscriber(blocking)]
    fn print(_: &Ordered) {}

    /// Fails as many attempts as the message says.
    #[command_handler(retry_delay = "1ms")]
    fn bill(Bill(failures): Bill, context: Context) -> Result<(), &'static str> {
        if context.attempt() > failures { Ok(()) } else { Err("the till is shut") }
    }

    #[derive(Event)]
    pub struct Rang;

    #[event_subscriber]
    fn rang(_: &Rang) {}
}

mod books {
    use super::*;

    pub struct Book;

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    struct Note;

    #[command_handler]
    async fn book(_: Book, tx: Tx<Sqlite>) -> anyhow::Result<()> {
        sqlx::query("CREATE TABLE books (n INT)").execute(&tx).await?;
        Ok(command_bus().dispatch(Note).await?)
    }

    #[command_handler]
    fn note(_: Note) {}
}

fn app(dsn: &str) -> App {
    App::builder()
        .only_modules(["it::telemetry::traces::till"])
        .transport("async", dsn)
        .build()
        .unwrap()
}

struct Spans(InMemorySpanExporter);

impl Spans {
    fn export(filter: Targets) -> Self {
        let exporter = InMemorySpanExporter::default();
        let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone()).build();
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
        let chatty = Targets::new().with_target("it", LevelFilter::DEBUG);
        let log = tracing_subscriber::fmt::layer().with_filter(chatty);
        tracing_subscriber::registry().with(layer.with_filter(filter)).with(log).init();
        Self(exporter)
    }

    fn all() -> Self {
        Self::export(
            Targets::new()
                .with_target("cqrs::trace", LevelFilter::INFO)
                .with_target("it", LevelFilter::INFO),
        )
    }

    fn named(&self, name: &str) -> Vec<SpanData> {
        self.0.get_finished_spans().unwrap().into_iter().filter(|span| span.name == name).collect()
    }

    fn tree(&self, parent: SpanId, depth: usize) -> String {
        let mut children = self.0.get_finished_spans().unwrap();
        children.retain(|span| span.parent_span_id == parent);
        children.sort_by_key(|span| span.start_time);
        let line = |span: &SpanData| {
            let error = match &span.status {
                Status::Error { description } => format!(" ! {description}"),
                _ => String::new(),
            };
            format!(
                "{}{}{error}\n{}",
                "  ".repeat(depth),
                span.name,
                self.tree(span.span_context.span_id(), depth + 1)
            )
        };
        children.iter().map(line).collect()
    }
}

fn attribute(span: &SpanData, key: &str) -> String {
    span.attributes.iter().find(|pair| pair.key.as_str() == key).unwrap().value.to_string()
}

#[tokio::test]
async fn a_request_and_the_workers_part_form_one_trace() {
    if !in_own_process() {
        return;
    }
    let (spans, file) = (Spans::all(), QueueFile::new());
    let open = || app(&file.dsn(""));
    open().command_bus().dispatch(Order).instrument(tracing::info_span!("request")).await.unwrap();
    drain(&open()).await;

    soon(async || !spans.named("request").is_empty()).await;
    let expected = "\
request
  dispatch Order
    handle it::telemetry::traces::till::order
      ask Price
        handle it::telemetry::traces::till::price
      dispatch Bill
        create async
          process async ! the till is shut
            handle it::telemetry::traces::till::bill ! the till is shut
          process async
            handle it::telemetry::traces::till::bill
      publish Ordered
        handle it::telemetry::traces::till::print
";
    assert_eq!(spans.tree(SpanId::INVALID, 0), expected);
    let (created, processed) = (&spans.named("create async")[0], &spans.named("process async")[1]);
    assert_eq!(
        processed.span_context.trace_id(),
        spans.named("request")[0].span_context.trace_id()
    );
    assert_eq!(
        (&created.span_kind, &processed.span_kind),
        (&SpanKind::Producer, &SpanKind::Consumer)
    );
    assert_eq!(
        attribute(created, "messaging.message.id"),
        attribute(processed, "messaging.message.id")
    );
    let keys = [
        "messaging.system",
        "messaging.operation.type",
        "messaging.destination.name",
        "cqrs.message",
        "cqrs.attempt",
    ];
    assert_eq!(
        keys.map(|key| attribute(processed, key)),
        ["sqlite", "process", "async", "Bill", "2"]
    );
}

#[tokio::test]
async fn spans_name_their_system_and_the_type_of_their_error() {
    if !in_own_process() {
        return;
    }
    let (spans, file) = (Spans::all(), QueueFile::new());
    let app = app(&file.dsn("max_retries=0"));
    app.command_bus().dispatch(Order).await.unwrap();
    send_raw(&app, &[("type", "Bill")], "no number").await;
    drain(&app).await;
    let types = |name: &str| {
        let attributes = spans.named(name).into_iter().flat_map(|span| span.attributes);
        let types = attributes.filter(|pair| pair.key.as_str() == "error.type");
        let mut types: Vec<_> = types.map(|pair| pair.value.to_string()).collect();
        types.sort();
        types
    };
    soon(async || types("process async") == ["Codec", "_OTHER"]).await;
    assert_eq!(types("handle it::telemetry::traces::till::bill"), ["_OTHER"]);
    assert_eq!(types("dispatch Order"), [""; 0]);
    assert_eq!(attribute(&spans.named("create async")[0], "messaging.system"), "sqlite");

    // Nothing listens on this port, and the span is made before the send.
    #[cfg(feature = "amqp")]
    {
        let closed = Http::listener().0.local_addr().unwrap();
        self::app(&format!("amqp://{closed}")).command_bus().dispatch(Order).await.unwrap_err();
        assert_eq!(attribute(&spans.named("create async")[1], "messaging.system"), "rabbitmq");
        soon(async || types("dispatch Order") == ["Transport"]).await;
    }
}

#[tokio::test]
async fn the_trace_crosses_the_outbox() {
    if !in_own_process() {
        return;
    }
    let (spans, file, database) = (Spans::all(), QueueFile::new(), QueueFile::new());
    let pool = SqlitePool::connect(&database.dsn("mode=rwc")).await.unwrap();
    let builder = App::builder().only_modules(["it::telemetry::traces::books"]).database(pool);
    let app = builder.transport("async", file.dsn("")).build().unwrap();
    drain(&app).await;
    app.command_bus()
        .dispatch(books::Book)
        .instrument(tracing::info_span!("request"))
        .await
        .unwrap();
    soon(async || file.rows().await.len() == 1).await;
    assert!(file.rows().await[0].headers["X-Cqrs-Relayed"].is_string());
    drain(&app).await;

    soon(async || !spans.named("request").is_empty()).await;
    let processed = &spans.named("process async")[0];
    assert_eq!(
        processed.span_context.trace_id(),
        spans.named("request")[0].span_context.trace_id()
    );
}

#[tokio::test]
async fn another_systems_context_is_continued_and_a_broken_one_ignored() {
    if !in_own_process() {
        return;
    }
    let (spans, file) = (Spans::all(), QueueFile::new());
    let app = app(&file.dsn(""));
    drain(&app).await;
    let trace = "0af7651916cd43dd8448eb211c80319c";
    for parent in [format!("00-{trace}-b7ad6b7169203331-01"), "00-é-".to_owned()] {
        file.insert(
            &format!(r#"{{"type": "Bill", "Traceparent": "{parent}", "tracestate": "a=1"}}"#),
            b"0",
        )
        .await;
    }
    let worker = app.worker().concurrency(1).until_empty().run();
    assert_eq!(worker.instrument(tracing::info_span!("main")).await.unwrap().handled(), 2);
    let [good, broken] = &spans.named("process async")[..] else { panic!() };
    assert_eq!(good.span_context.trace_id().to_string(), trace);
    assert_eq!(good.span_context.trace_state().header(), "a=1");
    assert_eq!(broken.parent_span_id, SpanId::INVALID);
}

#[test]
fn with_its_target_off_a_dispatch_still_allocates_nothing() {
    if !in_own_process() {
        return;
    }
    Spans::export(
        Targets::new()
            .with_default(LevelFilter::TRACE)
            .with_target("cqrs::trace", LevelFilter::OFF),
    );
    let app = app("in-memory://");
    let ask = || assert_eq!(app.query_bus().ask(Price).now_or_never().unwrap().unwrap(), 3);
    ask();
    assert_eq!(allocation_counter::measure(ask).count_total, 0);
}

#[tokio::test]
async fn a_plain_event_has_its_spans_too() {
    if !in_own_process() {
        return;
    }
    let spans = Spans::all();
    app("in-memory://").event_bus().publish(Rang).await.unwrap();
    assert_eq!(
        spans.tree(SpanId::INVALID, 0),
        "publish Rang\n  handle it::telemetry::traces::till::rang\n"
    );
}

mod visits {
    use cqrs_core::workflows::{Flow, Wait, workflow};

    use super::*;

    #[as_message]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Knocked(pub u64);

    #[as_message]
    #[derive(Serialize, Deserialize)]
    struct Open;

    #[command_handler]
    fn open(_: Open) {}

    #[workflow(name = "visit", key = 0)]
    async fn visit(_: Knocked, flow: Flow, knocks: Wait<Knocked>) -> anyhow::Result<()> {
        flow.run(Open).await?;
        knocks.next().await?;
        Ok(flow.run(Open).await?)
    }
}

#[tokio::test]
async fn an_instance_of_a_workflow_is_one_trace() {
    if !in_own_process() {
        return;
    }
    let (spans, file) = (Spans::all(), QueueFile::new());
    for _ in 0..2 {
        let builder = App::builder().only_modules([concat!(module_path!(), "::visits")]);
        let app = builder.transport("async", file.dsn("")).build().unwrap();
        app.event_bus().publish(visits::Knocked(1)).await.unwrap();
        drain(&app).await;
    }
    soon(async || spans.named("workflow visit").len() == 2).await;
    let traces =
        |name| Vec::from_iter(spans.named(name).iter().map(|span| span.span_context.trace_id()));
    let start = traces("publish Knocked")[0];
    assert_eq!([traces("workflow visit"), traces("step Open")], [[start; 2]; 2]);
}
