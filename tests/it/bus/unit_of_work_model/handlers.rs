//! The handlers that every app has. `Bare` ones take only a service; `Full` ones take `Events` and `Context`.

use super::interpreter::{Done, Interpreter, Recorder, Script, causes};
use super::record::Line;
use super::tree::{self, Body, Id, Role};
use crate::support::*;

pub const MODULE: &str = module_path!();

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(propagate)]
pub struct Label(pub Id);

impl Label {
    pub fn of(context: &Context) -> Option<Id> {
        context.stamp::<Self>().map(|label| label.0)
    }
}

pub struct BareCommand(pub Script);
pub struct FullCommand(pub Script);
pub struct BareQuery(pub Body);
pub struct FullQuery(pub Body);

#[derive(Event)]
pub struct BareEvent(pub tree::Event);

#[derive(Event)]
pub struct FullEvent(pub tree::Event);

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
pub struct RoutedCommand(pub Id);

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
pub struct RoutedEvent(pub Id);

#[command_handler]
async fn bare_command(command: BareCommand, recorder: &Recorder) -> Done {
    Interpreter::bare(recorder).script(command.0).await
}

#[command_handler]
async fn full_command(
    command: FullCommand,
    events: Events,
    context: Context,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).script(command.0).await
}

#[query_handler]
async fn bare_query(query: BareQuery, recorder: &Recorder) -> Done {
    Interpreter::bare(recorder).body(&query.0).await
}

#[query_handler]
async fn full_query(
    query: FullQuery,
    events: Events,
    context: Context,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).body(&query.0).await
}

#[event_subscriber]
async fn bare_first(event: &BareEvent, recorder: &Recorder) -> Done {
    Interpreter::bare(recorder).body(event.0.body(Role::First).unwrap()).await
}

#[event_subscriber]
async fn bare_second(event: &BareEvent, recorder: &Recorder) -> Done {
    Interpreter::bare(recorder).body(event.0.body(Role::Second).unwrap()).await
}

#[event_subscriber(phase = "before_save")]
async fn full_save(
    event: &FullEvent,
    events: Events,
    context: Context,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).body(event.0.body(Role::Save).unwrap()).await
}

#[event_subscriber(phase = "before_commit")]
async fn full_commit(
    event: &FullEvent,
    events: Events,
    context: Context,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).body(event.0.body(Role::Commit).unwrap()).await
}

#[event_subscriber]
async fn full_first(
    event: &FullEvent,
    events: Events,
    context: Context,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).body(event.0.body(Role::First).unwrap()).await
}

#[event_subscriber]
async fn full_second(
    event: &FullEvent,
    events: Events,
    context: Context,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).body(event.0.body(Role::Second).unwrap()).await
}

#[event_subscriber]
fn reported(event: &SubscriberFailed, context: Context, recorder: &Recorder) {
    recorder.note(Line::Reported {
        handler: event.subscriber().rsplit('_').next().unwrap().to_owned(),
        causes: causes(&event.error().to_string()),
        stamp: Label::of(&context),
    });
}

#[command_handler]
fn routed_command(command: RoutedCommand, context: Context, recorder: &Recorder) {
    recorder.delivered(command.0, &context);
}

#[event_subscriber]
fn routed_event(event: &RoutedEvent, context: Context, recorder: &Recorder) {
    recorder.delivered(event.0, &context);
}
