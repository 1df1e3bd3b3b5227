//! `stop-workers`.

use super::output::{Exit, print};
use crate::App;

pub(super) async fn run(app: &App) -> Result<(), Exit> {
    let board = app.inner.shared_state.as_ref().filter(|board| board.does_io).ok_or_else(|| {
        Exit::Failed(
            "the app has no transport that another process can reach; send its workers SIGTERM"
                .to_owned(),
        )
    })?;
    crate::worker::shutdown::stop_workers::stop_workers(board).await?;
    print("Told all running workers to stop. Each first finishes what it has begun.\n")
}
