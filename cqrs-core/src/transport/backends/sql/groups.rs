//! Order per key. The rows with one ordering key stand in a line, whose number is a hash of the key.
//!
//! | `state` | the row | `turn` | `due_at` | `leased_until` |
//! |---|---|---|---|---|
//! | 0 or 1 | has its line's turn, and is like any other | the line | as usual | as usual |
//! | 3 | stands in line, where no claim meets it | null | the line | when it is due |
//! | 4 | is no message, but a call to look at the line | null | the line | 0 |
//!
//! So the queue's one index also leads to the first row of each line, and a unique one on `turn` lets
//! no line have two rows out. A sender takes no lock, and so cannot know whether its line moves: it
//! leaves a call, which the next claim answers. A worker that ends a turn passes it on. If it finds
//! nobody, it leaves a call too, since a claim may have just answered one for a row that it cannot see.

use std::collections::BTreeSet;

use super::QueueRows;
use super::cursor::Mark;
use crate::codec::Packet;
use crate::db::{Connection, Dialect, sql};
use crate::db::{Statement, joined};
use crate::transport::digest::hash;

const GIVE: &str = "state = 0, turn = due_at, due_at = leased_until, leased_until = 0";

/// The most calls that one claim answers. Many are for one line, and a line costs more than a call.
const MOST_CALLS: usize = 10_000;

/// A worker that passes on more turns at once is quick enough to take them all, and wakes no other.
const FEW: usize = 32;

/// What answering calls has done.
#[derive(Default)]
pub(super) struct Answered {
    /// The place before the first row that has got a turn, where the database tells it.
    pub(super) from: Option<Mark>,
    pub(super) has_more: bool,
}

fn json_list(lines: &BTreeSet<i64>) -> String {
    format!("[{}]", joined(&lines.iter().copied().collect::<Vec<i64>>()))
}

impl QueueRows {
    /// Two keys with one number would only share their line.
    pub(super) fn line_of(&self, key: &str) -> i64 {
        let [a, b, c, d, e, f, g, h, ..] = hash(&[&self.queue, key]);
        i64::from_be_bytes([a, b, c, d, e, f, g, h])
    }

    /// The line in which a new message has to stand.
    pub(super) fn line_for(&self, packet: &Packet) -> Option<i64> {
        Some(self.line_of(packet.ordering_key().filter(|_| self.has_lines)?))
    }

    /// Sees to it that these lines, which have new rows, will move.
    pub(super) async fn call(
        &self,
        db: &mut dyn Connection,
        lines: &BTreeSet<i64>,
    ) -> sqlx::Result<()> {
        if lines.is_empty() {
            return Ok(());
        }
        // With one writer, nothing can happen unseen.
        if db.dialect().has_one_writer {
            let firsts = format!(
                "id IN (SELECT {} FROM @each AS given WHERE {})",
                self.first(db.dialect()),
                self.is_free()
            );
            let give = self.update(GIVE, &firsts).bind(self.queue.as_str());
            return db.change(give.bind(json_list(lines))).await.map(drop);
        }
        let insert = sql(format!(
            "INSERT INTO {} (queue, state, due_at, headers, body) SELECT ?, 4, given.value, '', '' FROM @each AS given",
            self.table
        ));
        db.change(insert.bind(self.queue.as_str()).bind(json_list(lines))).await.map(drop)
    }

    pub(super) async fn answer_calls(&self, db: &mut dyn Connection) -> sqlx::Result<Answered> {
        let calls = self.select("id, due_at", 4, "ORDER BY due_at, id LIMIT ? @skip");
        let calls = db.rows(calls.bind(MOST_CALLS), "ii").await?;
        if calls.is_empty() {
            return Ok(Answered::default());
        }
        self.delete(db, calls.iter().map(|call| call.int(0)).collect()).await?;
        let called: BTreeSet<i64> = calls.iter().map(|call| call.int(1)).collect();
        let idle = sql(format!(
            "SELECT given.value FROM @each AS given WHERE {} AND {} IS NOT NULL",
            self.is_free(),
            self.first(db.dialect())
        ));
        let idle = db.numbers(idle.bind(json_list(&called)).bind(self.queue.as_str())).await?;
        let from = self.give_turns(db, idle.into_iter().collect(), true).await?;
        Ok(Answered { from, has_more: calls.len() == MOST_CALLS })
    }

    /// Passes on the turns that this transaction has ended. Returns as [`Answered::from`].
    pub(super) async fn pass_on(
        &self,
        db: &mut dyn Connection,
        lines: BTreeSet<i64>,
    ) -> sqlx::Result<Option<Mark>> {
        self.give_turns(db, lines, false).await
    }

    /// The id of the first row in the line `given.value`. It takes the queue.
    fn first(&self, dialect: &Dialect) -> String {
        // For an equality, PostgreSQL may search all rows by their ids. MySQL can look up nothing else.
        let is_in_line = match dialect.is_mysql {
            true => "due_at = given.value ORDER BY id",
            false => "due_at BETWEEN given.value AND given.value ORDER BY due_at, id",
        };
        format!(
            "(SELECT id FROM {} @by_due WHERE queue = ? AND state = 3 AND {is_in_line} LIMIT 1)",
            self.table
        )
    }

    /// Whether no row has the turn of the line `given.value`.
    fn is_free(&self) -> String {
        format!("(SELECT id FROM {} WHERE turn = given.value) IS NULL", self.table)
    }

    /// Gives each free line's turn to its first row, or else leaves a call. A claim `skips_locked` rows,
    /// since another claim has those and may be frozen.
    async fn give_turns(
        &self,
        db: &mut dyn Connection,
        mut lines: BTreeSet<i64>,
        skips_locked: bool,
    ) -> sqlx::Result<Option<Mark>> {
        if lines.is_empty() {
            return Ok(None);
        }
        let (table, dialect) = (&self.table, db.dialect());
        let mut firsts = format!("SELECT {} FROM @each AS given", self.first(dialect));
        let bound =
            |statement: Statement| statement.bind(self.queue.as_str()).bind(json_list(&lines));
        let given = if dialect.is_mysql {
            let ids = db.numbers(bound(sql(firsts))).await?;
            let lock = sql(format!(
                "SELECT due_at, leased_until, id FROM {table} @by_id WHERE id IN ? AND state = 3 @skip"
            ));
            let given = db.rows(lock.bind(ids), "iii").await?;
            let ids: Vec<i64> = given.iter().map(|row| row.int(2)).collect();
            db.change(self.update(GIVE, "id IN ?").bind(ids)).await?;
            given
        } else if dialect.has_one_writer {
            return db
                .change(bound(self.update(GIVE, &format!("id IN ({firsts})"))))
                .await
                .map(|_| None);
        } else {
            if skips_locked {
                firsts = format!("SELECT id FROM {table} WHERE id @among({firsts})) @skip");
            }
            let rows = format!("id @among({firsts})) AND state = 3 RETURNING turn, due_at, id");
            db.rows(bound(self.update(GIVE, &rows)), "iii").await?
        };
        if (1..FEW).contains(&given.len()) {
            self.notify(db).await?;
        }
        given.iter().for_each(|row| _ = lines.remove(&row.int(0)));
        self.call(db, &lines).await?;
        Ok(given.iter().map(|row| (row.int(1), row.int(2) - 1)).min())
    }
}
