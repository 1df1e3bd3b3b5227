//! Competing worker processes, and processes that die just before or just after a commit.

use super::*;

/// One transport in the app's database, and one outside it.
const TRANSPORTS: [&str; 2] =
    ["doctrine://default?redeliver_timeout=1s", "sqlite://cqrs.db?redeliver_timeout=1s"];

async fn eight_workers_handle_each_of_thousands_of_messages_once() {
    let db = TestDb::new().await;
    let shop = Shop::new().with("CQRS_TRANSPORT", &db.database.dsn(""));
    let total = volume(10_000);
    shop.ok(&format!("send 1 {total}"));
    let workers: Vec<_> = (0..8).map(|_| shop.start("work")).collect();
    for ended in workers.into_iter().map(ChildProcess::wait) {
        assert_eq!((ended.code, &*ended.err), (Some(0), ""));
    }
    let mut handled: Vec<usize> = shop.handled().iter().map(|line| line.parse().unwrap()).collect();
    handled.sort_unstable();
    assert!(handled.into_iter().eq(1..=total));
}

async fn a_sender_that_dies_just_after_its_commit_loses_no_message() {
    // The second transport's file does not exist yet, so its message stays in the outbox.
    for (transport, in_outbox) in [(TRANSPORTS[0], 0), ("sqlite://late.db?mode=rw", 1)] {
        let db = TestDb::new().await;
        let shop = db.shop(transport);
        shop.touch("die after the commit");
        assert_eq!(shop.run("dispatch Order 7").code, None);
        assert_eq!((db.effects().await, db.count("cqrs_outbox").await), (vec![7], in_outbox));
        shop.touch("late.db");
        assert_eq!(shop.json("stats")["transports"]["async"]["outbox"], in_outbox);
        shop.ok("consume --until-empty");
        assert_eq!(db.effects().await, [-7, 7]);
    }
}

async fn a_worker_that_dies_around_its_commit_leaves_one_row() {
    for transport in TRANSPORTS {
        for (moment, committed) in [("die after the commit", 1), ("die before the commit", 0)] {
            let db = TestDb::new().await;
            let shop = db.shop(transport);
            shop.ok("dispatch Record 1");
            shop.touch(moment);
            assert_eq!(
                (shop.run("consume --until-empty").code, db.count("effects").await),
                (None, committed)
            );
            shop.ok("consume --until-empty");
            assert_eq!((db.effects().await, shop.counts()), (vec![1], [0; 4]));
        }
    }
}

cases![
    eight_workers_handle_each_of_thousands_of_messages_once,
    a_sender_that_dies_just_after_its_commit_loses_no_message,
    a_worker_that_dies_around_its_commit_leaves_one_row,
];
