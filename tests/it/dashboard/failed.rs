//! The dashboard's API for failed messages: paging, searching, retrying and removing.

use super::store::{Bank, CARD, Region, charge, store};
use super::*;

#[tokio::test]
async fn a_large_store_is_paged_searched_in_slices_and_changed() {
    let (file, count) = (QueueFile::new(), volume(100_000));
    let (app, _) = traced(builder(&file.dsn("")));
    drain(&app).await;
    file.execute(&format!(
        r#"WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {count})
        INSERT INTO cqrs_messages (queue, state, body, headers) SELECT 'async', 2, CAST('{{}}' AS BLOB), json_object(
            'type', 'Comment', 'X-Cqrs-Id', 'id' || i,
            'X-Cqrs-History', '{{"errors":[{{"causes":["Error ' || (i % 1000) || '."]}}]}}') FROM n"#,
    ))
    .await;
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;

    // A page reads no more than it shows, and a search answers before it has read the store.
    let first = http.get("/api/failed").await.json();
    assert_eq!(
        (&first["rows"][0]["place"]["id"], &first["read"]),
        (&json!(format!("id{}", count - 1)), &json!(25))
    );
    let early = http.get("/api/failed?text=999&want=1").await.json();
    assert_eq!((&early["rows"][0]["error"], &early["read"]), (&json!("Error 999."), &json!(1)));
    assert_eq!(all_rows(&http, "/api/failed?text=ID0").await[0]["error"], "Error 0.");

    let sevens = agreed(&http, "error 7.").await;
    assert_eq!(post(&http, "/api/failed/retry/all", sevens).await.json()["count"], count / 1000);
    let counts = app.transport("async").unwrap().counts().await.unwrap();
    assert_eq!(
        [counts.ready, counts.failed],
        [count / 1000, count - count / 1000].map(|it| it as u64)
    );
}

#[tokio::test]
async fn a_search_covers_payloads_stamps_errors_handlers_and_ids_but_no_redacted_field() {
    let app = store("in-memory://", &Bank::default()).build().unwrap();
    app.command_bus().dispatch_all([1, 137, 1370].map(charge)).await.unwrap();
    app.command_bus().dispatch_with(charge(12), Region("Kraków".into())).await.unwrap();
    drain(&app).await;
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let id = all_rows(&http, "/api/failed").await[0]["place"]["id"].as_str().unwrap().to_owned();
    for (text, count, fields) in [
        ("137", 1, "payload"),
        ("ZOË", 1, "payload"),
        ("kraków", 1, "stamp"),
        ("declined order 1370", 1, "error payload payload"),
        (r#""was declined""#, 3, "error"),
        (r#""declined was""#, 0, ""),
        ("store::charge_order", 4, "handler"),
        (&id.to_uppercase(), 1, "id"),
        (&id[24..], 1, "id"),
        (&id[..7], 0, ""),
        (CARD, 0, ""),
        ("5566", 0, ""),
        ("%", 0, ""),
    ] {
        let rows = all_rows(&http, &format!("/api/failed?text={}", encoded(text))).await;
        let hits = rows.iter().take(1).flat_map(|row| row["hits"].as_array().unwrap());
        let found: Vec<_> = hits.map(|hit| hit["field"].as_str().unwrap()).collect();
        assert_eq!((rows.len(), found.join(" ").as_str()), (count, fields), "{text}");
    }
    for query in ["after=x", "after=[1]", "skip=7"] {
        assert_has(http.get(&format!("/api/failed?{query}")).await.text, &["link is damaged"]);
    }
}

#[tokio::test]
async fn a_payload_in_messagepack_is_searched_as_json() {
    let (app, _) = traced(builder("in-memory://").serializer(cqrs_core::transport::MessagePack));
    fail(&app, ["a"]).await;
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let rows = all_rows(&http, &format!("/api/failed?text={}", encoded(r#""text":"a"#))).await;
    assert_eq!(message(&http, &rows[0]).await["payload"], r#"{"text":"a"}"#);
}

#[tokio::test]
async fn a_change_of_all_spares_what_does_not_match_or_has_failed_since() {
    for builder in [
        builder("in-memory://"),
        builder("in-memory://").transport("dead", "in-memory://").failure_transport("dead"),
    ] {
        let (app, _) = traced(builder);
        let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
        fail(&app, ["spam 1", "ham", "spam 2"]).await;
        let spam = agreed(&http, "spam").await;
        let again = all_rows(&http, "/api/failed?text=spam+2").await[0]["place"].clone();
        assert_eq!(post(&http, "/api/failed/retry/one", again).await.status, 200);
        fail(&app, ["spam 3"]).await;
        assert_eq!(post(&http, "/api/failed/remove/all", spam).await.json()["count"], 1);

        let rows = all_rows(&http, "/api/failed?transport=async&name=Comment").await;
        assert_eq!(texts(&rows), ["spam 3", "spam 2", "ham"]);
        assert_eq!([&rows[0]["replays"], &rows[1]["replays"]], [0, 1]);
        assert_eq!(total(&http, "name=Other").await, 0);
    }
}

#[tokio::test]
async fn two_stores_make_one_list_and_a_silent_one_is_left_out() {
    let (file, bank) = (QueueFile::new(), Bank::default());
    let app = store(&file.dsn(""), &bank).build().unwrap();
    for order in 0..60 {
        let via = Via::new(["payments", "mail"][order as usize / 7 % 2]);
        app.command_bus().dispatch_with(charge(order), via).await.unwrap();
    }
    drain(&app).await;
    file.execute("UPDATE cqrs_messages SET due_at = id").await;
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let order = |row: &Value| {
        serde_json::from_str::<Value>(row["preview"].as_str().unwrap()).unwrap()["order"].clone()
    };
    assert!(all_rows(&http, "/api/failed").await.iter().map(order).eq((0..60).rev()));

    // A store that one slice skips keeps its place for the next page.
    let next = async |query: String| {
        let page = http.get(&format!("/api/failed?{query}")).await.json();
        (encoded(page["next"].as_str().unwrap_or_default()), page["rows"].clone())
    };
    let (after, _) = next(String::new()).await;
    let (after, _) =
        next(format!("after={after}&want=1&skip={}", encoded(r#"["mail.Failed"]"#))).await;
    assert_eq!(order(&next(format!("after={after}")).await.1[0]), 33);

    #[cfg(feature = "redis")]
    {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let dsn = format!("redis://{}", silent.local_addr().unwrap());
        let app = handlers().provide(Trace::default()).transport("async", file.dsn(""));
        let app = app.transport("away", dsn).shared_state("async").build().unwrap();
        file.execute("UPDATE cqrs_messages SET queue = 'async'").await;
        let http = Http::serve(Dashboard::new(&app).router()).await;
        let page = http.get("/api/failed").await.json();
        assert_has(&page["unread"][0]["error"], &["transport `away`"]);
        assert_eq!(page["rows"].as_array().unwrap().len(), 25);
    }
}

/// With and without a failure transport, whose messages have fairness keys if it can keep those.
async fn they_are_paged_newest_first_shown_and_changed_once(dsn: &str) {
    for has_failure_transport in [false, true] {
        let builder = match has_failure_transport {
            true => builder("in-memory://").transport("dead", dsn).failure_transport("dead"),
            false => builder(dsn),
        };
        they_are_paged_and_changed(builder, has_failure_transport).await;
    }
}

async fn they_are_paged_and_changed(builder: AppBuilder, has_keys: bool) {
    let (app, trace) = traced(builder);
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    fail(&app, 0..40).await;
    for text in 40..44 {
        let comment = handlers::Comment { text: text.to_string() };
        match has_keys {
            true => {
                app.command_bus()
                    .dispatch_with(comment, cqrs_core::jobs::FairnessKey::new(text / 43))
                    .await
            }
            false => app.command_bus().dispatch(comment).await,
        }
        .unwrap();
        drain(&app).await;
    }
    let rows = all_rows(&http, "/api/failed").await;
    assert_eq!(texts(&rows), numbers((0..44).rev()));
    let by_id = http
        .get(&format!(
            "/api/message?id={}",
            rows[43]["place"]["id"].as_str().unwrap().to_uppercase()
        ))
        .await;
    for copy in [&by_id.json()["copies"][0], &message(&http, &rows[43]).await] {
        assert_eq!([&copy["payload"], &copy["state"]], [r#"{"text":"0"}"#, "failed"]);
    }

    for (change, row) in [("remove", &rows[0]), ("retry", &rows[1])] {
        let (path, mut other) = (format!("/api/failed/{change}/one"), row["place"].clone());
        other["id"] = "other".into();
        assert_eq!(post(&http, &path, other).await.status, 404);
        assert_eq!(post(&http, &path, row["place"].clone()).await.json()["count"], 1);
        assert_eq!(post(&http, &path, row["place"].clone()).await.status, 404);
    }
    assert_eq!(
        post(&http, "/api/failed/remove/all", agreed(&http, "").await).await.json()["count"],
        42
    );
    trace.note("fixed");
    drain(&app).await;
    assert_eq!((trace.lines(), total(&http, "").await), (vec!["fixed".into(), "42".into()], 0));
}

#[tokio::test]
async fn on_sqlite_and_on_a_custom_transport() {
    they_are_paged_newest_first_shown_and_changed_once(&QueueFile::new().dsn("")).await;
    let custom = HookedTransport::new(|_| CallOutcome::Works);
    they_are_paged_and_changed(custom.add_to(handlers(), "async", ""), false).await;
}

#[cfg(any(feature = "beanstalkd", feature = "mysql", feature = "postgres", feature = "redis"))]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn on_servers() {
    for kind in built(["postgres", "mysql"]) {
        they_are_paged_newest_first_shown_and_changed_once(&Database::new(kind).await.dsn(""))
            .await;
    }
    for kind in built(["redis", "beanstalkd"]) {
        they_are_paged_newest_first_shown_and_changed_once(&Server::start(kind).dsn).await;
    }
}

#[cfg(feature = "beanstalkd")]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn a_message_that_another_process_removes_from_a_broker_is_no_longer_shown() {
    let server = Server::start("beanstalkd");
    let [(app, _), (other, _)] = [(); 2].map(|()| traced(builder(&server.dsn)));
    fail(&app, ["a", "b"]).await;
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let row = all_rows(&http, "/api/failed").await.remove(0);
    assert_eq!(message(&http, &row).await["state"], "failed");
    let other = Http::serve(Dashboard::new(&other).allow_writes().router()).await;
    assert_eq!(post(&other, "/api/failed/remove/one", row["place"].clone()).await.status, 200);
    soon(async || message(&http, &row).await.is_null()).await;
}
