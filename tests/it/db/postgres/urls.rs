//! Options that other PostgreSQL clients put into a URL keep their meaning.

use super::fixture::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Ping;

#[command_handler]
fn ping(_: Ping) {}

async fn a_schema_can_be_named_in_each_usual_way() {
    let cases = [
        ("options[search_path]=app&connect_timeout=5", "app.cqrs_messages"),
        ("schema=app&sslmode=require&channel_binding=require", "app.cqrs_messages"),
        ("table_name=app.messages", "app.messages"),
        ("table_name=app.messenger&layout=symfony", "app.messenger"),
    ];
    for (options, table) in cases {
        let db = TestDb::new().await;
        db.execute("CREATE SCHEMA app").await;
        let start = || builder!().transport("async", db.database.dsn(options)).build().unwrap();
        start().command_bus().dispatch(Ping).await.unwrap();
        assert_eq!((db.count(table).await, drain(&start()).await.handled()), (1, 1), "{options}");
    }
}

async fn connect_timeout_ends_the_wait_for_a_silent_server() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let dsn = format!("postgres://{}/shop?connect_timeout=1", silent.local_addr().unwrap());
    let app = builder!().transport("async", dsn).build().unwrap();
    assert_has(
        app.command_bus().dispatch(Ping).await.unwrap_err(),
        &["did not take", "no connection within 1s"],
    );
}

cases![a_schema_can_be_named_in_each_usual_way, connect_timeout_ends_the_wait_for_a_silent_server];
