//! Where an app keeps its services.

use std::any::{Any, TypeId};
use std::sync::Arc;

use tokio::sync::OnceCell;

use super::{Needs, ServiceKey, Site, TypeMap};
use crate::message::AnyBox;
use crate::message::descriptor::TypeKey;

/// One service. Its value is always an `Arc<T>`. `C` is the type of constructors.
pub(crate) struct Service<C> {
    pub(crate) key: TypeKey,
    pub(crate) site: Site,
    pub(crate) needs: Needs,
    pub(crate) life: Life<C>,
}

pub(crate) enum Life<C> {
    Ready(Arc<dyn Any + Send + Sync>),
    Lazy(OnceCell<AnyBox>, C),
    PerMessage(C),
}

pub(crate) struct Services<C> {
    /// The services without a constructor, which most lookups are for. It is declared before `list`,
    /// so that services are dropped in the order in which they were provided.
    ready: TypeMap<Arc<dyn Any + Send + Sync>>,
    list: Vec<Service<C>>,
    index: TypeMap<usize>,
}

impl<C> Default for Services<C> {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl<C> Services<C> {
    pub(crate) fn new(list: Vec<Service<C>>) -> Self {
        let index = list.iter().enumerate().map(|(at, service)| (service.key.id, at)).collect();
        let ready = list.iter().filter_map(|service| match &service.life {
            Life::Ready(value) => Some((service.key.id, Arc::clone(value))),
            _ => None,
        });
        Self { ready: ready.collect(), list, index }
    }

    pub(crate) fn all(&self) -> &[Service<C>] {
        &self.list
    }

    pub(crate) fn position(&self, key: &ServiceKey) -> Option<usize> {
        self.index.get(&key.plain.id).or_else(|| self.index.get(&key.in_arc)).copied()
    }

    /// Whether the service can be handed out without running a constructor.
    #[inline]
    pub(crate) fn is_built(&self, at: usize) -> bool {
        match &self.list[at].life {
            Life::Ready(_) => true,
            Life::Lazy(cell, _) => cell.initialized(),
            Life::PerMessage(_) => false,
        }
    }

    /// Empty places for the services that exist once per message, by position.
    pub(crate) fn instances(&self) -> Arc<[OnceCell<AnyBox>]> {
        self.list.iter().map(|_| OnceCell::new()).collect()
    }

    /// The service `T`, if it was provided as a value of just that type.
    #[inline(always)]
    pub(crate) fn ready<T: ?Sized + 'static>(&self) -> Option<&Arc<T>> {
        self.ready.get(&TypeId::of::<T>())?.downcast_ref()
    }

    /// The service `T`, if it is provided and has been built.
    #[inline]
    pub(crate) fn get<'a, T: ?Sized + 'static>(
        &'a self,
        instances: &'a [OnceCell<AnyBox>],
    ) -> Option<&'a Arc<T>> {
        match self.index.get(&TypeId::of::<T>()) {
            Some(at) => self.value(*at, instances)?.downcast_ref(),
            None => {
                let at = *self.index.get(&TypeId::of::<Arc<T>>())?;
                Some(self.value(at, instances)?.downcast_ref::<Arc<Arc<T>>>()?)
            }
        }
    }

    #[inline]
    fn value<'a>(&'a self, at: usize, instances: &'a [OnceCell<AnyBox>]) -> Option<&'a dyn Any> {
        Some(match &self.list.get(at)?.life {
            Life::Ready(value) => &**value,
            Life::Lazy(cell, _) => &**cell.get()?,
            Life::PerMessage(_) => &**instances.get(at)?.get()?,
        })
    }

    /// The positions of those among `needs` that have a constructor.
    pub(crate) fn constructed(&self, needs: &Needs) -> Vec<usize> {
        let positions = needs.services().filter_map(|key| self.position(key));
        positions.filter(|at| !matches!(self.list[*at].life, Life::Ready(_))).collect()
    }
}
