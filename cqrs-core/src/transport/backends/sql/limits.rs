//! `concurrency_per_key` and `rate_limit_per_key`, which hold across workers.
//!
//! A worker with these limits leases no ranked row directly. It moves the first ones aside, where the
//! queue's index finds them by their key, and gives each such key a row for its next turn. A key at its
//! rate limit has its turn later, so its backlog costs a claim nothing.
//!
//! | `state` | the row | `due_at` | other columns |
//! |---|---|---|---|
//! | `HELD` | waits for its key's turn | the key's number | `leased_until`: since when it has been due |
//! | `LEASED` | counts against its key's concurrency | the key's number | as usual |
//! | `TURN` | is a key's next turn, not a message | the time of the turn | `turn`: the key's number; `headers`: its [`PermitLog`]; `crashes`: 1 if it also waits for a leased row to end |
//!
//! Only one claim at a time changes these rows, under a lock in `cqrs_shared`.

use std::collections::{BTreeSet, HashMap};

use super::claim::LeasedBatch;
use super::ranks::{FIRST_RANK, LAST_RANK, key_in};
use super::row_state::{HELD, LEASED, PENDING, TURN};
use super::{QueueRows, shared_state};
use crate::db::{Connection, Row, Statement, millis, records, sql};
use crate::transport::digest::digest;
use crate::transport::{Claim, PermitLog};

/// The most rows that one claim moves aside.
const MAX_ROWS_TO_HOLD: usize = 1024;

/// The most keys that have their turn in one claim.
const MAX_TURNS: usize = 128;

/// A key whose turn has come.
struct Turn {
    id: i64,
    key: i64,
    permits: PermitLog,
    /// How many more of its rows may be leased, by its concurrency.
    free_slots: usize,
    /// How many of its rows this claim may take.
    share: usize,
    /// Its first rows, each with its id and its size. There is one more than its share, if it has more.
    rows: Vec<Row>,
    taken: usize,
}

impl QueueRows {
    /// The number of a fairness key, which lies below all ranks. If two keys collide, they only share
    /// their limits.
    fn number_of(&self, key: &str) -> i64 {
        FIRST_RANK
            - 1
            - (self.group_of(&format!("fairness key {key}")).cast_unsigned() >> 3).cast_signed()
    }

    /// Leases rows of the keys whose turn has come. With `holds_ranked`, the first ranked rows join
    /// their keys before that.
    pub(super) async fn lease_within_limits(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        holds_ranked: bool,
    ) -> sqlx::Result<LeasedBatch> {
        if !db.dialect().has_one_writer {
            shared_state::lock(db, &format!("limits:{}", digest(&[&self.table, &self.queue])))
                .await?;
        }
        let has_more_ranked = holds_ranked && self.hold_ranked(db).await?;
        let (mut turns, now) = self.due_turns(db, claim.messages.min(MAX_TURNS)).await?;
        if turns.is_empty() {
            return Ok(LeasedBatch { has_more: has_more_ranked, ..LeasedBatch::default() });
        }
        let even_share = claim.messages.div_ceil(turns.len());
        for turn in &mut turns {
            let free_permits = self.key_limits.free_permits(&mut turn.permits, now);
            turn.share = even_share.min(turn.free_slots).min(free_permits);
        }
        self.find_held(db, &mut turns).await?;

        let chosen = choose(&mut turns, claim);
        // An operator may have taken a row meanwhile.
        let lock = sql(format!(
            "SELECT id FROM {} @by_id WHERE id IN ? AND state = {HELD} @skip",
            self.table
        ));
        let ids = db.numbers(lock.bind(chosen.clone())).await?;
        let mut leased = self.lease(db, ids, LEASED, claim.lease).await?;
        leased.arrange(&chosen);
        leased.has_more = self.end_turns(db, turns, now).await? || has_more_ranked;
        Ok(leased)
    }

    /// Moves the first ranked rows aside, and gives their keys a turn. Returns whether more may be left.
    async fn hold_ranked(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        let first =
            format!("AND due_at < {LAST_RANK} ORDER BY due_at, id LIMIT {MAX_ROWS_TO_HOLD} @skip");
        let ranked = db.rows(self.select("id, due_at, headers", PENDING, &first), "iib").await?;
        let Some(last) = ranked.last() else { return Ok(false) };
        let rows: Vec<(i64, i64)> =
            ranked.iter().map(|row| (row.int(0), self.number_of(&key_in(&row.bytes(2))))).collect();
        self.update_each(db, "ii", &format!("state = {HELD}, due_at = c1"), &rows, |row| row.0)
            .await?;
        self.record_progress(db, last.int(1)).await?;

        let mut seen = BTreeSet::new();
        let keys = rows.iter().map(|(_, key)| *key).filter(|key| seen.insert(*key));
        self.give_turns(db, keys.collect()).await?;
        Ok(ranked.len() == MAX_ROWS_TO_HOLD)
    }

    /// Makes sure that each of these keys has a turn that is due.
    async fn give_turns(&self, db: &mut dyn Connection, mut keys: Vec<i64>) -> sqlx::Result<()> {
        let table = &self.table;
        let existing = sql(format!("SELECT id, turn, due_at - @now FROM {table} WHERE turn IN ?"));
        let existing = db.rows(existing.bind(keys.clone()), "iii").await?;
        // A key without rows keeps a later turn for as long as its permits are in use.
        let later = existing.iter().filter(|row| row.int(2) > 0).map(|row| row.int(0));
        let later: Vec<i64> = later.collect();
        if !later.is_empty() {
            db.change(self.update("due_at = @now", "id IN ?").bind(later)).await?;
        }

        let existing: BTreeSet<i64> = existing.iter().map(|row| row.int(1)).collect();
        keys.retain(|key| !existing.contains(key));
        if keys.is_empty() {
            return Ok(());
        }
        self.insert_markers(db, ("state, due_at, turn", &format!("{TURN}, @now")), &keys).await
    }

    /// The first turns that are due, apart from the keys at their concurrency limit, and the time.
    async fn due_turns(
        &self,
        db: &mut dyn Connection,
        most: usize,
    ) -> sqlx::Result<(Vec<Turn>, u64)> {
        let mut leased = HashMap::new();
        if self.key_limits.concurrency.is_some() {
            let by_key = format!("AND due_at < {FIRST_RANK} GROUP BY due_at");
            let counts = db.rows(self.select("due_at, count(*)", LEASED, &by_key), "ii").await?;
            leased.extend(counts.iter().map(|row| (row.int(0), row.int(1) as usize)));
        }
        let free_slots =
            |key: i64| self.key_limits.free_slots(leased.get(&key).copied().unwrap_or(0));
        let full_keys = leased.keys().filter(|key| free_slots(**key) == 0).count();

        let due = "AND due_at <= (SELECT @now) ORDER BY due_at, id LIMIT ?";
        let due = self.select("id, turn, headers, crashes, @now", TURN, due).bind(most + full_keys);
        let rows = db.rows(due, "iibii").await?;
        let (full, free): (Vec<&Row>, Vec<&Row>) =
            rows.iter().partition(|row| free_slots(row.int(1)) == 0);
        let unmarked: Vec<i64> =
            full.iter().filter(|row| row.int(3) == 0).map(|row| row.int(0)).collect();
        if !unmarked.is_empty() {
            db.change(self.update("crashes = 1", "id IN ?").bind(unmarked)).await?;
        }

        let turn = |row: &Row| Turn {
            id: row.int(0),
            key: row.int(1),
            permits: serde_json::from_slice(&row.bytes(2)).unwrap_or_default(),
            free_slots: free_slots(row.int(1)),
            share: 0,
            rows: Vec::new(),
            taken: 0,
        };
        let now = rows.first().map_or(0, |row| row.int(4).unsigned_abs());
        Ok((free.into_iter().take(most).map(turn).collect(), now))
    }

    /// Fills in each turn's rows.
    async fn find_held(&self, db: &mut dyn Connection, turns: &mut [Turn]) -> sqlx::Result<()> {
        let first_rows = |key: &str, limit: &str| {
            format!(
                "SELECT id, CAST(octet_length(body) AS @int) AS size, due_at FROM {} @by_due \
                 WHERE queue = ? AND state = {HELD} AND due_at BETWEEN {key} AND {key} ORDER BY due_at, id LIMIT {limit}",
                self.table
            )
        };
        let select = if db.dialect().has_arrays {
            let (given, rows) = (db.dialect().records("ii"), first_rows("c0", "c1"));
            let wanted = records(turns.iter().map(|turn| (turn.key, turn.share + 1)))?;
            let select = format!("SELECT id, size, due_at FROM {given}, LATERAL ({rows}) AS held");
            sql(select).bind(wanted).bind(self.queue.as_str())
        } else {
            // Neither SQLite nor MariaDB has `LATERAL`.
            let of_key = |turn: &Turn| {
                let rows = first_rows(&turn.key.to_string(), &(turn.share + 1).to_string());
                format!("SELECT * FROM ({rows}) AS held")
            };
            let select = sql(turns.iter().map(of_key).collect::<Vec<_>>().join(" UNION ALL "));
            turns.iter().map(|_| self.queue.as_str()).fold(select.replanned(), Statement::bind)
        };

        let mut by_key = HashMap::<i64, Vec<Row>>::new();
        for row in db.rows(select, "iii").await? {
            by_key.entry(row.int(2)).or_default().push(row);
        }
        for turn in turns {
            turn.rows = by_key.remove(&turn.key).unwrap_or_default();
            turn.rows.sort_unstable_by_key(|row| row.int(0));
        }
        Ok(())
    }

    /// Sets each key's next turn, or deletes it if the key has neither rows nor permits. Returns
    /// whether any key had no rows to give, so that later turns may be due.
    async fn end_turns(
        &self,
        db: &mut dyn Connection,
        turns: Vec<Turn>,
        now: u64,
    ) -> sqlx::Result<bool> {
        let has_passed = turns.iter().any(|turn| turn.taken == 0);
        let (mut next_turns, mut ended) = (Vec::new(), Vec::new());
        for Turn { id, mut permits, free_slots, rows, taken, .. } in turns {
            let wait = self.key_limits.spend(&mut permits, taken, now);
            let due_at = match rows.len() > taken {
                true => Some(now + wait.map_or(0, millis).unsigned_abs()),
                false => permits.in_use_until(now),
            };
            let permits = serde_json::to_string(&permits)
                .map_err(|error| sqlx::Error::Encode(error.into()))?;
            match due_at {
                Some(due_at) => next_turns.push((
                    id,
                    due_at,
                    permits,
                    i64::from(taken == free_slots && due_at == now),
                )),
                None => ended.push(id),
            }
        }
        self.update_each(
            db,
            "iiti",
            "due_at = c1, headers = c2, crashes = c3",
            &next_turns,
            |row| row.0,
        )
        .await?;
        if !ended.is_empty() {
            self.delete(db, ended).await?;
        }
        Ok(has_passed)
    }
}

/// Takes one row of each key in turn, until the claim is full. Returns their ids.
fn choose(turns: &mut [Turn], claim: Claim) -> Vec<i64> {
    let (mut ids, mut bytes) = (Vec::new(), 0_usize);
    let rounds = turns.iter().map(|turn| turn.rows.len()).max().unwrap_or(0);
    for round in 0..rounds {
        for turn in turns.iter_mut().filter(|turn| round < turn.share) {
            let Some(row) = turn.rows.get(round) else { continue };
            if ids.len() == claim.messages || bytes >= claim.bytes {
                return ids;
            }
            ids.push(row.int(0));
            bytes = bytes.saturating_add(row.int(1) as usize);
            turn.taken += 1;
        }
    }
    ids
}
