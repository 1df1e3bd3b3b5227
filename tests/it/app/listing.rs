//! The listing of an app (`app.registry()`), as text, JSON and a Mermaid graph.

use std::sync::Arc;

use cqrs_core::middleware::Logging;

use crate::support::*;

struct Orders;
struct Place;

#[as_message(transport = "async", name = "mail.\"<send>\"")]
#[derive(Command, Serialize, Deserialize)]
struct Mail;

#[derive(Event)]
struct Placed;

#[derive(Event)]
struct Ignored;

const LINE: u32 = line!() + 5;
/// Takes the order.
///
/// This line is not shown.
#[command_handler]
fn place(_: Place, _: &Orders, events: Events) {
    events.raise(Placed);
}

#[event_subscriber(name = "late", priority = 9)]
fn late(_: &Placed) {}

#[event_subscriber(phase = "before_commit")]
fn early(_: &Placed, _: Dispatch<Mail>) {}

fn app() -> App {
    let builder =
        builder!().transport("async", "in-memory://").middleware_on("command", Logging::new());
    builder.provide(1_u8).provide_lazy(|_: Arc<u8>| async { Ok(Orders) }).build().unwrap()
}

#[test]
fn the_text_shows_all_that_was_wired() {
    let expected = format!(
        r#"command bus
  middleware: Logging
  Place
    it::app::listing::place  tests/it/app/listing.rs:{}
      Takes the order.
      needs &Orders, Events
  mail."<send>" (it::app::listing::Mail) -> async
    handled by another program

query bus
  (no messages)

event bus
  Ignored
    ! no subscriber
  Placed
    it::app::listing::early  [before_commit]  tests/it/app/listing.rs:{}
      needs Dispatch<Mail>
    late  [after_commit, priority 9]  tests/it/app/listing.rs:{}

transports
  async  in-memory://  [no handler here]

services
  u8
  Orders  [lazy, needs Arc<u8>]
"#,
        LINE,
        LINE + 8,
        LINE + 5
    );
    assert_eq!(app().registry().to_string(), expected);
}

#[test]
fn the_json_holds_the_same() {
    let json = serde_json::to_value(app().registry()).unwrap();
    let place = &json["buses"][0]["messages"][0];
    assert_eq!(
        (&place["middleware"][0], &place["handlers"][0]["line"]),
        (&"Logging".into(), &LINE.into())
    );
    assert_eq!(json["buses"][0]["messages"][1]["transports"][0], "async");
    assert_eq!(json["buses"][2]["messages"][0]["unheard"], true);
    assert_eq!(json["buses"][2]["messages"][1]["handlers"][0]["phase"], "before_commit");
}

#[test]
fn the_graph_shows_what_sends_and_handles_what() {
    let expected = r#"flowchart LR
  m0(["Place"])
  m1(["mail.#34;#60;send#62;#34;"])
  m2{{"Ignored (no subscriber)"}}
  m3{{"Placed"}}
  h4["it::app::listing::place"]
  m0 --> h4
  h4 -.-> m3
  t5[("async")]
  m1 -.-> t5
  h6["it::app::listing::early"]
  m3 -->|"before_commit"| h6
  h6 --> m1
  h7["late"]
  m3 --> h7
"#;
    assert_eq!(app().registry().to_mermaid(), expected);
}
