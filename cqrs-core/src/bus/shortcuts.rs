//! Finds the handlers that a dispatch can reach the [short way](super::fast).

use std::any::TypeId;
use std::hash::BuildHasher;

use super::AppInner;
use super::fast::Start;
use super::handler::adapter::Handler;
use crate::message::{AnyBox, MessageType};
use crate::registry::TypeHasher;

/// An open-addressed table, in which the downcast that recovers a handler's types is also the
/// comparison of keys. A general map would compare twice.
pub(crate) struct Shortcuts(Box<[Option<Shortcut>]>);

struct Shortcut {
    start: AnyBox,
    lazy_services: Box<[usize]>,
}

impl Shortcuts {
    pub(crate) fn new(handlers: &[(&MessageType, &Handler)]) -> Self {
        // Mostly empty, so that the first place is nearly always the right one.
        let mut table: Box<[Option<Shortcut>]> =
            (0..(8 * handlers.len()).next_power_of_two()).map(|_| None).collect();
        for (ty, handler) in handlers {
            let Some(start) = handler.body.start else { continue };
            let mut at = home(ty.key.id) % table.len();
            while table[at].is_some() {
                at = (at + 1) % table.len();
            }
            table[at] = Some(Shortcut {
                start: start(),
                lazy_services: handler.constructed.as_slice().into(),
            });
        }
        Self(table)
    }
}

#[inline(always)]
fn home(id: TypeId) -> usize {
    TypeHasher::default().hash_one(id) as usize
}

#[inline(always)]
pub(super) fn find<M: 'static, T: 'static, E: 'static>(
    app: &AppInner,
    bus: usize,
) -> Option<Start<M, T, E>> {
    let table = &app.buses.get(bus)?.shortcuts.0;
    let mut at = home(TypeId::of::<M>());
    loop {
        let shortcut = table.get(at & table.len().wrapping_sub(1))?.as_ref()?;
        if let Some(start) = shortcut.start.downcast_ref() {
            return (shortcut.lazy_services.is_empty() || are_built(app, shortcut))
                .then_some(*start);
        }
        at = at.wrapping_add(1);
    }
}

fn are_built(app: &AppInner, shortcut: &Shortcut) -> bool {
    shortcut.lazy_services.iter().all(|at| app.services.is_built(*at))
}
