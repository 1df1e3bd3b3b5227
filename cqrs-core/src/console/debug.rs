//! `debug`: prints the listing.

use super::output::{Exit, print, print_json};
use crate::{App, Registry};

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Only this bus: `command`, `query`, `event`, or one that the app has named
    bus: Option<String>,
    /// How to print the listing
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum Format {
    /// For people
    #[default]
    #[value(alias = "txt")]
    Text,
    /// For tools
    Json,
    /// A graph of what sends and handles what
    Mermaid,
}

pub(super) fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    arguments.bus.as_deref().map(|name| super::bus(app, name)).transpose()?;
    let one: Option<Registry> =
        arguments.bus.as_deref().and_then(|name| app.registry().only_bus(name));
    let registry: &Registry = one.as_ref().unwrap_or(app.registry());
    match arguments.format {
        Format::Text => print(&registry.to_string()),
        Format::Json => print_json(&registry),
        Format::Mermaid => print(&registry.to_mermaid()),
    }
}
