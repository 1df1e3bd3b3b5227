//! How generated code makes a handler's parameters, and tells `build()` what they need.

use std::any::type_name;

#[cfg(feature = "_sql")]
use crate::bus::unit_of_work::{Frame, Role};
use crate::bus::wiring::{Inject, Injector};
use crate::message::BusError;
use crate::message::text::short_type;
use crate::registry::Needs;
#[cfg(feature = "_sql")]
use crate::{
    message::{BoxError, descriptor::TypeKey},
    registry::Need,
    transaction::{SqlDatabase, Tx},
};

/// One parameter in generated code. Naming its type once gives one error where it does not fit.
#[doc(hidden)]
pub struct Parameter<T> {
    pub note: fn(&mut Needs),
    pub make: fn(&Injector) -> Result<T, BusError>,
}

/// A parameter that is taken by value.
#[doc(hidden)]
pub const fn by_value<P: Inject>() -> Parameter<P> {
    Parameter { note: note::<P>, make: Injector::get }
}

pub(crate) fn note<P: Inject>(needs: &mut Needs) {
    P::needs(needs);
    needs.shown.push(short_type(type_name::<P>()));
}

/// A service that is taken by reference.
#[doc(hidden)]
pub struct Borrowed<T: ?Sized> {
    pub note: fn(&mut Needs),
    pub make: fn(&Injector) -> Result<&T, BusError>,
}

#[doc(hidden)]
pub const fn by_reference<T: ?Sized + Send + Sync + 'static>() -> Borrowed<T> {
    Borrowed {
        note: |needs| {
            needs.service::<T>();
            needs.shown.push(format!("&{}", short_type(type_name::<T>())));
        },
        make: |injector| injector.service().map(|service| &**service),
    }
}

#[cfg(feature = "_sql")]
impl<DB: SqlDatabase> Inject for Tx<DB> {
    fn needs(needs: &mut Needs) {
        needs.all.extend([Need::PerMessage("Tx"), Need::Database(TypeKey::of::<DB>())]);
    }

    fn inject(_: &Injector) -> Result<Self, BoxError> {
        let current = || {
            let is_in_unit =
                |frame: &Frame| frame.role != Role::Outside || frame.parent().is_some();
            Frame::with_current(|frame| is_in_unit(frame).then(|| frame.scope()))??.savepoint()
        };
        let text =
            "it needs a running handler, in an app that has such a database; add `.database(pool)`";
        Ok(Self::new(current).ok_or(text)?)
    }
}
