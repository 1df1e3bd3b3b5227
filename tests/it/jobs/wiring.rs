//! What jobs refuse, at `build()` or at the dispatch.

use cqrs_core::jobs::*;

use crate::support::*;

mod routed {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    struct Queued;

    #[as_message]
    #[derive(Serialize, Deserialize)]
    struct Local;

    #[command_handler]
    fn queued(_: Queued) {}

    #[command_handler]
    fn local(_: Local) {}

    #[tokio::test]
    async fn a_job_needs_exactly_one_queue() {
        let builder =
            builder!().transport("async", "in-memory://").transport("other", "in-memory://");
        let bus = builder.build().unwrap().command_bus();
        assert_has(
            bus.start(Local).await.unwrap_err(),
            &["exactly one queue", "route it to a transport"],
        );
        assert_has(
            bus.group().add(Queued).then(Local).start().await.unwrap_err(),
            &["exactly one queue"],
        );
        assert_has(
            bus.start_with(Queued, (Via::new("async"), Via::new("other"))).await.unwrap_err(),
            &["it goes to 2"],
        );
        assert_has(
            bus.dispatch_with(Local, Replace::new("a")).await.unwrap_err(),
            &["`Replace`", "no transport"],
        );
        let stamps = (Replace::new("a"), Deduplicate::new("a"));
        assert_has(
            bus.dispatch_with(Queued, stamps).await.unwrap_err(),
            &["choose one of the two"],
        );
    }

    #[tokio::test]
    async fn a_fairness_key_on_a_broker_gets_one_warning() {
        let (logs, broker) = (Logs::capture(), HookedTransport::new(|_| CallOutcome::Works));
        let bus = broker.add_to(builder!(), "async", "").build().unwrap().command_bus();
        for tenant in 0..3 {
            bus.dispatch_with(Queued, FairnessKey::new(tenant)).await.unwrap();
        }
        assert_eq!(
            logs.lines().iter().filter(|line| line.contains("fairness")).count(),
            1,
            "{:?}",
            logs.lines()
        );
    }

    #[tokio::test]
    async fn a_broker_needs_a_database() {
        let broker = HookedTransport::new(|_| CallOutcome::Works);
        let bus = broker.add_to(builder!(), "async", "").build().unwrap().command_bus();
        let errors = [
            bus.start(Queued).await.unwrap_err(),
            bus.dispatch_with(Queued, Replace::new("a")).await.unwrap_err(),
            bus.cancel_by_key("a").await.unwrap_err(),
            bus.group().add(Queued).start().await.unwrap_err(),
        ];
        errors.iter().for_each(|error| assert_has(error, &["add `.database(pool)`"]));
    }
}

mod faulty {
    use super::*;

    #[as_message(transport = "async", result)]
    #[derive(Event, Serialize, Deserialize)]
    struct Happened;

    #[event_subscriber(timeout = "0s")]
    fn hear(_: &Happened) {}

    #[failure_handler]
    fn first(_: Failed<Happened>) {}

    #[failure_handler]
    fn second(_: Failed<Happened>) {}

    #[test]
    fn build_names_each_fault() {
        let faults = faults(builder!().transport("async", "in-memory://")).join("\n");
        assert_has(
            faults,
            &["only a command has a result", "both handle the failures", "`timeout`"],
        );
    }
}
