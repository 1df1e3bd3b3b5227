//! Creates the toolkit's tables, and checks that existing ones have a format that this code knows.

use super::{Connection, Dialect, Layout, sql};

/// The version of the tables' format. A change needs a new number, and a migration from each
/// earlier one.
const FORMAT: i64 = 1;

const FORMATS: &str = "cqrs_formats";

/// The tables that one user of a database needs.
pub(crate) struct Schema(pub(crate) Vec<(String, Layout)>);

impl Schema {
    pub(crate) const SHARED: &str = "cqrs_shared";
    pub(crate) const OUTBOX: &str = "cqrs_outbox";
    pub(crate) const INBOX: &str = "cqrs_inbox";
    pub(crate) const EVENTS: &str = "cqrs_events";
    pub(crate) const SNAPSHOTS: &str = "cqrs_snapshots";
    pub(crate) const PROJECTIONS: &str = "cqrs_projections";
    /// The tables of an event store. The last is only for an app with a stamp that is stored.
    pub(crate) const EVENT_STORE: [(&str, Layout); 4] = [
        (Self::EVENTS, Layout::Events),
        (Self::SNAPSHOTS, Layout::Snapshots),
        (Self::PROJECTIONS, Layout::Projections),
        ("cqrs_event_stamps", Layout::EventStamps),
    ];

    pub(crate) const JOB_RECORDS: &str = "cqrs_job_records";
    pub(crate) const JOB_KEYS: &str = "cqrs_job_keys";
    pub(crate) const JOB_GROUPS: &str = "cqrs_job_groups";
    pub(crate) const JOBS: [(&str, Layout); 3] = [
        (Self::JOB_RECORDS, Layout::JobRecords),
        (Self::JOB_KEYS, Layout::JobKeys),
        (Self::JOB_GROUPS, Layout::JobGroups),
    ];

    pub(crate) const WORKFLOW_INSTANCES: &str = "cqrs_workflow_instances";
    pub(crate) const WORKFLOW_HISTORY: &str = "cqrs_workflow_history";
    pub(crate) const WORKFLOW_MAIL: &str = "cqrs_workflow_mail";
    pub(crate) const WORKFLOWS: [(&str, Layout); 4] = [
        (Self::WORKFLOW_INSTANCES, Layout::WorkflowInstances),
        (Self::WORKFLOW_HISTORY, Layout::WorkflowHistory),
        (Self::WORKFLOW_MAIL, Layout::WorkflowMail),
        (crate::transport::WORKFLOW_TABLE, Layout::Messages),
    ];

    pub(crate) const TOPIC_QUEUE: &str = "cqrs_topic_queue";
    pub(crate) const TOPIC_SUBSCRIPTIONS: &str = "cqrs_topic_subscriptions";
    /// The tables that a topic needs beside that of its queues.
    pub(crate) const TOPICS: [(&str, Layout); 3] = [
        ("cqrs_topics", Layout::Topics),
        ("cqrs_topic_events", Layout::TopicEvents),
        (Self::TOPIC_SUBSCRIPTIONS, Layout::TopicSubscriptions),
    ];

    /// The names that no queue's table may have. A released program may use any other.
    pub(crate) const RESERVED: [&str; 7] = [
        FORMATS,
        Self::SHARED,
        Self::OUTBOX,
        Self::INBOX,
        Self::EVENTS,
        Self::SNAPSHOTS,
        Self::PROJECTIONS,
    ];

    pub(crate) fn of(tables: &[(&str, Layout)]) -> Self {
        Self(tables.iter().map(|(name, layout)| ((*name).to_owned(), *layout)).collect())
    }

    /// The statements that create the tables. Running them again changes nothing.
    pub(crate) fn statements(&self, dialect: &Dialect) -> Vec<String> {
        self.0.iter().flat_map(|(name, layout)| create(dialect, name, *layout)).collect()
    }

    /// Returns whether all tables exist. A missing table is an error unless `may_create` is set.
    /// With `creates`, this creates the missing tables, and `db` must then be in a transaction that
    /// may write.
    pub(crate) async fn check(
        &self,
        db: &mut dyn Connection,
        may_create: bool,
        creates: bool,
    ) -> sqlx::Result<bool> {
        let dialect = db.dialect();
        let (lock, unlock) = dialect.schema_lock;
        if creates && db.number(sql(lock)).await? != Some(1) {
            return Err(schema_error(
                "another process has been setting up the tables for too long".to_owned(),
            ));
        }
        // A second `cqrs_formats`, in a schema earlier on the search path, would hide the first.
        let has_formats = !columns(db, FORMATS).await?.is_empty();
        let mut statements = Vec::new();
        for (name, layout) in &self.0 {
            let needed = match state_of(db, name, *layout).await? {
                TableState::Ready => continue,
                _ if !may_create => {
                    return Err(schema_error(format!(
                        "table `{name}` has not been set up, and `auto_setup` is off; run `setup-transports`"
                    )));
                }
                TableState::Missing => create(dialect, name, *layout),
                TableState::Unrecorded => record_format(dialect, name).into(),
            };
            statements.extend(needed);
        }
        if !creates {
            return Ok(statements.is_empty());
        }
        statements.retain(|statement| !has_formats || *statement != create_formats(dialect));
        for statement in &statements {
            db.script(statement).await?;
        }
        if let Some(unlock) = unlock {
            db.script(unlock).await?;
        }
        Ok(true)
    }
}

fn schema_error(text: String) -> sqlx::Error {
    sqlx::Error::InvalidArgument(text)
}

pub(crate) async fn has_table(db: &mut dyn Connection, table: &str) -> sqlx::Result<bool> {
    Ok(!columns(db, table).await?.is_empty())
}

/// The names of a table's columns. There are none if it does not exist.
async fn columns(db: &mut dyn Connection, table: &str) -> sqlx::Result<Vec<String>> {
    let (schema, table) = table.split_once('.').unwrap_or(("", table));
    let rows = db.rows(sql(db.dialect().columns).bind(schema).bind(table), "b").await?;
    Ok(rows.iter().map(|row| row.text(0).to_lowercase()).collect())
}

enum TableState {
    Ready,
    Missing,
    /// It has our columns, and no recorded format, as after the restore of a schema without its data.
    Unrecorded,
}

async fn state_of(
    db: &mut dyn Connection,
    table: &str,
    layout: Layout,
) -> sqlx::Result<TableState> {
    // Looks for the table first, since whoever creates a table records its format beforehand.
    let found = columns(db, table).await?;
    let is_ours = layout != Layout::Symfony;
    let format = match is_ours && !columns(db, FORMATS).await?.is_empty() {
        true => {
            let select = sql(format!("SELECT version FROM {FORMATS} WHERE name = ?"));
            db.number(select.bind(table.to_lowercase())).await?
        }
        false => None,
    };
    match format {
        Some(other) if other != FORMAT => Err(schema_error(format!(
            "table `{table}` has format {other}, and this program knows format {FORMAT}; upgrade cqrs-core"
        ))),
        _ if found.is_empty() => Ok(TableState::Missing),
        _ if format.is_some() || !is_ours => Ok(TableState::Ready),
        _ if layout.column_names().all(|name| found.iter().any(|other| other == name)) => {
            Ok(TableState::Unrecorded)
        }
        _ => Err(schema_error(format!(
            "table `{table}` exists, and is not one of ours; choose another `table_name`, or `layout=symfony` for a table of Symfony's"
        ))),
    }
}

fn create_formats(dialect: &Dialect) -> String {
    dialect.expand(&format!(
        "CREATE TABLE IF NOT EXISTS {FORMATS} (\n    name @name NOT NULL PRIMARY KEY,\n    version BIGINT NOT NULL\n)@engine"
    ))
}

fn record_format(dialect: &Dialect, table: &str) -> [String; 2] {
    let name = table.to_lowercase();
    let insert =
        format!("@insert INTO {FORMATS} (name, version) VALUES ('{name}', {FORMAT})@if_new");
    [create_formats(dialect), dialect.expand(&insert)]
}

/// The statements that create one table. The format is recorded first, since MySQL cannot do both
/// in one transaction, and another process must not find the table without its format.
fn create(dialect: &Dialect, name: &str, layout: Layout) -> Vec<String> {
    if layout == Layout::Symfony {
        return super::symfony_table::create(dialect, name);
    }

    let table = dialect.quoted(name);
    let columns = layout.columns().0.join(",\n    ");
    let has_groups = layout == Layout::Messages;
    let mut inner_index = String::new();
    if dialect.is_mysql {
        inner_index
            .extend(layout.indexes().map(|(index, on)| format!(",\n    INDEX {index} ({on})")));
        inner_index.extend(has_groups.then_some(",\n    UNIQUE (turn)"));
    }
    let spare = if layout == Layout::JobRecords { "@spare" } else { "" };
    let mut statements = Vec::from(record_format(dialect, name));
    statements.push(format!(
        "CREATE TABLE IF NOT EXISTS {table} (\n    {columns}{inner_index}\n)@engine{spare}"
    ));
    // An index lies in its table's schema, and cannot name one.
    let name = name.rsplit('.').next().unwrap_or(name);
    for (index, indexed) in layout.indexes().filter(|_| !dialect.is_mysql) {
        statements.push(format!(
            "CREATE INDEX IF NOT EXISTS {} ON {table} ({indexed})",
            dialect.quoted(&format!("{name}_{index}"))
        ));
    }
    if !dialect.is_mysql && has_groups {
        statements.push(format!(
            "CREATE UNIQUE INDEX IF NOT EXISTS {} ON {table} (turn) WHERE turn IS NOT NULL",
            dialect.quoted(&format!("{name}_turn"))
        ));
    }
    statements.iter().map(|statement| dialect.expand(statement)).collect()
}
