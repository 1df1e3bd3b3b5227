//! The `dashboard` command: serves the dashboard on a port of its own.

use std::fmt;
use std::net::SocketAddr;

use super::listen;
use super::output::Exit;
use crate::App;

pub(super) const AFTER_HELP: &str = "\
With a token, the browser asks for a login: give any name, and the token as the password. The variable
CQRS_DASHBOARD_TOKEN keeps it out of the list of processes. The dashboard speaks plain HTTP, so across
a network use an SSH tunnel or a proxy with TLS.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Where to listen; any address but loopback needs a token
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8484", value_parser = listen::address)]
    listen: SocketAddr,
    /// Let visitors change things: retry, remove or withdraw messages, pause queues, and cancel jobs
    #[arg(long)]
    allow_writes: bool,
    /// A host name under which it is reached, beside localhost and IP addresses
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// Ask every visitor for this secret, of 16 characters or more [default: $CQRS_DASHBOARD_TOKEN]
    #[arg(long, value_parser = |text: &str| Ok::<Token, String>(Token(text.to_owned())))]
    token: Option<Token>,
}

/// The dashboard's token, which `Debug` does not show.
#[derive(Clone)]
struct Token(String);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

#[cfg(not(feature = "dashboard"))]
pub(super) async fn run(_: &App, _: Arguments) -> Result<(), Exit> {
    Err(Exit::Usage(
        "this program has no dashboard; enable the `dashboard` feature of cqrs-core".to_owned(),
    ))
}

#[cfg(feature = "dashboard")]
pub(super) async fn run(app: &App, arguments: Arguments) -> Result<(), Exit> {
    use crate::dashboard::Dashboard;

    let mut dashboard =
        arguments.allow_host.iter().fold(Dashboard::new(app), Dashboard::allow_host);
    if arguments.allow_writes {
        dashboard = dashboard.allow_writes();
    }
    let variable = || std::env::var("CQRS_DASHBOARD_TOKEN").ok().filter(|text| !text.is_empty());
    match arguments.token.map(|token| token.0).or_else(variable) {
        Some(token) => {
            dashboard = dashboard.token(token).map_err(|error| Exit::Usage(error.to_string()))?
        }
        None if arguments.listen.ip().to_canonical().is_loopback() => {}
        None => {
            return Err(Exit::Usage(format!(
                "others can reach {}, so the dashboard needs a token there; set CQRS_DASHBOARD_TOKEN, or listen on 127.0.0.1",
                arguments.listen
            )));
        }
    }
    let (listener, address) = listen::bind(arguments.listen)?;
    let mode = if arguments.allow_writes { "" } else { " (read-only; see --allow-writes)" };
    super::output::print_stderr(&format!("The dashboard is at http://{address}/{mode}"));
    dashboard
        .serve(listener)
        .await
        .map_err(|error| Exit::Failed(format!("cannot serve the dashboard: {error}")))
}
