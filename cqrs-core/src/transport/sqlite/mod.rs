//! `sqlite://`: a queue in a file that the processes of one machine share.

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
use super::options::{self, Reader};
use super::{
    Claim, Delivery, Lease, Outgoing, Settings, Transport, TransportError, Verdict, units,
};
use crate::message::text::printable;

struct Sqlite {
    database: Database,
    rows: Rows,
}

pub(super) fn open(
    name: &str,
    dsn: &Dsn,
    settings: &Settings,
    options: &mut Reader,
) -> Result<Backend, String> {
    let table: String = options.take(&["table_name"], table_name).unwrap_or("cqrs_messages".into());
    let queue: String = options.take(&["queue_name"], options::name).unwrap_or(name.into());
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
        let mut session = self.database.session().await?;
        let outcome = self.rows.insert(session.connection(), batch).await;
        session.finish(outcome)
    }

    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError> {
        let mut session = self.database.session().await?;
        let outcome = self.rows.claim(session.connection(), claim).await;
        session.finish(outcome)
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Result<Vec<bool>, TransportError> {
        let mut session = self.database.session().await?;
        let outcome = self.rows.renew(session.connection(), leases, length).await;
        session.finish(outcome)
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError> {
        let mut session = self.database.session().await?;
        let outcome = self.rows.settle(session.connection(), batch).await;
        session.finish(outcome)
    }

    async fn is_empty(&self) -> Result<bool, TransportError> {
        let mut session = self.database.session().await?;
        let outcome = self.rows.is_empty(session.connection()).await;
        session.finish(outcome)
    }
}
