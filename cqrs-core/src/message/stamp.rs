//! Typed metadata that travels beside a message.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use super::descriptor::{Serde, TypeKey};
use super::probe::Portable;
use super::{
    AnyBox, Deduplicate, Delay, DelayUntil, FairnessKey, ForeignStamps, OrderingKey, Replace,
    Sending, Via,
};

/// Metadata that travels beside a message. Implement it with [`#[derive(Stamp)]`](macro@crate::Stamp).
///
/// That has an example of your own, and [`Worker`](crate::Worker) one of the built-in stamps.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a stamp",
    note = "put `#[derive(Stamp)]` on `{Self}`"
)]
pub trait Stamp: Send + Sync + 'static {
    #[doc(hidden)]
    const __DERIVED: &'static StampType;
}

/// What `#[derive(Stamp)]` says about a type.
#[doc(hidden)]
pub struct StampType {
    pub key: TypeKey,
    pub name: &'static str,
    pub propagates: bool,
    /// Whether it is kept with stored events.
    pub is_stored: bool,
    pub serde: Option<Serde>,
}

/// A stamp that the event store can keep.
#[diagnostic::on_unimplemented(
    message = "the stamp `{Self}` cannot be stored without serde",
    label = "`store` needs to write this type and read it back",
    note = "put `#[derive(serde::Serialize, serde::Deserialize)]` on `{Self}`"
)]
#[doc(hidden)]
pub trait StoredStamp {
    const SERDE: Option<Serde>;
}

#[diagnostic::do_not_recommend]
impl<S: Portable> StoredStamp for S {
    const SERDE: Option<Serde> = Some(S::SERDE);
}

impl StampType {
    pub(crate) const fn local<S: 'static>(name: &'static str) -> Self {
        Self { key: TypeKey::of::<S>(), name, propagates: false, is_stored: false, serde: None }
    }

    /// Whether it is meant to reach all that follows from a message, and cannot be written to a queue.
    pub(crate) fn is_lost_in_queues(&self) -> bool {
        let has_own_headers = self.key.is::<FairnessKey>() || self.key.is::<ForeignStamps>();
        self.propagates && self.serde.is_none() && !has_own_headers
    }

    pub(crate) fn loss_warning(&self) -> String {
        format!(
            "the stamp `{}` has `propagate`, and is left off queued messages; derive `serde::Serialize` and `serde::Deserialize` for it",
            self.name
        )
    }
}

type Entry = (&'static StampType, Arc<dyn Any + Send + Sync>);

/// The stamps on a message, oldest first.
#[derive(Clone, Default)]
pub struct Stamps(Option<Arc<Vec<Entry>>>);

impl Stamps {
    /// No stamps.
    pub const fn new() -> Self {
        Self(None)
    }

    /// Adds a stamp. Earlier ones of its type stay.
    pub fn add<S: Stamp>(&mut self, stamp: S) {
        self.push((S::__DERIVED, Arc::new(stamp)));
    }

    /// Removes all stamps of one type.
    pub fn remove<S: Stamp>(&mut self) {
        if let Some(entries) = &mut self.0 {
            Arc::make_mut(entries).retain(|(ty, _)| !ty.key.is::<S>());
        }
        self.0.take_if(|entries| entries.is_empty());
    }

    /// The newest stamp of one type.
    pub fn get<S: Stamp>(&self) -> Option<&S> {
        self.all().next_back()
    }

    /// All stamps of one type, oldest first.
    pub fn all<S: Stamp>(&self) -> impl DoubleEndedIterator<Item = &S> {
        let of_type = self.entries().iter().filter(|(ty, _)| ty.key.is::<S>());
        of_type.filter_map(|(_, stamp)| stamp.downcast_ref())
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether one of the stamps asks for a transport, or for something that only a queue can do.
    #[inline(always)]
    pub(crate) fn affect_routing(&self) -> bool {
        #[inline(never)]
        fn search(entries: &[Entry]) -> bool {
            entries.iter().any(|(StampType { key, .. }, _)| {
                key.is::<Via>()
                    || key.is::<Deduplicate>()
                    || key.is::<Delay>()
                    || key.is::<DelayUntil>()
                    || key.is::<OrderingKey>()
                    || key.is::<Replace>()
                    || key.is::<Sending>()
            })
        }
        self.0.as_ref().is_some_and(|entries| search(entries))
    }

    pub(crate) fn add_decoded(&mut self, ty: &'static StampType, stamp: AnyBox) {
        self.push((ty, stamp.into()));
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'static StampType, &dyn Any)> {
        self.entries().iter().map(|(ty, stamp)| (*ty, &**stamp as &dyn Any))
    }

    /// Adds, as the oldest, those of a sender's stamps that propagate and whose type is not here yet.
    #[inline]
    pub(crate) fn inherit(&mut self, senders: &Self) {
        if !senders.is_empty() {
            self.merge(senders, true);
        }
    }

    /// Adds, as the oldest, those of `defaults` whose type is not here yet.
    #[inline(never)]
    pub(crate) fn or_defaults(mut self, defaults: &Self) -> Self {
        self.merge(defaults, false);
        self
    }

    fn merge(&mut self, senders: &Self, must_propagate: bool) {
        let own = self.entries();
        let is_inherited = |(ty, _): &&Entry| {
            (ty.propagates || !must_propagate)
                && own.iter().all(|(other, _)| other.key.id != ty.key.id)
        };
        let inherited = senders.entries().iter().filter(is_inherited);
        match inherited.clone().count() {
            0 => {}
            all if own.is_empty() && all == senders.entries().len() => self.clone_from(senders),
            _ => self.0 = Some(Arc::new(inherited.chain(own).cloned().collect())),
        }
    }

    fn entries(&self) -> &[Entry] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    /// Clones share their entries until one of them changes.
    fn push(&mut self, entry: Entry) {
        match &mut self.0 {
            Some(entries) => Arc::make_mut(entries).push(entry),
            None => self.0 = Some(Arc::new(vec![entry])),
        }
    }
}

impl fmt::Debug for Stamps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(ty, _)| ty.name)).finish()
    }
}

mod sealed {
    pub trait AddTo {
        fn add_to(self, stamps: &mut super::Stamps);
    }
}

/// One stamp, an `Option` of one, a tuple of up to eight, or [`Stamps`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a stamp, or a tuple of stamps",
    note = "put `#[derive(Stamp)]` on your own type; a `Duration` goes into `Delay(..)`"
)]
pub trait IntoStamps: sealed::AddTo + Sized {
    /// Collects the stamps.
    fn into_stamps(self) -> Stamps {
        let mut stamps = Stamps::new();
        self.add_to(&mut stamps);
        stamps
    }
}

#[diagnostic::do_not_recommend]
impl<T: sealed::AddTo> IntoStamps for T {}

impl<S: Stamp> sealed::AddTo for S {
    fn add_to(self, stamps: &mut Stamps) {
        stamps.add(self);
    }
}

impl<S: Stamp> sealed::AddTo for Option<S> {
    fn add_to(self, stamps: &mut Stamps) {
        self.into_iter().for_each(|stamp| stamps.add(stamp));
    }
}

impl sealed::AddTo for Stamps {
    fn add_to(self, stamps: &mut Stamps) {
        match stamps.is_empty() {
            true => *stamps = self,
            false => self.entries().iter().for_each(|entry| stamps.push(entry.clone())),
        }
    }
}

impl sealed::AddTo for () {
    fn add_to(self, _: &mut Stamps) {}
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: IntoStamps, $($rest: IntoStamps),*> sealed::AddTo for ($first, $($rest,)*) {
            #[allow(non_snake_case)]
            fn add_to(self, stamps: &mut Stamps) {
                let ($first, $($rest,)*) = self;
                $first.add_to(stamps);
                $($rest.add_to(stamps);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H);
