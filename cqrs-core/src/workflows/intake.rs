//! The handlers through which a workflow gets its starts and its events. They only add to their sender's commit.

use std::sync::Arc;

use super::definition::{Key, WorkflowSpec, Workflows, key_text};
use super::history::{Entry, Message};
use crate::bus::{Body, Effect, Frame, Route, in_own_frame};
use crate::codec::{self, Limits, Packet, header, keys};
use crate::message::text::{MAX_NAME_BYTES, clip, printable};
use crate::message::{
    BusError, Envelope, ErrorKind, MessageId, MessageKind, MessageType, Payload, Phase, Reply,
    Sending, Stamps, redact,
};
use crate::telemetry::spans;
use crate::transaction::jobs::JobChange;
use crate::transaction::jobs::workflows::{Follower, Intake, Mail, NewInstance, stored_json};

/// The type, the phase and the code of each handler that the workflow needs.
///
/// An event has two. The first stores it with its sender's commit, unless it is routed. The second stores it in
/// the worker that has received it.
pub(crate) fn handlers(spec: &Arc<WorkflowSpec>) -> Vec<(&'static MessageType, Phase, Body)> {
    let start = spec.function.start;
    let awaited =
        spec.waits.iter().map(|wait| wait.event).filter(|event| event.key.id != start.key.id);
    let phases = |ty: &MessageType| match ty.kind {
        MessageKind::Event => &[Phase::BeforeCommit, Phase::AfterCommit][..],
        _ => &[Phase::AfterCommit],
    };
    let each = [start]
        .into_iter()
        .chain(awaited)
        .flat_map(|ty| phases(ty).iter().map(move |phase| (ty, *phase)));
    let handler = |(ty, phase)| {
        let spec = Arc::clone(spec);
        let body = Body::new(move |payload, _| {
            let spec = Arc::clone(&spec);
            async move { Ok(in_own_frame(|frame| take_in(&spec, payload, frame))?) }
        });
        (ty, phase, body)
    };
    each.map(handler).collect()
}

/// Whether this run of an event's handler is the one that stores it.
fn is_due(frame: &Frame) -> Result<bool, BusError> {
    let Frame { app, ty, stamps, phase, .. } = frame;
    Ok(match phase {
        Some(Phase::AfterCommit) => frame.causation().transport().is_some(),
        Some(_) => Route::find(app, app.buses[app.bus_for(ty)].entry(ty), stamps)?.runs_here(),
        None => true,
    })
}

fn take_in(spec: &WorkflowSpec, payload: Payload, frame: &Frame) -> Result<Reply, BusError> {
    if !is_due(frame)? {
        return Ok(Reply::new(()));
    }
    let (app, ty) = (&frame.app, frame.ty);
    let jobs = app.jobs_for(format_args!("the workflow `{}`", spec.name))?;
    let mut stamps = Stamps::new();
    stamps.inherit(&frame.stamps);
    let bus = (ty.kind as usize, ty.kind.as_str());
    let envelope = Envelope::new(ty, payload, stamps, Arc::clone(frame.causation()), bus);
    let refusal = |why: String| {
        let text = format!("the workflow `{}` cannot take `{}`: {why}", spec.name, ty.name());
        BusError::new(ErrorKind::Codec, text)
    };
    let read = |key: &Key| {
        (key.read)(envelope.parts.payload.as_any()).map_err(|it| refusal(it.to_string()))
    };
    let packet = codec::encode(&envelope, Limits::default(), None, &Err)?;
    let message = ty.wire().map(|wire| Message::new(wire, packet.body.to_vec()));
    let message =
        message.unwrap_or_else(|| Err("it lacks `#[as_message]`".to_owned())).map_err(refusal)?;
    let mail = |instance, id, kind: String, body| {
        Intake::Mail(Mail {
            workflow: spec.name.to_owned(),
            instance,
            id,
            kind,
            body,
            stored_at: 0,
        })
    };

    let mut intakes = Vec::new();
    let mut reply = Reply::new(());
    let key = match &spec.key {
        _ if ty.key.id != spec.function.start.key.id => None,
        Some(key) => read(key)?.map(|json| (label(key, &json, ty), key_text(json))),
        None => Some((String::new(), envelope.id().to_string())),
    };
    if let Some((label, key)) = key {
        let id = jobs.instance_id(spec.name, &key);
        let queue = &Workflows::named(app, spec.name)?.queue;
        let headers = start_headers(&envelope, packet, frame, &queue.name)?;
        intakes.push(Intake::Start(NewInstance {
            id,
            workflow: spec.name,
            key: label,
            run: MessageId::generate(),
            message: ty.name(),
            entries: stored_json(&[Entry::Started {
                input: message.clone(),
                headers,
                is_restart: false,
            }]),
        }));
        if let Some(follower) = frame.stamps.get::<Follower>() {
            intakes.push(mail(id, follower.token, Mail::FOLLOW.to_owned(), stored_json(follower)));
        }
        if ty.kind == MessageKind::Command {
            let output =
                if frame.stamps.get() == Some(&Sending::Job) { Reply::new(id) } else { reply };
            reply = output.with_transports([Arc::clone(&queue.name)].into());
        }
    } else if ty.kind == MessageKind::Command {
        return Err(refusal("its key has no value; give it one".to_owned()));
    }
    for wait in spec.waits.iter().filter(|wait| wait.event.key.id == ty.key.id) {
        if let Some(key) = read(&wait.key)? {
            let instance = jobs.instance_id(spec.name, &key_text(key));
            intakes.push(mail(
                instance,
                envelope.id(),
                Mail::kind_of_event(ty.name()),
                stored_json(&message),
            ));
        }
    }
    let effects =
        intakes.into_iter().map(|intake| Effect::Job(Box::new(JobChange::Workflow(intake))));
    frame.scope().add(effects).map(|()| reply)
}

/// The headers that the instance's steps inherit from: ids, stamps, the fairness key and the trace.
fn start_headers(
    envelope: &Envelope,
    mut packet: Packet,
    frame: &Frame,
    queue: &str,
) -> Result<codec::Headers, BusError> {
    if let Some(key) = keys::fairness_key(envelope)? {
        packet.set_header(header::FAIRNESS_KEY, key);
    }
    spans::create(
        envelope,
        queue,
        frame.app.transport(queue).map_or("", |it| &it.redacted_dsn),
        &mut packet,
    );
    for about_body in [header::TYPE, header::CONTENT_TYPE, header::VERSION, header::REDACT] {
        packet.headers.remove(about_body);
    }
    Ok(packet.headers)
}

/// A key as operators may see it.
fn label(key: &Key, json: &str, ty: &MessageType) -> String {
    let as_field = format!("{{{:?}:{json}}}", key.field);
    let is_secret = redact::json(&as_field, ty.secrets()).contains(redact::HIDDEN);
    let shown = key_text(if is_secret { redact::HIDDEN } else { json }.to_owned());
    printable(&clip(&shown, MAX_NAME_BYTES))
}
