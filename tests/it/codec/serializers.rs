//! The JSON and MessagePack serializers, and custom ones.

use std::time::Duration;

use cqrs_core::transport::*;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Debug, Serialize, Deserialize)]
enum Tree {
    Leaf { size: f64 },
    Branch(Box<Tree>),
}

#[command_handler]
fn tree(tree: Tree, trace: &Trace) -> Result<(), &'static str> {
    trace.note(format!("{tree:?}"));
    if matches!(tree, Tree::Leaf { size: 13.0 }) { Err("unlucky") } else { Ok(()) }
}

/// A serializer that reverses the body's bytes, and drops every header.
struct Mirror;

impl Serializer for Mirror {
    fn encode(&self, packet: Packet) -> Result<Packet, BoxError> {
        Ok(Packet::new(Headers::new(), packet.body.iter().rev().copied().collect::<Vec<u8>>()))
    }

    fn decode(&self, packet: Packet) -> Result<Packet, BoxError> {
        assert!(!packet.body.is_empty(), "nothing to mirror");
        Ok(Packet::new([("type".into(), "Tree".into())].into(), self.encode(packet)?.body))
    }
}

fn two() -> AppBuilder {
    builder!().transport("async", "in-memory://?max_retries=0").transport("other", "in-memory://")
}

async fn first(app: &App, transport: &str, shelf: Shelf) -> Packet {
    let queue = app.transport(transport).unwrap();
    queue.peek(shelf, &queue.browse(shelf, None, 1).await.unwrap()[0].0).await.unwrap().unwrap()
}

async fn put(app: &App, content_type: &str, body: Vec<u8>) {
    let headers = [("type", "Tree"), ("Content-Type", content_type)]
        .map(|(name, value)| (name.into(), value.into()));
    let message = Outgoing::new(Packet::new(headers.into(), body), Duration::ZERO);
    app.transport("async").unwrap().send(&[message]).await.unwrap();
}

#[tokio::test]
async fn one_transports_serializer_beats_that_of_all() {
    let (app, trace) = traced(two().serializer_on("other", Json).serializer(MessagePack));
    let leaf = || Tree::Leaf { size: 0.5 };
    app.command_bus().dispatch_with(leaf(), (Via::new("async"), Via::new("other"))).await.unwrap();
    let (packed, plain) =
        (first(&app, "async", Shelf::Queue).await, first(&app, "other", Shelf::Queue).await);
    assert!(
        packed.headers["Content-Type"] == "application/msgpack"
            && packed.body.starts_with(b"\x81\xa4Leaf\x81\xa4size")
    );
    assert_eq!(plain.body, r#"{"Leaf":{"size":0.5}}"#);

    // What was queued before a change of serializer is still read.
    put(&app, "application/json", plain.body.into()).await;
    drain(&app).await;
    assert_eq!(trace.count("Leaf { size: 0.5 }"), 3);
}

#[tokio::test]
async fn bad_messagepack_goes_to_the_failure_store() {
    let deep = [b"\x81\xa6Branch".repeat(500_000), b"\xc0".into()].concat();
    let cases: [(&[u8], &str); 3] = [
        (&deep, "128 levels"),
        (b"\xdb\xff\xff\xff\xff", "not MessagePack"),
        (b"\xc0\xc0", "after the end"),
    ];
    for (body, cause) in cases {
        let (app, _) = traced(two());
        put(&app, "application/msgpack", body.into()).await;
        drain(&app).await;
        let stored = first(&app, "async", Shelf::Failed).await;
        assert_has(&stored.headers["X-Cqrs-History"], &[cause]);
        assert!(stored.body == body);
    }
}

#[tokio::test]
async fn a_message_keeps_its_own_form_and_its_id_through_a_failure_transport() {
    let (app, trace) = traced(two().serializer_on("async", Mirror).failure_transport("other"));
    app.command_bus().dispatch(Tree::Leaf { size: 13.0 }).await.unwrap();
    let sent = first(&app, "async", Shelf::Queue).await;
    assert!(sent.body.starts_with(b"}}"));
    assert!(sent.headers.keys().eq(["X-Cqrs-Id", "X-Cqrs-Version"]));
    drain(&app).await;
    let stored = first(&app, "other", Shelf::Queue).await;
    assert_eq!(
        (&stored.body, &stored.headers["X-Cqrs-Id"]),
        (&sent.body, &sent.headers["X-Cqrs-Id"])
    );
    assert_has(&stored.headers["X-Cqrs-History"], &[r#""name":"Tree""#, "unlucky"]);
    app.worker().transports(["other"]).limit(1).signals([]).run().await.unwrap();
    assert_eq!(trace.count("Leaf { size: 13.0 }"), 2);
}

#[tokio::test]
async fn a_serializer_that_panics_fails_only_its_message() {
    let (app, _) = traced(two().serializer(Mirror));
    put(&app, "", Vec::new()).await;
    app.command_bus().dispatch(Tree::Leaf { size: 1.0 }).await.unwrap();
    assert_eq!(drain(&app).await.handled(), 1);
    assert_has(
        &first(&app, "async", Shelf::Failed).await.headers["X-Cqrs-History"],
        &["serializer", "nothing to mirror"],
    );
}

#[test]
fn a_serializer_for_an_unknown_transport_is_a_fault() {
    assert_has(
        &faults(two().provide(Trace::default()).serializer_on("asnyc", Json))[0],
        &["did you mean `async`"],
    );
}
