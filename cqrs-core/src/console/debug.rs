//! `debug`: prints the listing.

use super::output::{Exit, print, print_json};
use crate::message::text::suggest;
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
    let all: &Registry = app.registry();
    let registry: Registry = match &arguments.bus {
        Some(name) => all.only_bus(name).ok_or_else(|| {
            Exit::Usage(format!("the app has no bus `{name}`; {}", suggest(name, all.bus_names())))
        })?,
        None => all.clone(),
    };
    match arguments.format {
        Format::Text => print(&registry.to_string()),
        Format::Json => print_json(&registry),
        Format::Mermaid => print(&registry.to_mermaid()),
    }
}
