//! The order of middleware and what it can do, and the built-in `Logging`, `Timeout` and `Validation`.

use std::time::Duration;

use cqrs_core::Reply;
use cqrs_core::middleware::{Logging, Timeout, Validation};

use crate::support::*;

fn base() -> AppBuilder {
    builder!().transport("async", "in-memory://").bus("admin", MessageKind::Command)
}

/// Builds the app with middleware that shares its trace.
fn with(add: impl FnOnce(AppBuilder, &dyn Fn(&'static str) -> Spy) -> AppBuilder) -> (App, Trace) {
    let trace = Trace::default();
    (add(base(), &|name| Spy(name, trace.clone())).provide(trace.clone()).build().unwrap(), trace)
}

struct Spy(&'static str, Trace);

impl Middleware for Spy {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let place = envelope
            .phase()
            .map(|phase| phase.to_string())
            .or(envelope.transport().map(|from| format!("from {from}")));
        self.1.note(format!(
            "{} > {}{}",
            self.0,
            envelope.name(),
            place.map(|place| format!(" {place}")).unwrap_or_default()
        ));
        let outcome = next.run(envelope).await;
        self.1.note(format!(
            "{} < {}",
            self.0,
            outcome.as_ref().map_or_else(ToString::to_string, |_| "ok".into())
        ));
        outcome
    }
}

#[derive(Stamp)]
struct Extra(u32);

#[derive(Serialize)]
struct Divide(u32, u32);

#[command_handler]
fn divide(Divide(a, b): Divide, context: Context) -> Result<u32, String> {
    Ok(a.checked_div(b).ok_or("by\nzero")? + context.stamp::<Extra>().map_or(0, |extra| extra.0))
}

struct Purge;

#[command_handler(bus = "admin")]
fn purge(_: Purge) {}

struct AskForPurge;

#[command_handler]
async fn ask_for_purge(_: AskForPurge, purge: Dispatch<Purge>) -> Result<(), DispatchError> {
    purge.dispatch(Purge).await
}

struct Count;

#[query_handler]
fn count(_: Count) -> u32 {
    1
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Restock(u32);

impl Validate for Restock {
    fn validate(&self) -> Result<(), Violations> {
        Violations::new().require(self.0 > 0, "quantity", "must be positive").finish()
    }
}

#[command_handler]
fn restock(_: Restock) {}

#[derive(validator::Validate)]
struct SignUp {
    #[validate(email)]
    email: String,
}

#[command_handler]
fn sign_up(_: SignUp) {}

#[derive(Event)]
struct Counted(i32);

impl Validate for Counted {
    fn validate(&self) -> Result<(), Violations> {
        Violations::new().require(self.0 >= 0, "count", "is negative").finish()
    }
}

#[event_subscriber]
fn counted(_: &Counted, trace: &Trace) {
    trace.note("counted");
}

/// Raises an event, and takes this many seconds.
struct Take(i32);

#[command_handler]
async fn take(Take(seconds): Take, events: Events) {
    events.raise(Counted(seconds));
    if seconds > 0 {
        tokio::time::sleep(Duration::from_secs(seconds as u64)).await;
    }
}

#[tokio::test]
async fn a_higher_priority_is_further_out_and_ties_go_by_the_order_of_adding() {
    let (app, trace) = with(|builder, spy| {
        builder
            .middleware_on("command", spy("a"))
            .middleware(spy("b"))
            .middleware(spy("top").with_priority(1))
    });
    assert_eq!(
        app.command_bus().dispatch(Divide(1, 0)).await.unwrap_err().as_handler().unwrap(),
        "by\nzero"
    );
    assert_eq!(
        trace.take(),
        [
            "top > Divide",
            "a > Divide",
            "b > Divide",
            "b < by\nzero",
            "a < by\nzero",
            "top < by\nzero"
        ]
    );
    app.query_bus().ask(Count).await.unwrap();
    assert_eq!(trace.take(), ["top > Count", "b > Count", "b < ok", "top < ok"]);
}

#[tokio::test]
async fn it_can_tell_a_dispatch_from_a_delivery() {
    let (app, trace) = with(|builder, spy| builder.middleware(spy("m")));
    app.command_bus().dispatch(Restock(1)).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["m > Restock", "m < ok", "m > Restock from async", "m < ok"]);
}

#[tokio::test]
async fn it_covers_the_commit_and_sees_each_phase_with_work() {
    let (app, trace) = with(|builder, spy| builder.middleware(spy("m")));
    app.command_bus().dispatch(Take(0)).await.unwrap();
    let expected = [
        "m > Take",
        "m > Counted before_commit",
        "m < ok",
        "m < ok",
        "m > Counted after_commit",
        "counted",
        "m < ok",
    ];
    assert_eq!(trace.lines(), expected);
}

#[tokio::test]
async fn it_can_read_stamp_refuse_and_answer() {
    struct Meddler;
    impl Middleware for Meddler {
        async fn handle(&self, mut envelope: Envelope, next: Next<'_>) -> Outcome {
            match envelope.message::<Divide>() {
                Some(Divide(0, _)) => return Err(DispatchError::refused("nothing to divide")),
                Some(Divide(1, _)) => return Ok(Reply::new(99_u32)),
                Some(Divide(2, _)) => return Ok(Reply::new("wrong type")),
                _ => envelope.stamps_mut().add(Extra(100)),
            }
            let reply = next.run(envelope).await?;
            assert_eq!(reply.output::<u32>(), Some(&104));
            Ok(reply)
        }
    }
    let bus = traced(base().middleware(Meddler)).0.command_bus();
    assert!(matches!(bus.dispatch(Divide(0, 1)).await, Err(DispatchError::Refused(_))));
    assert_eq!(bus.dispatch(Divide(1, 1)).await.unwrap(), 99);
    assert_has(bus.dispatch(Divide(2, 1)).await.unwrap_err(), &["another type than `u32`"]);
    assert_eq!(bus.dispatch(Divide(8, 2)).await.unwrap(), 104);
}

#[tokio::test]
async fn follow_ups_run_even_if_it_fails_a_command_that_has_committed() {
    struct Regret;
    impl Middleware for Regret {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            next.run(envelope).await?;
            Err(DispatchError::refused("too late"))
        }
    }
    let (app, trace) = traced(base().middleware_on("command", Regret));
    app.command_bus().dispatch(Take(0)).await.unwrap_err();
    assert_eq!(trace.lines(), ["counted"]);
}

#[tokio::test]
async fn a_named_bus_has_its_own_middleware_and_handlers() {
    let (app, trace) = with(|builder, spy| builder.middleware_on("admin", spy("admin")));
    let (plain, admin) = (app.command_bus(), app.command_bus().named("admin"));
    assert_eq!(plain.dispatch(Purge).await.unwrap_err().kind(), Some(ErrorKind::NoHandler));
    plain.dispatch(AskForPurge).await.unwrap();
    admin.dispatch(Restock(1)).await.unwrap();
    drain(&app).await;
    let entered: Vec<_> = trace.lines().into_iter().filter(|line| line.contains('>')).collect();
    assert_eq!(entered, ["admin > Purge", "admin > Restock", "admin > Restock from async"]);
    assert_has(plain.named("admn").dispatch(Purge).await.unwrap_err(), &["did you mean `admin`?"]);
}

#[tokio::test]
async fn an_invalid_message_is_neither_handled_nor_queued() {
    let (app, trace) = traced(base());
    let Err(DispatchError::Invalid(violations)) = app.command_bus().dispatch(Restock(0)).await
    else {
        panic!()
    };
    assert_eq!(
        violations.iter().map(|one| (one.field(), one.problem())).collect::<Vec<_>>(),
        [("quantity", "must be positive")]
    );
    assert_eq!(drain(&app).await.handled(), 0);
    assert_has(app.command_bus().dispatch(Take(-1)).await.unwrap_err(), &["count: is negative"]);
    assert_eq!(trace.lines(), [""; 0]);
}

#[tokio::test]
async fn the_validator_crate_is_enforced_on_request() {
    let sign_up = || SignUp { email: "secret".into() };
    traced(base()).0.command_bus().dispatch(sign_up()).await.unwrap();
    let bus = traced(base().middleware(Validation::new())).0.command_bus();
    assert_eq!(
        bus.dispatch(sign_up()).await.unwrap_err().to_string(),
        "the message is invalid: email: email"
    );
}

#[tokio::test(start_paused = true)]
async fn a_timeout_rolls_the_unit_back() {
    let (app, trace) = traced(base().middleware(Timeout::new(Duration::from_secs(5))));
    let error = app.command_bus().dispatch(Take(6)).await.unwrap_err();
    assert_eq!((error.kind(), trace.lines().len()), (Some(ErrorKind::TimedOut), 0));
    app.command_bus().dispatch(Take(4)).await.unwrap();
    assert_eq!(trace.lines(), ["counted"]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_leaves_a_commit_to_finish() {
    let file = QueueFile::new();
    let (app, _) = traced(
        builder!()
            .bus("admin", MessageKind::Command)
            .transport("async", file.dsn(""))
            .middleware(Timeout::new(Duration::from_secs(5))),
    );
    // The paused clock jumps past the limit while the file is being written.
    let started = tokio::time::Instant::now();
    app.command_bus().dispatch(Restock(1)).await.unwrap();
    assert!(started.elapsed() >= Duration::from_secs(5));
}

#[tokio::test]
async fn logging_has_a_target_per_bus_and_no_payload_unless_asked() {
    let logs = Logs::capture();
    let (app, _) = traced(base().middleware(Logging::new()));
    app.command_bus().dispatch(Divide(6, 0)).await.unwrap_err();
    app.command_bus().dispatch(Restock(1)).await.unwrap();
    app.query_bus().ask(Count).await.unwrap();
    app.event_bus().publish(Counted(1)).await.unwrap();
    traced(base().middleware(Logging::new().with_payload()))
        .0
        .command_bus()
        .dispatch(Divide(6, 3))
        .await
        .unwrap();

    let lines = logs.lines();
    assert_has(
        &lines[0],
        &["WARN cqrs::command:", r#"name="Divide" outcome="failed" duration="#, r"error=by\nzero"],
    );
    assert_has(&lines[1], &["INFO cqrs::command:", r#"outcome="queued""#]);
    assert_has(&lines[2], &["INFO cqrs::query:", r#"name="Count" outcome="handled""#]);
    assert_has(&lines[3], &["INFO cqrs::event:"]);
    assert_has(&lines[4], &["payload=[6,3]"]);
    assert!(!lines[..4].concat().contains("payload"));
}
