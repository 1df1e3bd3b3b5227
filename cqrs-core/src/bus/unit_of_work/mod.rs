//! The unit of work: what an outermost dispatch and its nested handlers commit or roll back together.
//!
//! - A [`Frame`] describes one run of a handler. It lives in the dispatch's future, and is the
//!   thread's current frame while that handler is polled.
//! - The [`UnitOfWork`](unit::UnitOfWork) is opened when a handler first needs it. It holds all
//!   pending [`Effect`]s, the transaction and the participants in the commit.
//! - A [`Scope`] is one handler's part of the unit. A nested scope hands its effects to its parent
//!   when it succeeds, and loses them when it does not.
//!
//! Nothing here runs a handler. `dispatch::commit` runs the subscribers that are due, and commits.

mod effect;
mod event_owner;
mod frame;
mod guard;
mod origin;
mod scope;
mod unit;

pub(crate) use effect::{Deferred, Effect, Effects, Ready, Subscribers};
pub(crate) use event_owner::EventOwner;
pub(crate) use frame::{Frame, Role};
pub(crate) use guard::{CommitStep, ScopeGuard};
pub(crate) use origin::Origin;
pub(crate) use scope::{Delivery, Parent, Scope, UnitId};
pub(crate) use unit::Nesting;
