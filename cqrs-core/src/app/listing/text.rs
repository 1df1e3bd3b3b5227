//! Renders the debug listing as text, through the `Display` of [`Registry`].

use std::fmt::{self, Formatter};

use super::topics::{TopicEventView, TopicView};
use super::{
    BusView, HandlerView, MessageView, Registry, ScheduleView, TransportView, UpcasterView,
    WorkflowView,
};
use crate::message::MessageKind;
use crate::message::text::{bare_name, printable};
use crate::registry::spec::Missed;

impl fmt::Display for Registry {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (index, view) in self.buses.iter().enumerate() {
            if index > 0 {
                writeln!(f)?;
            }
            bus(f, view)?;
        }
        for projection in &self.projections {
            writeln!(f, "\nprojection `{}`", projection.name)?;
            for function in &projection.functions {
                writeln!(f, "  {}", function.event.unwrap_or("(reset)"))?;
                handler(f, &function.handler)?;
            }
        }
        self.workflows.iter().try_for_each(|view| workflow(f, view))?;
        if !self.schedules.is_empty() {
            writeln!(f, "\nschedules")?;
        }
        self.schedules.iter().try_for_each(|view| schedule(f, view))?;
        if !self.upcasters.is_empty() {
            writeln!(f, "\nupcasters")?;
        }
        for UpcasterView { name, file, line, from, to } in &self.upcasters {
            writeln!(f, "  {} v{} -> {} v{}  {name}  {file}:{line}", from.0, from.1, to.0, to.1)?;
        }
        let topic_of = |it: &TransportView| self.topics.iter().find(|topic| topic.name == it.name);
        for transport in &self.transports {
            topic_of(transport).map_or(Ok(()), |view| topic(f, view, transport))?;
        }
        let transports: Vec<_> =
            self.transports.iter().filter(|it| topic_of(it).is_none()).collect();
        if !transports.is_empty() {
            writeln!(f, "\ntransports")?;
        }
        for transport in transports {
            let notes: Vec<String> = failure_note(transport)
                .into_iter()
                .chain(transport.send_only.then(|| "no handler here".to_owned()))
                .collect();
            writeln!(f, "  {}  {}{}", transport.name, transport.dsn, bracketed(&notes))?;
        }
        if !self.services.is_empty() {
            writeln!(f, "\nservices")?;
        }
        for service in &self.services {
            let mut notes = Vec::new();
            if service.built != "ready" {
                notes.push(service.built.replace('_', " "));
            }
            if !service.needs.is_empty() {
                notes.push(format!("needs {}", service.needs.join(", ")));
            }
            writeln!(f, "  {}{}", service.name, bracketed(&notes))?;
        }
        if !self.warnings.is_empty() {
            writeln!(f, "\nwarnings")?;
        }
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "  ! {}", printable(&warning.to_string())))
    }
}

fn bracketed(notes: &[String]) -> String {
    if notes.is_empty() { String::new() } else { format!("  [{}]", notes.join(", ")) }
}

fn failure_note(transport: &TransportView) -> Option<String> {
    transport.failure_transport.as_ref().map(|name| format!("failures go to {name}"))
}

fn topic(f: &mut Formatter<'_>, view: &TopicView, transport: &TransportView) -> fmt::Result {
    let subscription = view.service.as_ref().map(|name| format!("subscribed as {name}"));
    let failures = failure_note(transport).filter(|_| subscription.is_some());
    let notes: Vec<String> = subscription.into_iter().chain(failures).collect();
    writeln!(f, "\ntopic `{}`  {}{}", view.name, transport.dsn, bracketed(&notes))?;
    let mut line = |verb: &str, holds: fn(&TopicEventView) -> bool| {
        let names: Vec<_> = view.events.iter().filter(|it| holds(it)).map(|it| it.name).collect();
        if names.is_empty() { Ok(()) } else { writeln!(f, "  {verb} {}", names.join(", ")) }
    };
    line("publishes", |event| event.published)?;
    line("subscribes to", |event| event.subscribed)?;
    line("may publish", |event| !event.published && !event.subscribed)
}

fn bus(f: &mut Formatter<'_>, view: &BusView) -> fmt::Result {
    if view.name == view.kind.as_str() {
        writeln!(f, "{} bus", view.kind)?;
    } else {
        writeln!(f, "{} bus `{}`", view.kind, printable(&view.name))?;
    }
    if !view.middleware.is_empty() {
        writeln!(f, "  middleware: {}", view.middleware.join(" > "))?;
    }
    if view.messages.is_empty() {
        writeln!(f, "  (no messages)")?;
    }
    view.messages.iter().try_for_each(|one| message(f, view, one))
}

fn message(f: &mut Formatter<'_>, bus: &BusView, view: &MessageView) -> fmt::Result {
    write!(f, "  {}", view.name)?;
    if bus.messages.iter().filter(|other| other.name == view.name).count() > 1
        || !view.path.ends_with(view.name)
    {
        write!(f, " ({})", view.path)?;
    }
    if let Some(topic) = view.topic {
        write!(f, " -> topic {topic}")?;
    } else if !view.transports.is_empty() {
        write!(f, " -> {}", view.transports.join(", "))?;
    }
    writeln!(f, "{}", if view.result { "  [result]" } else { "" })?;
    if view.middleware != bus.middleware {
        writeln!(f, "    middleware: {}", view.middleware.join(" > "))?;
    }
    if !view.projections.is_empty() {
        writeln!(f, "    projected by {}", view.projections.join(", "))?;
    }
    view.workflows.iter().try_for_each(|name| writeln!(f, "    workflow `{name}`"))?;
    match bus.kind {
        _ if !view.handlers.is_empty()
            || !view.workflows.is_empty()
            || !view.projections.is_empty() =>
        {
            view.handlers.iter().try_for_each(|one| handler(f, one))
        }
        MessageKind::Event if view.topic.is_some() => writeln!(f, "    for other services"),
        MessageKind::Event => writeln!(f, "    ! no subscriber"),
        _ => writeln!(f, "    handled by another program"),
    }?;
    let Some(function) = &view.failure_handler else { return Ok(()) };
    writeln!(f, "    when it has failed for good:")?;
    handler(f, function)
}

fn workflow(f: &mut Formatter<'_>, view: &WorkflowView) -> fmt::Result {
    writeln!(f, "\nworkflow `{}`  {}  {}:{}", view.name, view.function, view.file, view.line)?;
    if !view.doc.is_empty() {
        writeln!(f, "  {}", printable(view.doc))?;
    }
    for (verb, input) in [("started by", &view.start)]
        .into_iter()
        .chain(view.waits.iter().map(|it| ("waits for", it)))
    {
        writeln!(
            f,
            "  {verb} {}{}",
            input.name,
            bracketed(&Vec::from_iter(input.key.map(|key| format!("key {key}"))))
        )?;
    }
    let steps: Vec<&str> = view.steps.iter().map(|path| bare_name(path)).collect();
    if steps.is_empty() { Ok(()) } else { writeln!(f, "  runs {}", steps.join(", ")) }
}

fn schedule(f: &mut Formatter<'_>, view: &ScheduleView) -> fmt::Result {
    let missed = match view.missed {
        Missed::Once => "",
        Missed::All => "  [missed all]",
        Missed::None => "  [missed none]",
    };
    writeln!(f, "  {} -> {}{missed}", printable(view.when), view.message)?;
    if let Some(words) = view.in_words {
        writeln!(f, "    {words}")?;
    }
    handler(f, &view.function)?;
    let Some(runs) = &view.runs else { return Ok(()) };
    let [last, next] = [runs.last_run(), runs.next_run()].map(|time| {
        time.map_or("never".to_owned(), |time| humantime::format_rfc3339_seconds(time).to_string())
    });
    writeln!(f, "      last run {last}, next run {next}")?;
    runs.error().map_or(Ok(()), |error| writeln!(f, "      ! {}", printable(error)))
}

fn handler(f: &mut Formatter<'_>, view: &HandlerView) -> fmt::Result {
    let notes = [
        view.phase.map(|phase| phase.to_string()),
        (view.priority != 0).then(|| format!("priority {}", view.priority)),
        view.transport.as_ref().map(|name| format!("via {name}")),
        view.from_transport.as_ref().map(|name| format!("only from {name}")),
        (view.retry_on_conflict > 0)
            .then(|| format!("retry_on_conflict {}", view.retry_on_conflict)),
        view.blocking.then(|| "blocking".to_owned()),
    ];
    let in_worker = view.in_worker.iter().map(|(name, value)| format!("{name} {value}"));
    let notes: Vec<String> = notes.into_iter().flatten().chain(in_worker).collect();
    writeln!(f, "    {}{}  {}:{}", printable(&view.name), bracketed(&notes), view.file, view.line)?;
    if !view.doc.is_empty() {
        writeln!(f, "      {}", printable(view.doc))?;
    }
    if !view.needs.is_empty() {
        writeln!(f, "      needs {}", view.needs.join(", "))?;
    }
    Ok(())
}
