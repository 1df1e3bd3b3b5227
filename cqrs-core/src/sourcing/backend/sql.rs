//! The event store in the app's SQL database.
//!
//! Loads, saves and projection batches run on the connection of their unit of work. Everything else
//! runs on the toolkit's own connections.

use std::sync::Arc;

use async_trait::async_trait;

use super::rows::{self, on_stream, signed, text};
use super::{
    Checkpoint, EventRef, EventStoreBackend, Overview, Record, Snapshot, Stream, positions,
};
use crate::bus::Scope;
use crate::db::{Access, Connection, Database, Row, sql, transact};
use crate::message::{BusError, ErrorKind};
use crate::sourcing::RawEvent;
use crate::transaction::Savepoint;
use crate::transport::{TransportError, TransportErrorKind, io};

pub(crate) struct SqlBackend {
    pub(crate) database: Arc<Database>,
    /// Whether the app has a stamp that is stored, and so the table for those.
    pub(crate) has_stamps: bool,
}

fn savepoint(scope: &Scope) -> Result<Arc<Savepoint>, BusError> {
    scope.savepoint().ok_or_else(|| scope.closed_error())
}

/// Runs `$work` on the connection of a unit of work. `$how` is the method of [`Savepoint`] that
/// gets the connection, and `$lock` receives the locking clause for reads.
macro_rules! in_unit {
    ($how:ident($scope:expr), |$db:ident, $lock:pat_param| $work:expr) => {{
        let mut connection = savepoint($scope)?.$how().await?;
        let $lock = connection.latest();
        let $db = connection.any()?;
        let outcome = $work.await;
        connection.finish(outcome, "cannot use the event store")
    }};
}

impl SqlBackend {
    /// Runs `work` outside any unit of work, on the toolkit's own connections and I/O thread.
    async fn outside_unit<T: Send + 'static, F>(
        &self,
        work: impl FnOnce(Arc<Database>) -> F,
    ) -> Result<T, BusError>
    where
        F: Future<Output = Result<T, TransportError>> + Send + 'static,
    {
        io::run(work(Arc::clone(&self.database))).await.map_err(|error| {
            BusError::caused(ErrorKind::Database, "cannot use the event store", error)
        })
    }
}

/// Assigns positions to all committed rows up to the id `target`.
async fn assign_positions(database: &Database, target: i64) -> Result<(), TransportError> {
    while transact!(database, Access::Write, |db| positions::assign(db, target))? {}
    Ok(())
}

/// Reads the overview, and the highest id among the rows that have no position yet.
async fn overview(db: &mut dyn Connection) -> sqlx::Result<(Option<i64>, Overview)> {
    let waiting = positions::last_unassigned(db).await?;
    let rows = db
        .rows(sql("SELECT name, position, failures, error FROM cqrs_projections"), "biib")
        .await?;
    let checkpoint = |row: &Row| Checkpoint {
        name: text(row, 0),
        position: row.int(1).unsigned_abs(),
        failures: row.int(2).unsigned_abs(),
        error: text(row, 3),
    };
    Ok((
        waiting,
        Overview {
            head: positions::head(db).await?.unsigned_abs(),
            checkpoints: rows.iter().map(checkpoint).collect(),
        },
    ))
}

#[async_trait]
impl EventStoreBackend for SqlBackend {
    async fn read(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        limit: usize,
    ) -> Result<Vec<Record>, BusError> {
        in_unit!(connection_for_loading(scope), |db, lock| rows::read(
            db,
            Some(stream),
            version,
            limit,
            lock,
            self.has_stamps
        ))
    }

    async fn replay(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        limit: usize,
        visit: &mut (dyn for<'a> FnMut(EventRef<'a>) + Send),
    ) -> Result<(), BusError> {
        in_unit!(connection_for_loading(scope), |db, lock| rows::replay(
            db, stream, version, limit, lock, visit
        ))
    }

    async fn append(
        &self,
        scope: &Scope,
        stream: &Stream,
        expected: u64,
        records: &[Record],
    ) -> Result<bool, BusError> {
        let mut connection = savepoint(scope)?.connection().await?;
        let lock = connection.latest();
        let db = connection.any()?;
        let dialect = db.dialect();
        let outcome = async {
            let is_appended = rows::append(db, stream, expected, records, lock).await?;
            // With a single writer, as on SQLite, commits cannot be reordered. Assigning positions
            // now spares readers from taking the write lock.
            while is_appended && dialect.has_one_writer && positions::assign(db, i64::MAX).await? {}
            Ok(is_appended)
        }
        .await;
        // A deadlock is a version conflict too, as is a concurrent writer's row that this isolation
        // level cannot see.
        let is_conflict =
            outcome.as_ref().map_or_else(dialect.is_conflict, |is_appended| !is_appended);
        if is_conflict {
            connection.note_conflict();
        }
        connection
            .finish(outcome, "cannot use the event store")
            .or_else(|error| if is_conflict { Ok(false) } else { Err(error) })
    }

    async fn snapshot(&self, scope: &Scope, stream: &Stream) -> Result<Option<Snapshot>, BusError> {
        let select = on_stream(
            "SELECT version, seal, state FROM cqrs_snapshots WHERE aggregate = ? AND stream_id = ?",
            stream,
        );
        let rows = in_unit!(connection_for_loading(scope), |db, _| db.rows(select, "iib"))?;
        Ok(rows.first().map(|row| Snapshot {
            version: row.int(0).unsigned_abs(),
            checksum: row.int(1),
            state: row.bytes(2),
        }))
    }

    async fn save_snapshot(
        &self,
        scope: &Scope,
        stream: &Stream,
        snapshot: &Snapshot,
        seen: i64,
    ) -> Result<(), BusError> {
        in_unit!(connection(scope), |db, _| rows::write_snapshot(db, stream, snapshot, Some(seen)))
    }

    /// The snapshot's row is the stream's lock.
    async fn begin_rewrite(&self, scope: &Scope, stream: &Stream) -> Result<(), BusError> {
        let mut connection = savepoint(scope)?.connection().await?;
        connection.note_conflict();
        let db = connection.any()?;
        let outcome = async {
            db.numbers(sql("SELECT position FROM cqrs_projections ORDER BY name @lock")).await?;
            rows::write_snapshot(db, stream, &Snapshot::tombstone(), None).await
        }
        .await;
        connection.finish(outcome, "cannot use the event store")
    }

    async fn replace(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        event: RawEvent,
    ) -> Result<(), BusError> {
        in_unit!(connection(scope), |db, _| rows::replace(db, stream, version, &event))
    }

    async fn read_committed(
        &self,
        stream: Option<Stream>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Record>, BusError> {
        let has_stamps = self.has_stamps;
        self.outside_unit(|database| async move {
            if let Some(target) =
                transact!(database, Access::Read, |db| positions::last_unassigned(db))?
            {
                assign_positions(&database, target).await?;
            }
            let mut page = transact!(database, Access::Read, |db| rows::read(
                db,
                stream.as_ref(),
                after,
                limit,
                "",
                has_stamps
            ))?;
            page.retain(|record| record.position > 0);
            Ok(page)
        })
        .await
    }

    async fn scan(&self, after: u64, limit: usize) -> Result<Vec<(u64, Record)>, BusError> {
        self.outside_unit(|database| async move {
            match database.exists().await? {
                true => transact!(database, Access::Scan, |db| rows::scan(db, after, limit)),
                false => Ok(Vec::new()),
            }
        })
        .await
    }

    async fn overview(&self) -> Result<Overview, BusError> {
        self.outside_unit(|database| async move {
            let (waiting, first) = transact!(database, Access::Read, |db| overview(db))?;
            let Some(target) = waiting else { return Ok(first) };
            assign_positions(&database, target).await?;
            Ok(transact!(database, Access::Read, |db| overview(db))?.1)
        })
        .await
    }

    async fn has_event(
        &self,
        aggregate: Arc<str>,
        names: Vec<&'static str>,
    ) -> Result<bool, BusError> {
        self.outside_unit(|database| async move {
            let marks = vec!["?"; names.len()].join(", ");
            let select = format!(
                "SELECT id FROM cqrs_events WHERE aggregate = ? AND name IN ({marks}) LIMIT 1"
            );
            let select =
                || names.iter().fold(sql(&select).bind(&*aggregate), |it, name| it.bind(*name));
            Ok(transact!(database, Access::Scan, |db| db.number(select()))?.is_some())
        })
        .await
    }

    async fn register_projection(&self, projection: &'static str) -> Result<(), BusError> {
        self.outside_unit(|database| async move {
            // Read first, because an insert would wait for the unit of work that has locked the
            // projection.
            let select = "SELECT position FROM cqrs_projections WHERE name = ?";
            let position =
                transact!(database, Access::Read, |db| db.number(sql(select).bind(projection)))?;
            if position.is_none() {
                let insert = "@insert INTO cqrs_projections (name, error) VALUES (?, '')@if_new";
                transact!(database, Access::Write, |db| db.change(sql(insert).bind(projection)))?;
            }
            Ok(())
        })
        .await
    }

    async fn lock_projection(
        &self,
        scope: &Scope,
        projection: &'static str,
        wait: bool,
        limit: usize,
    ) -> Result<Option<(u64, Vec<Record>)>, BusError> {
        let select = sql(format!(
            "SELECT position FROM cqrs_projections WHERE name = ? {}",
            if wait { "@lock" } else { "@skip" }
        ));
        in_unit!(connection(scope), |db, _| async {
            let Some(position) = db.number(select.bind(projection)).await?.map(i64::unsigned_abs)
            else {
                return Ok(None);
            };
            Ok(Some((position, rows::read(db, None, position, limit, "", self.has_stamps).await?)))
        })
    }

    async fn save_checkpoint(
        &self,
        scope: &Scope,
        projection: &'static str,
        position: u64,
    ) -> Result<(), BusError> {
        let update = sql(
            "UPDATE cqrs_projections SET position = ?, failures = 0, error = '' WHERE name = ?",
        );
        in_unit!(connection(scope), |db, _| db
            .change(update.bind(signed(position)).bind(projection)))
        .map(drop)
    }

    async fn record_failure(
        &self,
        projection: &'static str,
        position: u64,
        error: String,
    ) -> Result<(), BusError> {
        let update = move |error: &str| {
            sql("UPDATE cqrs_projections SET failures = failures + 1, error = ? WHERE name = ? AND position = ?").bind(error).bind(projection).bind(signed(position))
        };
        self.outside_unit(|database| async move {
            match transact!(database, Access::Write, |db| db.change(update(&error))) {
                // The database's encoding may lack a character.
                Err(refusal) if refusal.kind() == TransportErrorKind::Permanent => {
                    let error = crate::message::text::ascii_json(error);
                    transact!(database, Access::Write, |db| db.change(update(&error))).map(drop)
                }
                recorded => recorded.map(drop),
            }
        })
        .await
    }
}
