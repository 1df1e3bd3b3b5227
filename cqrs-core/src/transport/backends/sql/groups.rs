//! Message groups, which keep the messages with one ordering key in order.
//!
//! A group's number is a hash of its key. Only the group's head can be claimed, and its other rows
//! are blocked. The column `turn` marks the head.
//!
//! | `state` | the row | `turn` | `due_at` | `leased_until` |
//! |---|---|---|---|---|
//! | `PENDING`, `LEASED` | is the head, and is like any other row | the group | as usual | as usual |
//! | `BLOCKED` | waits where no claim meets it | null | the group | when it is due |
//! | `WAKE_UP` | is a wake-up marker, not a message | null | the group | 0 |
//!
//! So the queue's index also leads to the first blocked row of each group, and a unique index on
//! `turn` allows no group two heads.
//!
//! A sender takes no lock, and so cannot know whether the group has a head. It inserts a wake-up
//! marker, and the next claim promotes a row if there is no head. A worker that finishes a head
//! promotes the next row. If the worker finds none, it inserts a marker too, since a claim may have
//! just consumed the marker of a row that the worker cannot see.

use std::collections::BTreeSet;

use super::QueueRows;
use super::cursor::IndexKey;
use super::row_state::{BLOCKED, PENDING, UNRANKED, WAKE_UP};
use crate::codec::{Packet, header};
use crate::db::{Connection, Dialect, Statement, joined, sql};
use crate::transport::digest::hash;

/// The most markers that one claim processes. Many are for the same group, and a group costs more
/// than a marker.
const MAX_WAKE_UPS_PER_CLAIM: usize = 10_000;

/// A worker that promotes this many rows at once is quick enough to take them all, and notifies no
/// other worker.
const MAX_PROMOTIONS_TO_NOTIFY: usize = 32;

/// The result of processing wake-up markers.
#[derive(Default)]
pub(super) struct WakeUpOutcome {
    /// The index key before the first promoted row, if the database reports it.
    pub(super) from: Option<IndexKey>,
    pub(super) has_more: bool,
}

/// The assignments that make a blocked row the head of its group. With a fairness key, it then
/// waits for its rank.
fn promotion() -> String {
    format!(
        "state = CASE WHEN headers LIKE '%\"{}\":%' THEN {UNRANKED} ELSE {PENDING} END, \
         turn = due_at, due_at = leased_until, leased_until = 0",
        header::FAIRNESS_KEY
    )
}

fn json_list(groups: &BTreeSet<i64>) -> String {
    format!("[{}]", joined(&groups.iter().copied().collect::<Vec<_>>()))
}

impl QueueRows {
    /// The number of the group for `key`. If two keys collide, they only share a group.
    pub(super) fn group_of(&self, key: &str) -> i64 {
        let [a, b, c, d, e, f, g, h, ..] = hash(&[&self.queue, key]);
        i64::from_be_bytes([a, b, c, d, e, f, g, h])
    }

    /// The group that a new message joins, if any.
    pub(super) fn group_for(&self, packet: &Packet) -> Option<i64> {
        Some(self.group_of(packet.ordering_key().filter(|_| self.heeds_keys)?))
    }

    /// Makes sure that these groups, which have new rows, will get a head.
    pub(super) async fn wake_groups(
        &self,
        db: &mut dyn Connection,
        groups: &BTreeSet<i64>,
    ) -> sqlx::Result<()> {
        if groups.is_empty() {
            return Ok(());
        }
        // With one writer, no concurrent change can be missed, so the rows are promoted at once.
        if db.dialect().has_one_writer {
            let firsts = format!(
                "id IN (SELECT {} FROM @each AS given WHERE {})",
                self.first_blocked(db.dialect()),
                self.has_no_head()
            );
            let promote = self.update(&promotion(), &firsts).bind(self.queue.as_str());
            return db.change(promote.bind(json_list(groups))).await.map(drop);
        }
        let groups: Vec<i64> = groups.iter().copied().collect();
        self.insert_markers(db, ("state, due_at", &WAKE_UP.to_string()), &groups).await
    }

    /// Deletes wake-up markers, and promotes a row in each of their groups that has no head.
    pub(super) async fn process_wake_ups(
        &self,
        db: &mut dyn Connection,
    ) -> sqlx::Result<WakeUpOutcome> {
        let markers = self.select("id, due_at", WAKE_UP, "ORDER BY due_at, id LIMIT ? @skip");
        let markers = db.rows(markers.bind(MAX_WAKE_UPS_PER_CLAIM), "ii").await?;
        if markers.is_empty() {
            return Ok(WakeUpOutcome::default());
        }
        self.delete(db, markers.iter().map(|marker| marker.int(0)).collect()).await?;
        let groups_to_wake: BTreeSet<i64> = markers.iter().map(|marker| marker.int(1)).collect();
        let idle = sql(format!(
            "SELECT given.value FROM @each AS given WHERE {} AND {} IS NOT NULL",
            self.has_no_head(),
            self.first_blocked(db.dialect())
        ));
        let idle =
            db.numbers(idle.bind(json_list(&groups_to_wake)).bind(self.queue.as_str())).await?;
        let from = self.promote_heads(db, idle.into_iter().collect(), true).await?;
        Ok(WakeUpOutcome { from, has_more: markers.len() == MAX_WAKE_UPS_PER_CLAIM })
    }

    /// Promotes the next row of each group whose head this transaction has finished. Returns the
    /// same as [`WakeUpOutcome::from`].
    pub(super) async fn advance_groups(
        &self,
        db: &mut dyn Connection,
        groups: BTreeSet<i64>,
    ) -> sqlx::Result<Option<IndexKey>> {
        self.promote_heads(db, groups, false).await
    }

    /// A subquery for the id of the first blocked row in the group `given.value`. Its parameter is
    /// the queue.
    fn first_blocked(&self, dialect: &Dialect) -> String {
        // For an equality, PostgreSQL may search all rows by their ids. MySQL can look up nothing
        // else.
        let is_in_group = match dialect.is_mysql {
            true => "due_at = given.value ORDER BY id",
            false => "due_at BETWEEN given.value AND given.value ORDER BY due_at, id",
        };
        format!(
            "(SELECT id FROM {} @by_due WHERE queue = ? AND state = {BLOCKED} AND {is_in_group} LIMIT 1)",
            self.table
        )
    }

    /// The condition that the group `given.value` has no head.
    fn has_no_head(&self) -> String {
        format!("(SELECT id FROM {} WHERE turn = given.value) IS NULL", self.table)
    }

    /// Promotes the first blocked row of each group, none of which may have a head. A group in
    /// which no row is promoted gets a wake-up marker.
    ///
    /// A claim sets `skips_locked`, since a locked row belongs to another claim, whose process may
    /// be frozen.
    async fn promote_heads(
        &self,
        db: &mut dyn Connection,
        mut groups: BTreeSet<i64>,
        skips_locked: bool,
    ) -> sqlx::Result<Option<IndexKey>> {
        if groups.is_empty() {
            return Ok(None);
        }
        let table = &self.table;
        let dialect = db.dialect();
        let mut firsts = format!("SELECT {} FROM @each AS given", self.first_blocked(dialect));
        let bound =
            |statement: Statement| statement.bind(self.queue.as_str()).bind(json_list(&groups));
        let promoted = if dialect.is_mysql {
            let ids = db.numbers(bound(sql(firsts))).await?;
            let lock = sql(format!(
                "SELECT due_at, leased_until, id FROM {table} @by_id WHERE id IN ? AND state = {BLOCKED} @skip"
            ));
            let promoted = db.rows(lock.bind(ids), "iii").await?;
            let ids: Vec<i64> = promoted.iter().map(|row| row.int(2)).collect();
            db.change(self.update(&promotion(), "id IN ?").bind(ids)).await?;
            promoted
        } else if dialect.has_one_writer {
            return db
                .change(bound(self.update(&promotion(), &format!("id IN ({firsts})"))))
                .await
                .map(|_| None);
        } else {
            if skips_locked {
                firsts = format!("SELECT id FROM {table} WHERE id @among({firsts})) @skip");
            }
            let rows =
                format!("id @among({firsts})) AND state = {BLOCKED} RETURNING turn, due_at, id");
            db.rows(bound(self.update(&promotion(), &rows)), "iii").await?
        };
        if (1..MAX_PROMOTIONS_TO_NOTIFY).contains(&promoted.len()) {
            self.notify(db).await?;
        }
        for row in &promoted {
            groups.remove(&row.int(0));
        }
        self.wake_groups(db, &groups).await?;
        Ok(promoted.iter().map(|row| (row.int(1), row.int(2) - 1)).min())
    }
}
