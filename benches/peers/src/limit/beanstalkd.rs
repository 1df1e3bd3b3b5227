//! A socket, with a batch of commands in each write.

use anyhow::{Result, ensure};
use bench_harness::{Job, Queue};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::{BATCH, encode, handle};

/// The server's address.
#[derive(Clone)]
pub struct Tube(pub String);

struct Socket(BufReader<TcpStream>);

impl Socket {
    async fn open(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    async fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).await?;
        Ok(line)
    }

    async fn run(&mut self, commands: &[u8], count: usize, answer: &str) -> Result<()> {
        self.0.write_all(commands).await?;
        for _ in 0..count {
            ensure!(self.line().await?.starts_with(answer), "the answer is not {answer}");
        }
        Ok(())
    }
}

impl Queue for Tube {
    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        let put = |body: Vec<u8>| {
            [format!("put 0 0 60 {}\r\n", body.len()).as_bytes(), &body, b"\r\n"].concat()
        };
        let puts: Vec<u8> = jobs.iter().map(encode).flat_map(put).collect();
        Socket::open(&self.0).await?.run(&puts, jobs.len(), "INSERTED").await
    }

    async fn work(self) -> Result<()> {
        let mut socket = Socket::open(&self.0).await?;
        loop {
            socket.0.write_all(&b"reserve-with-timeout 0\r\n".repeat(BATCH)).await?;
            let mut deletes: Vec<String> = Vec::new();
            for _ in 0..BATCH {
                if let ["RESERVED", id, _] =
                    socket.line().await?.split(' ').collect::<Vec<&str>>()[..]
                {
                    handle(socket.line().await?.as_bytes());
                    deletes.push(format!("delete {id}\r\n"));
                }
            }
            if deletes.is_empty() {
                return Ok(());
            }
            socket.run(deletes.concat().as_bytes(), deletes.len(), "DELETED").await?;
        }
    }
}
