//! Jobs in the program `ledger`: with a worker that dies, and with tables that an operator sets up.

use super::*;

async fn a_worker_that_dies_at_the_last_member_leaves_one_final_command() {
    for transport in
        ["doctrine://default?redeliver_timeout=1s", "sqlite://cqrs.db?redeliver_timeout=1s"]
    {
        for (moment, committed) in [("die after the commit", 1), ("die before the commit", 0)] {
            let db = TestDb::new().await;
            let shop = db.shop(transport);
            shop.ok("dispatch RecordAll [[1],100]");
            shop.touch(moment);
            assert_eq!(
                (shop.run("consume --until-empty").code, db.count("effects").await),
                (None, committed)
            );
            shop.ok("consume --until-empty");
            assert_eq!((db.effects().await, shop.counts()), (vec![1, 100], [0; 4]));
        }
    }
}

async fn without_auto_setup_only_a_program_that_uses_jobs_needs_their_tables() {
    let db = TestDb::new().await;
    let shop = db.shop("doctrine://default?auto_setup=false").with("NO_AUTO_SETUP", "1");
    let tables = ["cqrs_job_records", "cqrs_job_keys", "cqrs_job_groups"];
    assert_has(shop.ok("setup-transports --print"), &tables);
    shop.ok("setup-transports");
    for table in tables {
        db.execute(&format!("DROP TABLE {table}")).await;
        db.execute(&format!("DELETE FROM cqrs_formats WHERE name = '{table}'")).await;
    }
    shop.ok("dispatch Order 1");
    let worker = shop.run("consume --until-empty");
    assert_eq!(
        (worker.code, worker.err.contains("WARN"), db.effects().await),
        (Some(0), false, vec![-1, 1])
    );

    assert_has(shop.run("dispatch StartRecord 2").err, &["cqrs_job_records", "setup-transports"]);
    shop.ok("setup-transports");
    shop.ok("dispatch StartRecord 2");
}

cases![
    a_worker_that_dies_at_the_last_member_leaves_one_final_command,
    without_auto_setup_only_a_program_that_uses_jobs_needs_their_tables,
];
