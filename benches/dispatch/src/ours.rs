//! The contenders of cqrs-core. Each installs the app that its name describes.

use anyhow::Result;
use cqrs_core::AppBuilder;
use cqrs_core::prelude::*;
use tracing_subscriber::filter::LevelFilter;

use crate::{hear, repeat};

struct Add(u64);
struct Read(u64);
struct AddStep(u64);
struct Delegate(u64);
struct AddAndRaise(u64);
struct Step(u64);

#[derive(Stamp)]
struct Tenant(#[expect(dead_code, reason = "it only gives the stamp a size")] u64);

#[derive(Event)]
struct Counted(u64);

#[derive(Event)]
struct Added(u64);

#[command_handler]
async fn add(command: Add) -> u64 {
    command.0 + 1
}

#[query_handler]
async fn read(query: Read) -> u64 {
    query.0 + 1
}

#[command_handler]
async fn add_step(command: AddStep, step: &Step) -> u64 {
    command.0 + step.0
}

#[command_handler]
async fn delegate(command: Delegate) -> u64 {
    command_bus().dispatch(Add(command.0)).await.unwrap()
}

#[command_handler]
async fn add_and_raise(command: AddAndRaise, step: &Step, events: Events) -> u64 {
    events.raise(Added(command.0));
    command.0 + step.0
}

#[event_subscriber]
async fn on_added(event: &Added) {
    hear(event.0);
}

seq_macro::seq!(N in 0..3 {
    #[event_subscriber]
    async fn subscriber~N(event: &Counted) {
        hear(event.0);
    }
});

struct PassOn;

impl Middleware for PassOn {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        next.run(envelope).await
    }
}

fn builder() -> AppBuilder {
    App::builder().provide(Step(1))
}

/// The command buses that a contender may use in place of `command_bus()`.
pub struct Buses {
    /// Of an app that is built and not installed.
    built: CommandBus,
    /// Taken before any app existed.
    early: CommandBus,
}

/// Installs the contender's app. It needs a tokio runtime for the database's pool.
pub fn install(contender: &str) -> Result<Buses> {
    let early = command_bus();
    let mut app = builder();
    if contender.contains("middleware") {
        app = app.middleware(PassOn);
    }
    #[cfg(feature = "database")]
    if contender.contains("database") {
        let file = std::env::temp_dir().join("never-opened.db");
        let options = sqlx::sqlite::SqliteConnectOptions::new().filename(file);
        app = app.database(sqlx::SqlitePool::connect_lazy_with(options));
    }
    if contender.contains("tracing") {
        let subscriber = tracing_subscriber::fmt().with_max_level(LevelFilter::INFO);
        subscriber.with_writer(std::io::sink).init();
    }
    app.install()?;
    Ok(Buses { built: builder().build()?.command_bus(), early })
}

pub async fn run(contender: &str, rounds: u64, Buses { built, early }: &Buses) -> Option<u64> {
    Some(match contender {
        "command"
        | "command, through a middleware"
        | "command, with an unused database"
        | "command, under tracing" => {
            repeat(rounds, async |n| command_bus().dispatch(Add(n)).await.unwrap()).await
        }
        "query" => repeat(rounds, async |n| query_bus().ask(Read(n)).await.unwrap()).await,
        "command, built app" => {
            repeat(rounds, async |n| built.dispatch(Add(n)).await.unwrap()).await
        }
        "command, bus taken early" => {
            repeat(rounds, async |n| early.dispatch(Add(n)).await.unwrap()).await
        }
        "command, with a service" => {
            repeat(rounds, async |n| command_bus().dispatch(AddStep(n)).await.unwrap()).await
        }
        "command, with a stamp" => {
            let dispatch = async |n| command_bus().dispatch_with(Add(n), Tenant(n)).await.unwrap();
            repeat(rounds, dispatch).await
        }
        "command, with a nested one" => {
            repeat(rounds, async |n| command_bus().dispatch(Delegate(n)).await.unwrap()).await
        }
        "command, with an event"
        | "command, with an event, through a middleware"
        | "command, with an event and an unused database"
        | "command, with an event, under tracing" => {
            repeat(rounds, async |n| command_bus().dispatch(AddAndRaise(n)).await.unwrap()).await
        }
        "event" => {
            repeat(rounds, async |n| event_bus().publish(Counted(n)).await.map(|()| 0).unwrap())
                .await
        }
        _ => return None,
    })
}
