//! Lets a feature keep its state in an app, without a field of its own in `AppInner`.

use std::any::TypeId;

use super::TypeMap;
use crate::message::AnyBox;

/// The state of features that are built on the buses, such as the event store, by its type.
#[derive(Default)]
pub(crate) struct Extensions(TypeMap<AnyBox>);

impl Extensions {
    pub(crate) fn insert<T: Send + Sync + 'static>(&mut self, value: T) {
        self.0.insert(TypeId::of::<T>(), Box::new(value));
    }

    pub(crate) fn get<T: 'static>(&self) -> Option<&T> {
        self.0.get(&TypeId::of::<T>())?.downcast_ref()
    }
}
