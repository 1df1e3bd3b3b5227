//! Link-time registration. Only this file knows whether inventory or linkme does it.

use std::fmt;
use std::panic::Location;

use super::spec::{HandlerSpec, UpcasterSpec};
use crate::message::MessageType;
use crate::message::descriptor::Wire;
use crate::message::stamp::StampType;
use crate::transport::Factory;

/// A place in the user's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(hidden)]
pub struct Site {
    pub module: &'static str,
    pub file: &'static str,
    pub line: u32,
}

impl Site {
    /// The call of a builder method.
    #[track_caller]
    pub(crate) fn caller() -> Self {
        let caller = Location::caller();
        Self { module: "", file: caller.file(), line: caller.line() }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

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
    Handler(fn(Site) -> HandlerSpec),
    Upcaster(&'static UpcasterSpec),
    /// With its scheme.
    Transport(&'static str, fn() -> Factory),
}

/// Everything in the binary, in an order that does not depend on the linker.
pub(crate) fn registrations() -> Vec<&'static Registration> {
    #[cfg(feature = "linkme")]
    let mut all: Vec<&'static Registration> = REGISTRATIONS.iter().collect();
    #[cfg(not(feature = "linkme"))]
    let mut all: Vec<&'static Registration> = inventory::iter::<Registration>().collect();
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
