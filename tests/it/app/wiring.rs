//! The wiring faults that `build()` reports: missing handlers and services, name clashes, bad routes and
//! DSNs.

use std::sync::Arc;

use crate::support::*;

mod many {
    use super::*;

    struct Orders;
    trait Mailer: Send + Sync {}
    struct Place;

    #[derive(Command)]
    struct Orphan;

    #[derive(Command)]
    struct Contested;

    const FIRST: u32 = line!() + 2;
    #[command_handler(declared)]
    fn first(_: Contested) {}

    const SECOND: u32 = line!() + 2;
    #[command_handler(declared)]
    fn second(_: Contested) {}

    #[command_handler(bus = "admn")]
    fn place(_: Place, _: &Orders, _: &dyn Mailer, _: &Events) {}

    #[test]
    fn all_faults_come_together_each_with_its_place_and_fix() {
        let error = builder!()
            .bus("admin", MessageKind::Command)
            .route("Nothing", "async")
            .transport("async", "in-memory://")
            .build()
            .unwrap_err();
        assert_eq!(error.faults().len(), 7, "{error}");
        assert!(error.faults().iter().all(|fault| fault.file() == file!() && fault.line() > 0));
        assert_has(
            &error,
            &[
                "the app has 7 wiring faults",
                "the command `Orphan` has no handler in this app; write one with `#[command_handler(declared)]`",
                "needs the service `Orders`, which nobody provides; add `.provide(..)`",
                "add `.provide_arc::<dyn Mailer>(..)`",
                "take it by value, as `Events`",
                "did you mean `admin`?",
                "the route `Nothing` matches no message",
            ],
        );
    }

    #[test]
    fn two_declared_handlers_are_one_error_with_both_locations() {
        let contested: Vec<_> =
            faults(builder!()).into_iter().filter(|fault| fault.contains("Contested")).collect();
        assert_eq!(contested.len(), 1);
        assert_has(
            &contested[0],
            &[&format!("first` ({}:{FIRST})", file!()), &format!("second` ({}:{SECOND})", file!())],
        );
    }
}

mod unlinked {
    use super::*;

    struct Pay;

    #[command_handler]
    fn pay(_: Pay, _: Publish<contracts::Charged>) {}

    #[test]
    fn a_crate_that_is_only_listed_fails_require_module_with_the_cure() {
        assert_has(
            &faults(builder!().require_module("unnamed"))[0],
            &["nothing is registered from `unnamed`", "`use unnamed as _;`"],
        );
        builder!().require_module("contracts").build().unwrap();
    }

    #[test]
    fn the_listing_marks_the_event_whose_subscribers_are_gone() {
        assert_has(builder!().build().unwrap().registry(), &["Charged\n    ! no subscriber"]);
    }

    #[test]
    fn a_misspelt_module_is_a_fault() {
        let found = faults(App::builder().only_modules(["it::app::wiring::unlinkd"]));
        assert_has(&found[0], &["did you mean `it::app::wiring::unlinked`?"]);
    }
}

mod namesakes {
    use super::*;

    #[as_message(name = "mail")]
    #[derive(Event, Serialize, Deserialize)]
    struct One;

    #[as_message(alias = "mail")]
    #[derive(Event, Serialize, Deserialize)]
    struct Two;

    #[derive(Stamp, Serialize, Deserialize)]
    struct Locale;

    #[derive(Stamp, Serialize, Deserialize)]
    #[stamp(name = "Locale")]
    struct Language;

    #[test]
    fn two_types_cannot_share_a_name_on_the_wire() {
        let found = faults(builder!());
        assert_eq!(found.len(), 2);
        assert_has(
            found.join("\n"),
            &[
                "namesakes::One",
                "namesakes::Two",
                "both called `mail` on the wire",
                "both called `Locale`",
            ],
        );
    }
}

mod subscribers {
    use super::*;

    trait Forgotten {}

    #[derive(Event)]
    struct Local;

    #[event_subscriber]
    fn forgotten(_: &dyn Forgotten) {}

    #[event_subscriber(transport = "audit")]
    fn audit(_: &dyn Event) {}

    #[test]
    fn a_subscriber_that_could_never_run_is_a_fault() {
        let found = faults(builder!().transport("audit", "in-memory://"));
        assert_eq!(found.len(), 2);
        assert_has(&found[0], &["`#[event(implements(Forgotten))]`"]);
        assert_has(&found[1], &["Local` cannot get there", "`#[as_message]`"]);
    }
}

mod typed_handles {
    use super::*;

    struct Checkout;

    #[command_handler]
    fn checkout(_: Checkout, _: Dispatch<contracts::Charge>) {}

    #[test]
    fn a_typed_handle_needs_its_message_to_be_handled() {
        assert_has(&faults(builder!())[0], &["`Charge` has no handler", "`use that_crate as _;`"]);
    }
}

mod settings {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Command, Serialize, Deserialize)]
    struct Mail;

    #[as_message]
    #[derive(Serialize, Deserialize)]
    struct Price;

    #[command_handler]
    fn price(_: Price) -> u32 {
        1
    }

    struct A;
    struct B;

    fn base() -> AppBuilder {
        builder!().transport("async", "in-memory://")
    }

    #[track_caller]
    fn assert_fault(builder: AppBuilder, parts: &[&str]) {
        let found = faults(builder);
        assert_eq!(found.len(), 1, "{found:#?}");
        assert_has(&found[0], parts);
    }

    #[test]
    fn a_routed_command_needs_no_handler_unless_it_is_handled_on_the_spot() {
        base().build().unwrap();
        assert_fault(builder!().transport("async", "sync://"), &["`Mail` has no handler"]);
    }

    #[test]
    fn services_are_checked() {
        assert_fault(base().provide(A).provide(A), &["`A` is provided already"]);
        assert_fault(
            base().provide_lazy(|_: Arc<B>| async { Ok(A) }),
            &["the constructor of `A` needs the service `B`"],
        );
        assert_fault(
            base()
                .provide_lazy(|_: Arc<B>| async { Ok(A) })
                .provide_lazy(|_: Arc<A>| async { Ok(B) }),
            &["A -> B -> A"],
        );
        assert_fault(
            base().provide_lazy(|_: Context| async { Ok(A) }),
            &["would outlive `Context`"],
        );
        assert_fault(
            base()
                .provide_lazy(|_: Arc<B>| async { Ok(A) })
                .provide_per_message(|| async { Ok(B) }),
            &["would outlive `B`"],
        );
    }

    #[test]
    fn buses_are_checked() {
        assert_fault(
            base().bus("query", MessageKind::Command),
            &["there is a bus `query` already"],
        );
        assert_fault(
            base().middleware_on("comand", cqrs_core::middleware::Logging::new()),
            &["did you mean `command`?"],
        );
    }

    #[test]
    fn routes_are_checked() {
        assert_fault(
            base().route("it::app::wiring::settings::Price", "async"),
            &["its handler returns a value"],
        );
        assert_fault(
            base().route("it::app::wiring::settings::Mial", "async"),
            &["did you mean `it::app::wiring::settings::Mail`?"],
        );
        assert_fault(base().route("it::*::Mail", "async"), &["a wildcard can only end a pattern"]);
        assert_fault(
            base().route("it::app::wiring::settings::*", "asnyc"),
            &["`asnyc` has no DSN", "did you mean `async`?", "CQRS_TRANSPORT_ASNYC"],
        );
    }

    #[test]
    fn transports_are_checked() {
        let with = |dsn: &str| builder!().transport("async", dsn);
        assert_fault(with("sqlte://x.db"), &["did you mean `sqlite`?"]);
        assert_fault(with("queue.db"), &["does not start with a scheme"]);
        assert_fault(with("sqlite://x.db?max_retrys=1"), &["did you mean `max_retries`?"]);
        assert_fault(with("in-memory://?retry_delay=soon"), &["`soon` is not a duration"]);
        assert_fault(with("sqlite://x.db?table_name=a;b"), &["is not a table name"]);
        assert_fault(base().transport("async", "sync://"), &["has a DSN already"]);
        assert_fault(
            base().transport_options("asnc", TransportOptions::new()),
            &["did you mean `async`?"],
        );
        assert_fault(
            with("sqlite://x.db").transport("other", "sqlite://./x.db?queue_name=async"),
            &["the very same queue"],
        );
        with("sqlite://x.db").transport("other", "sqlite://x.db").build().unwrap();
        assert!(!std::path::Path::new("x.db").exists(), "`build()` connects to nothing");
    }

    #[test]
    fn a_password_reaches_neither_a_fault_nor_the_listing() {
        for dsn in [
            "ftp://me:hunter2@host",
            "me:hunter2@host",
            "in-memory://me:hunter2@host?x=1",
            "in-memory://me:a?hunter2@host",
            "in-memory://?password=hunter2",
        ] {
            assert!(
                !faults(builder!().transport("async", dsn)).join("").contains("hunter2"),
                "{dsn}"
            );
        }
        let app = builder!().transport("async", "in-memory://me:hunter2@host").build().unwrap();
        assert_has(app.registry(), &["in-memory://***@host"]);
    }
}

mod durations {
    use super::*;

    #[as_message(deduplicate = 0, deduplicate_ttl = "1 huor")]
    #[derive(Serialize, Deserialize)]
    struct Row(u8);

    #[command_handler(retry_delay = "soon", retry_jitter = 2, batch_wait = "-1s")]
    fn rows(_: Batch<Row>) {}

    #[test]
    fn the_values_in_attributes_are_checked() {
        let parts = [
            "did you mean `hours`?",
            "`retry_delay`: `soon`",
            "`retry_jitter`: `2` is not a number from 0 to 1",
            "`batch_wait`",
        ];
        assert_has(faults(builder!()).join("\n"), &parts);
    }
}
