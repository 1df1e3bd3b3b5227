//! `#[redact]` hides a field wherever the toolkit shows a message, and nowhere else.

use cqrs_core::dashboard::Dashboard;
use cqrs_core::middleware::Logging;
use cqrs_core::transport::MessagePack;
use serde_json::json;

use crate::dashboard::{all_rows, message};
use crate::support::*;

const SECRET: &str = "hunter2";

#[as_message(transport = "async", deduplicate = card_number)]
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pay {
    cents: u128,
    #[redact]
    card_number: String,
    #[redact]
    #[cfg_attr(test, serde(rename = "pin", alias = "code"))]
    r#type: Vec<String>,
}

fn pay() -> Pay {
    Pay { cents: u128::MAX, card_number: SECRET.into(), r#type: vec![SECRET.into()] }
}

#[derive(Serialize, Deserialize)]
#[as_message(transport = "async")]
enum SignIn {
    Form {
        user: String,
        #[redact]
        password: String,
    },
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Token(#[redact] String);

#[derive(Serialize, Deserialize)]
struct Card {
    number: String,
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Flat {
    #[redact]
    #[serde(flatten)]
    card: Card,
}

#[command_handler]
fn take_payment(payment: Pay, trace: &Trace) -> Result<(), Unrecoverable> {
    trace.note(payment.card_number);
    Err(Unrecoverable::new("declined"))
}

#[command_handler]
fn sign_in(_: SignIn) {}

#[command_handler]
fn token(_: Token) {}

#[command_handler]
fn flat(_: Flat) {}

#[tokio::test]
async fn logs_and_the_profiler_hide_the_marked_fields_of_every_shape() {
    let logs = Logs::capture();
    let builder = builder!().transport("async", "in-memory://").profiler(100);
    let (app, trace) = traced(builder.middleware(Logging::new().with_payload()));
    let bus = app.command_bus();
    bus.dispatch(pay()).await.unwrap();
    bus.dispatch(SignIn::Form { user: "ada".into(), password: SECRET.into() }).await.unwrap();
    bus.dispatch(Token(SECRET.into())).await.unwrap();
    bus.dispatch(Flat { card: Card { number: SECRET.into() } }).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), [SECRET]);

    let expected = [
        format!(r#"{{"cardNumber":"[redacted]","cents":{},"pin":"[redacted]"}}"#, u128::MAX),
        r#"{"Form":{"password":"[redacted]","user":"ada"}}"#.to_owned(),
        r#""[redacted]""#.to_owned(),
        r#""[redacted]""#.to_owned(),
    ];
    let steps = Http::serve(Dashboard::new(&app).router()).await.get("/api/profiler").await;
    for (at, payload) in expected.iter().enumerate() {
        assert_has(&logs.lines()[at], &[&format!("payload={payload}")]);
        assert_eq!(steps.json()[at]["message"]["payload"], json!(payload));
    }
    assert!(!steps.text.contains(SECRET) && !logs.lines().concat().contains(SECRET));
}

/// All that the dashboard tells about each failed message.
async fn shown(app: &App) -> Vec<String> {
    let http = Http::serve(Dashboard::new(app).router()).await;
    let mut all = Vec::new();
    for row in all_rows(&http, "/api/failed").await.iter().rev() {
        all.push(format!("{row} {}", message(&http, row).await));
    }
    all
}

#[tokio::test]
async fn a_failed_message_is_hidden_even_by_a_program_that_lacks_its_type() {
    let shop = Shop::new();
    let (app, _) = traced(builder!().transport("async", shop.file.dsn("")));
    app.command_bus().dispatch(pay()).await.unwrap();
    drain(&app).await;

    let id = shop.file.rows().await[0].headers["X-Cqrs-Id"].as_str().unwrap().to_owned();
    let asked = shop.run_with_input("failed retry", "skip\n").err;
    let show = |flags: &str| shop.ok(&format!("failed show {id} {flags}"));
    for text in [show(""), show("--format json"), asked, shown(&app).await.concat()] {
        assert_has(&text, &["cardNumber", "[redacted]", &u128::MAX.to_string()]);
        assert!(!text.contains(SECRET), "{text}");
    }
    assert_has(String::from_utf8_lossy(&shop.file.rows().await[0].body), &[SECRET]);
}

#[tokio::test]
async fn what_cannot_be_decoded_or_read_gives_nothing_away() {
    let (logs, file) = (Logs::capture(), QueueFile::new());
    let builder = builder!().transport("async", file.dsn("")).transport("packed", "in-memory://");
    let (app, _) = traced(builder.serializer_on("packed", MessagePack));
    drain(&app).await;
    let bodies = [
        r#"{"cents": 1, "cardNumber": "", "code": "hunter2, expected hunter2"}"#,
        r#"[1, "hunter2", []]"#,
        r#"{"cents": 1, "cardNumber": "hunter2"#,
        r#"{"cents": 1, "card\u004eumber": "hunter2"}"#,
    ];
    for body in bodies {
        file.insert(r#"{"type": "Pay"}"#, body.as_bytes()).await;
    }
    file.insert(r#"{"type": "SignIn"}"#, br#"{"Form": ["ada", "hunter2", 3]}"#).await;
    app.command_bus().dispatch_with(pay(), Via::new("packed")).await.unwrap();
    assert_eq!(drain(&app).await.failed(), 6);

    let all = shown(&app).await;
    assert_eq!(all.iter().filter(|text| text.contains("[redacted]")).count(), 6);
    assert_has(all.concat(), &["expected a sequence", "missing field `pin`"]);
    assert!(!all.concat().contains(SECRET) && !logs.lines().concat().contains(SECRET), "{all:#?}");
}
