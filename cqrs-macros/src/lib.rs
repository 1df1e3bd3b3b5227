//! The attributes and derives of `cqrs-core`. Depend on that crate, which re-exports them.
//!
//! Each macro parses its input, checks it and then expands it. After an error it still emits the
//! user's item, and as much generated code as it can, so that one mistake causes only one error.

mod entity;
mod errors;
mod handler;
mod message;
mod options;
mod support;
mod transport;
mod upcaster;
mod workflow;

use proc_macro::TokenStream;

use self::handler::Kind;

/// Makes a function the handler of the command that is its first parameter.
///
/// The command is taken by value or by reference. Further parameters are injected: services as `&T`
/// or `Arc<T>`, the buses, `Events`, `Context`, handles such as `Dispatch<C>`, and any type that
/// implements `Inject`. The function may be `async`, returns `T` or `Result<T, E>`, and can still
/// be called directly.
///
/// | option | meaning |
/// |---|---|
/// | `declared` | the command has `#[derive(Command)]`, which it needs if it is from another crate |
/// | `implements(Trait, ..)` | middleware can see the command as `&dyn Trait`, through `Envelope::message_as` |
/// | `blocking` | the function is not `async` and blocks, so it runs on tokio's blocking pool |
/// | `bus = "name"` | only this bus has the handler |
/// | `retry_on_conflict = 10` | after a `VersionConflict`, a serialization failure or a deadlock, the handler runs again, up to this many times; it must take the command by reference |
/// | `timeout = "10m"` | a run that takes longer is cancelled, and fails with `ErrorKind::TimedOut` |
///
/// These options apply when a worker runs the handler:
///
/// | option | meaning |
/// |---|---|
/// | `max_retries = 5`, `retry_delay = "10s"`, `retry_multiplier`, `retry_max_delay`, `retry_jitter` | override the transport's retry options |
/// | `concurrency = 2` | the concurrency limit of this handler, in each process |
/// | `batch_size = 50`, `batch_wait = "2s"` | for a handler that takes `Batch<Command>` |
///
/// ```
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// struct Halve(u32);
///
/// #[command_handler]
/// async fn halve(Halve(number): Halve) -> Result<u32, &'static str> {
///     if number % 2 == 0 { Ok(number / 2) } else { Err("it is odd") }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// assert_eq!(app.command_bus().dispatch(Halve(8)).await?, 4);
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn command_handler(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::function(Kind::Command, options.into(), item.into()).into()
}

/// Makes a function the handler of the query that is its first parameter.
///
/// Parameters and the options `declared`, `implements`, `blocking`, `bus` and `timeout` work as for
/// [`macro@command_handler`]. A query handler may ask other queries, but can neither dispatch a
/// command nor raise an event.
///
/// ```
/// use cqrs_core::prelude::*;
/// use cqrs_core::testing::TestApp;
///
/// struct Prices(u32);
/// struct PriceOfTea;
///
/// #[query_handler]
/// fn price(_: PriceOfTea, prices: &Prices) -> u32 {
///     prices.0
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = TestApp::new(App::builder().provide(Prices(350)))?;
/// assert_eq!(app.query_bus().ask(PriceOfTea).await?, 350);
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn query_handler(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::function(Kind::Query, options.into(), item.into()).into()
}

/// Subscribes a function to the event that its first parameter refers to.
///
/// The first parameter is `&SomeEvent`, `&dyn Event` for all events, or `&dyn Trait` for the events
/// that declare the trait. Further parameters are injected as for [`macro@command_handler`]. The
/// function returns `()` or `Result<(), E>`.
///
/// By default a subscriber runs after the commit, and is **not retried**. For work that must not be
/// lost, use `phase = "before_commit"` or a `transport`.
///
/// | option | meaning |
/// |---|---|
/// | `priority = 10` | higher runs first; ties run in the order of their names |
/// | `phase = ".."` | `"before_save"`, `"before_commit"` or `"after_commit"`, or a list; `Context::phase` tells which is running |
/// | `transport = "name"` | this subscriber alone runs in a worker |
/// | `from_transport = "name"` | the subscriber runs only for events that come from this transport |
/// | `name = ".."` | the subscriber's name in the debug listing and in retry history; default: its path |
/// | `blocking`, `bus`, `timeout`, `retry_on_conflict`, and the worker options | as for [`macro@command_handler`] |
///
/// ```
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// #[derive(Event)]
/// struct Paid { cents: u64 }
///
/// #[event_subscriber(phase = "before_commit")]
/// fn refuse_nothing(event: &Paid) -> Result<(), &'static str> {
///     if event.cents == 0 { Err("nothing was paid") } else { Ok(()) }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// assert!(app.event_bus().publish(Paid { cents: 0 }).await.is_err());
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn event_subscriber(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::function(Kind::Event, options.into(), item.into()).into()
}

/// Makes a function part of a projection: a view that workers build from the stored events.
///
/// The function takes `&Stored<SomeEvent>`, and further parameters as for
/// [`macro@command_handler`]. Its writes through `Tx` commit together with the projection's
/// checkpoint. It can neither dispatch a command nor raise an event.
///
/// | option | meaning |
/// |---|---|
/// | `name = "balances"` | functions with the same name form one projection, and see all events in one order |
/// | `reset` | this function takes no event, and empties the view for a rebuild |
/// | `blocking` | as for [`macro@command_handler`] |
///
/// ```
/// use std::sync::atomic::{AtomicU64, Ordering};
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// #[as_message]
/// #[derive(Event, serde::Serialize, serde::Deserialize)]
/// struct Sold { cents: u64 }
///
/// static REVENUE: AtomicU64 = AtomicU64::new(0);
///
/// #[projection(name = "revenue")]
/// fn add(event: &Stored<Sold>) {
///     REVENUE.fetch_add(event.cents, Ordering::Relaxed);
/// }
/// # #[derive(Default)] struct Till;
/// # impl Aggregate for Till { const NAME: &'static str = "till"; type Event = Sold; fn apply(&mut self, _: &Sold) {} }
/// # struct Sell;
/// # #[command_handler] async fn sell(_: Sell, tills: Repository<Till>) -> anyhow::Result<()> {
/// #     let mut till = tills.load_or_default(1).await?;
/// #     till.apply(Sold { cents: 350 });
/// #     Ok(tills.save(&mut till).await?)
/// # }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// app.command_bus().dispatch(Sell).await?; // saves a `Sold` of 350
/// app.worker().until_empty().run().await?;
/// assert_eq!(REVENUE.load(Ordering::Relaxed), 350);
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn projection(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::function(Kind::Projection, options.into(), item.into()).into()
}

/// Schedules a recurring message: at each tick, a worker calls the function and sends the command
/// or event that it returns.
///
/// The function's parameters are injected as for [`macro@command_handler`], and may include `Tick`.
/// It returns the message, or a pair of the message and its stamps. Either may be in an `Option`, a
/// `Result` or both.
///
/// | option | meaning |
/// |---|---|
/// | `every = "10s"` | ticks at each multiple of this interval since the Unix epoch |
/// | `cron = "0 3 * * *"` | minute, hour, day, month and weekday; with six fields, seconds come first |
/// | `timezone = "Europe/Prague"` | for `cron`; default: UTC |
/// | `missed = "once"` | after downtime, runs the latest missed tick; or `"all"`, or `"none"` |
/// | `name = ".."` | the name under which the schedule's progress is stored; default: the function's path |
/// | `blocking` | as for [`macro@command_handler`] |
///
/// ```
/// use std::time::{Duration, SystemTime};
/// use cqrs_core::prelude::*;
/// use cqrs_core::testing::TestApp;
///
/// #[derive(Event)]
/// struct DayEnded(SystemTime);
///
/// #[scheduled(every = "1d")]
/// fn nightly(tick: Tick) -> DayEnded {
///     DayEnded(tick.time())
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// static DAYS: std::sync::Mutex<u32> = std::sync::Mutex::new(0);
/// let now = || SystemTime::UNIX_EPOCH + *DAYS.lock().unwrap() * Duration::from_secs(86_400);
/// let app = TestApp::new(App::builder().clock(now))?;
/// app.drain().await; // a schedule begins when a worker first sees it
/// *DAYS.lock().unwrap() += 1;
/// app.drain().await;
/// assert_eq!(app.published::<DayEnded>()[0].0, now());
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn scheduled(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::function(Kind::Schedule, options.into(), item.into()).into()
}

/// Makes a function an upcaster, which converts the stored events and queued messages of one `name`
/// and `version` into newer ones whenever they are read.
///
/// The function takes any type that the old body decodes to. It returns one value, an `Option`, a
/// `Vec` or an array, or a `Result` of any of these. If the returned type has `#[as_message]`, the
/// results get that type's name and version. Otherwise they keep the old name, and get the next
/// version. Further upcasters may then apply to the results.
///
/// ```
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// #[as_message(name = "weighed", version = 2)]
/// #[derive(Event, serde::Serialize, serde::Deserialize)]
/// struct Weighed { grams: u64 }
///
/// #[derive(serde::Deserialize)]
/// struct FirstWeighed { kilograms: u64 }
///
/// #[upcaster(name = "weighed", version = 1)]
/// fn to_grams(old: FirstWeighed) -> Weighed {
///     Weighed { grams: 1000 * old.kilograms }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// assert!(app.registry().to_string().contains("weighed v1 -> weighed v2"));
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn upcaster(options: TokenStream, item: TokenStream) -> TokenStream {
    upcaster::expand(options.into(), item.into()).into()
}

/// Registers a function as the factory for transports whose DSN has the given `scheme = "name"`.
///
/// The function takes a `&mut TransportConfig<'_>`, and returns a `Result` of a `Transport`. It
/// runs in `build()`, so it must not connect yet.
///
/// ```
/// use cqrs_core::transport::TransportConfig;
/// use spool::Spool; // a `Transport` of your own
///
/// #[cqrs_core::transport_factory(scheme = "folder")]
/// fn open(config: &mut TransportConfig<'_>) -> Result<Spool, String> {
///     Ok(Spool::new(config.location().as_ref(), config.queue_name()))
/// }
///
/// # fn main() -> anyhow::Result<()> {
/// let app = cqrs_core::App::builder().transport("async", "folder:///var/spool/shop")
/// #     .only_modules([module_path!()])
///     .build()?;
/// assert!(app.transport("async").is_some());
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn transport_factory(options: TokenStream, item: TokenStream) -> TokenStream {
    transport::expand(options.into(), item.into()).into()
}

/// Implements `RecordsEvents` for a struct with a `RecordedEvents` field, so that
/// `events.collect(..)` can take the events recorded there.
///
/// ```
/// use cqrs_core::prelude::*;
///
/// #[derive(Event)]
/// struct Emptied;
///
/// #[derive(Default, RecordsEvents)]
/// struct Basket { events: RecordedEvents }
///
/// # fn main() {
/// let mut basket = Basket::default();
/// basket.events.raise(Emptied);
/// assert_eq!(basket.recorded_events().of_type::<Emptied>().count(), 1);
/// # }
/// ```
#[proc_macro_derive(RecordsEvents)]
pub fn derive_records_events(item: TokenStream) -> TokenStream {
    entity::derive(item.into()).into()
}

/// Lets the `&self` methods of an `impl` block be handlers. `self` is injected, as a service of the
/// app.
///
/// ```
/// use cqrs_core::prelude::*;
/// use cqrs_core::testing::TestApp;
///
/// struct Greeter(&'static str);
/// struct Greet(&'static str);
///
/// #[handlers]
/// impl Greeter {
///     #[query_handler]
///     fn greet(&self, Greet(name): Greet) -> String {
///         format!("{}, {name}", self.0)
///     }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = TestApp::new(App::builder().provide(Greeter("Hello")))?;
/// assert_eq!(app.query_bus().ask(Greet("Ada")).await?, "Hello, Ada");
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn handlers(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::block(options.into(), item.into()).into()
}

/// Makes a function run when a queued message has failed for good.
///
/// Its first parameter is `Failed<M>`, where `M` is a command or an event with `#[as_message]`. Further
/// parameters are injected, and it returns `()` or `Result<(), E>`. A worker runs it in a unit of work of
/// its own, with retries of its own, and without middleware. After that, the message goes to the failure
/// store as usual.
///
/// It takes the options `name`, `blocking`, `timeout`, `max_retries` and `retry_*` of a subscriber.
///
/// ```
/// use cqrs_core::jobs::{Failed, failure_handler};
/// use cqrs_core::prelude::*;
/// use cqrs_core::testing::TestApp;
///
/// #[as_message(transport = "async")]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Charge { order: u64 }
///
/// #[derive(Event)]
/// struct PaymentFailed(u64, String);
///
/// #[command_handler]
/// fn charge(_: Charge) -> Result<(), &'static str> {
///     Err("the card was declined")
/// }
///
/// #[failure_handler]
/// fn give_up(failed: Failed<Charge>, events: Events) {
///     events.raise(PaymentFailed(failed.order, failed.error().to_string()));
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = TestApp::new(App::builder())?;
/// app.command_bus().dispatch(Charge { order: 7 }).await?;
/// app.drain().await;
/// assert_eq!(app.published::<PaymentFailed>()[0].1, "the card was declined");
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn failure_handler(options: TokenStream, item: TokenStream) -> TokenStream {
    handler::function(Kind::Failure, options.into(), item.into()).into()
}

/// Makes an async function a workflow: one that survives restarts.
///
/// Its first parameter starts it: an event with `#[as_message]`, or a command with `#[derive(Command)]` and
/// `#[as_message(workflow)]`. Then come a `Flow`, and a `Wait<E>` for each event that it waits for. It takes no
/// services. It returns `()` or the command's output, or a `Result` of that with any error.
///
/// | option | meaning |
/// |---|---|
/// | `name = "checkout"` | the name under which its instances are stored; required |
/// | `key = order` | the field that identifies an instance; a second start with the same key gives the first. Without it, each start is a new instance, and there can be no `Wait` |
///
/// An event finds its instance by the field with the key's name. `#[key(field)]` on a `Wait` parameter names another.
/// The module `cqrs_core::workflows` has an example.
#[proc_macro_attribute]
pub fn workflow(options: TokenStream, item: TokenStream) -> TokenStream {
    workflow::expand(options.into(), item.into()).into()
}

/// Lets a command or an event be sent through transports, and an event be stored. The type must
/// implement serde's `Serialize` and `Deserialize`.
///
/// | option | meaning |
/// |---|---|
/// | `transport = "a"` or `["a", "b"]` | where the message is sent, unless a route or a `Via` stamp says otherwise |
/// | `topic = "orders"` | the event is published there, and each service that subscribes to it gets its own copy |
/// | `name = "billing.send_receipt"` | the message's name on the wire; default: the type's bare name |
/// | `alias = "old.name"` or a list | further names under which workers accept the message |
/// | `version = 2` | the version of the message's schema, in queues and in the event store; default: 1 |
/// | `group = "mail"` or a list | lets one route cover many types |
/// | `workflow` | the command's handler is a [`macro@workflow`]; it also needs `#[derive(Command)]` |
/// | `result` | the command's handler may return a serde value, which a worker stores for the sender |
/// | `fairness_key = field` | messages with different values in this field take turns; `None` means no key |
/// | `ordering_key = field` | messages with the same value in this field are handled one at a time, in order; `None` means no key |
/// | `deduplicate = field` | drops a message while another of this type has the same value in this field; `None` is never a duplicate |
/// | `deduplicate_ttl = "1h"`, `deduplicate_while_waiting`, `deduplicate_per_fairness_key` | as on the `Deduplicate` stamp |
///
/// `#[redact]` on a field hides its value from logs, the console and the dashboard. The value is
/// still stored.
///
/// ```
/// use cqrs_core::prelude::*;
/// use cqrs_core::testing::TestApp;
///
/// #[as_message(transport = "async", name = "mail.receipt", ordering_key = customer)]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct SendReceipt { customer: u64 }
///
/// #[command_handler]
/// fn send_receipt(_: SendReceipt) {}
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = TestApp::new(App::builder())?;
/// app.command_bus().dispatch(SendReceipt { customer: 7 }).await?;
/// assert_eq!(app.sent::<SendReceipt>()[0].transport(), "async");
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn as_message(options: TokenStream, item: TokenStream) -> TokenStream {
    message::wire::expand(options.into(), item.into()).into()
}

/// Declares a command whose handler is in another crate or another program.
///
/// `#[command(output = T, error = E)]` declares the command's result. The defaults are `()` and
/// `Infallible`. Mark its handler with `#[command_handler(declared)]`. With
/// `#[command(implements(Trait, ..))]`, middleware can see it as `&dyn Trait`.
///
/// ```
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// #[derive(Command)]
/// #[command(output = u64, error = String)]
/// struct Charge(u64);
///
/// #[command_handler(declared)]
/// fn charge(Charge(cents): Charge) -> Result<u64, String> {
///     Ok(cents)
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// assert_eq!(app.command_bus().dispatch(Charge(5)).await?, 5);
/// # Ok(()) }
/// ```
#[proc_macro_derive(Command, attributes(command))]
pub fn derive_command(item: TokenStream) -> TokenStream {
    message::derive(item.into(), |input, errors| {
        message::request::derive(Kind::Command, input, errors)
    })
    .into()
}

/// Declares a query whose handler is in another crate.
///
/// `#[query(output = T, error = E)]` declares the query's result. Mark its handler with
/// `#[query_handler(declared)]`. `#[query(implements(..))]` works as for a command.
///
/// See [`macro@Command`] for an example.
#[proc_macro_derive(Query, attributes(query))]
pub fn derive_query(item: TokenStream) -> TokenStream {
    message::derive(item.into(), |input, errors| {
        message::request::derive(Kind::Query, input, errors)
    })
    .into()
}

/// Makes a type an event.
///
/// With `#[event(implements(Audited, ..))]`, subscribers that take `&dyn Audited` also receive the
/// event.
///
/// ```
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// trait Audited {
///     fn is_signed(&self) -> bool;
/// }
///
/// #[derive(Event)]
/// #[event(implements(Audited))]
/// struct Refunded;
///
/// impl Audited for Refunded {
///     fn is_signed(&self) -> bool { false }
/// }
///
/// #[event_subscriber]
/// fn audit(event: &dyn Audited) -> Result<(), &'static str> {
///     if event.is_signed() { Ok(()) } else { Err("it is not signed") }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// assert!(app.event_bus().publish(Refunded).await.is_err());
/// # Ok(()) }
/// ```
#[proc_macro_derive(Event, attributes(event))]
pub fn derive_event(item: TokenStream) -> TokenStream {
    message::derive(item.into(), message::event::derive).into()
}

/// Makes a type a stamp: metadata in a message's envelope. A stamp crosses transports if it
/// implements serde's `Serialize` and `Deserialize`.
///
/// `#[stamp(propagate)]` copies the stamp to the messages that the stamped message's handler sends.
/// `#[stamp(propagate, store)]` also keeps it with the events that a `Repository` saves, where projections
/// see it. `#[stamp(name = "..")]` sets the stamp's name on the wire and in the event store, which
/// defaults to the type's bare name.
///
/// ```
/// use cqrs_core::prelude::*;
/// # use cqrs_core::testing::TestApp;
///
/// #[derive(Stamp, serde::Serialize, serde::Deserialize)]
/// #[stamp(propagate)]
/// struct Locale(String);
///
/// struct Language;
///
/// #[query_handler]
/// fn language(_: Language, context: Context) -> Option<String> {
///     Some(context.stamp::<Locale>()?.0.clone())
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = TestApp::new(App::builder())?;
/// assert_eq!(app.query_bus().ask_with(Language, Locale("cs".into())).await?.unwrap(), "cs");
/// # Ok(()) }
/// ```
#[proc_macro_derive(Stamp, attributes(stamp))]
pub fn derive_stamp(item: TokenStream) -> TokenStream {
    message::derive(item.into(), message::stamp::derive).into()
}
