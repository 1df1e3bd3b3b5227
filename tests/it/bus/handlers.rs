//! The signatures that a handler can have, and the results and errors that its caller gets.

use std::error::Error;
use std::sync::Arc;

use crate::support::*;

fn app() -> (App, Trace) {
    traced(builder!().provide(Counter(10)))
}

struct Counter(u32);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("too big")]
struct TooBig(#[source] Inner);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("inner")]
struct Inner;

type Checked<T> = Result<T, TooBig>;

struct Halve(u32);
struct Measure(String);
struct FailWithAnyhow;
struct FailWithText;
struct FailWithBox;
struct CountDown(u32);
struct WhichThread;
struct Add(u32);
struct Shared;
struct Wide([u8; 4096]);

#[command_handler]
async fn halve(Halve(number): Halve) -> Checked<u32> {
    if number > 100 { Err(TooBig(Inner)) } else { Ok(number / 2) }
}

#[query_handler]
#[allow(clippy::needless_lifetimes)]
fn measure<'a>(query: &'a Measure) -> Option<usize> {
    Some(query.0.len())
}

#[command_handler]
fn fail_with_anyhow(_: FailWithAnyhow) -> anyhow::Result<()> {
    Err(anyhow::Error::new(Inner).context("outer"))
}

#[command_handler]
fn fail_with_text(_: FailWithText) -> Result<(), String> {
    Err("text".into())
}

#[command_handler]
fn fail_with_box(_: FailWithBox) -> Result<(), BoxError> {
    Err(TooBig(Inner).into())
}

#[command_handler]
async fn count_down(CountDown(left): CountDown) -> anyhow::Result<u32> {
    Ok(if left == 0 { 0 } else { 1 + command_bus().dispatch(CountDown(left - 1)).await? })
}

#[derive(Event)]
struct Blocked;

#[command_handler(blocking)]
fn which_thread(_: WhichThread, events: Events) -> std::thread::ThreadId {
    events.raise(Blocked);
    std::thread::current().id()
}

#[query_handler]
async fn wide(query: Wide) -> u8 {
    tokio::task::yield_now().await;
    query.0[4095]
}

#[handlers]
impl Counter {
    const ZERO: u32 = 0;

    #[command_handler]
    async fn add(&self, command: Add) -> u32 {
        self.0 + command.0 + Self::ZERO
    }

    #[query_handler]
    fn shared(self: Arc<Self>, _: Shared, again: Arc<Self>) -> bool {
        Arc::ptr_eq(&self, &again)
    }

    #[event_subscriber]
    pub(crate) fn blocked(&self, _: &Blocked, trace: &Trace) {
        trace.note(self.0);
    }

    #[cfg(any())]
    #[command_handler]
    fn left_out(&self, _: DoesNotExist) {}
}

macro_rules! generated {
    ($name:ident, $message:ty) => {
        #[query_handler]
        fn $name(_: $message) -> &'static str {
            stringify!($name)
        }
    };
}
struct FromMacro;
generated!(from_macro, &FromMacro);

#[tokio::test]
async fn results_and_errors_are_typed_through_an_alias() {
    let bus = app().0.command_bus();
    let half: u32 = bus.dispatch(Halve(8)).await.unwrap();
    assert_eq!(half, 4);
    assert!(matches!(bus.dispatch(Halve(101)).await, Err(DispatchError::Handler(TooBig(Inner)))));
    assert!(matches!(
        bus.dispatch_tracked(Halve(101), ()).await,
        Err(DispatchError::Handler(TooBig(Inner)))
    ));
    assert!(matches!(
        bus.dispatch_with(Halve(101), ()).await,
        Err(DispatchError::Handler(TooBig(Inner)))
    ));
}

#[tokio::test]
async fn a_handler_stays_an_ordinary_function() {
    assert_eq!(halve(Halve(8)).await, Ok(4));
    assert_eq!(measure(&Measure("abc".into())), Some(3));
    assert_eq!(Counter(1).add(Add(2)).await, 3);
}

#[tokio::test]
async fn a_message_can_be_borrowed_large_or_named_by_a_macro() {
    let bus = app().0.query_bus();
    assert_eq!(bus.ask(Measure("abc".into())).await.unwrap(), Some(3));
    assert_eq!(bus.ask(Wide([7; 4096])).await.unwrap(), 7);
    assert_eq!(bus.ask(FromMacro).await.unwrap(), "from_macro");
}

#[tokio::test]
async fn every_dispatch_error_is_an_error_with_its_causes() {
    fn chain(error: impl Error + Send + Sync + 'static) -> String {
        format!("{:#}", anyhow::Error::new(error))
    }
    let bus = app().0.command_bus();
    assert_eq!(chain(bus.dispatch(Halve(101)).await.unwrap_err()), "too big: inner");
    assert_eq!(chain(bus.dispatch(FailWithAnyhow).await.unwrap_err()), "outer: inner");
    assert_eq!(chain(bus.dispatch(FailWithBox).await.unwrap_err()), "too big: inner");
    assert_eq!(chain(bus.dispatch(FailWithText).await.unwrap_err()), "text");
}

#[tokio::test]
async fn a_handler_can_dispatch_its_own_message() {
    assert_eq!(app().0.command_bus().dispatch(CountDown(20)).await.unwrap(), 20);
}

#[tokio::test]
async fn a_blocking_handler_runs_on_another_thread_in_the_same_unit() {
    let (app, trace) = app();
    assert_ne!(app.command_bus().dispatch(WhichThread).await.unwrap(), std::thread::current().id());
    assert_eq!(trace.lines(), ["10"]);
}

#[tokio::test]
async fn methods_get_their_service_as_self() {
    let (app, _) = app();
    assert_eq!(app.command_bus().dispatch(Add(5)).await.unwrap(), 15);
    assert!(app.query_bus().ask(Shared).await.unwrap());
}

#[tokio::test]
async fn dispatch_all_returns_each_result_in_order() {
    assert_eq!(app().0.command_bus().dispatch_all([2, 4, 6].map(Halve)).await.unwrap(), [1, 2, 3]);
}

#[tokio::test]
async fn buses_and_their_futures_can_move_to_other_tasks() {
    fn shareable<T: Clone + Send + Sync + 'static>(bus: T) -> T {
        bus
    }
    let (app, _) = app();
    shareable((app.query_bus(), app.event_bus(), app.clone()));
    assert_eq!(
        tokio::spawn(shareable(app.command_bus()).dispatch(Halve(8))).await.unwrap().unwrap(),
        4
    );
}

#[tokio::test]
async fn the_free_functions_say_when_no_app_is_installed() {
    app();
    let error = command_bus().dispatch(Halve(8)).await.unwrap_err();
    assert_eq!(error.kind(), Some(ErrorKind::NoApp));
    assert_has(error, &["`.install()`"]);
}
