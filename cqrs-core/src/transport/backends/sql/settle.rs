//! The statements that extend and end the leases on a table's messages.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use super::QueueRows;
use super::cursor::IndexKey;
use super::row_state::{BLOCKED, FAILED, PENDING, UNRANKED};
use super::rows::{Receipt, encode_headers};
use crate::codec::header;
use crate::db::{Connection, count_fitting, millis, sql};
use crate::transport::{Lease, Verdict};

/// The fast path takes one `DELETE` for each claim. With more claims than this, selecting the rows
/// first is cheaper.
const MAX_CLAIMS_PER_FAST_DELETE: usize = 8;

/// What a transaction has found of a lease.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hold {
    /// It is still held, and this transaction has locked the row of this id.
    Held(i64),
    /// It is still held, and another transaction has locked its row.
    Locked,
    Lost,
}

/// A [`Hold`] for each lease, and the index key before the first row that was promoted to head of
/// its group.
type Settled = (Vec<Hold>, Option<IndexKey>);

/// A row's id, its new headers and state, its delay, and its message group or its handle, or 0.
type Rewrite = (i64, String, u8, i64, i64);

fn group_headed_by(lease: &Lease) -> Option<i64> {
    lease.receipt::<Receipt>()?.head_of
}

impl QueueRows {
    pub(super) async fn renew(
        &self,
        db: &mut dyn Connection,
        leases: &[Lease],
        length: Duration,
    ) -> sqlx::Result<Vec<bool>> {
        // A locked row is being settled, perhaps by a process that is frozen, and the other leases
        // cannot wait for it.
        let holds = self.lock_unless_locked(db, leases.iter().collect()).await?;
        let ids = holds.iter().filter_map(|hold| match hold {
            Hold::Held(id) => Some(*id),
            _ => None,
        });
        let extend = self.update("leased_until = @now + ?", "id IN ?").bind(length);
        db.change(extend.bind(ids.collect::<Vec<_>>())).await?;
        Ok(holds.iter().map(|hold| *hold != Hold::Lost).collect())
    }

    /// The fast path, for a batch whose verdicts are all `Done` and whose leases are all still
    /// held. Returns false, with nothing changed, for any other batch.
    async fn try_delete_all(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<bool> {
        let mut claims: BTreeMap<i64, Vec<i64>> = BTreeMap::new();
        for (lease, verdict) in batch {
            let (Some(&Receipt { id, token, .. }), Verdict::Done) = (lease.receipt(), verdict)
            else {
                return Ok(false);
            };
            claims.entry(token).or_default().push(id);
        }
        if claims.len() > MAX_CLAIMS_PER_FAST_DELETE {
            return Ok(false);
        }
        let from = db.dialect().delete_from(&self.table);
        let mut deleted = 0;
        for (token, ids) in claims {
            let delete = sql(format!("{from} WHERE id IN ? AND lease = ?"));
            deleted += db.change(delete.bind(ids).bind(token)).await?;
        }
        if deleted < batch.len() as u64 {
            db.script(&format!("ROLLBACK; {}", db.dialect().begin_own())).await?;
        }
        Ok(deleted == batch.len() as u64)
    }

    /// Applies the verdicts.
    ///
    /// This must be the first call in a transaction of the toolkit's own, since the fast path may
    /// roll the transaction back.
    pub(super) async fn settle(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<Settled> {
        let leases = batch.iter().map(|(lease, _)| lease);
        let holds = match self.try_delete_all(db, batch).await? {
            true => leases.flat_map(Lease::receipt).map(|it: &Receipt| Hold::Held(it.id)).collect(),
            false => {
                let holds = self.find(db, &leases.collect::<Vec<_>>(), "@lock").await?;
                self.apply(db, batch, &holds).await?;
                holds
            }
        };
        self.advance_finished_groups(db, batch, holds).await
    }

    /// Applies the verdicts on the rows that no other transaction has locked.
    pub(super) async fn settle_unlocked(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<Settled> {
        let holds = self.lock_unless_locked(db, batch.iter().map(|(it, _)| it).collect()).await?;
        self.apply(db, batch, &holds).await?;
        self.advance_finished_groups(db, batch, holds).await
    }

    async fn advance_finished_groups(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
        holds: Vec<Hold>,
    ) -> sqlx::Result<Settled> {
        let ended = batch.iter().zip(&holds).filter(|((_, verdict), hold)| {
            matches!((hold, verdict), (Hold::Held(_), Verdict::Done | Verdict::Fail { .. }))
        });
        let groups: BTreeSet<i64> =
            ended.filter_map(|((lease, _), _)| group_headed_by(lease)).collect();
        Ok((holds, self.advance_groups(db, groups).await?))
    }

    /// Applies the verdicts on the rows that are held, with one statement for each kind.
    async fn apply(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
        holds: &[Hold],
    ) -> sqlx::Result<()> {
        let mut joined = BTreeSet::new();
        let mut done = Vec::new();
        let mut released = Vec::new();
        let mut rewrites: Vec<Rewrite> = Vec::new();
        for (hold, (lease, verdict)) in holds.iter().zip(batch) {
            let Hold::Held(id) = *hold else { continue };
            match verdict {
                Verdict::Done => done.push(id),
                Verdict::Release => released.push(id),
                Verdict::Retry { headers, delay } => {
                    // The head of a group stays its head. Any other keyed message joins its group.
                    let key = headers.get(header::ORDERING_KEY);
                    let group = key
                        .filter(|_| group_headed_by(lease).is_none())
                        .map(|it| self.group_of(it));
                    joined.extend(group);
                    let state = match group {
                        Some(_) => BLOCKED,
                        None if headers.contains_key(header::FAIRNESS_KEY) => UNRANKED,
                        None => PENDING,
                    };
                    let turn =
                        group.or(group_headed_by(lease)).or_else(|| self.handle_for(headers));
                    rewrites.push((
                        id,
                        encode_headers(headers)?,
                        state,
                        millis(*delay),
                        turn.unwrap_or(0),
                    ));
                }
                Verdict::Fail { headers } => {
                    rewrites.push((id, encode_headers(headers)?, FAILED, 0, 0));
                }
            }
        }
        let should_notify =
            !released.is_empty() || rewrites.iter().any(|(_, _, state, ..)| *state != FAILED);
        let mut rest = &rewrites[..];
        while !rest.is_empty() {
            // Nested in JSON, each of the headers' quotes and backslashes takes two bytes.
            let rows: &[Rewrite];
            (rows, rest) = rest.split_at(count_fitting(rest, |row| 2 * row.1.len()));
            self.rewrite(db, rows).await?;
        }
        self.wake_groups(db, &joined).await?;
        if !done.is_empty() {
            self.delete(db, done).await?;
        }
        if !released.is_empty() {
            let changes = format!(
                "state = CASE state WHEN {FAILED} THEN {FAILED} ELSE {PENDING} END, lease = 0, leased_until = 0"
            );
            db.change(self.update(&changes, "id IN ?").bind(released)).await?;
        }
        if should_notify {
            self.notify(db).await?;
        }
        Ok(())
    }

    async fn rewrite(&self, db: &mut dyn Connection, rows: &[Rewrite]) -> sqlx::Result<()> {
        let changes = format!(
            "headers = c1, state = c2, crashes = 0, lease = 0,
             due_at = CASE c2 WHEN {BLOCKED} THEN c4 ELSE @now + c3 END,
             leased_until = CASE c2 WHEN {BLOCKED} THEN @now + c3 ELSE 0 END,
             turn = CASE c2 WHEN {BLOCKED} THEN NULL ELSE NULLIF(c4, 0) END"
        );
        self.update_each(db, "itiii", &changes, rows, |row| row.0).await
    }

    pub(crate) async fn delete(&self, db: &mut dyn Connection, ids: Vec<i64>) -> sqlx::Result<()> {
        let from = db.dialect().delete_from(&self.table);
        db.change(sql(format!("{from} WHERE id IN ? AND crashes >= 0")).bind(ids)).await.map(drop)
    }

    /// Deletes one leased row, in the caller's transaction. Returns false if the lease has been
    /// lost.
    ///
    /// The row must not be the head of a message group, since only a transaction of the toolkit's
    /// own can promote the next row.
    pub(crate) async fn acknowledge(
        &self,
        db: &mut dyn Connection,
        lease: &Lease,
    ) -> sqlx::Result<bool> {
        let Some(&Receipt { id, token, .. }) = lease.receipt() else { return Ok(false) };
        let delete = format!("DELETE FROM {} WHERE", self.table);
        let delete = match db.dialect().keeps_plans {
            true => sql(format!("{delete} id = {id} AND lease = {token}")).replanned(),
            false => sql(format!("{delete} id = ? AND lease = ?")).bind(id).bind(token),
        };
        Ok(db.change(delete).await? == 1)
    }

    /// Locks the leased rows that no other transaction has locked.
    async fn lock_unless_locked(
        &self,
        db: &mut dyn Connection,
        leases: Vec<&Lease>,
    ) -> sqlx::Result<Vec<Hold>> {
        let mut holds = self.find(db, &leases, "@skip").await?;
        if holds.contains(&Hold::Lost) {
            for (hold, unlocked) in holds.iter_mut().zip(self.find(db, &leases, "").await?) {
                if *hold == Hold::Lost && unlocked != Hold::Lost {
                    *hold = Hold::Locked;
                }
            }
        }
        Ok(holds)
    }

    /// Finds the rows that no other claim has taken since. `lock` ends the statement.
    async fn find(
        &self,
        db: &mut dyn Connection,
        leases: &[&Lease],
        lock: &str,
    ) -> sqlx::Result<Vec<Hold>> {
        let receipts = || leases.iter().map(|lease| lease.receipt::<Receipt>());
        let ids: Vec<i64> = receipts().flatten().map(|receipt| receipt.id).collect();
        let select = sql(format!(
            "SELECT id, lease FROM {} @by_id WHERE id IN ? ORDER BY id {lock}",
            self.table
        ));
        let rows = db.rows(select.bind(ids), "ii").await?;
        let current: HashSet<(i64, i64)> =
            rows.iter().map(|row| (row.int(0), row.int(1))).collect();
        let hold = |receipt: Option<&Receipt>| match receipt {
            Some(&Receipt { id, token, .. }) if current.contains(&(id, token)) => Hold::Held(id),
            _ => Hold::Lost,
        };
        Ok(receipts().map(hold).collect())
    }
}
