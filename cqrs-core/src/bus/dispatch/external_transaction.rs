//! Queues a message in a transaction that the user has begun.

use std::sync::Arc;

use super::Answer;
use super::pipeline::Pipeline;
use crate::bus::outbound::routing::Route;
use crate::bus::unit_of_work::{CommitStep, Nesting, Origin, Ready};
use crate::bus::wiring::{AppInner, BusRef, ResolvedBus};
use crate::db::Connection;
use crate::message::{
    BusError, DispatchError, Envelope, ErrorKind, MessageKind, MessageType, NewMessage, Payload,
    Phase,
};
use crate::transaction::jobs::JobChange;
use crate::transaction::{Adapter, AppDatabase, ExternalTransaction, SqlDatabase};

fn refusal(kind: ErrorKind, ty: &MessageType, why: &str) -> BusError {
    BusError::new(kind, format!("`{}` cannot be queued in your own transaction: {why}", ty.name()))
}

pub(crate) async fn send_in<DB: SqlDatabase>(
    bus: BusRef,
    connection: &mut DB::Connection,
    message: NewMessage,
) -> Answer {
    let bus = bus.resolve()?;
    let database = bus.app.database.as_ref().filter(|database| database.has_driver::<DB>());
    let why = "the app has no such database; add `.database(pool)`";
    let database = database.ok_or_else(|| refusal(ErrorKind::Misuse, message.ty, why))?;
    send(&bus, database, connection, message).await
}

pub(crate) async fn send_through(
    bus: BusRef,
    transaction: impl ExternalTransaction,
    message: NewMessage,
) -> Answer {
    let (bus, ty) = (bus.resolve()?, message.ty);
    let why = "the app has no database; add `.database(pool)`, with a sqlx pool on the same one";
    let database = bus.app.database.as_ref().ok_or_else(|| refusal(ErrorKind::Misuse, ty, why))?;
    let mut connection = Adapter::new(transaction, database.dialect());
    send(&bus, database, &mut connection, message).await.map_err(|failure| match failure {
        DispatchError::Bus(error) => {
            connection.explain(&format!("cannot queue `{}`", ty.name()), error).into()
        }
        other => other,
    })
}

/// Takes the message through its bus up to its transports, and writes its packets on `connection`.
async fn send(
    bus: &ResolvedBus,
    database: &AppDatabase,
    connection: &mut dyn Connection,
    message: NewMessage,
) -> Answer {
    let (app, ty) = (&bus.app, message.ty);
    let event = match &message.payload {
        Payload::Shared(event) => Some(Arc::clone(event)),
        _ => None,
    };

    // A running handler is the message's cause, but the message does not join its unit of work.
    let (origin, group) = Origin::current(app).0.open_group(app, ty, None)?;
    let envelope = origin.envelope(app, bus.index, message, false)?;
    let causation = envelope.parts.causation.clone();
    check_is_only_queued(app, &envelope)?;
    let parent = group.as_parent(Nesting::Savepoint);
    let pipeline = Pipeline::nested(&envelope, &parent, false);
    let reply = pipeline.run(envelope).await?;

    let mut ready = Ready::default();
    let has_only_packets = matches!(group.next_commit_step(&mut ready)?, CommitStep::Write)
        && ready.follow_ups.is_empty()
        && ready.job_changes.iter().all(|change| matches!(change, JobChange::Workflow(_)))
        && !ready.transaction.as_ref().map_or(Ok(false), |own| own.prepare(false))?;
    if !has_only_packets {
        let why = "a middleware added work that needs a unit of its own";
        return Err(refusal(ErrorKind::Routing, ty, why).into());
    }
    let mut messages = ready.messages;
    messages.extend(pipeline.take_progress().messages);
    let has_keys_here = app.shared_state.as_ref().is_some_and(|state| state.is_in_database());
    if !has_keys_here && messages.iter().any(|message| message.key.is_some()) {
        let why = "its deduplication key would be kept outside that database; take `.shared_state(..)` out";
        return Err(refusal(ErrorKind::Misuse, ty, why).into());
    }

    database
        .write_external(connection, ty, app.jobs.as_ref(), &mut messages, ready.job_changes)
        .await?;
    if let Some(recorder) = &app.recorder {
        recorder.written(&messages, event);
    }
    Ok((reply, causation))
}

/// Nothing may run in this process, since the user's transaction may yet roll back.
fn check_is_only_queued(app: &AppInner, envelope: &Envelope) -> Result<(), BusError> {
    let entry = app.entry_of(envelope);
    let route = Route::find(app, entry, &envelope.parts.stamps)?;
    let why = if envelope.kind() == MessageKind::Event {
        let early = entry.handlers.iter().filter(|one| one.options.phase != Phase::AfterCommit);
        let local = route.local_subscribers(entry);
        // A workflow's handlers only add to the transaction.
        early.chain(&local).find(|one| one.options.workflow.is_none()).map(|local| {
            format!("`{}` would hear it in this process; give that a `transport`, or raise the event in a handler", local.name)
        })
    } else {
        let why = "it would be handled in this process; route it to a transport";
        (route.runs_here() && !entry.starts_workflow).then(|| why.to_owned())
    };
    why.map_or(Ok(()), |why| Err(refusal(ErrorKind::Routing, entry.ty, &why)))
}
