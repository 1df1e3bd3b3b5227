//! TODO

pub(crate) mod app_inner;
pub(crate) mod app_ref;
pub(crate) mod clock;
pub(crate) mod injector;
pub(crate) mod middleware;
