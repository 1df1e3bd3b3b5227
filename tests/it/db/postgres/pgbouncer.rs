//! PgBouncer in transaction mode. `tests/run` also runs the tests in the `on_postgres` modules behind it.

use cqrs_core::transport::conformance::{Suite, open};
use sqlx::postgres::PgConnectOptions;

use super::fixture::*;

#[as_message]
#[derive(Serialize, Deserialize)]
struct Numbered(i64);

#[command_handler]
async fn numbered(Numbered(number): Numbered, tx: Tx<Db>) -> sqlx::Result<()> {
    sqlx::query("INSERT INTO effects VALUES ($1)").bind(number).execute(&tx).await.map(drop)
}

async fn each_send_lands_in_its_own_table() {
    for (is_stock, options) in [
        (false, "statement-cache-capacity=0&use_notify=false"),
        (false, "pgbouncer=true"),
        (true, ""),
    ] {
        test_timeout::restart();
        let db = TestDb::new().await;
        let dsn = |table: &str| {
            db.database.pooled_dsn(is_stock, &format!("{options}&table_name={table}"))
        };
        let (app, _) =
            db.app(builder!().transport("even", dsn("even")).transport("odd", dsn("odd")));
        let senders = (0..8).map(|task| {
            let bus = app.command_bus();
            tokio::spawn(async move {
                for number in (task..2000).step_by(8) {
                    let via = Via::new(if task % 2 == 0 { "even" } else { "odd" });
                    bus.dispatch_with(Numbered(number), via).await.unwrap();
                }
            })
        });
        futures_util::future::try_join_all(senders).await.unwrap();
        let counts = [
            db.count("even WHERE queue = 'even'").await,
            db.count("odd WHERE queue = 'odd'").await,
        ];
        assert_eq!(counts, [1000, 1000], "{options}");
    }
}

async fn the_transport_conforms_behind_a_stock_pooler() {
    let _slow = test_timeout::slow_step();
    let database = Database::new(KIND).await;
    let dsn = database.pooled_dsn(true, "pgbouncer=true");
    let report = Suite::new(move |queue| open(&dsn, queue)).can(abilities_but(&[])).run().await;
    assert!(report.unwrap().skipped().eq(["server_restart"]));
}

async fn the_apps_pool_works_behind_it_with_the_settings_that_the_error_names() {
    let db = TestDb::new().await;
    let plain: PgConnectOptions = db.database.pooled_dsn(true, "").parse().unwrap();
    let on = |options| {
        let builder = builder!()
            .transport("async", "doctrine://default?pgbouncer=true")
            .route("Numbered", "async");
        builder.database(Pool::<Db>::connect_lazy_with(options)).build().unwrap()
    };
    let error = on(plain.clone()).command_bus().dispatch(Numbered(0)).await.unwrap_err();
    assert_has(error, &["`statement_cache_capacity(0)` and `extra_float_digits(None)`"]);

    let app = on(plain.statement_cache_capacity(0).extra_float_digits(None));
    for number in 0..100 {
        app.command_bus().dispatch(Numbered(number)).await.unwrap();
    }
    assert_eq!((drain(&app).await.retried(), db.effects().await), (0, (0..100).collect()));
}

cases![
    each_send_lands_in_its_own_table,
    the_transport_conforms_behind_a_stock_pooler,
    the_apps_pool_works_behind_it_with_the_settings_that_the_error_names
];
