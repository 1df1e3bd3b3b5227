//! The events of the load `topics`, and the programs that subscribe to them. It is compiled once for each database.

use cqrs_core::prelude::*;

use self::contracts::Sale;
use crate::workload::Id;

pub const MODULE: &str = module_path!();

pub mod contracts {
    use serde::{Deserialize, Serialize};

    use super::*;

    pub trait Sale: Send + Sync {
        fn id(&self) -> Id;
    }

    #[as_message(topic = "local-sales")]
    #[derive(Event, Serialize, Deserialize)]
    #[event(implements(Sale))]
    pub struct SoldHere(pub Id);

    #[as_message(topic = "remote-sales")]
    #[derive(Event, Serialize, Deserialize)]
    #[event(implements(Sale))]
    pub struct SoldThere(pub Id);

    impl Sale for SoldHere {
        fn id(&self) -> Id {
            self.0
        }
    }

    impl Sale for SoldThere {
        fn id(&self) -> Id {
            self.0
        }
    }
}

/// Two services have this one subscriber, and one inbox, which has to tell them apart.
mod subscriber {
    use super::super::{Db, load};
    use super::*;
    use crate::app::ServiceName;
    use crate::workload::work;

    #[event_subscriber]
    async fn hear(sale: &dyn Sale, tx: Tx<Db>, service: &ServiceName) -> sqlx::Result<()> {
        load::record(&tx, sale.id(), &format!("heard by {}", service.0)).await?;
        work().await;
        Ok(())
    }
}

pub mod listener {
    use std::collections::BTreeSet;

    use tokio::sync::watch;

    use super::*;

    #[derive(Clone, Default)]
    pub struct Heard(pub watch::Sender<BTreeSet<Id>>);

    #[event_subscriber]
    fn note(sale: &dyn Sale, heard: &Heard) {
        heard.0.send_modify(|all| _ = all.insert(sale.id()));
    }
}
