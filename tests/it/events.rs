//! Who hears an event, and in what order.

use futures_util::FutureExt;

use crate::support::*;

mod order {
    use super::*;

    #[derive(Event)]
    struct Rang;

    #[event_subscriber]
    fn b(_: &Rang, trace: &Trace) -> Result<(), String> {
        trace.note("b");
        Err("b broke".into())
    }

    #[event_subscriber]
    fn a(_: &Rang, trace: &Trace) {
        trace.note("a");
    }

    #[event_subscriber(priority = -1)]
    async fn last(_: &Rang, trace: &Trace) -> anyhow::Result<()> {
        trace.note("last");
        anyhow::bail!("last broke")
    }

    #[event_subscriber(priority = 5)]
    fn z(_: &Rang, trace: &Trace) {
        trace.note("z");
    }

    #[event_subscriber(phase = "before_commit", priority = -9)]
    fn early(_: &Rang, trace: &Trace) {
        trace.note("early");
    }

    #[derive(Event)]
    struct Exploded;

    #[event_subscriber(priority = 1)]
    fn explode(_: &Exploded) {
        panic!("boom");
    }

    #[event_subscriber]
    fn survive(_: &Exploded, trace: &Trace) {
        trace.note("survived");
    }

    #[tokio::test]
    async fn a_publish_runs_all_by_phase_priority_and_name_and_then_lists_the_failed() {
        let (app, trace) = traced(builder!());
        let Err(DispatchError::Subscribers(failed)) = app.event_bus().publish(Rang).await else {
            panic!()
        };
        assert_eq!(trace.lines(), ["early", "z", "a", "b", "last"]);
        let failed: Vec<String> =
            failed.iter().map(|one| format!("{}: {}", one.subscriber(), one.error())).collect();
        assert_eq!(
            failed,
            ["it::events::order::b: b broke", "it::events::order::last: last broke"]
        );
    }

    #[tokio::test]
    async fn publish_all_lists_the_failures_of_every_event() {
        let (app, trace) = traced(builder!());
        let Err(DispatchError::Subscribers(failed)) =
            app.event_bus().publish_all([Rang, Rang]).await
        else {
            panic!()
        };
        assert_eq!((failed.len(), trace.count("a")), (4, 2));
    }

    #[tokio::test]
    async fn a_panic_reaches_the_publisher_after_the_others_have_run() {
        let (app, trace) = traced(builder!());
        let panic = std::panic::AssertUnwindSafe(app.event_bus().publish(Exploded))
            .catch_unwind()
            .await
            .unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"boom"));
        assert_eq!(trace.lines(), ["survived"]);
    }
}

mod traits {
    use super::*;

    trait Audited: Sync {
        fn who(&self) -> &str;
    }

    #[derive(Event, Serialize)]
    #[event(implements(Audited))]
    struct SignedIn(&'static str);

    impl Audited for SignedIn {
        fn who(&self) -> &str {
            self.0
        }
    }

    #[derive(Event)]
    struct Ticked<T>(T);

    #[event_subscriber]
    async fn audit(event: &dyn Audited, trace: &Trace) {
        trace.note(format!("audit {}", event.who()));
    }

    #[event_subscriber]
    fn everything(event: &dyn Event, trace: &Trace) {
        trace.note(format!(
            "{} {:?} {}",
            event.name(),
            event.to_json(),
            event.downcast_ref::<SignedIn>().is_some()
        ));
    }

    #[tokio::test]
    async fn a_subscriber_can_take_a_trait_or_every_event() {
        let (app, trace) = traced(builder!());
        app.event_bus().publish(SignedIn("ada")).await.unwrap();
        app.event_bus().publish(Ticked(1_u8)).await.unwrap();
        assert_eq!(
            trace.lines(),
            ["audit ada", r#"SignedIn Some("\"ada\"") true"#, "Ticked<u8> None false"]
        );
    }
}

mod unheard {
    use super::*;

    #[derive(Event)]
    struct Whispered;

    struct Whisper;

    #[command_handler]
    fn whisper(_: Whisper, events: Events) {
        events.raise(Whispered);
    }

    #[tokio::test]
    async fn an_event_without_subscribers_is_fine_unless_the_app_refuses_it() {
        let lax = builder!().build().unwrap();
        lax.event_bus().publish(Whispered).await.unwrap();
        lax.command_bus().dispatch(Whisper).await.unwrap();

        let strict = builder!().refuse_unheard_events(true).build().unwrap();
        assert_eq!(
            strict.event_bus().publish(Whispered).await.unwrap_err().kind(),
            Some(ErrorKind::Unheard)
        );
        assert_has(
            strict.command_bus().dispatch(Whisper).await.unwrap_err(),
            &["nobody hears `Whispered`"],
        );
    }
}
