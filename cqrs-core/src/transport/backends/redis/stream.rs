//! Implements [`Transport`] for a stream and one of its consumer groups.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use redis::{Script, ScriptInvocation, Value};
use tokio::sync::watch;
use tokio::time::Instant;

use super::client::{Client, millis};
use super::entry::{self, Content, Entries, Entry, Fields};
use super::leases::Receipt;
use super::server::Server;
use crate::codec::{Headers, History, Packet};
use crate::telemetry::metrics::{self, SkipReason};
use crate::transport::{
    Claim, Counts, Delivery, LOG, Lease, Outgoing, Position, Shelf, Transport, TransportError,
    TransportErrorKind, TransportResult, Verdict,
};

/// Keeps scripts short, since the server does nothing else while one runs.
pub(super) const MAX_ENTRIES_PER_SCRIPT: usize = 1000;

/// Keeps pages small, since entries are read with their bodies.
pub(super) const MAX_ENTRIES_PER_PAGE: usize = 100;

/// The size that is assumed for a page, or for the entries that an operator takes.
pub(super) const PAGE_BYTES: usize = 2 << 20;

/// How long an idle worker's `XREAD` blocks.
const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(5);

const LONG_POLL_RETRY_DELAY: Duration = Duration::from_secs(1);

macro_rules! scripts {
    ($($name:ident = $file:literal,)*) => {$(
        pub(super) static $name: LazyLock<Script> =
            LazyLock::new(|| Script::new(concat!(include_str!("lua/common.lua"), include_str!($file))));
    )*};
}

scripts! {
    CHANGE_DELAYED = "lua/change_delayed.lua",
    COUNTS = "lua/counts.lua",
    INSPECT = "lua/inspect.lua",
    INSPECT_DELAYED = "lua/inspect_delayed.lua",
    IS_EMPTY = "lua/is_empty.lua",
    IS_SHARED = "lua/is_shared.lua",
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
    /// A connection of its own, so that no renewal waits behind messages or verdicts.
    pub(super) renewals: Client,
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
    /// Whether the group may only be created as the stream's first. Symfony throws if it deletes
    /// entries and finds a second.
    pub(super) needs_only_group: bool,
}

/// When acknowledged entries are deleted from the stream.
#[derive(Clone, Copy)]
pub(super) struct Retention {
    pub(super) deletes_done: bool,
    pub(super) deletes_moved: bool,
    pub(super) max_entries: u32,
}

/// Splits `items` over scripts of at most `max_bytes`, unless one item alone is larger. Yields each
/// chunk with its size.
pub(super) fn chunks<T>(
    mut items: &[T],
    max_bytes: usize,
    size: fn(&T) -> usize,
) -> impl Iterator<Item = (&[T], usize)> {
    std::iter::from_fn(move || {
        let (mut count, mut bytes) = (1, size(items.first()?));
        for next in items.iter().take(MAX_ENTRIES_PER_SCRIPT).skip(1).map(size) {
            if bytes + next > max_bytes {
                break;
            }
            (count, bytes) = (count + 1, bytes + next);
        }
        Some((items.split_off(..count)?, bytes))
    })
}

impl Stream {
    pub(super) fn call(&self, script: &'static Script, shelf: Shelf) -> ScriptInvocation<'static> {
        let mut call = script.key(&self.keys[..]);
        call.arg(if shelf == Shelf::Failed { "failed" } else { "queue" }).arg(&self.group);
        call
    }

    /// The keys of the queue `stream`, whose other keys begin with `base`.
    pub(super) fn keys(stream: &str, base: &str, group: &str) -> [String; 3] {
        [stream.to_owned(), format!("{base}__queue"), format!("{base}__failed__{group}")]
    }

    /// Another queue on the same connection. On a cluster, its name has to have a hash tag.
    pub(super) fn sibling(&self, stream: &str, group: &str) -> Self {
        Self {
            name: self.name.clone(),
            server: Arc::clone(&self.server),
            client: Arc::clone(&self.client),
            renewals: Client::new(Arc::clone(&self.server), Duration::ZERO),
            keys: Self::keys(stream, stream, group),
            ticks: format!("{stream}__ticks"),
            group: group.to_owned(),
            consumer_prefix: self.consumer_prefix.clone(),
            swept_at: Mutex::default(),
            drained_at: watch::Sender::new(String::new()),
            ..*self
        }
    }

    /// Runs the script that stores each chunk of `batch`. A schedule's message is a chunk of its own.
    pub(super) async fn send_in_chunks(
        &self,
        batch: &[Outgoing],
        script: impl Fn(&[Outgoing]) -> ScriptInvocation<'static> + Sync,
    ) -> TransportResult<()> {
        let runs = batch.chunk_by(|a, b| a.tick.is_none() && b.tick.is_none());
        let mut stored = 0;
        let max_bytes = self.client.chunk_bytes();
        let all: Vec<_> =
            runs.flat_map(|run| chunks(run, max_bytes, |one| one.packet.size())).collect();
        for (chunk, bytes) in all {
            let call = script(chunk);
            if let Err(error) =
                self.client.replicated(&call, bytes, &self.keys[0], self.replicas).await
            {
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

    /// Yields when the stream `key` gets an entry after the id in `drained_at`, once for each change of that.
    pub(super) fn long_poll(
        &self,
        key: String,
        drained_at: watch::Receiver<String>,
    ) -> BoxStream<'static, ()> {
        // `XREAD` blocks, so it gets a connection of its own. Errors are left for the claims to
        // report.
        let state = (Client::new(Arc::clone(&self.server), LONG_POLL_TIMEOUT), drained_at, key);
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

    pub(super) fn consumer(&self, lease: Duration) -> String {
        format!("{}{}ms", self.consumer_prefix, millis(lease))
    }

    /// Tells `own_group` in `common.lua` when it may create the group.
    fn creation(&self, may_create: bool) -> &'static str {
        match (may_create, self.needs_only_group) {
            (false, _) => "never",
            (true, true) => "first",
            (true, false) => "always",
        }
    }

    /// Reads the entries that a script has given only by their size. Many share a round trip, since
    /// nobody renews their leases yet.
    async fn read_missing(&self, shelf: Shelf, taken: &mut [Entry]) -> TransportResult<()> {
        let missing: Vec<_> = taken.iter().filter(|one| one.content.is_none()).collect();
        let all: Vec<_> = chunks(&missing, self.client.chunk_bytes(), |one| one.size).collect();
        let mut found = Vec::new();
        for (chunk, _) in all {
            let reads = chunk.iter().map(|one| self.list(shelf, (&one.id, &one.id), 1, one.size));
            found.extend(try_join_all(reads.collect::<Vec<_>>()).await?);
        }
        for (one, mut list) in taken.iter_mut().filter(|one| one.content.is_none()).zip(found) {
            one.content = list.pop().map(|(_, content)| content);
        }
        Ok(())
    }

    /// Turns an entry into a delivery. Also returns whether the entry is meant for this group.
    /// `None` if the entry has been deleted.
    fn deliver(&self, shelf: Shelf, taken: Entry) -> Option<(Delivery, bool)> {
        let Entry { id, deliveries, content, .. } = taken;
        let (packet, group) = content?;
        let receipt = Receipt { shelf, id, deliveries, body: packet.body.clone() };
        let delivery =
            Delivery::new(packet, Lease::new(Arc::new(receipt)), deliveries.saturating_sub(1));
        Some((delivery, group.is_none_or(|only| only == self.group)))
    }

    /// Adds deliveries to `all` until it fills the claim, or the stream is drained.
    async fn fill(&self, claim: Claim, all: &mut Vec<Delivery>) -> TransportResult<()> {
        let started = Instant::now();
        let answer_bytes = self.client.chunk_bytes();
        let mut bytes_left = claim.bytes;
        // Nobody renews the leases before the claim has ended.
        let has_time =
            |all: &[Delivery]| all.is_empty() || started.elapsed() < self.server.response_timeout;
        while all.len() < claim.messages && bytes_left > 0 && has_time(all) {
            let most = (claim.messages - all.len()).min(MAX_ENTRIES_PER_SCRIPT);
            // Leaves room in the answer for the entry that reaches the limit.
            let bytes = bytes_left.min(answer_bytes / 4 * 3);
            let sweeps = self.swept_at.lock().is_none_or(|at| at.elapsed() >= self.claim_interval);
            let mut call = self.call(&RECEIVE, Shelf::Queue);
            call.arg(self.consumer(claim.lease))
                .arg(millis(self.lease))
                .arg(most)
                .arg(bytes)
                .arg(sweeps)
                .arg(self.creation(self.auto_setup))
                .arg(answer_bytes);
            let (last, Entries(mut taken), deleted) =
                self.client.large_script(&call, answer_bytes).await?;
            self.report_deleted(deleted);
            let size: usize = taken.iter().map(|one| one.size).sum();
            let is_drained = taken.len() < most && size < bytes;
            if sweeps && (is_drained || taken.last().is_some_and(|one| one.deliveries == 1)) {
                *self.swept_at.lock() = Some(Instant::now());
            }

            // The entries that have arrived are kept even if the others cannot be read.
            let read = self.read_missing(Shelf::Queue, &mut taken).await;
            let mut for_other_groups = Vec::new();
            for one in taken {
                match self.deliver(Shelf::Queue, one) {
                    Some((delivery, true)) => {
                        bytes_left = bytes_left.saturating_sub(delivery.packet.body.len());
                        all.push(delivery);
                    }
                    Some((delivery, false)) => {
                        for_other_groups.push((delivery.lease, Verdict::Done))
                    }
                    None => {}
                }
            }
            read?;
            self.settle_all(&for_other_groups).await?;
            if is_drained {
                self.drained_at.send_replace(last);
                break;
            }
        }
        Ok(())
    }

    pub(super) fn report_deleted(&self, count: u64) {
        if count > 0 {
            let name = self.name.as_str();
            metrics::count_skipped(metrics::UNKNOWN, name, SkipReason::Deleted, count);
            tracing::warn!(target: LOG, transport = name, count, "entries were deleted from the stream before they had been handled; check who trims it");
        }
    }

    /// Reads up to `most` unacknowledged entries between two ids. They have about `bytes` in all.
    async fn list(
        &self,
        shelf: Shelf,
        (from, to): (&str, &str),
        most: usize,
        bytes: usize,
    ) -> TransportResult<Vec<(Position, Content)>> {
        let mut call = self.call(&LIST, shelf);
        let entries: Vec<(String, Fields)> =
            self.client.large_script(call.arg(from).arg(to).arg(most), bytes).await?;
        Ok(entries
            .into_iter()
            .map(|(id, fields)| (Position::new(id), entry::read(fields)))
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
        let script = |chunk: &[Outgoing]| {
            let mut call =
                self.call(if chunk[0].tick.is_some() { &SEND_TICK } else { &SEND }, Shelf::Queue);
            call.arg(self.creation(self.auto_setup));
            if let Some(tick) = &chunk[0].tick {
                call.key(&self.ticks).arg(&*tick.schedule).arg(tick.at);
            }
            for Outgoing { packet, delay, .. } in chunk {
                let group: Option<&str> =
                    History::is_replay(packet, &self.name).then_some(&self.group);
                call.arg(entry::write(packet, *delay, group)).arg(millis(*delay));
            }
            call
        };
        self.send_in_chunks(batch, script).await
    }

    async fn receive(&self, claim: Claim) -> TransportResult<Vec<Delivery>> {
        let mut all = Vec::new();
        match self.fill(claim, &mut all).await {
            Err(error) if all.is_empty() => Err(error),
            // Leases that were dropped here would expire, and count as crashes.
            _ => Ok(all),
        }
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> TransportResult<Vec<bool>> {
        self.renew_all(leases, length).await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> TransportResult<Vec<bool>> {
        self.settle_all(batch).await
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
        let from = format!("{time}-{}", number.saturating_add(1));
        let page =
            self.list(shelf, (&from, "+"), most.min(MAX_ENTRIES_PER_PAGE), PAGE_BYTES).await?;
        Ok(page.into_iter().map(|(at, (packet, _))| (at, packet.headers)).collect())
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        if entry::id(at).is_none() {
            return Ok(None);
        }
        let mut found = self.list(shelf, (at.as_str(), at.as_str()), 1, PAGE_BYTES).await?;
        Ok(found.pop().map(|(_, (packet, _))| packet))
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
        call.arg(self.consumer(lease)).arg(millis(self.lease)).arg(ids);
        let Entries(mut taken) = self.client.large_script(&call, PAGE_BYTES).await?;
        self.read_missing(shelf, &mut taken).await?;
        Ok(taken.into_iter().filter_map(|one| Some(self.deliver(shelf, one)?.0)).collect())
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        self.long_poll(self.keys[0].clone(), self.drained_at.subscribe())
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.client.script(self.call(&SET_UP, Shelf::Queue).arg(self.creation(true))).await
    }

    async fn close(&self) {
        self.client.close();
        self.renewals.close();
    }
}
