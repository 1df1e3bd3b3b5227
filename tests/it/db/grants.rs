//! The rights that the manual lists for a database's user, on PostgreSQL and MySQL.

use super::fixture::*;

/// The `GRANT` statements in the manual, each as its privileges and its tables.
fn documented() -> Vec<(&'static str, Vec<&'static str>)> {
    let grants = include_str!("../../../docs/database.md").lines().filter_map(|line| {
        let (privileges, tables) = line.strip_prefix("GRANT ")?.split_once(" ON ")?;
        Some((privileges, tables.split_once(" TO ")?.0.split(", ").collect()))
    });
    grants.collect()
}

async fn grant(db: &TestDb, grants: Vec<(&str, Vec<&str>)>, user: &str) {
    assert!(!grants.is_empty());
    for (privileges, tables) in grants {
        for table in tables {
            db.execute(&format!("GRANT {privileges} ON {table} TO {user}")).await;
        }
    }
}

async fn the_documented_grants_are_enough() {
    let db = TestDb::new().await;
    db.shop("doctrine://default").ok("setup-transports");
    db.execute("CREATE TABLE balances (account BIGINT, total BIGINT)").await;
    let user = format!("user_{}", fastrand::u32(..));
    let (name, password) = match KIND {
        "postgres" => (user.clone(), "PASSWORD"),
        _ => (format!("{user}@'127.0.0.1'"), "IDENTIFIED BY"),
    };
    db.execute(&format!("CREATE USER {name} {password} 'test-secret'")).await;
    let (for_later_features, mut for_the_rest): (Vec<_>, Vec<_>) =
        documented().into_iter().partition(|(_, tables)| {
            tables[0].starts_with("cqrs_workflow_") || tables[0] == "cqrs_event_stamps"
        });
    for_the_rest.push(("ALL", vec!["effects", "balances"]));
    grant(&db, for_the_rest, &name).await;

    let dsn = db.database.dsn("").replacen("tester", &user, 1);
    let remote = QueueFile::new();
    for transport in ["doctrine://default?auto_setup=false", &remote.dsn("")] {
        let shop = Shop::ledger(&dsn).with("CQRS_TRANSPORT", transport);
        shop.ok("dispatch Order 1");
        shop.ok("dispatch Deposit [1,5]");
        shop.ok("dispatch RecordAll [[2],3]");
        let worker = shop.run("consume --until-empty");
        assert!(worker.code == Some(0) && !worker.err.contains("denied"), "{worker:?}");
        for command in [
            "stats",
            "stop-workers",
            "failed show",
            "projections status",
            "pause async",
            "resume async",
        ] {
            shop.ok(command);
        }
    }
    assert_eq!(db.count("effects WHERE n IN (-1, 3)").await, 4);

    db.execute("DELETE FROM effects").await;
    db.shop("doctrine://default")
        .with("TRIPS", "1")
        .with("MODULE", "tenants")
        .ok("setup-transports");
    grant(&db, for_later_features, &name).await;
    let shop = Shop::ledger(&dsn)
        .with("CQRS_TRANSPORT", "doctrine://default?auto_setup=false")
        .with("TRIPS", "1")
        .with("MODULE", "tenants");
    shop.ok("dispatch Deposit [1,5] --stamp Tenant=acme");
    shop.ok(r#"dispatch Trip {"id":7,"card":"4242"}"#);
    shop.ok("dispatch Confirm 7");
    let _worker = shop.start("consume");
    until(|| shop.json("workflows show trip 7")["state"] == "failed");
    db.until_count("effects", |count| count >= 8).await;
    assert_eq!(db.effects().await, [-2, -1, 1, 2, 3, 4, 5, 100]);
    db.until_count("balances WHERE total = 15", |count| count == 1).await;
    assert_eq!(db.count("cqrs_event_stamps").await, 1);
    for command in ["workflows list", "check"] {
        shop.ok(command);
    }
}

cases![the_documented_grants_are_enough];
