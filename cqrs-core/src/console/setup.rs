//! `setup-transports`: creates the tables, or prints the SQL that does.

use super::output::{Exit, print};
use crate::App;

pub(super) const AFTER_HELP: &str = "\
Tables are created on first use anyway, unless a DSN says auto_setup=false. Running this again
changes nothing. With --print it connects to nothing: put its output into a migration of your own.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The transports to set up [default: all, with the outbox, the inbox and the event store]
    #[arg(value_name = "TRANSPORT")]
    transports: Vec<String>,
    /// Print the SQL, and run none of it
    #[arg(long, alias = "dump-sql")]
    print: bool,
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    arguments.transports.iter().try_for_each(|name| super::transport(app, name).map(drop))?;
    #[cfg(feature = "_sql")]
    if let databases @ [_, ..] = &sql::databases(app, &arguments.transports)[..] {
        return if arguments.print {
            print(&sql::script(databases))
        } else {
            sql::create(databases).await
        };
    }
    print(if arguments.print { "" } else { "There is nothing to set up.\n" })
}

#[cfg(feature = "_sql")]
mod sql {
    use std::any::Any;
    use std::sync::Arc;

    use super::{App, Exit, print};
    use crate::sql::Store;
    use crate::transport::io;
    use crate::transport::sql::{Database, Table};

    /// Each with what it is for.
    pub(super) fn databases(app: &App, names: &[String]) -> Vec<(String, Arc<Database>)> {
        let chosen = app.hub.transports.iter().filter(|transport| match names {
            [] => transport.is_consumed || transport.holds_failures,
            _ => names.iter().any(|name| **name == *transport.name),
        });
        let tables = chosen.filter_map(|transport| {
            let table: &Table = (&*transport.queue.as_ref()?.backend as &dyn Any).downcast_ref()?;
            Some((format!("transport `{}`", transport.name), Arc::clone(&table.database)))
        });
        let store: Option<&Store> = app
            .hub
            .storage
            .as_deref()
            .filter(|_| names.is_empty())
            .and_then(|storage| (storage as &dyn Any).downcast_ref());
        let own =
            store.map(|store| ("the outbox and the inbox".to_owned(), Arc::clone(&store.own)));
        let events =
            store.and_then(|store| Some(("the event store".to_owned(), store.events.clone()?)));
        tables.chain(own).chain(events).collect()
    }

    pub(super) async fn create(databases: &[(String, Arc<Database>)]) -> Result<(), Exit> {
        for (purpose, database) in databases {
            let database: Arc<Database> = Arc::clone(database);
            let created = io::run(async move { database.set_up(true).await }).await;
            created.map_err(|error| Exit::Failed(format!("cannot set up {purpose}: {error}")))?;
            print(&format!("Set up {purpose}.\n"))?;
        }
        Ok(())
    }

    /// One section for each database, with each statement once.
    pub(super) fn script(databases: &[(String, Arc<Database>)]) -> String {
        let mut sections: Vec<(&str, Vec<&str>, Vec<String>)> = Vec::new();
        for (purpose, database) in databases {
            let identity: &str = &database.source.identity;
            let at: usize =
                sections.iter().position(|(known, ..)| *known == identity).unwrap_or_else(|| {
                    sections.push((identity, Vec::new(), Vec::new()));
                    sections.len() - 1
                });
            let (_, purposes, statements) = &mut sections[at];
            purposes.push(purpose);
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
