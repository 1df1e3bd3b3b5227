//! Retries of an event whose subscribers are unnamed closures, also across a deploy that removes one.

use std::sync::Arc;

use crate::codec::program;
use crate::support::*;

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Paid;

/// Each name is one closure. The one called `mail` fails its first attempt.
fn with_closures(names: &[&'static str]) -> (App, Trace) {
    let subscribe = |builder: AppBuilder, &name: &&'static str| {
        builder.subscribe(move |_: Arc<Paid>, context: Context, trace: Arc<Trace>| async move {
            trace.note(name);
            if name == "mail" && context.attempt() == 1 { Err("no signal") } else { Ok(()) }
        })
    };
    traced(names.iter().fold(program(module_path!()), subscribe))
}

#[tokio::test]
async fn a_closure_is_not_skipped_for_one_that_a_deploy_has_removed() {
    let ((old, on_old), (new, on_new)) =
        (with_closures(&["book", "mail"]), with_closures(&["mail"]));
    old.event_bus().publish(Paid).await.unwrap();
    old.worker().limit(1).signals([]).run().await.unwrap();
    move_messages(&old, &new).await;
    drain(&new).await;
    assert_eq!([on_old.lines().join(" "), on_new.lines().join(" ")], ["book mail", "mail"]);
    assert_has(old.registry(), &["warnings", "`Subscription::name`"]);
    assert!(!new.registry().to_string().contains("warnings"));
}

#[tokio::test]
async fn a_closure_is_not_skipped_for_one_that_format_1_recorded_as_done() {
    let (new, trace) = with_closures(&["mail"]);
    let name = concat!(module_path!(), "::with_closures");
    assert_has(new.registry(), &[name]);
    let history = serde_json::json!({ "attempts": 1, "done": [name], "errors": [{ "handler": format!("{name} #2") }] });
    send_raw(&new, &[("type", "Paid"), ("X-Cqrs-History", &history.to_string())], "null").await;
    drain(&new).await;
    assert_eq!(trace.lines(), ["mail"]);
}

#[tokio::test]
async fn without_a_deploy_a_retry_runs_only_the_closure_that_failed() {
    let ((one, _), (two, trace)) =
        (with_closures(&["book", "mail"]), with_closures(&["book", "mail"]));
    one.event_bus().publish(Paid).await.unwrap();
    one.worker().limit(1).signals([]).run().await.unwrap();
    move_messages(&one, &two).await;
    drain(&two).await;
    assert_eq!(trace.lines(), ["mail"]);
}
