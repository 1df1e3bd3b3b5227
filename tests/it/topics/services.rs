//! The events of the topic `sales`, and the services that subscribe to them. Each module is one program.

use clap::Parser;
use cqrs_core::console::Commands;
use cqrs_core::transport::{Outgoing, Packet};

pub use self::contracts::*;
use crate::support::*;

pub const TOPIC: &str = "sales";

/// A program with the contracts and the handlers of `module`.
pub fn program(module: &str) -> AppBuilder {
    let modules = ["contracts", module].map(|name| format!("{}::{name}", module_path!()));
    App::builder().only_modules(modules)
}

pub fn sold(number: u32) -> Sold {
    Sold(number)
}

pub async fn publish<E: Event>(app: &App, events: impl IntoIterator<Item = E>) {
    for event in events {
        app.event_bus().publish(event).await.unwrap();
    }
}

/// Publishes as a program would whose types no other has.
pub async fn publish_raw(app: &App, headers: &[(&str, &str)], body: &str) {
    let headers = headers.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    let event = Outgoing::new(Packet::new(headers.collect(), body.to_owned()), Default::default());
    app.transport(TOPIC).unwrap().send(&[event]).await.unwrap();
}

/// Each subscription, as its service, its lag and its number of failed events.
pub async fn lags(app: &App) -> String {
    let all = app.subscriptions(TOPIC).await.unwrap();
    let each = all.iter().map(|it| format!("{} {} {}", it.service(), it.lag(), it.failed()));
    each.collect::<Vec<_>>().join(", ")
}

pub async fn console(app: &App, line: &str) {
    // The console would otherwise set its own subscriber, for all tests in this process.
    Logs::capture();
    #[derive(Parser)]
    struct Line {
        #[command(subcommand)]
        command: Commands,
    }
    let code = Line::parse_from(["program"].into_iter().chain(line.split(' '))).command.run(app);
    assert_eq!(code.await, std::process::ExitCode::SUCCESS, "{line}");
}

mod contracts {
    use super::*;

    #[as_message(topic = "sales", name = "sales.sold", alias = "sold")]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Sold(pub u32);

    #[as_message(topic = "sales", name = "sales.returned")]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Returned(pub u32);
}

mod billing {
    use super::*;

    /// Fails while the trace has the line `broken`.
    #[event_subscriber(name = "hear")]
    fn bill(Sold(number): &Sold, trace: &Trace) -> Result<(), &'static str> {
        trace.note(number);
        if trace.count("broken") > 0 { Err("the books are closed") } else { Ok(()) }
    }

    #[upcaster(name = "sales.bought", version = 1)]
    fn renamed(number: u32) -> Sold {
        Sold(number)
    }
}

mod shipping {
    use super::*;

    #[event_subscriber(name = "hear")]
    fn pack(Sold(number): &Sold, trace: &Trace) {
        trace.note(number);
    }

    #[event_subscriber]
    fn unpack(Returned(number): &Returned, trace: &Trace) {
        trace.note(format!("returned {number}"));
    }
}

/// Answers each sale with a return, and knows no stamp.
mod returns {
    use super::*;

    #[event_subscriber]
    fn take_back(Sold(number): &Sold, events: Events) {
        events.raise(Returned(*number));
    }
}
