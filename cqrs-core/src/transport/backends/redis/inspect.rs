//! Implements [`Inspect`] for a stream, and for the sorted set of its delayed messages.
//!
//! In the stream, a position and a cursor are an entry's id. In the set they begin with [`DELAYED`] and
//! the score. A position goes on with the message's SHA-1, and a cursor with how many messages of that
//! score it has passed.

use async_trait::async_trait;

use super::client::millis;
use super::entry::{self, Content, Fields};
use super::stream::{CHANGE_DELAYED, INSPECT, INSPECT_DELAYED, IS_SHARED, PAGE_BYTES, Stream};
use crate::transport::inspect::{
    Entry, Inspect, Obstacle, Page, PageRequest, Section, settle_waiting,
};
use crate::transport::{Packet, Position, Shelf, Transport, TransportResult, Verdict};

const DELAYED: &str = "delayed:";

/// The score in a position or a cursor of the sorted set, and what follows it.
fn in_set(text: &str) -> Option<(&str, &str)> {
    let (score, rest) = text.strip_prefix(DELAYED)?.split_once(':')?;
    score.parse::<f64>().is_ok_and(f64::is_finite).then_some((score, rest))
}

fn read_member(message: Vec<u8>) -> Content {
    entry::read(vec![b"message".to_vec(), message])
}

impl Stream {
    /// A retry is in the stream for all groups, and meant for one.
    fn own_packet(&self, (packet, group): Content) -> Option<Packet> {
        group.is_none_or(|only| only == self.group).then_some(packet)
    }

    /// Keeps an operator from deleting or moving a message that other groups have yet to read.
    async fn obstacle(&self) -> TransportResult<Option<Obstacle>> {
        let is_shared: bool = self.client.script(&self.call(&IS_SHARED, Shelf::Queue)).await?;
        Ok(is_shared.then_some(Obstacle::OtherGroups))
    }

    async fn page_of_stream(&self, request: &PageRequest) -> TransportResult<Page> {
        let section = match request.section {
            Section::Ready => "ready",
            Section::Running => "running",
            _ => "all",
        };
        let after = request.after.as_deref().filter(|it| entry::id(&Position::new(it)).is_some());
        let mut call = self.call(&INSPECT, request.section.shelf());
        call.arg((
            section,
            after.unwrap_or_default(),
            millis(self.lease),
            request.most,
            PAGE_BYTES,
        ));
        let (next, found): (String, Vec<(String, Fields)>) =
            self.client.large_script(call.arg(&*request.ids), PAGE_BYTES).await?;
        let obstacle =
            if request.section == Section::Ready { self.obstacle().await? } else { None };
        let entry = |(id, fields): (String, Fields)| {
            let (position, packet) = (Position::new(&id), self.own_packet(entry::read(fields))?);
            let time = entry::id(&position).and_then(|(time, _)| time.try_into().ok());
            Some(Entry { time, obstacle, ..Entry::new(position, id, packet) })
        };
        let entries = found.into_iter().filter_map(entry).collect();
        Ok(Page::new(entries, Some(next).filter(|next| !next.is_empty())))
    }

    async fn page_of_set(&self, request: &PageRequest) -> TransportResult<Page> {
        let (score, skipped) = request.after.as_deref().and_then(in_set).unwrap_or(("-inf", ""));
        let mut passed = (score.to_owned(), skipped.parse::<u32>().unwrap_or(0));
        let which = if request.section == Section::Ready { "due" } else { "later" };
        let mut call = self.call(&INSPECT_DELAYED, Shelf::Queue);
        call.arg((which, score, passed.1, request.most, PAGE_BYTES));
        let (has_more, found): (bool, Vec<(String, String, Vec<u8>)>) =
            self.client.large_script(&call, PAGE_BYTES).await?;

        let (mut page, obstacle) = (Page::default(), self.obstacle().await?);
        for (score, hash, message) in found {
            passed =
                (score.clone(), if passed.0 == score { passed.1.saturating_add(1) } else { 1 });
            let cursor = format!("{DELAYED}{score}:{}", passed.1);
            page.next = has_more.then(|| cursor.clone());
            let content = read_member(message);
            let obstacle = obstacle.filter(|_| content.1.is_none());
            page.entries.extend(self.own_packet(content).map(|packet| Entry {
                obstacle,
                time: score.parse::<f64>().ok().map(|time| time as i64),
                ..Entry::new(Position::new(format!("{DELAYED}{score}:{hash}")), cursor, packet)
            }));
        }
        Ok(page)
    }

    async fn change_in_set(
        &self,
        change: &str,
        (score, hash): (&str, &str),
    ) -> TransportResult<Option<Content>> {
        let mut call = self.call(&CHANGE_DELAYED, Shelf::Queue);
        let found: Option<Vec<u8>> =
            self.client.large_script(call.arg((change, score, hash)), PAGE_BYTES).await?;
        Ok(found.map(read_member))
    }

    /// Runs or removes a delayed message, unless it is meant for other groups too.
    async fn change_own(&self, change: &str, member: (&str, &str)) -> TransportResult<bool> {
        let Some((_, group)) = self.change_in_set("none", member).await? else { return Ok(false) };
        let is_own = match group {
            Some(only) => only == self.group,
            None => self.obstacle().await?.is_none(),
        };
        Ok(is_own && self.change_in_set(change, member).await?.is_some())
    }
}

#[async_trait]
impl Inspect for Stream {
    fn transport(&self) -> &dyn Transport {
        self
    }

    /// A delayed message that is due stays in the set until a claim moves it, so those follow the
    /// stream's ready entries.
    async fn page(&self, request: &PageRequest) -> TransportResult<Page> {
        let is_in_set = request.after.as_ref().is_some_and(|it| it.starts_with(DELAYED));
        match request.section {
            Section::Delayed => self.page_of_set(request).await,
            Section::Ready if is_in_set => self.page_of_set(request).await,
            Section::Ready => {
                let page = self.page_of_stream(request).await?;
                Ok(Page { next: page.next.or(Some(DELAYED.to_owned())), ..page })
            }
            _ => self.page_of_stream(request).await,
        }
    }

    async fn get(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        match in_set(at.as_str()).filter(|_| shelf == Shelf::Queue) {
            Some(member) => Ok(self.change_in_set("none", member).await?.map(|(packet, _)| packet)),
            None => self.peek(shelf, at).await,
        }
    }

    /// An entry of the stream is due already.
    async fn run_now(&self, at: &Position) -> TransportResult<bool> {
        let Some(member) = in_set(at.as_str()) else { return Ok(false) };
        self.change_own("run", member).await
    }

    async fn remove(&self, at: &Position) -> TransportResult<bool> {
        match in_set(at.as_str()) {
            Some(member) => self.change_own("remove", member).await,
            None if self.obstacle().await?.is_some() => Ok(false),
            None => settle_waiting(self, at, |_| Verdict::Done).await,
        }
    }
}
