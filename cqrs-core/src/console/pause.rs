//! The `pause` and `resume` commands.

use super::output::{Exit, print};
use crate::App;
use crate::admin::pause;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The transports
    #[arg(value_name = "TRANSPORT", required = true)]
    transports: Vec<String>,
}

pub(super) async fn run(app: &App, arguments: &Arguments, is_paused: bool) -> Result<(), Exit> {
    arguments.transports.iter().try_for_each(|name| super::transport(app, name).map(drop))?;
    if app.inner.shared_state.as_ref().is_some_and(|state| !state.does_io) {
        let text = "the app has no transport that another process can reach; use `App::pause` and `App::resume`";
        return Err(Exit::Failed(text.to_owned()));
    }
    for name in &arguments.transports {
        pause::set(&app.inner, name, is_paused).await?;
        print(&match is_paused {
            true => format!(
                "Paused `{name}`. Workers finish what they have begun, and take nothing more until `resume`.\n"
            ),
            false => format!("Resumed `{name}`.\n"),
        })?;
    }
    Ok(())
}
