//! The `stop-workers` command: asks all running workers to stop, through the app's shared state.

use super::output::{Exit, print};
use crate::App;
use crate::worker::shutdown::stop_workers;

pub(super) async fn run(app: &App) -> Result<(), Exit> {
    let shared_state =
        app.inner.shared_state.as_ref().filter(|shared_state| shared_state.does_io).ok_or_else(
            || {
                Exit::Failed(
            "the app has no transport that another process can reach; send its workers SIGTERM"
                .to_owned(),
        )
            },
        )?;
    stop_workers::request(shared_state).await?;
    print("Told all running workers to stop. Each first finishes what it has begun.\n")
}
