//! What generated code reaches for. None of it is public API.

#[cfg(not(feature = "linkme"))]
pub use inventory;
#[cfg(feature = "linkme")]
pub use linkme;

#[cfg(feature = "linkme")]
pub use crate::app::registration::REGISTRATIONS;
pub use crate::app::registration::{HandlerDescriptor, Item, Registration};
pub use crate::bus::{
    Body, Borrowed, Handle, Hear, NoMessage, Parameter, by_reference, by_value, exactly, view_as,
};
pub use crate::codec::upcast::{Upcast, UpcastList, first_wire, upcast};
pub use crate::message::descriptor::{Abilities, Cast, MessageType, TypeKey, Unique, View, Wire};
pub use crate::message::key::field_as_key;
pub use crate::message::kinds::{
    Described, KeepOneCommandHandlerOrMarkItDeclared, KeepOneQueryHandlerOrMarkItDeclared,
};
pub use crate::message::probe::{
    Answers, JobResult, Lacks, Portable, Probe, Returns, Routable, SubscriberReturn,
    command_output, fit_result, local_query,
};
pub use crate::message::stamp::{StampType, StoredStamp};
pub use crate::registry::spec::{HandlerOptions, Missed, Site, Target, Timing, UpcasterSpec};
#[cfg(feature = "cron")]
pub use crate::schedule::rules::cron;
pub use crate::schedule::rules::every;
pub use crate::schedule::yields::schedule;
pub use crate::sourcing::projection::{project, reset};
pub use crate::transport::runtime::factory::Factory;
pub use crate::worker::batch::batch;
pub use crate::worker::failed::failure_handler;
pub use crate::workflows::definition::{
    AddTheFieldOrPutKeyAttributeOnWait, Key, KeyMustNameAFieldOf, WorkflowCommand, WorkflowSpec,
    awaited, key_json, start, wait,
};
