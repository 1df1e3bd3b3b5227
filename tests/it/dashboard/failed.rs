//! The dashboard's API for failed messages: paging, searching, retrying and removing.

use super::*;

#[tokio::test]
async fn a_hundred_thousand_are_paged_searched_and_changed() {
    let file = QueueFile::new();
    let (app, _) = traced(builder(&file.dsn("")));
    drain(&app).await;
    file.execute(
        r#"WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 99999)
        INSERT INTO cqrs_messages (queue, state, body, headers) SELECT 'async', 2, CAST('{}' AS BLOB), json_object(
            'type', 'Comment', 'X-Cqrs-Id', 'id' || i,
            'X-Cqrs-History', '{"errors":[{"causes":["Error ' || (i % 1000) || '."]}]}') FROM n"#,
    )
    .await;
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;

    let first = http.get("/api/failed").await.json();
    let second = http.get(&format!("/api/failed?{}", place(&first["rows"][24]))).await.json();
    assert_eq!([&first["rows"][0]["id"], &second["rows"][0]["id"]], ["id0", "id25"]);
    let last = http.get("/api/failed?text=ID99999").await.json();
    assert_eq!((&last["rows"][0]["error"], &last["more"]), (&json!("Error 999."), &json!(false)));

    let sevens = agreed(&http, "error 7.").await;
    assert_eq!((&sevens["total"], &sevens["names"]), (&json!(100), &json!({ "Comment": 100_000 })));
    assert_eq!(post(&http, "/api/failed/retry/all", sevens).await.json()["count"], 100);
    let counts = app.transport("async").unwrap().counts().await.unwrap();
    assert_eq!((counts.ready, counts.failed), (100, 99_900));
}

#[tokio::test]
async fn a_change_of_all_spares_what_does_not_match_or_has_failed_since() {
    let (app, _) =
        traced(builder("in-memory://").transport("dead", "in-memory://").failure_transport("dead"));
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    fail(&app, ["spam 1", "ham", "spam 2"]).await;
    let spam = agreed(&http, "spam").await;
    fail(&app, ["spam 3"]).await;
    let mut same_second = spam.clone();
    same_second["newest"] = json!(u64::MAX);
    assert_eq!(post(&http, "/api/failed/remove/all", same_second).await.status, 409);
    let mut before_all = spam.clone();
    before_all["newest"] = json!(1);
    assert_eq!(post(&http, "/api/failed/remove/all", before_all).await.json()["count"], 0);
    assert_eq!(
        post(&http, "/api/failed/remove/all", agreed(&http, "spam").await).await.json()["count"],
        3
    );

    let rows = http.get("/api/failed?transport=async&name=Comment").await.json()["rows"].clone();
    assert_eq!(rows[0]["error"], "cannot post ham");
    assert_eq!([total(&http, "transport=dead").await, total(&http, "name=Other").await], [1, 0]);
}

async fn one_is_shown_and_changed_once(dsn: &str) {
    let (app, trace) = traced(builder(dsn));
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    fail(&app, ["a", "b"]).await;
    let rows = http.get("/api/failed").await.json()["rows"].clone();
    let one = http.get(&format!("/api/failed/one?{}", place(&rows[1]))).await.json();
    assert_eq!(one["payload"], r#"{"text":"b"}"#);

    for (change, row) in [("remove", &rows[0]), ("retry", &rows[1])] {
        let (path, body) = (format!("/api/failed/{change}/one"), json!({ "place": row["place"] }));
        let other =
            json!({ "place": row["place"].as_str().unwrap().replace(r#""id":""#, r#""id":"x"#) });
        assert_eq!(post(&http, &path, other).await.status, 404);
        assert_eq!(post(&http, &path, body.clone()).await.json()["count"], 1);
        assert_eq!(post(&http, &path, body).await.status, 404);
    }
    assert_eq!(http.get("/api/failed/one?place=1").await.status, 400);
    trace.note("fixed");
    drain(&app).await;
    assert_eq!(trace.lines(), ["fixed", "b"]);
}

#[tokio::test]
async fn one_is_shown_and_changed_once_on_sqlite() {
    one_is_shown_and_changed_once(&QueueFile::new().dsn("")).await;
}

#[cfg(any(feature = "beanstalkd", feature = "redis"))]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn one_is_shown_and_changed_once_on_brokers() {
    for kind in built(["redis", "beanstalkd"]) {
        one_is_shown_and_changed_once(&Server::start(kind).dsn).await;
    }
}
