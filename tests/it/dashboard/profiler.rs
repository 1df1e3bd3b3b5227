//! The dashboard's profiler, which records each dispatch and what caused it.

use futures_util::FutureExt;

use super::*;

#[derive(Stamp, Serialize, Deserialize)]
struct Tenant(u32);

#[derive(Serialize)]
struct Open(String);
struct Hang;

#[derive(Event)]
struct Opened;

#[command_handler]
fn open(_: Open, events: Events) -> u32 {
    (events.raise(Opened), line!()).1
}

#[event_subscriber(priority = 1)]
fn refuse(_: &Opened) -> Result<(), &'static str> {
    Err("no")
}

#[event_subscriber]
async fn welcome(_: &Opened) -> anyhow::Result<()> {
    command_bus().dispatch_all([Greet]).await?;
    Ok(())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Greet;

#[command_handler]
fn greet(_: Greet) {}

#[query_handler]
async fn hang(_: Hang) -> u32 {
    std::future::pending().await
}

async fn site(steps: usize) -> (App, Http) {
    let app = builder!().transport("async", "in-memory://").profiler(steps).build().unwrap();
    let http = Http::serve(Dashboard::new(&app).router()).await;
    (app, http)
}

#[tokio::test]
async fn it_records_what_caused_what_and_where() {
    let (app, http) = site(100).await;
    let bus = app.command_bus();
    let (opening, line) = (bus.dispatch_with(Open("a".into()), Tenant(7)), line!());
    let raised_at = opening.await.unwrap();
    drain(&app).await;
    let (asking, asked_at) = (app.query_bus().ask(Hang), line!());
    assert!(asking.now_or_never().is_none());

    let steps = http.get("/api/profiler").await.json();
    let describe = |step: &Value| {
        let name = step["name"].as_str().unwrap().rsplit("::").next().unwrap().to_owned();
        format!(
            "{} of {}: {name} {}",
            step["step"],
            step["parent"],
            step["outcome"].as_str().unwrap()
        )
    };
    let expected = [
        "1 of 0: Open handled",
        "2 of 1: open handled",
        "3 of 2: Opened failed",
        "4 of 3: refuse failed",
        "5 of 3: welcome handled",
        "6 of 5: Greet queued",
        "7 of 0: Greet handled",
        "8 of 7: greet handled",
        "9 of 0: Hang cancelled",
        "10 of 9: hang cancelled",
    ];
    assert_eq!(steps.as_array().unwrap().iter().map(describe).collect::<Vec<_>>(), expected);
    for (step, line) in [(0, line), (2, raised_at), (8, asked_at)] {
        assert_eq!(steps[step]["message"]["caller"], format!("{}:{line}", file!()));
    }
    let first = &steps[0]["message"];
    assert_eq!(
        [&first["bus"], &first["stamps"][0], &first["payload"]],
        ["command", "Tenant 7", "\"a\""]
    );
    assert_eq!(
        (&steps[3]["error"], &steps[6]["message"]["id"]),
        (&json!("no"), &steps[5]["message"]["id"])
    );
    assert!(steps[0]["micros"].as_u64().unwrap() >= steps[1]["micros"].as_u64().unwrap());
}

#[tokio::test]
async fn it_is_off_by_default_and_bounded_when_on() {
    let plain = builder!().transport("async", "in-memory://").build().unwrap();
    plain.command_bus().dispatch(Greet).await.unwrap();
    assert_eq!(
        Http::serve(Dashboard::new(&plain).router()).await.get("/api/profiler").await.text,
        "[]"
    );

    let (app, http) = site(12).await;
    for _ in 0..20 {
        app.command_bus().dispatch(Open("x".repeat(100_000))).await.unwrap();
    }
    let answer = http.get("/api/profiler").await;
    assert!(answer.text.len() < 12 * 5000);
    assert_eq!([&answer.json()[0]["step"], &answer.json()[11]["step"]], [109, 120]);
}
