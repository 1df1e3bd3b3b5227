//! `sqlite://`: a queue in a file that the processes of one machine share.

mod board;
mod browse;
mod database;
mod rows;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use self::database::Database;
use self::rows::Rows;
use super::dsn::Dsn;
use super::open::Backend;
use super::options::Reader;
use super::{
    Board, Claim, Counts, Delivery, Lease, Outgoing, Position, Settings, Shelf, Transport,
    TransportError, Verdict, units,
};
use crate::codec::{Headers, Packet};
use crate::message::text::printable;

struct Sqlite {
    database: Database,
    rows: Rows,
}

pub(super) fn open(
    dsn: &Dsn,
    settings: &Settings,
    options: &mut Reader,
) -> Result<Backend, String> {
    let table: String = options.take(&["table_name"], table_name).unwrap_or("cqrs_messages".into());
    let queue: String = settings.queue_name.clone();
    let busy_timeout: Duration = options
        .take(&["busy_timeout"], |text| units::duration(text, units::MILLISECONDS))
        .unwrap_or(30 * units::SECONDS);
    let create: bool = options.take(&["mode"], creates_file).unwrap_or(true);
    options.ignore(&["use_notify", "check_delayed_interval", "get_notify_timeout"]);

    let path: PathBuf = file(&dsn.location()?)?;
    let identity: String = format!("sqlite {} {} {queue}", path.display(), table.to_lowercase());
    let rows: Rows = Rows::new(&table, queue);
    let database: Database = Database::new(path, table, create, settings.auto_setup, busy_timeout);
    Ok((Arc::new(Sqlite { database, rows }), Some(identity)))
}

/// The path is fixed now, so that a later change of directory cannot move the queue.
fn file(location: &str) -> Result<PathBuf, String> {
    if matches!(location, "" | ":memory:") {
        return Err(
            "`sqlite://` needs a file, as in `sqlite://queue.db`; for a queue without one, \
                    use `in-memory://`"
                .to_owned(),
        );
    }
    let path: PathBuf = std::path::absolute(location)
        .map_err(|error| format!("cannot tell where its file is: {error}"))?;
    let in_real_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    Ok(path.canonicalize().ok().or_else(in_real_folder).unwrap_or(path))
}

fn table_name(text: &str) -> Result<String, String> {
    let plain: bool = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if plain {
        Ok(text.to_owned())
    } else {
        Err(format!("`{}` is not a table name: use letters, digits and `_`", printable(text)))
    }
}

fn creates_file(mode: &str) -> Result<bool, String> {
    match mode {
        "rwc" => Ok(true),
        "rw" => Ok(false),
        _ => Err("a queue needs `rwc`, or `rw` for a file that must exist already".to_owned()),
    }
}

#[async_trait]
impl Transport for Sqlite {
    async fn send(&self, batch: &[Outgoing]) -> Result<(), TransportError> {
        self.database.with(async |db| self.rows.insert(db, batch).await).await
    }

    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError> {
        self.database.with(async |db| self.rows.claim(db, claim).await).await
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Result<Vec<bool>, TransportError> {
        self.database.with(async |db| self.rows.renew(db, leases, length).await).await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError> {
        self.database.with(async |db| self.rows.settle(db, batch).await).await
    }

    async fn is_empty(&self) -> Result<bool, TransportError> {
        self.database.with(async |db| self.rows.is_empty(db).await).await
    }

    async fn counts(&self) -> Result<Counts, TransportError> {
        self.database.with(async |db| self.rows.counts(db).await).await
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<Position>,
        most: usize,
    ) -> Result<Vec<(Position, Headers)>, TransportError> {
        self.database.with(async |db| self.rows.browse(db, shelf, from, most).await).await
    }

    async fn peek(&self, shelf: Shelf, at: Position) -> Result<Option<Packet>, TransportError> {
        self.database.with(async |db| self.rows.peek(db, shelf, at).await).await
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Result<Vec<Delivery>, TransportError> {
        self.database.with(async |db| self.rows.take(db, shelf, wanted, lease).await).await
    }

    fn board(self: Arc<Self>) -> Option<Arc<dyn Board>> {
        Some(self)
    }
}
