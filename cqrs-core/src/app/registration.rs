//! Link-time registration: what the attributes leave in the binary, and how an app finds it.
//!
//! Only this file knows whether inventory or linkme collects the registrations.

use crate::bus::Body;
use crate::message::MessageType;
use crate::message::descriptor::Wire;
use crate::message::stamp::StampType;
use crate::registry::spec::{HandlerOptions, UpcasterSpec};
use crate::registry::{Needs, Site, Target};
use crate::transport::Factory;
use crate::workflows::definition::WorkflowSpec;

/// What one attribute or derive leaves in the binary.
#[doc(hidden)]
pub struct Registration {
    pub site: Site,
    pub item: Item,
}

#[derive(Clone, Copy)]
#[doc(hidden)]
pub enum Item {
    Message(&'static MessageType),
    Wire(&'static Wire),
    Stamp(&'static StampType),
    Handler(&'static HandlerDescriptor),
    Upcaster(&'static UpcasterSpec),
    Workflow(fn() -> WorkflowSpec),
    /// A transport factory, with the DSN scheme that it serves.
    Transport(&'static str, fn() -> Factory),
}

/// A handler as its attribute describes it.
///
/// This is constant data, which compiles much faster than generated code would.
#[doc(hidden)]
pub struct HandlerDescriptor {
    pub name: &'static str,
    pub doc: &'static str,
    /// Returns what the handler takes, and the type-erased function that calls it.
    pub wire: fn() -> (Target, Body),
    pub options: HandlerOptions,
    /// For each injected parameter, a function that records the parameter's dependencies.
    pub parameters: &'static [fn(&mut Needs)],
    pub mentions: &'static [&'static str],
}

/// A handler that an attribute or the builder has added, before it is wired into an app.
pub(crate) struct HandlerSpec {
    pub(crate) name: String,
    /// The first line of the handler's doc comment.
    pub(crate) doc: &'static str,
    pub(crate) site: Site,
    pub(crate) target: Target,
    pub(crate) options: HandlerOptions,
    pub(crate) needs: Needs,
    /// The bare names of the messages that the handler visibly sends. Only the listing uses them.
    pub(crate) mentions: &'static [&'static str],
    pub(crate) body: Body,
}

impl HandlerDescriptor {
    pub(super) fn spec(&self, site: Site) -> HandlerSpec {
        let Self { name, doc, mentions, .. } = *self;
        let (target, body) = (self.wire)();
        let mut needs = Needs::default();
        self.parameters.iter().for_each(|note| note(&mut needs));
        let options = self.options.clone();
        HandlerSpec { name: name.to_owned(), doc, site, target, options, needs, mentions, body }
    }
}

/// Returns all registrations in the binary, in an order that does not depend on the linker.
pub(crate) fn registrations() -> Vec<&'static Registration> {
    #[cfg(feature = "linkme")]
    let mut all: Vec<_> = REGISTRATIONS.iter().collect();
    #[cfg(not(feature = "linkme"))]
    let mut all: Vec<_> = inventory::iter::<Registration>().collect();
    all.sort_by_key(|registration| registration.site);
    all
}

#[cfg(not(feature = "linkme"))]
inventory::collect!(Registration);

#[cfg(not(feature = "linkme"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __register {
    ($registration:expr) => {
        $crate::__private::inventory::submit! { $registration }
    };
}

#[cfg(feature = "linkme")]
#[linkme::distributed_slice]
#[doc(hidden)]
pub static REGISTRATIONS: [Registration];

#[cfg(feature = "linkme")]
#[doc(hidden)]
#[macro_export]
macro_rules! __register {
    ($registration:expr) => {
        // linkme's `link_section` counts as unsafe code.
        #[allow(unsafe_code)]
        const _: () = {
            #[$crate::__private::linkme::distributed_slice($crate::__private::REGISTRATIONS)]
            #[linkme(crate = $crate::__private::linkme)]
            static REGISTRATION: $crate::__private::Registration = $registration;
        };
    };
}
