//! Dependency injection: shared, lazy and per-message services, and custom `Inject` parameters.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use cqrs_core::{Inject, Injector, Needs};

use crate::support::*;

trait Greeter: Send + Sync {
    fn greet(&self) -> &'static str;
}

struct English;

impl Greeter for English {
    fn greet(&self) -> &'static str {
        "hello"
    }
}

mod plain {
    use super::*;

    struct Greet;

    struct Shout(String);

    impl Inject for Shout {
        fn needs(needs: &mut Needs) {
            needs.service::<dyn Greeter>();
        }

        fn inject(injector: &Injector) -> Result<Self, BoxError> {
            Ok(Self(injector.service::<dyn Greeter>()?.greet().to_uppercase()))
        }
    }

    #[query_handler]
    fn greet(
        _: Greet,
        borrowed: &dyn Greeter,
        shared: Arc<dyn Greeter>,
        shout: Shout,
        number: &u32,
    ) -> String {
        format!("{} {} {} {number}", borrowed.greet(), shared.greet(), shout.0)
    }

    #[tokio::test]
    async fn a_trait_object_can_be_provided_in_either_way() {
        let greeter: Arc<dyn Greeter> = Arc::new(English);
        let one = builder!()
            .provide(1_u32)
            .provide_arc::<dyn Greeter>(Arc::new(English))
            .build()
            .unwrap();
        let two = builder!().provide(Arc::new(2_u32)).provide(greeter).build().unwrap();
        assert_eq!(one.query_bus().ask(Greet).await.unwrap(), "hello hello HELLO 1");
        assert_eq!(two.query_bus().ask(Greet).await.unwrap(), "hello hello HELLO 2");
    }

    #[tokio::test]
    async fn a_trait_object_can_be_lazy() {
        let builder = builder!()
            .provide(1_u32)
            .provide_lazy(|| async { Ok(Arc::new(English) as Arc<dyn Greeter>) });
        assert_eq!(
            builder.build().unwrap().query_bus().ask(Greet).await.unwrap(),
            "hello hello HELLO 1"
        );
    }
}

mod lazy {
    use super::*;

    struct Pool(u32);
    struct Settings(u32);
    struct UsePool;
    struct Seed;

    #[query_handler]
    fn use_pool(_: UsePool, pool: &Pool) -> u32 {
        pool.0
    }

    #[query_handler]
    fn seed(_: Seed) -> u32 {
        5
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn it_is_built_on_first_need_and_once_however_many_race() {
        let (app, trace) = traced(builder!().provide_lazy(|trace: Arc<Trace>| async move {
            trace.note("building");
            trace.until(|lines| lines.iter().filter(|line| *line == "asking").count() == 50).await;
            Ok(Pool(7))
        }));
        app.query_bus().ask(Seed).await.unwrap();
        assert_eq!(trace.count("building"), 0);

        let callers = (0..50).map(|_| {
            let (bus, trace) = (app.query_bus(), trace.clone());
            tokio::spawn(async move {
                tokio::join!(bus.ask(UsePool), async { trace.note("asking") }).0.unwrap()
            })
        });
        for caller in callers.collect::<Vec<_>>() {
            assert_eq!(caller.await.unwrap(), 7);
        }
        assert_eq!(app.query_bus().ask(UsePool).await.unwrap(), 7);
        assert_eq!(trace.count("building"), 1);
    }

    #[tokio::test]
    async fn a_constructor_can_use_other_services_and_the_buses() {
        let app = builder!()
            .provide_lazy(|settings: Arc<Settings>, queries: QueryBus| async move {
                Ok(Pool(settings.0 + queries.ask(Seed).await?))
            })
            .provide_lazy(|| async { Ok(Settings(query_bus().ask(Seed).await?)) });
        assert_eq!(app.build().unwrap().query_bus().ask(UsePool).await.unwrap(), 10);
    }

    #[tokio::test]
    async fn a_failed_or_cancelled_constructor_is_tried_again() {
        let app = builder!().provide(AtomicU32::new(0)).provide_lazy(
            |tries: Arc<AtomicU32>| async move {
                match tries.fetch_add(1, Ordering::Relaxed) {
                    0 => Err("connection refused".into()),
                    1 => std::future::pending().await,
                    _ => Ok(Pool(3)),
                }
            },
        );
        let bus = app.build().unwrap().query_bus();
        assert_eq!(
            bus.ask(UsePool).await.unwrap_err().to_string(),
            "cannot build the service `Pool`: connection refused"
        );
        assert!(futures_util::FutureExt::now_or_never(bus.ask(UsePool)).is_none());
        assert_eq!(bus.ask(UsePool).await.unwrap(), 3);
    }

    #[tokio::test]
    async fn a_constructor_that_needs_itself_fails_and_does_not_hang() {
        let app = builder!()
            .provide_lazy(|queries: QueryBus| async move { Ok(Pool(queries.ask(UsePool).await?)) });
        assert_has(
            app.build().unwrap().query_bus().ask(UsePool).await.unwrap_err(),
            &["Pool -> UsePool -> Pool"],
        );
    }
}

mod per_message {
    use super::*;

    struct Session(Context, Arc<Trace>);
    struct Repository(Arc<Session>);
    struct Work;

    impl Drop for Session {
        fn drop(&mut self) {
            self.1.note("dropped");
        }
    }

    #[command_handler]
    fn work(_: Work, session: Arc<Session>, repository: &Repository, context: Context) -> bool {
        Arc::ptr_eq(&session, &repository.0) && session.0.message_id() == context.message_id()
    }

    struct Ring;

    #[derive(Event)]
    struct Rang;

    #[command_handler]
    fn ring(_: Ring, _: &Session, events: Events) {
        events.raise(Rang);
    }

    #[event_subscriber(phase = "before_commit")]
    fn before(_: &Rang, trace: &Trace) {
        trace.note("before the commit");
    }

    #[event_subscriber]
    fn after(_: &Rang, trace: &Trace) {
        trace.note("after the commit");
    }

    /// Such a service may hold a lock on what the handler writes.
    #[tokio::test]
    async fn an_instance_lasts_until_the_commit_and_no_longer() {
        let (app, trace) = traced(
            builder!()
                .provide_per_message(|session: Arc<Session>| async move { Ok(Repository(session)) })
                .provide_per_message(|context, trace| async move { Ok(Session(context, trace)) }),
        );
        app.command_bus().dispatch(Ring).await.unwrap();
        assert_eq!(trace.lines(), ["before the commit", "dropped", "after the commit"]);
    }

    #[tokio::test]
    async fn each_message_gets_one_instance_which_ends_with_it() {
        let (app, trace) = traced(
            builder!()
                .provide_per_message(|session: Arc<Session>| async move { Ok(Repository(session)) })
                .provide_per_message(|context: Context, trace: Arc<Trace>| async move {
                    trace.note("built");
                    Ok(Session(context, trace))
                }),
        );
        assert!(app.command_bus().dispatch(Work).await.unwrap());
        assert!(app.command_bus().dispatch(Work).await.unwrap());
        assert_eq!(trace.lines(), ["built", "dropped", "built", "dropped"]);
    }
}

mod dropping {
    use futures_util::FutureExt;

    use super::*;

    struct Named<const N: u8>(Arc<Trace>);

    impl<const N: u8> Drop for Named<N> {
        fn drop(&mut self) {
            self.0.note(N.to_string());
        }
    }

    struct AsksWhenDropped;
    struct Work;
    struct Report;

    impl Drop for AsksWhenDropped {
        fn drop(&mut self) {
            let _ = query_bus().ask(Report).now_or_never();
        }
    }

    #[command_handler]
    fn work(_: Work, _: &AsksWhenDropped) {}

    #[query_handler]
    fn report(_: Report, trace: &Trace) {
        trace.note("asked");
    }

    fn base() -> cqrs_core::AppBuilder {
        builder!().provide_per_message(|| async { Ok(AsksWhenDropped) })
    }

    #[test]
    fn services_are_dropped_in_the_order_in_which_they_were_provided() {
        let trace = Arc::new(Trace::default());
        macro_rules! provide {
            ($($n:literal)*) => { base()$(.provide(Named::<$n>(trace.clone())))* };
        }
        drop(traced(provide!(1 2 3 4 5 6)));
        assert_eq!(trace.lines(), ["1", "2", "3", "4", "5", "6"]);
    }

    #[tokio::test]
    async fn a_destructor_after_the_commit_finds_the_app_that_is_running() {
        let (app, trace) = traced(base());
        app.command_bus().dispatch(Work).await.unwrap();
        assert_eq!(trace.lines(), ["asked"]);
    }
}
