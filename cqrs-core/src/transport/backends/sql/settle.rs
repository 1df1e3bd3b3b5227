//! The statements that extend and end the leases on a table's messages.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use super::QueueRows;
use super::cursor::IndexKey;
use super::row_state::{BLOCKED, FAILED, PENDING};
use super::rows::{Receipt, encode_headers};
use crate::codec::{Headers, header};
use crate::db::{Connection, Statement, sql};
use crate::transport::{Lease, Verdict};

/// The fast path takes one `DELETE` for each claim. With more claims than this, selecting the rows
/// first is cheaper.
const MAX_CLAIMS_PER_FAST_DELETE: usize = 8;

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
        // Skips locked rows. A locked row is being acknowledged by a unit of work that may be
        // frozen, and the other leases cannot wait for it.
        let held = self.still_held(db, leases.iter().collect(), "@skip").await?;
        let ids: Vec<i64> = held.iter().flatten().copied().collect();
        db.change(self.update("leased_until = @now + ?", "id IN ?").bind(length).bind(ids)).await?;
        Ok(held.iter().map(Option::is_some).collect())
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
            db.script(&format!("ROLLBACK; {}", db.dialect().begin_own)).await?;
        }
        Ok(deleted == batch.len() as u64)
    }

    /// Applies the verdicts. Returns whether each lease was still held, and the index key before
    /// the first row that was promoted to head of its group.
    ///
    /// This must be the first call in a transaction of the toolkit's own, since the fast path may
    /// roll the transaction back.
    pub(super) async fn settle(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<(Vec<bool>, Option<IndexKey>)> {
        let kept = match self.try_delete_all(db, batch).await? {
            true => vec![true; batch.len()],
            false => self.settle_each(db, batch).await?,
        };
        let ended = batch.iter().zip(&kept).filter(|((_, verdict), kept)| {
            **kept && matches!(verdict, Verdict::Done | Verdict::Fail { .. })
        });
        let groups: BTreeSet<i64> =
            ended.filter_map(|((lease, _), _)| group_headed_by(lease)).collect();
        Ok((kept, self.advance_groups(db, groups).await?))
    }

    async fn settle_each(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<Vec<bool>> {
        let mut joined = BTreeSet::new();
        let held =
            self.still_held(db, batch.iter().map(|(lease, _)| lease).collect(), "@lock").await?;
        let mut done = Vec::new();
        let mut released = Vec::new();
        let mut should_notify = false;
        for (id, (lease, verdict)) in held.iter().zip(batch) {
            let Some(id) = *id else { continue };
            let rewrite = |headers: &Headers, changes: String| -> sqlx::Result<Statement> {
                let changes = format!("headers = ?, crashes = 0, lease = 0, {changes}");
                Ok(self.update(&changes, "id = ?").bind(encode_headers(headers)?))
            };
            let update = match verdict {
                Verdict::Done => {
                    done.push(id);
                    continue;
                }
                Verdict::Release => {
                    released.push(id);
                    continue;
                }
                Verdict::Retry { headers, delay } => {
                    should_notify = true;
                    let key = headers.get(header::ORDERING_KEY);
                    // The head of a group stays its head. Any other keyed message joins its group.
                    if let Some(key) = key.filter(|_| group_headed_by(lease).is_none()) {
                        let group = self.group_of(key);
                        joined.insert(group);
                        let changes =
                            format!("state = {BLOCKED}, due_at = ?, leased_until = @now + ?");
                        rewrite(headers, changes)?.bind(group).bind(*delay)
                    } else {
                        let changes =
                            format!("state = {PENDING}, due_at = @now + ?, leased_until = 0");
                        rewrite(headers, changes)?.bind(*delay)
                    }
                }
                Verdict::Fail { headers } => {
                    let changes = format!(
                        "state = {FAILED}, turn = NULL, due_at = @now + ?, leased_until = 0"
                    );
                    rewrite(headers, changes)?.bind(Duration::ZERO)
                }
            };
            db.change(update.bind(id)).await?;
        }
        self.wake_groups(db, &joined).await?;
        if !done.is_empty() {
            self.delete(db, done).await?;
        }
        if !released.is_empty() {
            should_notify = true;
            let changes = format!(
                "state = CASE state WHEN {FAILED} THEN {FAILED} ELSE {PENDING} END, lease = 0, leased_until = 0"
            );
            db.change(self.update(&changes, "id IN ?").bind(released)).await?;
        }
        if should_notify {
            self.notify(db).await?;
        }
        Ok(held.iter().map(Option::is_some).collect())
    }

    pub(crate) async fn delete(&self, db: &mut dyn Connection, ids: Vec<i64>) -> sqlx::Result<()> {
        db.change(sql(format!("{} WHERE id IN ?", db.dialect().delete_from(&self.table))).bind(ids))
            .await
            .map(drop)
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
        Ok(db
            .change(
                sql(format!("DELETE FROM {} WHERE id = ? AND lease = ?", self.table))
                    .bind(id)
                    .bind(token),
            )
            .await?
            == 1)
    }

    /// Locks the leased rows. Returns each lease's row id, or `None` if another claim has taken the
    /// row since.
    async fn still_held(
        &self,
        db: &mut dyn Connection,
        leases: Vec<&Lease>,
        lock: &str,
    ) -> sqlx::Result<Vec<Option<i64>>> {
        let receipts: Vec<Option<(i64, i64)>> = leases
            .iter()
            .map(|lease| lease.receipt().map(|&Receipt { id, token, .. }| (id, token)))
            .collect();
        let ids: Vec<i64> = receipts.iter().flatten().map(|(id, _)| *id).collect();
        let select = sql(format!(
            "SELECT id, lease FROM {} @by_id WHERE id IN ? ORDER BY id {lock}",
            self.table
        ));
        let current: HashSet<(i64, i64)> = db
            .rows(select.bind(ids), "ii")
            .await?
            .iter()
            .map(|row| (row.int(0), row.int(1)))
            .collect();
        Ok(receipts.iter().map(|receipt| Some(current.get(receipt.as_ref()?)?.0)).collect())
    }
}
