//! The `setup-transports` command: creates tables and queues, or prints the SQL for the tables.

use super::output::{Exit, print};
use crate::App;
use crate::transport::{Endpoint, TransportError};

pub(super) const AFTER_HELP: &str = "\
Tables and queues are created on first use anyway, unless a DSN says auto_setup=false. Running
this again changes nothing. It also creates this service's subscriptions to topics, which get events
from then on. With --print it connects to nothing, and leaves brokers out: put its
output into a migration of your own.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The transports to set up [default: all, with the outbox, the inbox, the event store, jobs and workflows]
    #[arg(value_name = "TRANSPORT")]
    transports: Vec<String>,
    /// Print the SQL, and run none of it
    #[arg(long, alias = "dump-sql")]
    print: bool,
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    arguments.transports.iter().try_for_each(|name| super::transport(app, name).map(drop))?;
    let is_chosen = |transport: &&Endpoint| match &arguments.transports[..] {
        [] => transport.is_consumed || transport.holds_failures,
        names => names.iter().any(|name| **name == *transport.name),
    };
    let chosen: Vec<&Endpoint> = app.inner.transports.iter().filter(is_chosen).collect();
    #[cfg(feature = "_sql")]
    let own = if arguments.transports.is_empty() { sql::own(app) } else { Vec::new() };
    if arguments.print {
        #[cfg(feature = "_sql")]
        print(&sql::script(&[sql::of(&chosen), own].concat()))?;
        return Ok(());
    }

    let mut count = 0;
    let queues = chosen.iter().filter_map(|one| one.queue.as_ref());
    for queue in queues.filter(|queue| queue.backend.does_io() || queue.topic().is_some()) {
        let outcome = queue.call(|backend| async move { backend.set_up().await }).await;
        report(&queue.label(), outcome, &mut count)?;
    }
    #[cfg(feature = "_sql")]
    for (purpose, database) in own {
        let outcome = crate::transport::io::run(async move { database.set_up(true).await }).await;
        report(&purpose, outcome, &mut count)?;
    }
    print(if count == 0 { "There is nothing to set up.\n" } else { "" })
}

fn report(
    purpose: &str,
    outcome: Result<(), TransportError>,
    count: &mut usize,
) -> Result<(), Exit> {
    outcome.map_err(|error| Exit::Failed(format!("cannot set up {purpose}: {error}")))?;
    *count += 1;
    print(&format!("Set up {purpose}.\n"))
}

#[cfg(feature = "_sql")]
mod sql {
    use std::sync::Arc;

    use super::{App, Endpoint};
    use crate::db::Database;
    use crate::transport::Queue;

    /// A database, with a description of what it is used for.
    pub(super) type LabelledDatabase = (String, Arc<Database>);

    pub(super) fn of(transports: &[&Endpoint]) -> Vec<LabelledDatabase> {
        let each = transports.iter().flat_map(|transport| {
            let purpose = |database: &Arc<Database>| {
                (
                    transport.queue.as_deref().map(Queue::label).unwrap_or_default(),
                    Arc::clone(database),
                )
            };
            transport.capabilities.databases.iter().map(purpose)
        });
        each.collect()
    }

    /// The databases that belong to no transport: those of the outbox, the inbox, the event store,
    /// jobs and workflows.
    pub(super) fn own(app: &App) -> Vec<LabelledDatabase> {
        let store = app.inner.database.as_deref();
        let own =
            store.map(|store| ("the outbox and the inbox".to_owned(), Arc::clone(&store.internal)));
        let events =
            store.and_then(|store| Some(("the event store".to_owned(), store.events.clone()?)));
        let jobs = app.inner.jobs.as_ref().and_then(|jobs| jobs.store().sql());
        let jobs = jobs.map(|store| ("the records of jobs".to_owned(), Arc::clone(&store.tables)));
        let workflows = app
            .inner
            .jobs
            .as_ref()
            .and_then(|jobs| jobs.database())
            .filter(|it| it.has_workflows());
        let workflows = workflows
            .map(|it| ("the instances of workflows".to_owned(), Arc::clone(&it.workflows)));
        own.into_iter().chain(events).chain(jobs).chain(workflows).collect()
    }

    /// One section for each database, with each statement once.
    pub(super) fn script(databases: &[LabelledDatabase]) -> String {
        let mut sections: Vec<(&str, Vec<&str>, Vec<String>)> = Vec::new();
        for (purpose, database) in databases {
            let identity = &database.source.identity;
            let at =
                sections.iter().position(|(known, ..)| *known == identity).unwrap_or_else(|| {
                    sections.push((identity, Vec::new(), Vec::new()));
                    sections.len() - 1
                });
            let (_, purposes, statements) = &mut sections[at];
            purposes.push(purpose);
            purposes.dedup();
            for statement in database.schema.statements(database.source.dialect) {
                if !statements.contains(&statement) {
                    statements.push(statement);
                }
            }
        }
        let each = sections.iter().map(|(_, purposes, statements)| {
            format!("-- The database of {}\n{};\n", purposes.join(", "), statements.join(";\n"))
        });
        each.collect::<Vec<String>>().join("\n")
    }
}
