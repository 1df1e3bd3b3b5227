//! Middleware that sees commands, queries and events through the traits that they declare.

use crate::support::*;

trait Restricted {
    fn role(&self) -> &'static str;
}

macro_rules! restricted {
    ($($message:ty: $role:literal),*) => {
        $(impl Restricted for $message {
            fn role(&self) -> &'static str {
                $role
            }
        })*
    };
}

restricted!(Refund: "accountant", Close: "owner", Balance: "clerk", Total: "auditor", Closed: "system", Open: "nobody");

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Refund;

#[command_handler(implements(Restricted))]
fn refund(_: Refund) {}

#[derive(Command)]
#[command(implements(Restricted, std::fmt::Debug))]
#[derive(Debug)]
struct Close;

#[command_handler(declared)]
fn close(_: Close) {}

struct Balance;

#[query_handler(implements(Restricted))]
fn balance(_: Balance) {}

#[derive(Query)]
#[query(implements(Restricted))]
struct Total;

#[query_handler(declared)]
fn total(_: Total) {}

#[derive(Event)]
#[event(implements(Restricted))]
struct Closed;

/// It implements the trait, and does not declare it.
struct Open;

#[command_handler]
fn open(_: Open) {}

#[event_subscriber]
fn hears_only_events(message: &dyn Restricted, trace: &Trace) {
    trace.note(format!("heard {}", message.role()));
}

struct NoteRole(Trace);

impl Middleware for NoteRole {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        self.0.note(envelope.message_as::<dyn Restricted>().map_or("none", Restricted::role));
        next.run(envelope).await
    }
}

#[tokio::test]
async fn middleware_sees_each_declared_trait_in_the_sender_and_in_the_worker() {
    let trace = Trace::default();
    let builder = builder!().middleware(NoteRole(trace.clone())).provide(trace.clone());
    let app = cqrs_core::testing::TestApp::new(builder).unwrap();
    app.command_bus().dispatch(Refund).await.unwrap();
    app.drain().await;
    app.command_bus().dispatch(Close).await.unwrap();
    app.query_bus().ask(Balance).await.unwrap();
    app.query_bus().ask(Total).await.unwrap();
    app.command_bus().dispatch(Open).await.unwrap();
    app.event_bus().publish(Closed).await.unwrap();
    assert_eq!(
        trace.take(),
        ["accountant", "accountant", "owner", "clerk", "auditor", "none", "system", "heard system"]
    );
}
