//! The commands for failure stores: `failed show`, `failed retry` and `failed remove`.
//!
//! They parse flags, prompt and print. [`crate::admin`] reads and changes the stores.

mod change;
mod selection;
mod show;

pub(super) use change::{Remove, Retry};
pub(super) use show::Show;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Action {
    /// List the failed messages, or show all about one
    Show(Show),
    /// Send failed messages back to their queues, where workers give them their retries anew
    Retry(Retry),
    /// Delete failed messages for good
    Remove(Remove),
}
