//! `Batch::on_behalf_of`: a batch handler writes and sends for one of its messages.

use super::*;

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(propagate, name = "BatchTenant")]
struct Tenant(i64);

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Bill(i64);

/// Number 2 fails on its first attempt, after it has written and sent. Number 3 is refused before.
#[command_handler(batch_size = 4, batch_wait = "200ms")]
async fn bill(batch: Batch<Bill>, tx: Tx<Db>, events: Events) {
    for (at, Bill(number)) in batch.iter().enumerate() {
        let context = batch.context(at);
        if *number == 3 {
            batch.fail(at, Unrecoverable::new("refused"));
        }
        let billing = async {
            write(&tx, *number).await?;
            command_bus().dispatch(Mail(*number, context.message_id())).await?;
            events.raise(Billed(*number));
            if (*number, context.attempt()) == (2, 1) {
                sqlx::query("SELECT * FROM missing").execute(&tx).await?;
            }
            anyhow::Ok(())
        };
        batch.on_behalf_of(at, billing).await;
    }
    events.raise(Billed(0));
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Mail(i64, cqrs_core::MessageId);

#[command_handler]
fn mail(Mail(number, cause): Mail, context: Context, trace: &Trace) {
    assert_eq!((context.causation_id(), context.correlation_id()), (Some(cause), cause));
    trace.note(format!("mail {number} for {:?}", context.stamp::<Tenant>().map(|it| it.0)));
}

#[derive(Event)]
struct Billed(i64);

#[event_subscriber]
fn billed(Billed(number): &Billed, context: Context, trace: &Trace) {
    match context.stamp::<Tenant>() {
        Some(tenant) => trace.note(format!("event {number} for {}", tenant.0)),
        None => assert_eq!(*number, 0),
    }
}

async fn each_message_passes_on_its_own_stamps_and_a_failed_one_leaves_nothing() {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!().transport("async", "doctrine://default?retry_delay=0"));
    for number in 1..=4 {
        app.command_bus().dispatch_with(Bill(number), Tenant(10 * number)).await.unwrap();
    }
    let report = drain(&app).await;
    assert_eq!((report.retried(), report.failed(), db.effects().await), (1, 1, vec![1, 2, 4]));
    let mut lines = trace.take();
    lines.sort();
    let events = [1, 2, 4].map(|number| format!("event {number} for {number}0"));
    let mails = [1, 2, 4].map(|number| format!("mail {number} for Some({number}0)"));
    assert_eq!(lines, [events, mails].concat());
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct TwoPasses(i64);

/// Number 1 fails once in the second pass, after its write in the first.
#[command_handler(batch_size = 2, batch_wait = "200ms")]
async fn two_passes(batch: Batch<TwoPasses>, tx: Tx<Db>) {
    for at in 0..batch.len() {
        batch.on_behalf_of(at, write(&tx, batch[at].0)).await;
    }
    for at in (0..batch.len()).filter(|at| (batch[*at].0, batch.context(*at).attempt()) == (1, 1)) {
        batch.on_behalf_of(at, async { Err::<(), _>("not at first") }).await;
    }
}

async fn a_message_that_fails_after_work_on_its_behalf_has_that_work_done_once() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!().transport("async", "doctrine://default?retry_delay=0"));
    app.command_bus().dispatch_all([TwoPasses(1), TwoPasses(2)]).await.unwrap();
    assert_eq!((drain(&app).await.failed(), db.effects().await), (0, vec![1, 2]));
}

cases![
    each_message_passes_on_its_own_stamps_and_a_failed_one_leaves_nothing,
    a_message_that_fails_after_work_on_its_behalf_has_that_work_done_once,
];
