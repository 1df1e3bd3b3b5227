//! Start-up warnings: set-ups that work, but may not do what their author expects, are logged and listed.

use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Sqlite, SqlitePool};

use crate::support::*;

/// The listing's warnings, each of which the build has logged once.
fn warnings(builder: AppBuilder) -> Vec<String> {
    let logs = Logs::capture();
    let listing = serde_json::to_value(builder.build().unwrap().registry()).unwrap();
    let all = listing["warnings"].as_array().cloned().unwrap_or_default();
    let all: Vec<_> = all.iter().map(|one| one["text"].as_str().unwrap().to_owned()).collect();
    for text in &all {
        assert_eq!(logs.lines().iter().filter(|line| line.contains(text)).count(), 1, "{text}");
    }
    all
}

mod dsns {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    struct Pinged;

    #[cfg(any(
        feature = "amqp",
        feature = "mysql",
        feature = "postgres",
        feature = "redis",
        feature = "sqs"
    ))]
    #[test]
    fn a_url_from_a_host_or_another_client_is_taken_and_a_surprise_is_named() {
        let cases = [
            ("redis://:hunter2@h/1", Some("`?dbindex=1`")),
            ("redis://h/orders?db=1&protocol=resp3", None),
            ("redis://h?stream=1&cluster=true", None),
            ("rediss://h:6380#insecure", None),
            ("rediss://h?ssl_cert_reqs=CERT_NONE", None),
            ("redis+unix:///run/redis.sock?db=2&user=u&pass=hunter2", None),
            (
                "postgres://u:hunter2@h/d?sslmode=require&channel_binding=require",
                Some("`channel_binding` asks"),
            ),
            ("postgres://h/d?sslcrl=revoked.pem", Some("`sslcrl` asks")),
            (
                "postgres://h/d?channel_binding=prefer&connect_timeout=5&target_session_attrs=read-write",
                None,
            ),
            (
                "postgresql://h/d?pgbouncer=true&connection_limit=1&schema=public&supa=base-pooler.x",
                None,
            ),
            (
                "postgres://h/d?sslrootcert=system&options[search_path]=app&table_name=app.messages",
                None,
            ),
            ("postgres://h/d?sslmode=no-verify", None),
            (
                "mysql://h/d?sslaccept=strict&connect_timeout=5&reconnect=true&timezone=%2B02:00",
                None,
            ),
            (r#"mysql://h/d?ssl={"rejectUnauthorized":true}"#, None),
            ("sqlite://q.db?mode=rwc&cache=shared&immutable=false", None),
            (
                "amqps://h?connection_timeout=5000&auth_mechanism=external&cacertfile=a&verify=verify_peer&channel_max=0",
                None,
            ),
            ("sqs://default", Some("after 14 days")),
        ];
        for (dsn, expected) in cases {
            if !is_built(dsn) {
                continue;
            }
            let all = warnings(builder!().transport("async", dsn));
            assert!(
                all.len() == expected.iter().len() && !all.concat().contains("hunter2"),
                "{dsn}: {all:?}"
            );
            assert_has(all.concat(), expected.as_slice());
        }
        #[cfg(feature = "postgres")]
        assert_has(
            &faults(builder!().transport("async", "postgres://h/d?table_name=a.b.c"))[0],
            &["at most one `.`"],
        );
    }

    #[cfg(feature = "redis")]
    #[test]
    fn the_console_shows_what_the_build_logged_before_there_was_a_subscriber() {
        let shop = Shop::new().with("CQRS_TRANSPORT", "redis://127.0.0.1:1/2");
        assert_has(shop.ok("debug"), &["\nwarnings\n  ! ", "`?dbindex=2`"]);
        assert_eq!(shop.run("stats").err.matches("`?dbindex=2`").count(), 1);
    }
}

mod stamps {
    use super::*;

    #[derive(Stamp)]
    #[stamp(propagate)]
    struct Tenant;

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    struct Pinged;

    #[tokio::test]
    async fn one_that_propagates_without_serde_is_named_once() {
        let logs = Logs::capture();
        let app = builder!().transport("async", "in-memory://").build().unwrap();
        for _ in 0..2 {
            app.event_bus().publish_with(Pinged, Tenant).await.unwrap();
        }
        assert!(
            matches!(&logs.lines()[..], [one] if one.contains("the stamp `Tenant`")),
            "{:?}",
            logs.lines()
        );
        assert_has(app.registry(), &["warnings.rs", "the stamp `Tenant` has `propagate`"]);
    }
}

mod cron {
    use super::*;

    #[derive(Event)]
    struct Rang;

    #[scheduled(cron = "*/90 * * * *")]
    fn stepped() -> Rang {
        Rang
    }

    #[scheduled(cron = "0 0 9 ? * 2-6")]
    fn quartz() -> Rang {
        Rang
    }

    #[scheduled(cron = "30 3 1 * MON")]
    fn either() -> Rang {
        Rang
    }

    #[test]
    fn a_rule_that_misleads_says_what_will_happen_and_each_is_listed_in_words() {
        let [stepped, quartz] = &warnings(builder!())[..] else { panic!("expected two warnings") };
        assert_has(stepped, &["minute 0 of every hour", r#"`every = "90m"`"#]);
        assert_has(quartz, &["Tuesday", "Saturday", "`MON-FRI`"]);
        assert_has(builder!().build().unwrap().registry(), &["At 03:30", " or ", "Monday"]);
    }
}

mod upcasters {
    use super::*;

    #[as_message]
    #[derive(Event, Serialize, Deserialize)]
    struct Priced(u32);

    #[upcaster(name = "Priced", version = 1)]
    fn cents(euros: u32) -> [u32; 1] {
        [100 * euros]
    }

    #[test]
    fn one_for_todays_version_is_named_in_an_app_without_an_event_store() {
        assert_has(warnings(builder!()).concat(), &["`#[as_message(version = 2)]`"]);
    }
}

mod durability {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    struct Ordered;

    struct Order;

    #[command_handler]
    async fn order(_: Order, tx: Tx<Sqlite>) -> sqlx::Result<()> {
        sqlx::query("SELECT 1").execute(&tx).await.map(drop)
    }

    fn options(file: &QueueFile) -> SqliteConnectOptions {
        SqliteConnectOptions::new()
            .filename(file.path())
            .create_if_missing(true)
            .pragma("fullfsync", "ON")
    }

    #[tokio::test]
    async fn a_pool_that_does_not_wait_for_the_disk_is_named_at_the_start() {
        let file = QueueFile::new();
        let with = |level| {
            warnings(
                builder!()
                    .database(SqlitePool::connect_lazy_with(options(&file).synchronous(level))),
            )
        };
        assert_has(
            with(SqliteSynchronous::Normal).concat(),
            &["a power cut can lose", "SqliteSynchronous::Full"],
        );
        assert_eq!(with(SqliteSynchronous::Full), [""; 0]);
    }

    #[tokio::test]
    async fn one_that_its_own_code_sets_up_so_is_named_at_its_first_transaction() {
        let (file, logs) = (QueueFile::new(), Logs::capture());
        let pool = SqlitePoolOptions::new().after_connect(|connection, _| {
            Box::pin(async {
                sqlx::query("PRAGMA synchronous = OFF").execute(connection).await.map(drop)
            })
        });
        let app = builder!().database(pool.connect_lazy_with(options(&file))).build().unwrap();
        for _ in 0..2 {
            app.command_bus().dispatch(Order).await.unwrap();
        }
        assert_eq!(logs.lines().concat().matches("a power cut can lose").count(), 1);
    }
}
