//! The `check` command: finds what is stored that this program could not go on with. It changes nothing.

mod instances;
mod messages;

use std::collections::BTreeMap;

use serde::Serialize;

use super::output::{Exit, Format, print, print_json};
use crate::App;
use crate::message::text::printable;
use crate::sourcing::Sourcing;

pub(super) const AFTER_HELP: &str = "\
Run it with the new program and the production settings. It replays every workflow that has not
ended, and decodes the messages in the queues and failure stores, and the stored events. It exits
with 1 if anything would break, or could not be read. What waits on RabbitMQ, Beanstalkd or SQS
cannot be listed without taking it from the workers, and is left out.";

/// How many cases of one problem are shown.
const MAX_EXAMPLES: usize = 3;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Leave out the instances of these workflows, which belong to another program on the same database
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    ignore_workflows: Vec<String>,
    /// How to print the findings
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Default, Serialize)]
struct Report {
    instances: u64,
    messages: u64,
    events: u64,
    /// By what they have in common.
    problems: BTreeMap<String, Problem>,
    /// The transports whose waiting messages were left out.
    unlisted: Vec<String>,
}

#[derive(Default, Serialize)]
struct Problem {
    count: u64,
    examples: Vec<String>,
}

impl Report {
    fn add(&mut self, subject: String, example: impl ToString) {
        let problem = self.problems.entry(subject).or_default();
        problem.count += 1;
        if problem.examples.len() < MAX_EXAMPLES {
            problem.examples.push(example.to_string());
        }
    }

    fn text(&self) -> String {
        let Self { instances, messages, events, problems, unlisted } = self;
        let mut text = String::new();
        for (subject, Problem { count, examples }) in problems {
            text += &format!("{}: {count}\n", printable(subject));
            text.extend(examples.iter().map(|example| format!("  {}\n", printable(example))));
        }
        text.extend(unlisted.iter().map(|name| {
            format!("What waits in transport `{name}` cannot be listed, and was left out.\n")
        }));
        text + &format!(
            "Checked instances of workflows: {instances}, messages: {messages}, stored events: {events}.\n"
        )
    }
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    let mut report = Report::default();
    if let Err(error) = instances::check(&app.inner, &arguments.ignore_workflows, &mut report).await
    {
        report.add("workflows that could not be read".to_owned(), error);
    }
    messages::check(&app.inner, &mut report).await;
    if let Ok(sourcing) = Sourcing::of(&app.inner) {
        match sourcing
            .check_events(|kind, error| report.add(format!("stored events {kind}"), error))
            .await
        {
            Ok(count) => report.events = count,
            Err(error) => report.add("an event store that could not be read".to_owned(), error),
        }
    }
    let printed = match arguments.format {
        Format::Json => print_json(&report),
        Format::Text => print(&report.text()),
    };
    // The exit code has to tell, even if nobody reads the output.
    match report.problems.values().map(|problem| problem.count).sum::<u64>() {
        0 => printed,
        count => Err(Exit::Failed(format!(
            "this program would break on {count} of the things that are stored"
        ))),
    }
}
