//! Messages that gain fields and variants across a deploy, and the JSON that PHP writes for them.

use std::collections::{BTreeMap, HashMap};

use cqrs_core::testing::TestApp;
use cqrs_core::transport::MessagePack;

use super::*;

/// A version of the program. Each handler notes its message and its stamp.
macro_rules! version {
    ($module:ident { $($types:item)* }) => {
        mod $module {
            use super::*;

            $(#[derive(Debug, Serialize, Deserialize)] $types)*

            pub const PATH: &str = module_path!();

            #[as_message(transport = "async")]
            #[derive(Serialize, Deserialize)]
            pub struct Pay(pub Method);

            #[command_handler]
            fn sweep(sweep: Sweep, context: Context, trace: &Trace) {
                trace.note(format!("{sweep:?} {:?}", context.stamp::<Urgent>()));
            }

            #[command_handler]
            fn pay(Pay(method): Pay, trace: &Trace) {
                trace.note(format!("{method:?}"));
            }
        }
    };
}

version!(old {
    #[as_message(transport = "async")]
    pub struct Sweep;

    #[derive(Stamp)]
    pub struct Urgent;

    pub enum Method {
        Cash,
    }
});

version!(new {
    #[as_message(transport = "async")]
    pub struct Sweep {
        #[serde(default)]
        pub days: u32,
    }

    #[derive(Stamp)]
    pub struct Urgent {
        pub level: Option<u8>,
    }

    pub enum Method {
        Cash { tip: Option<u32> },
        Card,
    }
});

#[tokio::test]
async fn old_and_new_workers_handle_each_others_messages_after_a_first_field() {
    for is_packed in [false, true] {
        let start = |path| {
            traced(if is_packed { program(path).serializer(MessagePack) } else { program(path) })
        };
        let ((old, on_old), (new, on_new)) = (start(old::PATH), start(new::PATH));
        old.command_bus().dispatch_with(old::Sweep, old::Urgent).await.unwrap();
        old.command_bus().dispatch(old::Pay(old::Method::Cash)).await.unwrap();
        move_messages(&old, &new).await;
        assert_eq!(outcome(&new).await, [2, 0, 0]);
        assert_eq!(
            on_new.lines(),
            ["Sweep { days: 0 } Some(Urgent { level: None })", "Cash { tip: None }"]
        );

        let urgent = new::Urgent { level: Some(1) };
        new.command_bus().dispatch_with(new::Sweep { days: 3 }, urgent).await.unwrap();
        new.command_bus().dispatch(new::Pay(new::Method::Cash { tip: Some(2) })).await.unwrap();
        move_messages(&new, &old).await;
        assert_eq!(outcome(&old).await, [2, 0, 0]);
        assert_eq!(on_old.lines(), ["Sweep Some(Urgent)", "Cash"]);
    }
}

#[tokio::test]
async fn a_new_variant_waits_for_a_new_worker() {
    let ((old, _), (new, on_new)) = (traced(program(old::PATH)), traced(program(new::PATH)));
    new.command_bus().dispatch(new::Pay(new::Method::Card)).await.unwrap();
    move_messages(&new, &old).await;
    let report = old.worker().limit(1).signals([]).run().await.unwrap();
    assert_eq!((report.retried(), report.failed()), (1, 0));
    move_messages(&old, &new).await;
    assert_eq!((outcome(&new).await, on_new.lines()), ([1, 0, 0], vec!["Card".into()]));
}

mod foreign {
    use super::*;

    #[derive(Debug, Default, Serialize, Deserialize)]
    pub struct Options {
        gift: Option<bool>,
    }

    #[as_message(transport = "async")]
    #[derive(Debug, Serialize, Deserialize)]
    pub struct Cart {
        cents: Option<u64>,
        options: Option<Options>,
        tags: Option<Vec<String>>,
        counts: Option<BTreeMap<u32, u8>>,
        notes: Option<HashMap<String, String>>,
        mails: Option<Vec<Mail>>,
    }

    #[derive(Debug, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    pub enum Mail {
        Plain { to: Vec<String>, headers: HashMap<String, String> },
    }

    #[command_handler]
    fn cart(cart: Cart, trace: &Trace) {
        trace.note(serde_json::to_string(&cart).unwrap());
    }
}

#[tokio::test]
async fn what_php_writes_is_read_and_what_does_not_fit_is_not() {
    let (app, trace) = traced(program(concat!(module_path!(), "::foreign")));
    let cases = [
        ("[]", Some(r#""cents":null"#)),
        (r#"{"options": [], "notes": []}"#, Some(r#""notes":{}"#)),
        (r#"{"cents": 500.0}"#, Some(r#""cents":500,"#)),
        (r#"{"tags": {"3": "c", "10": "a"}}"#, Some(r#""tags":["c","a"]"#)),
        (r#"{"counts": [7, 8]}"#, Some(r#""counts":{"0":7,"1":8}"#)),
        (r#"{"counts": {"5": 1}, "notes": []}"#, Some(r#""counts":{"5":1}"#)),
        (
            r#"{"tags": [], "mails": [{"kind": "Plain", "to": [], "headers": []}]}"#,
            Some(r#""to":[],"headers":{}"#),
        ),
        (r#"{"mails": [{"kind": "Plain", "to": [], "headers": [1]}]}"#, None),
        (r#"{"cents": 5.5}"#, None),
        (r#"{"cents": -1.0}"#, None),
        (r#"{"cents": 1e19}"#, None),
        (r#"{"cents": "5"}"#, None),
        (r#"{"tags": {"a": "b"}}"#, None),
        (r#"{"counts": [[1, 2]]}"#, None),
        (r#"{"cents": 1, "cents": 2, "notes": []}"#, None),
    ];
    for (json, expected) in cases {
        send_raw(&app, &[("type", "Cart")], json).await;
        assert_eq!(
            outcome(&app).await,
            if expected.is_some() { [1, 0, 0] } else { [0, 0, 1] },
            "{json}"
        );
        assert_has(trace.take().concat(), expected.as_slice());
    }
}

mod unreadable {
    use super::*;

    /// serde reads a tagged enum's keys as text, and cannot make numbers of them.
    #[derive(Serialize, Deserialize, Stamp)]
    #[serde(tag = "kind")]
    pub enum Stock {
        Counts { by_size: BTreeMap<u32, u32> },
    }

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    pub struct Restock(pub Option<Stock>);

    #[command_handler]
    fn restock(_: Restock) {}

    /// Only a program in another language reads it.
    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    #[serde(rename_all(serialize = "camelCase"))]
    pub struct SoldOut {
        pub item_id: u32,
    }
}

#[tokio::test]
async fn the_sender_learns_that_no_worker_could_read_its_message() {
    use unreadable::{Restock, Stock};
    let app = TestApp::new(program(concat!(module_path!(), "::unreadable"))).unwrap();
    let stock = || Stock::Counts { by_size: BTreeMap::from([(42, 1)]) };
    let error = app.command_bus().dispatch(Restock(Some(stock()))).await.unwrap_err();
    assert_eq!(error.kind(), Some(ErrorKind::Codec));
    assert_has(error, &["cannot queue `Restock`", "no worker could read it back", "expected u32"]);
    assert_has(
        app.command_bus().dispatch_with(Restock(None), stock()).await.unwrap_err(),
        &["its stamp `Stock`"],
    );
    assert!(app.sent::<Restock>().is_empty());
}

#[tokio::test]
async fn an_app_that_only_sends_such_a_message_is_warned_once() {
    let (builder, logs) = (|| program(concat!(module_path!(), "::unreadable")), Logs::capture());
    let (app, sold_out) = (builder().build().unwrap(), || unreadable::SoldOut { item_id: 1 });
    for _ in 0..2 {
        app.event_bus().publish(sold_out()).await.unwrap();
    }
    assert!(matches!(&logs.lines()[..], [one] if one.contains("missing field `item_id`")));
    let stock = unreadable::Stock::Counts { by_size: BTreeMap::from([(42, 1)]) };
    assert!(app.command_bus().dispatch(unreadable::Restock(Some(stock))).await.is_err());
    assert!(TestApp::new(builder()).unwrap().event_bus().publish(sold_out()).await.is_err());
}
