//! The handlers that take `Tx`, which only an app with a database has.

use sqlx::Sqlite;

use super::interpreter::{Done, Interpreter, Recorder, Script};
use super::tree::{self, Role};
use crate::support::*;

pub const MODULE: &str = module_path!();

pub struct TxCommand(pub Script);

#[derive(Event)]
pub struct TxEvent(pub tree::Event);

#[command_handler]
async fn tx_command(
    command: TxCommand,
    events: Events,
    context: Context,
    tx: Tx<Sqlite>,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context).with_tx(tx).script(command.0).await
}

#[event_subscriber(phase = "before_save")]
async fn tx_save(
    event: &TxEvent,
    events: Events,
    context: Context,
    tx: Tx<Sqlite>,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context)
        .with_tx(tx)
        .body(event.0.body(Role::Save).unwrap())
        .await
}

#[event_subscriber(phase = "before_commit")]
async fn tx_commit(
    event: &TxEvent,
    events: Events,
    context: Context,
    tx: Tx<Sqlite>,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context)
        .with_tx(tx)
        .body(event.0.body(Role::Commit).unwrap())
        .await
}

#[event_subscriber]
async fn tx_first(
    event: &TxEvent,
    events: Events,
    context: Context,
    tx: Tx<Sqlite>,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context)
        .with_tx(tx)
        .body(event.0.body(Role::First).unwrap())
        .await
}

#[event_subscriber]
async fn tx_second(
    event: &TxEvent,
    events: Events,
    context: Context,
    tx: Tx<Sqlite>,
    recorder: &Recorder,
) -> Done {
    Interpreter::full(recorder, events, &context)
        .with_tx(tx)
        .body(event.0.body(Role::Second).unwrap())
        .await
}
