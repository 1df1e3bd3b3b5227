//! Implements [`Transport`] for a stream and one of its consumer groups.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use redis::{Script, ScriptInvocation, Value};
use tokio::sync::watch;
use tokio::time::Instant;

use super::client::{Client, millis};
use super::entry::{self, Entries, Entry, Fields};
use super::server::Server;
use crate::codec::{Headers, History, Packet};
use crate::telemetry::metrics::{self, SkipReason};
use crate::transport::{
    Claim, Counts, Delivery, LOG, Lease, Outgoing, Position, Shelf, Transport, TransportError,
    TransportErrorKind, TransportResult, Verdict,
};

/// Keeps scripts short, since the server does nothing else while one runs.
const MAX_ENTRIES_PER_SCRIPT: usize = 1000;

/// Keeps pages small, since entries are read with their bodies.
const MAX_ENTRIES_PER_PAGE: usize = 100;

/// How long an idle worker's `XREAD` blocks.
const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(5);

const LONG_POLL_RETRY_DELAY: Duration = Duration::from_secs(1);

macro_rules! scripts {
    ($($name:ident = $file:literal,)*) => {$(
        static $name: LazyLock<Script> =
            LazyLock::new(|| Script::new(concat!(include_str!("lua/common.lua"), include_str!($file))));
    )*};
}

scripts! {
    COUNTS = "lua/counts.lua",
    IS_EMPTY = "lua/is_empty.lua",
    LIST = "lua/list.lua",
    PAGE = "lua/page.lua",
    RECEIVE = "lua/receive.lua",
    RENEW = "lua/renew.lua",
    SEND = "lua/send.lua",
    SEND_TICK = "lua/send_tick.lua",
    SETTLE = "lua/settle.lua",
    SET_UP = "lua/set_up.lua",
    TAKE = "lua/take.lua",
}

pub(super) struct Stream {
    /// The transport's name.
    pub(super) name: String,
    pub(super) server: Arc<Server>,
    pub(super) client: Arc<Client>,
    /// The keys of the queue, the delayed messages and the failure store.
    pub(super) keys: [String; 3],
    /// The key of the hash with the last tick that the stream has taken of each schedule.
    pub(super) ticks: String,
    pub(super) group: String,
    /// The prefix of this process's consumer names. Each name ends in the length of its leases.
    pub(super) consumer_prefix: String,
    /// The length of a lease, for consumers whose names do not state it.
    pub(super) lease: Duration,
    pub(super) claim_interval: Duration,
    /// When a claim last reclaimed all expired leases.
    pub(super) swept_at: Mutex<Option<Instant>>,
    /// The group's last delivered id, set by each claim that drains the stream. The long poll waits
    /// for entries after it.
    pub(super) drained_at: watch::Sender<String>,
    pub(super) retention: Retention,
    pub(super) replicas: u32,
    pub(super) auto_setup: bool,
}

/// When acknowledged entries are deleted from the stream.
pub(super) struct Retention {
    pub(super) deletes_done: bool,
    pub(super) deletes_moved: bool,
    pub(super) max_entries: u32,
}

/// A script's result for a lease that is still held, as `common.lua` numbers it.
const HELD: u32 = 1;
/// A script's result for a lease whose entry somebody has deleted from the stream.
const DELETED: u32 = 2;

/// The receipt inside a [`Lease`]. A later holder of the entry has another consumer name, or a
/// higher count of deliveries.
struct Receipt {
    shelf: Shelf,
    id: String,
    deliveries: u32,
    body: Bytes,
}

impl Stream {
    fn call(&self, script: &'static Script, shelf: Shelf) -> ScriptInvocation<'static> {
        let mut call = script.key(&self.keys[..]);
        call.arg(if shelf == Shelf::Failed { "failed" } else { "queue" }).arg(&self.group);
        call
    }

    fn consumer(&self, lease: Duration) -> String {
        format!("{}{}ms", self.consumer_prefix, millis(lease))
    }

    /// Turns an entry into a delivery. Also returns whether the entry is meant for this group.
    fn deliver(&self, shelf: Shelf, taken: Entry) -> (Delivery, bool) {
        let Entry { id, deliveries, packet, group, .. } = taken;
        let receipt = Receipt { shelf, id, deliveries, body: packet.body.clone() };
        let delivery =
            Delivery::new(packet, Lease::new(Arc::new(receipt)), deliveries.saturating_sub(1));
        (delivery, group.is_none_or(|only| only == self.group))
    }

    /// Runs `script` on the leases in `items`, in chunks that are on one shelf each. `add` appends
    /// an item's further arguments. Returns whether each lease was still held.
    async fn run_on_leases<T: Sync>(
        &self,
        items: &[T],
        lease: impl Fn(&T) -> &Lease + Sync,
        script: impl Fn(Shelf) -> ScriptInvocation<'static> + Sync,
        add: impl Fn(&mut ScriptInvocation<'static>, &Receipt, &T) + Sync,
    ) -> TransportResult<Vec<bool>> {
        let shelf = |item: &T| lease(item).receipt().map(|receipt: &Receipt| receipt.shelf);
        let mut kept = Vec::new();
        for run in items.chunk_by(|a, b| shelf(a) == shelf(b)) {
            let Some(shelf) = shelf(&run[0]) else {
                kept.extend(run.iter().map(|_| false));
                continue;
            };
            for chunk in run.chunks(MAX_ENTRIES_PER_SCRIPT) {
                let mut call = script(shelf);
                for (receipt, item) in
                    chunk.iter().filter_map(|item| Some((lease(item).receipt::<Receipt>()?, item)))
                {
                    add(call.arg(&receipt.id).arg(receipt.deliveries), receipt, item);
                }
                let states: Vec<u32> = self.client.script(&call).await?;
                self.report_deleted(states.iter().filter(|state| **state == DELETED).count() as u64);
                kept.extend(states.iter().map(|state| *state == HELD));
            }
        }
        Ok(kept)
    }

    fn report_deleted(&self, count: u64) {
        if count > 0 {
            let name = self.name.as_str();
            metrics::count_skipped(metrics::UNKNOWN, name, SkipReason::Deleted, count);
            tracing::warn!(target: LOG, transport = name, count, "entries were deleted from the stream before they had been handled; check who trims it");
        }
    }

    async fn list(
        &self,
        shelf: Shelf,
        from: &str,
        to: &str,
        most: usize,
    ) -> TransportResult<Vec<(Position, Packet)>> {
        let entries: Vec<(String, Fields)> =
            self.client.script(self.call(&LIST, shelf).arg(from).arg(to).arg(most)).await?;
        Ok(entries
            .into_iter()
            .map(|(id, fields)| (Position::new(id), entry::read(fields).0))
            .collect())
    }

    /// Counts the entries after `last`. Pages alternately through those before and those after, and
    /// stops when the smaller side ends.
    async fn count_after(&self, last: &str, length: u64) -> TransportResult<u64> {
        let mut sides: [(String, &str, u64); 2] =
            [("0-0".to_owned(), last, 0), (last.to_owned(), "+", 0)];
        loop {
            for (from, to, count) in &mut sides {
                let mut call = self.call(&PAGE, Shelf::Queue);
                let (more, end): (u64, String) =
                    self.client.script(call.arg(&*from).arg(*to).arg(MAX_ENTRIES_PER_PAGE)).await?;
                *from = end;
                *count += more;
                if more < MAX_ENTRIES_PER_PAGE as u64 {
                    return Ok(if *to == "+" { *count } else { length.saturating_sub(*count) });
                }
            }
        }
    }
}

#[async_trait]
impl Transport for Stream {
    async fn send(&self, batch: &[Outgoing]) -> TransportResult<()> {
        let runs = batch.chunk_by(|a, b| a.tick.is_none() && b.tick.is_none());
        let mut stored = 0;
        for chunk in runs.flat_map(|run| run.chunks(MAX_ENTRIES_PER_SCRIPT)).collect::<Vec<_>>() {
            let mut call =
                self.call(if chunk[0].tick.is_some() { &SEND_TICK } else { &SEND }, Shelf::Queue);
            call.arg(self.auto_setup);
            if let Some(tick) = &chunk[0].tick {
                call.key(&self.ticks).arg(&*tick.schedule).arg(tick.at);
            }
            for Outgoing { packet, delay, .. } in chunk {
                let group: Option<&str> =
                    History::is_replay(packet, &self.name).then_some(&self.group);
                call.arg(entry::write(packet, *delay, group)).arg(millis(*delay));
            }
            if let Err(error) = self.client.replicated(&call, &self.keys[0], self.replicas).await {
                if chunk.len() == batch.len() {
                    return Err(error);
                }
                let unsent = error.clone().with_kind(TransportErrorKind::Transient);
                return TransportError::for_batch((0..batch.len()).map(|at| match at {
                    _ if at < stored => Ok(()),
                    _ if at < stored + chunk.len() => Err(error.clone()),
                    _ => Err(unsent.clone()),
                }));
            }
            stored += chunk.len();
        }
        Ok(())
    }

    async fn receive(&self, claim: Claim) -> TransportResult<Vec<Delivery>> {
        let mut all = Vec::new();
        let mut bytes = claim.bytes.min(u32::MAX as usize);
        while all.len() < claim.messages && bytes > 0 {
            let most = (claim.messages - all.len()).min(MAX_ENTRIES_PER_SCRIPT);
            let sweeps = self.swept_at.lock().is_none_or(|at| at.elapsed() >= self.claim_interval);
            let mut call = self.call(&RECEIVE, Shelf::Queue);
            call.arg(self.consumer(claim.lease))
                .arg(millis(self.lease))
                .arg(most)
                .arg(bytes)
                .arg(sweeps)
                .arg(self.auto_setup);
            let (last, Entries(taken), deleted) = self.client.script(&call).await?;
            self.report_deleted(deleted);
            let size: usize = taken.iter().map(|one| one.size).sum();
            let is_drained = taken.len() < most && size < bytes;
            if sweeps && (is_drained || taken.last().is_some_and(|one| one.deliveries == 1)) {
                *self.swept_at.lock() = Some(Instant::now());
            }

            let mut for_other_groups = Vec::new();
            for (delivery, is_for_this_group) in
                taken.into_iter().map(|one| self.deliver(Shelf::Queue, one))
            {
                if is_for_this_group {
                    bytes = bytes.saturating_sub(delivery.packet.body.len());
                    all.push(delivery);
                } else {
                    for_other_groups.push((delivery.lease, Verdict::Done));
                }
            }
            self.settle(&for_other_groups).await?;
            if is_drained {
                self.drained_at.send_replace(last);
                break;
            }
        }
        Ok(all)
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> TransportResult<Vec<bool>> {
        let script = |shelf: Shelf| {
            let mut call = self.call(&RENEW, shelf);
            call.arg(&self.consumer_prefix).arg(self.consumer(length));
            call
        };
        self.run_on_leases(leases, |lease| lease, script, |_, _, _| {}).await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> TransportResult<Vec<bool>> {
        let script = |shelf: Shelf| {
            let Retention { deletes_done, deletes_moved, max_entries } = self.retention;
            let mut call = self.call(&SETTLE, shelf);
            call.arg(&self.consumer_prefix).arg(deletes_done).arg(deletes_moved).arg(max_entries);
            call
        };
        let add = |call: &mut ScriptInvocation<'static>,
                   receipt: &Receipt,
                   (_, verdict): &(Lease, Verdict)| {
            let copy = |headers: &Headers, delay: Duration, group: Option<&str>| {
                entry::write(&Packet::new(headers.clone(), receipt.body.clone()), delay, group)
            };
            match verdict {
                Verdict::Done => call.arg("done").arg("").arg(0),
                Verdict::Release => call.arg("release").arg("").arg(0),
                Verdict::Retry { headers, delay } => call
                    .arg("retry")
                    .arg(copy(headers, *delay, Some(&self.group)))
                    .arg(millis(*delay)),
                Verdict::Fail { headers } => {
                    call.arg("fail").arg(copy(headers, Duration::ZERO, None)).arg(0)
                }
            };
        };
        self.run_on_leases(batch, |(lease, _)| lease, script, add).await
    }

    async fn is_empty(&self) -> TransportResult<bool> {
        self.client.script(&self.call(&IS_EMPTY, Shelf::Queue)).await
    }

    async fn counts(&self) -> TransportResult<Counts> {
        let (last, length, ready, delayed, in_flight, failed, oldest): (
            String,
            u64,
            u64,
            u64,
            u64,
            u64,
            i64,
        ) = self.client.script(self.call(&COUNTS, Shelf::Queue).arg(millis(self.lease))).await?;
        let ready = ready + self.count_after(&last, length).await?;
        Ok(Counts {
            ready,
            delayed,
            in_flight,
            failed,
            oldest: oldest.try_into().ok().map(Duration::from_millis),
        })
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> TransportResult<Vec<(Position, Headers)>> {
        let (time, number) = from.and_then(entry::id).unwrap_or((0, 0));
        let page = self
            .list(
                shelf,
                &format!("{time}-{}", number.saturating_add(1)),
                "+",
                most.min(MAX_ENTRIES_PER_PAGE),
            )
            .await?;
        Ok(page.into_iter().map(|(at, packet)| (at, packet.headers)).collect())
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        if entry::id(at).is_none() {
            return Ok(None);
        }
        Ok(self.list(shelf, at.as_str(), at.as_str(), 1).await?.pop().map(|(_, packet)| packet))
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> TransportResult<Vec<Delivery>> {
        let ids: Vec<&str> =
            wanted.iter().filter(|at| entry::id(at).is_some()).map(Position::as_str).collect();
        let mut call = self.call(&TAKE, shelf);
        let Entries(taken) = self
            .client
            .script(call.arg(self.consumer(lease)).arg(millis(self.lease)).arg(ids))
            .await?;
        Ok(taken.into_iter().map(|one| self.deliver(shelf, one).0).collect())
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        // `XREAD` blocks, so it gets a connection of its own. Errors are left for the claims to
        // report.
        let state = (
            Client::new(Arc::clone(&self.server), LONG_POLL_TIMEOUT),
            self.drained_at.subscribe(),
            self.keys[0].clone(),
        );
        let arrivals = stream::unfold(state, |(client, mut drained_at, key)| async move {
            drained_at.changed().await.ok()?;
            loop {
                let mut read = redis::cmd("XREAD");
                read.arg(("COUNT", 1, "BLOCK", millis(LONG_POLL_TIMEOUT), "STREAMS", &key))
                    .arg(&*drained_at.borrow_and_update());
                match client.command(&read).await {
                    Ok(Value::Nil) => {}
                    Ok(_) => break,
                    Err(_) => tokio::time::sleep(LONG_POLL_RETRY_DELAY).await,
                }
            }
            Some(((), (client, drained_at, key)))
        });
        arrivals.boxed()
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.client.script(&self.call(&SET_UP, Shelf::Queue)).await
    }

    async fn close(&self) {
        self.client.close().await;
    }
}
