//! Closures and generic functions that are registered on the builder, without an attribute.

use std::sync::Arc;

use crate::support::*;

#[derive(Command)]
#[command(output = u32, error = String)]
struct Parse(&'static str);

#[derive(Query)]
#[query(output = usize)]
struct SizeOf<T>(T);

#[derive(Event)]
struct Saved<T>(T);

#[tokio::test]
async fn closures_and_generic_functions_can_be_handlers() {
    async fn size_of<T>(_: SizeOf<T>) -> usize {
        std::mem::size_of::<T>()
    }
    let offset = 1;
    let (app, trace) = traced(
        builder!()
            .handle_command(move |Parse(text): Parse, events: Events| async move {
                let number = text.parse::<u32>().map_err(|error| error.to_string())? + offset;
                events.raise(Saved(number));
                Ok(number)
            })
            .handle_query(size_of::<u64>)
            .subscribe(
                |event: Arc<Saved<u32>>, trace: Arc<Trace>| async move { trace.note(event.0) },
            )
            .subscribe_with(
                cqrs_core::Subscription::new().name("early").phase(Phase::BeforeCommit),
                |_: Arc<Saved<u32>>, trace: Arc<Trace>| async move { trace.note("early") },
            ),
    );
    assert_eq!(app.command_bus().dispatch(Parse("41")).await.unwrap(), 42);
    assert_eq!(trace.lines(), ["early", "42"]);
    assert_has(
        app.command_bus().dispatch(Parse("x")).await.unwrap_err().as_handler().unwrap(),
        &["invalid digit"],
    );
    assert_eq!(app.query_bus().ask(SizeOf(0_u64)).await.unwrap(), 8);
    assert_eq!(
        app.query_bus().ask(SizeOf(0_u8)).await.unwrap_err().kind(),
        Some(ErrorKind::NoHandler)
    );
}
