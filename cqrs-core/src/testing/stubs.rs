//! Stubs: closures that replace a handler in an app, or that stand behind a `Dispatch`, `Ask` or
//! `Publish` handle in a unit test.

use std::future::ready;
use std::sync::Arc;

use crate::app::TestMode;
use crate::message::MessageType;
use crate::message::probe::Answers;
use crate::registry::Target;
use crate::{App, AppBuilder, Ask, Command, Dispatch, Event, Inject, Injector, Publish, Query};

/// Extends [`AppBuilder`] with methods that replace handlers. A stub has the same return type as
/// the real handler.
pub trait Stubs: Sized + sealed::Sealed {
    /// Handles `C` with `stub`. A routed command still goes through its transport first.
    #[must_use]
    fn stub_command<C: Command, R, const IS_RESULT: bool>(
        self,
        stub: impl Fn(C) -> R + Send + Sync + 'static,
    ) -> Self
    where
        R: Answers<IS_RESULT, C::Output, C::Error> + Send + 'static;

    /// Answers `Q` with `stub`.
    #[must_use]
    fn stub_query<Q: Query, R, const IS_RESULT: bool>(
        self,
        stub: impl Fn(Q) -> R + Send + Sync + 'static,
    ) -> Self
    where
        R: Answers<IS_RESULT, Q::Output, Q::Error> + Send + 'static;
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for crate::AppBuilder {}
}

impl Stubs for AppBuilder {
    #[track_caller]
    fn stub_command<C: Command, R, const IS_RESULT: bool>(
        self,
        stub: impl Fn(C) -> R + Send + Sync + 'static,
    ) -> Self
    where
        R: Answers<IS_RESULT, C::Output, C::Error> + Send + 'static,
    {
        without_handler(self, C::__derived()).handle_command(move |command: C| ready(stub(command)))
    }

    #[track_caller]
    fn stub_query<Q: Query, R, const IS_RESULT: bool>(
        self,
        stub: impl Fn(Q) -> R + Send + Sync + 'static,
    ) -> Self
    where
        R: Answers<IS_RESULT, Q::Output, Q::Error> + Send + 'static,
    {
        without_handler(self, Q::__derived()).handle_query(move |query: Q| ready(stub(query)))
    }
}

/// Removes the handler of `ty` from the builder, and keeps an annotated one from being registered.
fn without_handler(mut builder: AppBuilder, ty: &MessageType) -> AppBuilder {
    builder
        .handlers
        .retain(|spec| !matches!(spec.target, Target::Message(own) if own.key.id == ty.key.id));
    builder.stubbed.push(ty.key.id);
    builder
}

/// Creates a [`Dispatch`] handle that calls `stub` inline. Use it to call a handler as a plain
/// function, without an app.
pub fn stub_dispatch<C: Command, R, const IS_RESULT: bool>(
    stub: impl Fn(C) -> R + Send + Sync + 'static,
) -> Dispatch<C>
where
    R: Answers<IS_RESULT, C::Output, C::Error> + Send + 'static,
{
    handle(App::builder().stub_command(stub))
}

/// Creates an [`Ask`] handle that calls `stub` inline. See [`stub_dispatch`].
pub fn stub_ask<Q: Query, R, const IS_RESULT: bool>(
    stub: impl Fn(Q) -> R + Send + Sync + 'static,
) -> Ask<Q>
where
    R: Answers<IS_RESULT, Q::Output, Q::Error> + Send + 'static,
{
    handle(App::builder().stub_query(stub))
}

/// Creates a [`Publish`] handle that calls `stub` inline. See [`stub_dispatch`].
pub fn stub_publish<E: Event>(stub: impl Fn(&E) + Send + Sync + 'static) -> Publish<E> {
    handle(App::builder().subscribe(move |event: Arc<E>| {
        stub(&event);
        ready(())
    }))
}

/// Builds an app that holds only the stub in `builder`, and returns a handle to that app.
fn handle<H: Inject>(builder: AppBuilder) -> H {
    let mut builder = builder.only_modules([""; 0]);
    builder.test_mode = Some(TestMode { recorder: None, dsn: "sync://" });
    let app = builder.build().unwrap_or_else(|error| panic!("{error}"));
    Injector { app: app.inner, instances: None }.get().expect("a narrow handle can always be made")
}
