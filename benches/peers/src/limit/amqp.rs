//! A consumer on a durable queue, which acknowledges many deliveries with one frame.

use std::sync::Arc;

use anyhow::Result;
use bench_harness::{Job, Queue};
use futures_util::StreamExt;
use lapin::options::{BasicAckOptions, QueueDeclareOptions};
use lapin::{BasicProperties, Channel, Connection};

use super::{BATCH, encode, handle};

#[derive(Clone)]
pub struct Rabbit {
    channel: Channel,
    connection: Arc<Connection>,
}

pub async fn open(dsn: &str) -> Result<Rabbit> {
    let connection = Connection::connect(dsn, Default::default()).await?;
    let channel = connection.create_channel().await?;
    channel.confirm_select(Default::default()).await?;
    channel
        .queue_declare("jobs".into(), QueueDeclareOptions::durable(), Default::default())
        .await?;
    Ok(Rabbit { channel, connection: Arc::new(connection) })
}

impl Queue for Rabbit {
    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        let mut confirms: Vec<lapin::PublisherConfirm> = Vec::new();
        for body in jobs.iter().map(encode) {
            let persistent = BasicProperties::default().with_delivery_mode(2);
            let (exchange, key) = ("".into(), "jobs".into());
            let publish =
                self.channel.basic_publish(exchange, key, Default::default(), &body, persistent);
            confirms.push(publish.await?);
        }
        Ok(futures_util::future::try_join_all(confirms).await.map(drop)?)
    }

    async fn work(self) -> Result<()> {
        self.channel.basic_qos(2 * BATCH as u16, Default::default()).await?;
        let (queue, name) = ("jobs".into(), "one".into());
        let consumer =
            self.channel.basic_consume(queue, name, Default::default(), Default::default()).await?;
        let mut deliveries = std::pin::pin!(consumer.take_until(bench_harness::finished()));
        let all = BasicAckOptions { multiple: true };
        while let Some(delivery) = deliveries.next().await.transpose()? {
            handle(&delivery.data);
            if delivery.delivery_tag % BATCH as u64 == 0 {
                delivery.ack(all).await?;
            }
        }
        self.channel.basic_ack(0, all).await?;
        Ok(self.connection.close(200, "OK".into()).await?)
    }
}
