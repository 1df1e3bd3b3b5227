//! Workflows in a `TestApp`.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use cqrs_core::testing::{Stubs, TestApp};

use super::script::{Next, *};
use crate::support::*;

fn stubbed(module: &str) -> TestApp {
    let builder = App::builder()
        .only_modules([module])
        .stub_command(|Write(n, _)| anyhow::Ok(n.to_string()))
        .stub_command(|WriteThere(n, _)| anyhow::Ok(n.to_string()));
    TestApp::new(builder).unwrap().replaying_workflows()
}

#[tokio::test]
async fn a_week_passes_at_once_or_step_by_step() {
    let app = stubbed(MODULE);
    let ops = vec![
        Local(1, Plain),
        NextWithin(HOUR),
        Sleep(7 * 24 * HOUR),
        Routed(2, Plain),
        Child(9, vec![Local(3, Plain)]),
    ];
    let job = app.command_bus().start(Script { key: 1, ops: ops.clone() }).await.unwrap();
    app.drain().await;
    assert_eq!(job.result().await.unwrap(), [1, -1, 2, 3]);

    let job =
        app.command_bus().start(Script { key: 2, ops: [ops, vec![Next]].concat() }).await.unwrap();
    let waits = async || app.workflow("script", 2).status().await.unwrap().waiting_for().join(", ");
    app.drain_due().await;
    app.advance(Duration::from_secs(3000));
    app.event_bus().publish(Answered { key: 2, number: 10 }).await.unwrap();
    app.drain_due().await;
    assert_has(waits().await, &["sleep, until"]);
    app.drain().await;
    assert_eq!(waits().await, "event Answered");
    assert!(job.cancel().await.unwrap());
    app.drain().await;
    assert_eq!(app.workflow("script", 2).status().await.unwrap().state(), WorkflowState::Cancelled);
}

mod lottery {
    use super::*;

    static TICKETS: AtomicI64 = AtomicI64::new(0);

    #[as_message]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Drawn {
        pub is_recorded: bool,
    }

    #[workflow(name = "lottery", key = is_recorded)]
    async fn lottery(drawn: Drawn, flow: Flow) -> anyhow::Result<()> {
        let draw = || TICKETS.fetch_add(1, Ordering::Relaxed);
        let ticket = if drawn.is_recorded { flow.once("ticket", draw).await? } else { draw() };
        let began = flow.now().await?;
        flow.run(Write(ticket, Plain)).await?;
        flow.sleep(Duration::from_secs(60)).await?;
        anyhow::ensure!(flow.now().await?.duration_since(began)?.as_secs() >= 60);
        Ok(())
    }
}

async fn draw(is_recorded: bool) -> WorkflowState {
    let app = stubbed(concat!(module_path!(), "::lottery"));
    app.event_bus().publish(lottery::Drawn { is_recorded }).await.unwrap();
    app.drain().await;
    app.workflow("lottery", is_recorded).status().await.unwrap().state()
}

#[tokio::test]
async fn recorded_values_are_the_same_at_each_replay() {
    assert_eq!(draw(true).await, WorkflowState::Succeeded);
}

#[tokio::test]
#[should_panic(expected = "a workflow is not deterministic")]
async fn a_value_that_differs_between_runs_fails_the_test() {
    draw(false).await;
}

mod tenants {
    use super::*;

    #[derive(Clone, Stamp, Serialize, Deserialize)]
    #[stamp(propagate)]
    pub struct Tenant(pub String);

    #[as_message]
    #[derive(Serialize, Deserialize)]
    struct Look;

    #[command_handler]
    fn look(_: Look, context: Context, trace: &Trace) {
        trace.note(&context.stamp::<Tenant>().unwrap().0);
    }

    #[workflow(name = "tenant", key = key)]
    async fn tenant(_: Answered, flow: Flow, answers: Wait<Answered>) -> anyhow::Result<()> {
        flow.run(Look).await?;
        answers.next().await?;
        Ok(flow.run(Look).await?)
    }
}

#[tokio::test]
async fn steps_have_the_stamps_of_the_start() {
    let trace = Trace::default();
    let app = TestApp::new(
        App::builder().only_modules([concat!(module_path!(), "::tenants")]).provide(trace.clone()),
    )
    .unwrap();
    for (count, tenant) in [(1, "ada"), (2, "bob")] {
        app.event_bus()
            .publish_with(Answered { key: 1, number: 0 }, tenants::Tenant(tenant.into()))
            .await
            .unwrap();
        app.drain().await;
        assert_eq!(trace.lines(), vec!["ada"; count]);
    }
}
