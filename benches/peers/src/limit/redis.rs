//! A stream with one group.

use anyhow::Result;
use bench_harness::{Job, Queue};
use redis::aio::MultiplexedConnection;

use super::{BATCH, encode, handle};

#[derive(Clone)]
pub struct Stream(MultiplexedConnection);

/// An id, and its field's name and value.
type Entry = (String, (String, Vec<u8>));

pub async fn open(dsn: &str) -> Result<Stream> {
    Ok(Stream(redis::Client::open(dsn)?.get_multiplexed_async_connection().await?))
}

impl Queue for Stream {
    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        let mut adds = redis::pipe();
        for job in &jobs {
            adds.cmd("XADD").arg(("jobs", "*", "body")).arg(encode(job));
        }
        Ok(adds.exec_async(&mut self.0).await?)
    }

    async fn work(mut self) -> Result<()> {
        redis::cmd("XGROUP").arg(("CREATE", "jobs", "all", 0)).exec_async(&mut self.0).await?;
        let mut read = redis::cmd("XREADGROUP");
        read.arg(("GROUP", "all", "one", "COUNT", BATCH, "STREAMS", "jobs", ">"));
        while let Some(((_, entries),)) =
            read.query_async::<Option<((String, Vec<Entry>),)>>(&mut self.0).await?
        {
            entries.iter().for_each(|(_, (_, body))| handle(body));
            let ids: Vec<String> = entries.into_iter().map(|(id, _)| id).collect();
            let mut settle = redis::pipe();
            settle.cmd("XACK").arg(("jobs", "all")).arg(&ids).cmd("XDEL").arg("jobs").arg(&ids);
            settle.exec_async(&mut self.0).await?;
        }
        Ok(())
    }
}
