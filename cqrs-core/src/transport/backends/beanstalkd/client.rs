//! A client for Beanstalkd's protocol. It sends a batch of commands in one round trip, whereas the
//! existing crates send one command at a time.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::Mutex;

use crate::deadline::within;
use crate::transport::backends::watchdog::transfer_time;
use crate::transport::config::address::Host;

/// No line of the protocol is longer.
const MAX_LINE_LEN: u64 = 512;

/// The most that the server's `-z` allows.
const MAX_JOB_LEN: u64 = 1 << 30;

/// A connection. The jobs that it has reserved are ready again as soon as it closes.
pub(super) struct Client {
    /// Taken out while a batch is running, so that a batch which fails or is dropped closes the
    /// connection.
    socket: Mutex<Option<(BufReader<OwnedReadHalf>, OwnedWriteHalf)>>,
    is_broken: AtomicBool,
    response_timeout: Duration,
}

#[derive(Clone, Copy)]
pub(super) struct Timeouts {
    pub(super) connect: Duration,
    pub(super) response: Duration,
}

#[derive(Default)]
pub(super) struct Commands {
    bytes: Vec<u8>,
    count: usize,
    largest_job: usize,
    /// How long the commands may block on the server, which is added to the response timeout.
    pub(super) wait: Duration,
}

impl Commands {
    pub(super) fn of(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut commands = Self::default();
        for line in lines {
            commands.line(line.as_ref());
        }
        commands
    }

    pub(super) fn line(&mut self, line: &str) {
        self.bytes.extend([line.as_bytes(), b"\r\n"].concat());
        self.count += 1;
    }

    pub(super) fn put(&mut self, priority: u32, delay: u64, ttr: u64, job: &[u8]) {
        self.line(&format!("put {priority} {delay} {ttr} {}", job.len()));
        self.largest_job = self.largest_job.max(job.len());
        self.bytes.extend_from_slice(job);
        self.bytes.extend_from_slice(b"\r\n");
    }
}

pub(super) struct Reply {
    /// The reply's first word, such as `INSERTED`.
    pub(super) status: String,
    /// The number after the status, or 0.
    pub(super) id: u64,
    pub(super) data: Bytes,
}

impl Reply {
    /// A number from the answer to a `stats` command. 0 if there is none.
    pub(super) fn stat(&self, name: &str) -> u64 {
        let mut lines = str::from_utf8(&self.data).unwrap_or_default().lines();
        lines
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")?.parse().ok())
            .unwrap_or(0)
    }
}

impl Client {
    /// Opens a connection that reserves jobs from `tube` alone.
    pub(super) async fn connect(host: &Host, tube: &str, timeouts: Timeouts) -> io::Result<Self> {
        let stream = within(timeouts.connect, TcpStream::connect((&*host.name, host.port))).await?;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        let client = Self {
            socket: Mutex::new(Some((BufReader::new(reader), writer))),
            is_broken: AtomicBool::new(false),
            response_timeout: timeouts.response,
        };
        // If `tube` is `default`, the server refuses to ignore it, since it is the only watched
        // tube. That is the wanted result.
        let replies =
            client.run(&Commands::of([&format!("watch {tube}"), "ignore default"])).await?;
        if replies[0].status == "WATCHING" { Ok(client) } else { Err(protocol_error()) }
    }

    pub(super) fn is_healthy(&self) -> bool {
        !self.is_broken.load(Ordering::Acquire)
    }

    /// Sends the commands, and returns one reply for each.
    pub(super) async fn run(&self, commands: &Commands) -> io::Result<Vec<Reply>> {
        let mut slot = self.socket.lock().await;
        let exchange = async {
            let (mut reader, mut writer) = slot.take().ok_or(io::ErrorKind::NotConnected)?;
            // Reads while it writes, since the server stops reading if its replies are not read.
            let reading = async {
                let mut replies = Vec::with_capacity(commands.count);
                // Each reply has a deadline of its own, which also ends a write that is stuck.
                let timeout =
                    self.response_timeout + commands.wait + transfer_time(commands.largest_job);
                while replies.len() < commands.count {
                    replies.push(read(&mut reader, timeout).await?);
                }
                Ok(replies)
            };
            let ((), replies) = tokio::try_join!(writer.write_all(&commands.bytes), reading)?;
            *slot = self.is_healthy().then_some((reader, writer));
            Ok(replies)
        };
        exchange.await.inspect_err(|_| self.is_broken.store(true, Ordering::Release))
    }

    /// Closes the connection, or has the batch that is running close it.
    pub(super) fn close(&self) {
        self.is_broken.store(true, Ordering::Release);
        if let Ok(mut socket) = self.socket.try_lock() {
            *socket = None;
        }
    }
}

async fn read(reader: &mut BufReader<OwnedReadHalf>, timeout: Duration) -> io::Result<Reply> {
    let mut line = String::new();
    if within(timeout, reader.take(MAX_LINE_LEN).read_line(&mut line)).await? == 0 {
        return Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the server closed the connection",
        ));
    }
    let words: Vec<&str> =
        line.strip_suffix("\r\n").ok_or_else(protocol_error)?.split(' ').collect();
    let number = |word: Option<&&str>| word.and_then(|word| word.parse::<u64>().ok());
    let mut data = Vec::new();
    if matches!(words[0], "RESERVED" | "FOUND" | "OK") {
        let length = number(words.last()).ok_or_else(protocol_error)?;
        let content = async {
            reader.take(length).read_to_end(&mut data).await?;
            reader.read_exact(&mut [0; 2]).await
        };
        within(timeout + transfer_time(length.min(MAX_JOB_LEN) as usize), content).await?;
    }
    Ok(Reply {
        status: words[0].to_owned(),
        id: number(words.get(1)).unwrap_or(0),
        data: data.into(),
    })
}

fn protocol_error() -> io::Error {
    io::Error::other("the answer is not Beanstalkd's")
}
