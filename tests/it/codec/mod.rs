//! The encoding of queued messages: serializers, redaction, and changes of a message's type across deploys.
//!
//! In the tests of deploys, a module such as `old` or `new` is one version of a program.

mod redaction;
mod schema_evolution;
mod serializers;
mod upcaster_results;
mod versions;

use crate::support::*;

/// The app of one module, with its queue in memory and retries that do not wait.
pub fn program(module: &str) -> AppBuilder {
    App::builder()
        .only_modules([module])
        .transport("async", "in-memory://?retry_delay=0&max_retries=1")
}

/// How many messages a drain has handled, retried and failed.
async fn outcome(app: &App) -> [u64; 3] {
    let report = drain(app).await;
    [report.handled(), report.retried(), report.failed()]
}
