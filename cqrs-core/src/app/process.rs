//! The process-wide app, and the free functions that return its buses.
//!
//! That app is the installed one. A program that never builds an app gets a default one.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::error::Faults;
use super::{AppBuilder, BuildError, Fault, Registry, assemble};
use crate::bus::{AppInner, AppRef, BusRef, CommandBus, EventBus, Frame, ProcessApp, QueryBus};
use crate::message::{BusError, ErrorKind, MessageKind};
use crate::registry::Site;

/// The installed app, and the call that installed it.
static INSTALLED: OnceLock<(AppInner, Site)> = OnceLock::new();
/// The default app, or the reason why it cannot be built.
static DEFAULT: OnceLock<Result<AppInner, BuildError>> = OnceLock::new();
/// Whether the program has used a builder. From then on, no default app is built.
static HAS_BUILT: AtomicBool = AtomicBool::new(false);

/// The command bus of the running handler's app, or else of the installed app.
///
/// In a program that has built no app, a default one is built on first use.
#[inline]
pub fn command_bus() -> CommandBus {
    CommandBus(bus_ref(MessageKind::Command))
}

/// The query bus of the same app as [`command_bus`].
#[inline]
pub fn query_bus() -> QueryBus {
    QueryBus(bus_ref(MessageKind::Query))
}

/// The event bus of the same app as [`command_bus`].
#[inline]
pub fn event_bus() -> EventBus {
    EventBus(bus_ref(MessageKind::Event))
}

/// Refers to a default bus. If no app exists yet, the reference is resolved when it is used, so
/// that a service can hold a bus of the app that it is about to be provided to.
#[inline]
fn bus_ref(kind: MessageKind) -> BusRef {
    static PROCESS: ProcessApp =
        ProcessApp { existing, existing_or_default: || existing().map_or_else(default_app, Ok) };
    match existing() {
        Some(app) => app.default_bus(kind),
        None => BusRef::Early(&PROCESS, kind),
    }
}

/// The running handler's app, or else the installed one, or else the default one if it has been built.
#[inline]
fn existing() -> Option<AppRef> {
    if let Some(running) = Frame::with_current(|frame| frame.app.clone()) {
        return Some(running);
    }
    match INSTALLED.get() {
        Some((app, _)) => Some(AppRef::Process(app)),
        None => DEFAULT.get()?.as_ref().ok().map(AppRef::Process),
    }
}

fn default_app() -> Result<AppRef, BusError> {
    // The program has built its own app, whose services and transports a default app would lack.
    if HAS_BUILT.load(Ordering::Relaxed) {
        return Err(BusError::new(
            ErrorKind::NoApp,
            "no app is installed; end the builder with `.install()`, or use the app's own buses, as in \
             `app.command_bus()`; a spawned task needs a bus that was made before the spawn",
        ));
    }
    let built = DEFAULT
        .get_or_init(|| assemble::assemble(AppBuilder::new(), Site::caller()).map(|(app, _)| app));
    built.as_ref().map(AppRef::Process).map_err(|error| {
        BusError::caused(
            ErrorKind::NoApp,
            "no app is installed, and the default one cannot be built",
            error.clone(),
        )
    })
}

pub(super) fn note_build() {
    HAS_BUILT.store(true, Ordering::Relaxed);
}

/// Makes `app` the process-wide app. Fails if one is installed already.
pub(super) fn install(
    app: AppInner,
    registry: &mut Registry,
    site: Site,
) -> Result<AppRef, BuildError> {
    let mut candidate = Some(app);
    let (installed, first) =
        INSTALLED.get_or_init(|| (candidate.take().expect("it is taken once"), site));
    let mut faults = Faults::default();
    if candidate.is_some() {
        faults.add(site, format!("an app was installed already, at {first}; use `.build()` for further apps, as in tests"));
    }
    faults.finish()?;
    if DEFAULT.get().is_some_and(Result::is_ok) {
        let text = "messages were sent through the default app before this one was installed; install it first";
        registry.warn(Fault::new(site, text));
    }
    Ok(AppRef::Process(installed))
}
