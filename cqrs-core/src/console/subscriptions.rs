//! The `subscriptions` command: lists each service's lag on the app's topics, or removes a subscription.

use std::collections::BTreeMap;

use super::output::{Exit, Format, choose, format_duration, print, print_json, print_table};
use crate::App;
use crate::admin::subscriptions::{self, SubscriptionStatus};
use crate::message::text::{printable, suggest};

pub(super) const AFTER_HELP: &str = "\
LAG counts the events that a service has yet to handle or to pass over, and OLDEST is how long the first
of them has waited. A topic keeps those events whatever its retention, so remove the subscription of a
service that is gone for good.";

#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Arguments {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    list: List,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List the subscriptions of all services, with their lag (the default)
    List(List),
    /// Delete a subscription, with the events that wait for it and those that have failed in it
    #[command(after_help = "Stop the service's workers first, or they create it anew.")]
    Remove {
        /// The topic
        topic: String,
        /// The service that has the subscription
        service: String,
        /// Ask no question
        #[arg(long)]
        force: bool,
    },
}

#[derive(Debug, clap::Args)]
struct List {
    /// Only those to this topic
    #[arg(long)]
    topic: Option<String>,
    /// How to print them
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub(super) async fn run(app: &App, arguments: Arguments) -> Result<(), Exit> {
    match arguments.action.unwrap_or(Action::List(arguments.list)) {
        Action::List(arguments) => list(app, &arguments).await,
        Action::Remove { topic, service, force } => remove(app, &topic, &service, force).await,
    }
}

fn check_topic(app: &App, name: &str) -> Result<(), Exit> {
    subscriptions::named(&app.inner, name).map(drop).map_err(|error| Exit::Usage(error.to_string()))
}

/// A topic that cannot be read does not keep the others from being listed.
async fn list(app: &App, arguments: &List) -> Result<(), Exit> {
    let names: Vec<&str> = match &arguments.topic {
        Some(name) => check_topic(app, name).map(|()| vec![&**name])?,
        None => subscriptions::topics(&app.inner).map(|queue| &*queue.name).collect(),
    };
    let (mut all, mut errors) = (Vec::new(), Vec::new());
    for name in &names {
        match app.subscriptions(name).await {
            Ok(found) => all.extend(found),
            Err(error) => errors.push(error.to_string()),
        }
    }
    let row = |status: &SubscriptionStatus| {
        vec![
            status.topic().to_owned(),
            printable(status.service()),
            status.lag().to_string(),
            status.oldest().map_or("-".into(), format_duration),
            status.failed().to_string(),
        ]
    };
    let heading = ["TOPIC", "SERVICE", "LAG", "OLDEST", "FAILED"].map(String::from).to_vec();
    match arguments.format {
        Format::Json => print_json(&BTreeMap::from([("subscriptions", all)]))?,
        Format::Text if names.is_empty() => print("The app has no topics.\n")?,
        Format::Text if all.is_empty() && errors.is_empty() => {
            print("No service has a subscription.\n")?;
        }
        Format::Text => {
            print_table(&[heading].into_iter().chain(all.iter().map(row)).collect::<Vec<_>>())?;
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(Exit::Failed(errors.join("\n"))) }
}

async fn remove(app: &App, topic: &str, service: &str, is_forced: bool) -> Result<(), Exit> {
    check_topic(app, topic)?;
    let all = app.subscriptions(topic).await?;
    let shown = printable(service);
    let contents = all.iter().find(|status| status.service() == service).map(|status| {
        format!(", with {} waiting and {} failed events", status.lag(), status.failed())
    });
    let missing = || {
        let hint = suggest(service, all.iter().map(SubscriptionStatus::service));
        Exit::Failed(format!("the service `{shown}` has no subscription to `{topic}`; {hint}"))
    };
    // With `--force`, one that RabbitMQ's list has lost is removed too.
    if !is_forced {
        let contents = contents.as_ref().ok_or_else(missing)?;
        let question = format!("Delete the subscription of `{shown}` to `{topic}`{contents}?");
        if choose(&question, &["yes", "no"]).await? == "no" {
            return print("Nothing was removed.\n");
        }
    }
    if !app.remove_subscription(topic, service).await? {
        return Err(missing());
    }
    print(&format!(
        "Removed the subscription of `{shown}` to `{topic}`{}.\n",
        contents.unwrap_or_default()
    ))
}
