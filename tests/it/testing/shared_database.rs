//! Several `TestApp`s that share one database.

use cqrs_core::testing::TestApp;

use super::*;

#[as_message(transport = "async", deduplicate = 0)]
#[derive(Event, Serialize, Deserialize)]
struct Numbered(u32);

#[event_subscriber]
fn numbered(Numbered(number): &Numbered, trace: &Trace) {
    trace.note(number);
}

struct Announce(std::ops::Range<u32>);

#[command_handler]
async fn announce(Announce(numbers): Announce, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, 1).await?;
    for number in numbers {
        event_bus().publish(Numbered(number)).await?;
    }
    Ok(())
}

fn test_app(db: &TestDb) -> (TestApp, Trace) {
    let trace = Trace::default();
    (TestApp::new(builder!().database(db.pool.clone()).provide(trace.clone())).unwrap(), trace)
}

async fn each_test_app_handles_its_own_messages_and_has_its_own_deduplication_keys() {
    let db = TestDb::new().await;
    let ((one, on_one), (two, on_two)) = (test_app(&db), test_app(&db));
    let mut own = db.pool.begin().await.unwrap();
    one.event_bus().publish_in(&mut own, Numbered(7), ()).await.unwrap();
    own.commit().await.unwrap();
    two.command_bus().dispatch(Announce(7..9)).await.unwrap();
    assert_eq!((two.drain().await, one.drain().await), (2, 1));
    assert_eq!([on_one.lines().concat(), on_two.lines().concat()], ["7", "78"]);
}

async fn what_ones_own_transaction_queues_counts_once_that_has_committed() {
    let db = TestDb::new().await;
    let (app, trace) = test_app(&db);
    let sent = || app.sent::<Numbered>().iter().map(|one| one.0).collect::<Vec<_>>();
    for number in [1, 2] {
        let mut own = db.pool.begin().await.unwrap();
        app.event_bus().publish_in(&mut own, Numbered(number), ()).await.unwrap();
        assert!(sent().is_empty());
        if number == 1 { own.rollback().await } else { own.commit().await }.unwrap();
    }
    assert_eq!((sent(), app.published::<Numbered>().len()), (vec![2], 1));
    assert_eq!((app.drain().await, trace.lines(), sent()), (1, vec!["2".into()], vec![2]));
}

cases![
    each_test_app_handles_its_own_messages_and_has_its_own_deduplication_keys,
    what_ones_own_transaction_queues_counts_once_that_has_committed
];
