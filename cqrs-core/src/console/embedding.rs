//! Lets a program flatten [`Commands`] into a command line of its own.

use std::cell::RefCell;

use super::{Action, Commands};

impl clap::FromArgMatches for Commands {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        Action::from_arg_matches(matches).map(|action| Self(Box::new(action)))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        self.0.update_from_arg_matches(matches)
    }
}

/// The commands whose names a released program may have given to commands of its own. Each new one joins
/// this list.
const OPTIONAL_COMMANDS: [&str; 6] =
    ["pause", "resume", "jobs", "workflows", "subscriptions", "check"];

thread_local! {
    /// The optional commands that the command line being parsed has of its own. clap asks a flattened type
    /// for a name before the program's own variants, and does not say for which command line.
    static TAKEN_NAMES: RefCell<Vec<&'static str>> = const { RefCell::new(Vec::new()) };
}

/// Adds our commands to a program's. The optional ones come last, where it has left their names free.
fn add_commands(
    program: clap::Command,
    augment: fn(clap::Command) -> clap::Command,
) -> clap::Command {
    fn ours(augment: fn(clap::Command) -> clap::Command, are_optional: bool) -> Vec<clap::Command> {
        let all = augment(clap::Command::new(""));
        let chosen = all
            .get_subcommands()
            .filter(|it| OPTIONAL_COMMANDS.contains(&it.get_name()) == are_optional);
        chosen.map(|it| it.clone().display_order(None)).collect()
    }
    program.subcommands(ours(augment, false)).defer(|program| {
        let mut optional = ours(<Action as clap::Subcommand>::augment_subcommands, true);
        let is_taken = |name: &str| program.find_subcommand(name).is_some();
        TAKEN_NAMES.set(OPTIONAL_COMMANDS.into_iter().filter(|name| is_taken(name)).collect());
        optional.retain(|it| !is_taken(it.get_name()));
        program.subcommands(optional)
    })
}

impl clap::Subcommand for Commands {
    fn augment_subcommands(command: clap::Command) -> clap::Command {
        add_commands(command, Action::augment_subcommands)
    }

    fn augment_subcommands_for_update(command: clap::Command) -> clap::Command {
        add_commands(command, Action::augment_subcommands_for_update)
    }

    fn has_subcommand(name: &str) -> bool {
        Action::has_subcommand(name) && !TAKEN_NAMES.with_borrow(|taken| taken.contains(&name))
    }
}
