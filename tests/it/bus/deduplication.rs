//! Deduplication: a queued message is dropped while another one with its key is pending.

use std::time::Duration;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
enum Job {
    Succeeds,
    Fails,
    /// Sends its own key again, and notes whether that was dropped.
    Repeats,
}

#[command_handler]
async fn job(job: Job, bus: CommandBus, trace: &Trace) -> anyhow::Result<()> {
    match job {
        Job::Succeeds => {}
        Job::Fails => anyhow::bail!("no"),
        Job::Repeats => trace.note(
            tokio::spawn(bus.dispatch_tracked(Job::Succeeds, Deduplicate::new("k")))
                .await??
                .is_duplicate(),
        ),
    }
    Ok(())
}

#[as_message(transport = "async", deduplicate = user, deduplicate_ttl = "1m")]
#[derive(Command, Serialize, Deserialize)]
struct Refresh {
    user: u64,
    reason: String,
}

#[as_message(transport = "async", deduplicate = 0, deduplicate_while_waiting)]
#[derive(Event, Serialize, Deserialize)]
struct Changed(u64);

async fn is_dropped(app: &App, job: Job, stamp: Deduplicate) -> bool {
    app.command_bus().dispatch_tracked(job, stamp).await.unwrap().is_duplicate()
}

fn key() -> Deduplicate {
    Deduplicate::new("k")
}

/// Runs the same test in memory and on SQLite.
async fn on_each(options: &str, story: impl AsyncFn(App, Trace)) {
    let file = QueueFile::new();
    for dsn in [format!("in-memory://?{options}"), file.dsn(options)] {
        let (app, trace) = traced(builder!().transport("async", dsn));
        story(app, trace).await;
    }
}

#[tokio::test]
async fn a_key_is_taken_until_its_message_is_handled() {
    on_each("", async |app, _| {
        assert!(!is_dropped(&app, Job::Succeeds, key()).await);
        assert!(is_dropped(&app, Job::Succeeds, key()).await);
        assert!(!is_dropped(&app, Job::Succeeds, Deduplicate::new("other")).await);
        assert_eq!(drain(&app).await.handled(), 2);
        assert!(!is_dropped(&app, Job::Succeeds, key()).await);
    })
    .await;
}

#[tokio::test]
async fn a_key_stays_taken_for_a_retry_and_is_free_after_the_last() {
    on_each("max_retries=1&retry_delay=1ms", async |app, _| {
        is_dropped(&app, Job::Fails, key()).await;
        assert_eq!(app.worker().limit(1).signals([]).run().await.unwrap().retried(), 1);
        assert!(is_dropped(&app, Job::Succeeds, key()).await);
        assert_eq!(drain(&app).await.failed(), 1);
        assert!(!is_dropped(&app, Job::Succeeds, key()).await);
    })
    .await;
}

#[tokio::test]
async fn a_key_is_free_after_its_send_failed() {
    let (app, _) = traced(
        builder!()
            .transport("async", "in-memory://")
            .transport("down", "sqlite:///no/such/folder/q.db")
            .shared_state("async"),
    );
    let (first, second) = tokio::join!(
        app.command_bus().dispatch_with(Job::Succeeds, (key(), Via::new("down"))),
        is_dropped(&app, Job::Succeeds, key())
    );
    // The second message came while the first was being sent. That send failed, so the second is no duplicate.
    assert_eq!((first.unwrap_err().kind(), second), (Some(ErrorKind::Transport), false));
}

#[tokio::test]
async fn while_waiting_frees_the_key_before_the_handler() {
    on_each("", async |app, trace| {
        for stamp in [key(), key().while_waiting()] {
            is_dropped(&app, Job::Repeats, stamp).await;
            drain(&app).await;
        }
        assert_eq!(trace.lines(), ["true", "false"]);
    })
    .await;
}

#[tokio::test]
async fn an_expired_key_goes_to_the_next_message_and_its_old_owner_cannot_free_it() {
    on_each("", async |app, _| {
        is_dropped(&app, Job::Succeeds, key().ttl(Duration::ZERO)).await;
        assert!(!is_dropped(&app, Job::Succeeds, key()).await);
        app.worker().limit(1).signals([]).run().await.unwrap();
        assert!(is_dropped(&app, Job::Succeeds, key()).await);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_attribute_names_a_field_and_a_time_to_live() {
    let (app, _) = traced(builder!().transport("async", "in-memory://"));
    let is_dropped = async |user, reason: &str| {
        app.command_bus()
            .dispatch_tracked(Refresh { user, reason: reason.into() }, ())
            .await
            .unwrap()
            .is_duplicate()
    };
    assert_eq!(
        [is_dropped(1, "a").await, is_dropped(1, "b").await, is_dropped(2, "a").await],
        [false, true, false]
    );
    assert!(!app.event_bus().publish_tracked(Changed(1), ()).await.unwrap().is_duplicate());
    tokio::time::advance(Duration::from_secs(59)).await;
    assert!(is_dropped(1, "c").await);
    tokio::time::advance(Duration::from_secs(2)).await;
    assert!(!is_dropped(1, "d").await);
    assert!(app.event_bus().publish_tracked(Changed(1), ()).await.unwrap().is_duplicate());
}

#[tokio::test(flavor = "multi_thread")]
async fn of_many_racing_senders_and_of_one_batch_one_gets_through() {
    let file = QueueFile::new();
    let racers = (0..4).flat_map(|_| {
        let (app, _) = traced(builder!().transport("async", file.dsn("")));
        (0..10).map(move |_| tokio::spawn(app.event_bus().publish_all([1, 2, 1].map(Changed))))
    });
    for racer in racers.collect::<Vec<_>>() {
        racer.await.unwrap().unwrap();
    }
    assert_eq!(file.rows().await.len(), 2);
}

struct Local;

#[command_handler]
fn local(_: Local) {}

#[tokio::test]
async fn the_stamp_needs_a_transport() {
    let (app, _) = traced(builder!().transport("async", "in-memory://"));
    assert_has(
        app.command_bus().dispatch_with(Local, key()).await.unwrap_err(),
        &["no transport to wait in"],
    );
}
