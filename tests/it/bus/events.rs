//! Publishing events: which subscribers run, in what order, and what a failure of one does.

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
        let failed: Vec<_> =
            failed.iter().map(|one| format!("{}: {}", one.subscriber(), one.error())).collect();
        assert_eq!(
            failed,
            ["it::bus::events::order::b: b broke", "it::bus::events::order::last: last broke"]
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

mod with_and_without_stamps {
    use std::collections::BTreeSet;

    use super::*;

    /// What each of the three subscribers does.
    #[derive(Event)]
    struct Script([&'static str; 3]);

    #[derive(Event)]
    struct Echo(usize);

    struct FollowUp(usize);

    const ACTS: [&str; 9] =
        ["", "wait", "fail", "panic", "raise", "raise fail", "publish", "defer", "defer fail"];

    async fn act(
        at: usize,
        Script(acts): &Script,
        trace: &Trace,
        buses: (CommandBus, EventBus),
    ) -> Result<(), String> {
        trace.note(format!("begin {at}"));
        for act in acts[at].split(' ') {
            match act {
                "wait" => tokio::task::yield_now().await,
                "fail" => return Err(format!("{at} broke")),
                "panic" => std::panic::resume_unwind(Box::new(at)),
                "raise" => buses.0.dispatch(Raise(at)).await.unwrap(),
                "publish" => buses.1.publish(Echo(at)).await.unwrap(),
                "defer" => buses.0.dispatch_after_current(FollowUp(at)).await.unwrap(),
                _ => {}
            }
        }
        trace.note(format!("end {at}"));
        Ok(())
    }

    #[event_subscriber]
    async fn a(
        script: &Script,
        trace: &Trace,
        commands: CommandBus,
        events: EventBus,
    ) -> Result<(), String> {
        act(0, script, trace, (commands, events)).await
    }

    #[event_subscriber]
    async fn b(
        script: &Script,
        trace: &Trace,
        commands: CommandBus,
        events: EventBus,
    ) -> Result<(), String> {
        act(1, script, trace, (commands, events)).await
    }

    #[event_subscriber]
    async fn c(
        script: &Script,
        trace: &Trace,
        commands: CommandBus,
        events: EventBus,
    ) -> Result<(), String> {
        act(2, script, trace, (commands, events)).await
    }

    struct Raise(usize);

    #[command_handler]
    fn raise(Raise(at): Raise, events: Events) {
        events.raise(Echo(at));
    }

    #[event_subscriber]
    fn echo(Echo(at): &Echo, context: Context, trace: &Trace) {
        trace.note(format!("echo {at}|{}", context.correlation_id()));
    }

    #[command_handler]
    fn follow_up(FollowUp(at): FollowUp, context: Context, trace: &Trace) {
        trace.note(format!("follow-up {at}|{}", context.correlation_id()));
    }

    struct PassOn;

    impl Middleware for PassOn {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            next.run(envelope).await
        }
    }

    /// Only the app with middleware puts the event into an envelope, which must change nothing.
    #[tokio::test]
    async fn subscribers_and_what_follows_from_them_run_alike() {
        let (app, trace) = traced(builder!());
        let (enveloping, its_trace) = traced(builder!().middleware(PassOn));
        let watch = async |publish: cqrs_core::Dispatching<()>| {
            let outcome = match std::panic::AssertUnwindSafe(publish).catch_unwind().await {
                Ok(outcome) => format!("{:?}", outcome.map_err(|error| error.to_string())),
                Err(panic) => format!("panic of {:?}", panic.downcast_ref::<usize>()),
            };
            let lines = [trace.take(), its_trace.take()].concat();
            let chains: BTreeSet<_> =
                lines.iter().filter_map(|line| line.split('|').nth(1)).collect();
            assert!(chains.len() <= 1, "{lines:?}");
            (
                outcome,
                lines
                    .iter()
                    .map(|line| line.split('|').next().unwrap().to_owned())
                    .collect::<Vec<_>>(),
            )
        };
        for number in 0..ACTS.len().pow(3) {
            let acts =
                [1, ACTS.len(), ACTS.len().pow(2)].map(|unit| ACTS[number / unit % ACTS.len()]);
            let usual = watch(enveloping.event_bus().publish(Script(acts))).await;
            assert!(usual.1.contains(&"begin 2".to_owned()));
            assert_eq!(watch(app.event_bus().publish(Script(acts))).await, usual, "{acts:?}");
        }
    }

    #[tokio::test]
    async fn a_publish_that_is_dropped_still_reaches_all() {
        let (app, trace) = traced(builder!());
        assert!(app.event_bus().publish(Script(["wait", "", ""])).now_or_never().is_none());
        trace.wait_for("end 2").await;
        assert_eq!(trace.lines().len(), 6);
    }

    #[tokio::test]
    async fn a_failure_that_no_publisher_waits_for_is_logged() {
        let (app, _) = traced(builder!());
        let logs = Logs::capture();
        assert!(app.event_bus().publish(Script(["wait", "fail", ""])).now_or_never().is_none());
        let is_logged = |line: &String| line.contains("failed after its publisher had gone");
        soon(async || logs.lines().iter().any(is_logged)).await;
    }

    #[tokio::test]
    async fn a_panic_hides_no_other_failure_from_the_log() {
        let (app, _) = traced(builder!());
        let logs = Logs::capture();
        let publish = app.event_bus().publish(Script(["wait", "fail", "panic"]));
        assert!(publish.now_or_never().is_none());
        let find = || logs.lines().into_iter().find(|line| line.contains("publisher had gone"));
        soon(async || find().is_some()).await;
        assert_has(find().unwrap(), &["1 broke", "panic"]);
    }

    struct Forgiving;

    impl Middleware for Forgiving {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            next.run(envelope).await.or_else(|_| Ok(cqrs_core::Reply::new("forgiven")))
        }
    }

    #[tokio::test]
    async fn a_panic_that_middleware_has_handled_does_not_reach_the_publisher() {
        let (app, trace) = traced(builder!().middleware(Forgiving));
        let script = || Script(["panic", "", ""]);
        app.event_bus().publish(script()).await.unwrap();
        app.event_bus().publish_tracked(script(), ()).await.unwrap();
        app.event_bus().publish_all([script()]).await.unwrap();
        assert_eq!(trace.lines().iter().filter(|line| line.starts_with("end 2")).count(), 3);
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
