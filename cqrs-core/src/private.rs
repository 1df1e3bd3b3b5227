//! What generated code reaches for. None of it is public API.

#[cfg(not(feature = "linkme"))]
pub use inventory;
#[cfg(feature = "linkme")]
pub use linkme;

pub use crate::bus::handler::adapter::{Body, Handle, Hear, NoMessage, exactly, view_as};
pub use crate::bus::wiring::injector::{Borrowed, Parameter, by_reference, by_value, needs};
pub use crate::codec::upcast::{Upcast, UpcastList, first_wire, upcast};
pub use crate::message::descriptor::{Abilities, Cast, MessageType, TypeKey, Unique, View, Wire};
pub use crate::message::key::field_as_key;
pub use crate::message::kinds::{
    Described, KeepOneCommandHandlerOrMarkItDeclared, KeepOneQueryHandlerOrMarkItDeclared,
};
pub use crate::message::probe::{
    Answers, Lacks, Portable, Probe, Returns, Routable, SubscriberReturn, command_output,
    fit_result, local_query,
};
pub use crate::message::stamp::StampType;
#[cfg(feature = "linkme")]
pub use crate::registry::link::REGISTRATIONS;
pub use crate::registry::link::{Item, Registration, Site};
pub use crate::registry::spec::{
    HandlerOptions, HandlerSpec, Missed, Target, Timing, UpcasterSpec,
};
#[cfg(feature = "cron")]
pub use crate::schedule::rules::cron;
pub use crate::schedule::rules::every;
pub use crate::schedule::yields::schedule;
pub use crate::sourcing::projection::{project, reset};
pub use crate::transport::runtime::factory::Factory;
