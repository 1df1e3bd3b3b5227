//! The attributes for handlers, subscribers, projections, schedules and failure handlers, and `#[handlers]`.
//!
//! All of them go through the same stages: [`parse`] reads the function and its options, [`check`]
//! enforces the rules, and [`expand`] generates the adapter and its registration.

mod block;
mod check;
#[cfg(feature = "cron")]
mod cron;
mod expand;
pub(crate) mod mentions;
mod parse;
mod timing;

use proc_macro2::TokenStream;
use quote::quote;
use syn::Type;

pub(crate) use self::block::block;
pub(crate) use self::check::{argument_of, strip_parens};
pub(crate) use self::parse::Function;
use self::parse::Options;
use crate::errors::Errors;
use crate::message::request;
use crate::support::Core;

/// The option that `#[handlers]` writes into a method's attribute once it has registered the
/// method, so that the attribute does not register it again.
const REGISTERED_MARKER: &str = "__registered_by_handlers";

/// The role of an annotated function.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Command,
    Query,
    Event,
    Projection,
    /// A projection's `reset` function, which takes no event.
    Reset,
    Schedule,
    Failure,
}

impl Kind {
    /// What error messages call the message that this kind of function takes.
    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::Query => "query",
            Self::Event | Self::Projection | Self::Reset => "event",
            Self::Schedule => "tick",
            Self::Failure => "failure",
        }
    }

    /// The name of the attribute that marks this kind of function.
    fn attribute(self) -> &'static str {
        match self {
            Self::Command => "command_handler",
            Self::Query => "query_handler",
            Self::Event => "event_subscriber",
            Self::Projection | Self::Reset => "projection",
            Self::Schedule => "scheduled",
            Self::Failure => "failure_handler",
        }
    }

    fn takes_message(self) -> bool {
        !matches!(self, Self::Reset | Self::Schedule)
    }
}

/// Expands a handler attribute on a function.
pub(crate) fn function(kind: Kind, options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let is_registered = options
        .clone()
        .into_iter()
        .next()
        .is_some_and(|first| first.to_string() == REGISTERED_MARKER);
    let registrations = match Function::parse_item(kind, item.clone()) {
        Ok(_) if is_registered => None,
        Ok(function) => Some(generate(kind, options, &function, None, &mut errors)),
        Err(error) => {
            errors.record::<()>(Err(error));
            return quote!(#item #errors);
        }
    };
    // The bus dictates how a handler takes its parameters, so clippy's advice on them would
    // mislead.
    quote! {
        #[allow(clippy::needless_pass_by_value, clippy::trivially_copy_pass_by_ref, clippy::unused_self)]
        #item
        #registrations
        #errors
    }
}

/// Generates all the code for one handler. For a method, `owner` is the type of its `impl` block.
fn generate(
    kind: Kind,
    options: TokenStream,
    function: &Function,
    owner: Option<&Type>,
    errors: &mut Errors,
) -> TokenStream {
    let core = Core::find();
    let options = Options::parse(kind, options, errors);
    let kind = if options.resets { Kind::Reset } else { kind };
    check::options(kind, &options, function, errors);
    let registration = errors
        .record(check::signature(kind, function, owner))
        .map(|handler| expand::handler(&core, &handler, &options));
    // Implement `Command` or `Query` even for an invalid handler, so that dispatches of its message
    // cause no further errors.
    let implementation = check::message_and_result(kind, function, owner)
        .filter(|_| !options.declared)
        .map(|(message, result)| {
            request::inferred(&core, kind, &message, &result, options.implements)
        });
    quote!(#implementation #registration)
}
