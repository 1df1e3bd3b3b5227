//! PostgreSQL and MySQL through server crashes, with TLS and wrong passwords, and with a large backlog.
//! Each test starts a server of its own.

use std::sync::Arc;

use cqrs_core::transport::conformance::{Suite, open};

use super::fixture::*;

async fn the_transport_conforms_through_a_crash() {
    let server = Arc::new(Server::start(KIND));
    let _slow = test_timeout::slow_step();
    let database = Database::on(&server.dsn).await;
    let (dsn, crashing) = (database.dsn(""), Arc::clone(&server));
    let suite = Suite::new(move |queue| open(&dsn, queue)).can(abilities_but(&[]));
    let crash = move || {
        let server = Arc::clone(&crashing);
        async { tokio::task::spawn_blocking(move || server.crash()).await.unwrap() }
    };
    let report = suite.restart(crash).run().await.unwrap();
    assert_eq!(report.skipped().count(), 0);
}

async fn tls_is_verified_and_a_refusal_names_its_cause_without_the_password() {
    let server = Server::start(KIND);
    let database = Database::on(&server.dsn).await;
    let send = |dsn: &str| Shop::new().with("CQRS_TRANSPORT", dsn).run("dispatch Job 1");
    let verified =
        if KIND == "postgres" { "sslmode=verify-full" } else { "ssl-mode=verify_identity" };
    let trusting = send(&database.dsn(&format!("{verified}&ssl-ca={}", server.authority())));
    assert_eq!(trusting.code, Some(0), "{trusting:?}");
    assert_has(
        send(&database.dsn(verified)).err,
        &["transport `async`", "UnknownIssuer", "check the TLS options"],
    );

    for password in ["hunter2", "hunter2/x", "x@hunter2", "x#hunter2", "hunter2%2F"] {
        let ended = send(&database.dsn("").replace("test-secret", password));
        assert_has(&ended.err, &["transport `async`", "tester", "check the user and the password"]);
        assert!(ended.code == Some(1) && !ended.err.contains("hunter2"), "{ended:?}");
    }
    let listing = Shop::new().with("CQRS_TRANSPORT", &database.dsn("")).ok("debug");
    assert!(listing.contains("***@127.0.0.1") && !listing.contains("test-secret"));
}

async fn thousands_of_transfers_apply_once_through_kills_and_crashes() {
    let server = Server::start(KIND);
    let db = TestDb::on(Database::on(&server.dsn).await).await;
    let (total, mut random) = (volume(10_000), seeded());
    let transfers: Vec<_> = (0..total)
        .map(|id| [id, random.usize(..50), random.usize(..50), random.usize(1..1000)])
        .collect();
    db.execute("CREATE TABLE accounts (id BIGINT PRIMARY KEY, balance BIGINT NOT NULL)").await;
    let accounts: Vec<_> = (0..50).map(|id| format!("({id}, 0)")).collect();
    db.execute(&format!("INSERT INTO accounts VALUES {}", accounts.join(", "))).await;
    let shop = db.shop("doctrine://default?redeliver_timeout=2s&max_retries=100&retry_delay=10ms&retry_max_delay=1s");
    let sent = shop
        .run_with_input("dispatch Transfer --file -", serde_json::to_string(&transfers).unwrap());
    assert_eq!(sent.code, Some(0), "{sent:?}");

    let mut workers: Vec<_> = (0..4).map(|_| shop.start("consume")).collect();
    for round in 1..=16 {
        test_timeout::restart();
        let mark = (round * total / 20 + random.usize(..total / 25)) as i64;
        db.until_count("effects", |done| done >= mark).await;
        if round % 6 == 0 {
            // So that only workers which have outlived the crash can reach the next mark.
            server.crash();
        } else {
            workers[random.usize(..4)] = shop.start("consume");
        }
    }
    test_timeout::restart();
    shop.ok("consume --until-empty");

    let mut balances = vec![0; 50];
    for [_, from, to, amount] in transfers {
        balances[from] -= amount as i64;
        balances[to] += amount as i64;
    }
    assert!(db.effects().await.into_iter().eq(0..total as i64));
    assert_eq!(
        (db.numbers("SELECT balance FROM accounts ORDER BY id").await, shop.counts()),
        (balances, [0; 4])
    );
}

/// Counts the rows that the server reads, so that no clock is involved.
async fn a_claim_reads_no_more_behind_a_backlog() {
    let server = Server::start(KIND);
    let db = TestDb::on(Database::on(&server.dsn).await).await;
    let is_mariadb = KIND == "mysql" && db.numbers("SELECT 0 /*M! + 1 */").await == [1];
    let (options, read) = match KIND {
        "postgres" => (
            "application_name=shop",
            "SELECT seq_tup_read + (SELECT CAST(sum(idx_tup_read) AS BIGINT) FROM pg_stat_user_indexes WHERE relid = t.relid)
             FROM pg_stat_user_tables AS t WHERE relname = 'cqrs_messages'",
        ),
        _ if is_mariadb => (
            "",
            "SELECT CAST(variable_value AS SIGNED) FROM information_schema.global_status WHERE variable_name = 'ROWS_READ'",
        ),
        _ => (
            "",
            "SELECT CAST(variable_value AS SIGNED) FROM performance_schema.global_status WHERE variable_name = 'Innodb_rows_read'",
        ),
    };
    let rows_read = async || {
        // A PostgreSQL connection reports its reads late, unless it ends.
        if KIND == "postgres" {
            db.until_count("pg_stat_activity WHERE application_name = 'shop'", |count| count == 0)
                .await;
        }
        db.numbers(read).await[0]
    };
    let dsn = db.database.dsn(options);
    let shop = Shop::new().with("CQRS_TRANSPORT", &dsn);
    shop.ok("send 1 1");
    if KIND == "postgres" {
        db.execute(
            "ALTER TABLE cqrs_messages SET (autovacuum_enabled = off); ANALYZE cqrs_messages",
        )
        .await;
    }
    let ten = (0..10).map(|digit| format!("SELECT {digit}")).collect::<Vec<_>>().join(" UNION ");
    let series = (0..5).map(|at| format!("({ten}) AS digit{at}")).collect::<Vec<_>>().join(", ");
    let filler = sqlx::Pool::<Db>::connect(&dsn).await.unwrap();
    for due_at in [i64::MAX / 2, 0] {
        let copies = format!(
            "SELECT queue, {due_at}, headers, body FROM cqrs_messages, {series} WHERE id = 1"
        );
        let insert = format!("INSERT INTO cqrs_messages (queue, due_at, headers, body) {copies}");
        sqlx::raw_sql(sqlx::AssertSqlSafe(insert)).execute(&filler).await.unwrap();
    }
    filler.close().await;
    let before = rows_read().await;
    shop.ok("consume --limit 200");
    // Before version 15, PostgreSQL's statistics pass through a process of their own.
    soon(async || rows_read().await >= before + 200).await;
    let rows = rows_read().await - before;
    assert!(rows < 30_000, "{rows} rows were read for 200 messages");
}

cases![
    the_transport_conforms_through_a_crash,
    tls_is_verified_and_a_refusal_names_its_cause_without_the_password,
    thousands_of_transfers_apply_once_through_kills_and_crashes,
    a_claim_reads_no_more_behind_a_backlog,
];
