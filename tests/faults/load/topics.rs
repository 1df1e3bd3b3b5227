//! Events that two services subscribe to, on a topic in the app's database and on one behind the outbox.
//! A third service is down for the whole round, and a fourth joins after it.

use std::collections::BTreeSet;
use std::sync::Arc;

use cqrs_core::TransportOptions;
use cqrs_core::prelude::*;

use super::super::services::contracts::{SoldHere, SoldThere};
use super::super::services::listener::Heard;
use super::{Db, record};
use crate::app::{ABSENT_SERVICE, Dsns, TOPICS};
use crate::history::History;
use crate::journal::Answer;
use crate::observer::Observer;
use crate::workload::{Id, Load};

pub struct Topics;

#[async_trait::async_trait]
impl Load for Topics {
    fn name(&self) -> &'static str {
        "topics"
    }

    fn steps(&self) -> &'static [&'static str] {
        &["sold", "heard by billing", "heard by shipping"]
    }

    fn transports(&self) -> &'static [&'static str] {
        &TOPICS[1..]
    }

    async fn send(&self, id: Id) -> anyhow::Result<Answer> {
        command_bus().dispatch(Sell(id)).await?;
        Ok(Answer::Ok)
    }

    async fn check(&self, history: &History, observer: &Observer) -> anyhow::Result<Vec<String>> {
        let has_log = !observer.dsns.remote.starts_with("amqp");
        let mut found = Vec::new();
        for service in [ABSENT_SERVICE].into_iter().chain(has_log.then_some("newcomer")) {
            let heard = catch_up(&observer.dsns, service).await?;
            for operation in history.of(self.name()) {
                if operation.effect("sold").is_some() != heard.contains(&operation.id) {
                    found.push(format!(
                        "`{service}` is wrong about {}",
                        history.describe(operation)
                    ));
                }
            }
        }
        Ok(found)
    }
}

/// Returns the operations of which a service hears. Its subscriptions end then, since a broker serves the next round too.
async fn catch_up(dsns: &Dsns, service: &str) -> anyhow::Result<BTreeSet<Id>> {
    let heard = Heard::default();
    let mut builder = dsns.service(service, "listener")?.provide(heard.clone());
    for topic in TOPICS.into_iter().filter(|_| service != ABSENT_SERVICE) {
        builder = builder.transport_options(topic, TransportOptions::new().start_at_oldest());
    }
    let app = builder.build()?;
    app.worker().until_empty().run().await?;
    for topic in TOPICS {
        app.remove_subscription(topic, service).await?;
    }
    app.close().await;
    Ok(heard.0.borrow().clone())
}

struct Sell(Id);

#[command_handler]
async fn sell(Sell(id): Sell, tx: Tx<Db>, dsns: Arc<Dsns>, events: Events) -> sqlx::Result<()> {
    record(&tx, id, "sold").await?;
    // A broker gets all events, since the other back ends cover the app's database.
    match dsns.is_remote_sql() && id.pick(2) == 0 {
        true => events.raise(SoldHere(id)),
        false => events.raise(SoldThere(id)),
    }
    Ok(())
}
