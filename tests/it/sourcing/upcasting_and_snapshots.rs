//! Stored events and snapshots that a later version of the program reads. Each inner module is one version.

use super::*;

fn version(db: &TestDb, modules: &[&str]) -> (App, Trace) {
    db.app(
        App::builder()
            .only_modules(modules.iter().map(|module| format!("{}::{module}", module_path!()))),
    )
}

/// Defines a cart with the fields given, a command that adds to it, and a query that shows it.
macro_rules! cart {
    ($event:ty, $snapshots:expr, { $($fields:tt)* }, |$cart:ident, $applied:ident| $apply:expr) => {
        #[derive(Debug, Default, Serialize, Deserialize)]
        pub struct Cart { $($fields)* }

        impl Aggregate for Cart {
            const NAME: &'static str = "cart";
            const SNAPSHOTS: Snapshots<Self> = $snapshots;
            type Event = $event;

            fn apply(&mut self, $applied: &$event) {
                let $cart = self;
                $apply;
            }
        }

        pub struct Add(pub Vec<$event>);

        #[command_handler]
        async fn add(Add(events): Add, carts: Repository<Cart>) -> anyhow::Result<String> {
            let mut cart = carts.load_or_default(1).await?;
            events.into_iter().for_each(|event| cart.apply(event));
            carts.save(&mut cart).await?;
            Ok(format!("{} {:?}", cart.version(), *cart))
        }
    };
}

mod first {
    use super::*;

    #[as_message(name = "basket")]
    #[derive(Event, Serialize, Deserialize)]
    pub enum Changed {
        Added(u32),
        AddedPair(u32, u32),
        Viewed,
    }

    cart!(Changed, Snapshots::every(1), { changes: u32 }, |cart, _event| cart.changes += 1);
}

mod third {
    use super::*;

    #[as_message(name = "cart", version = 3)]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Added {
        pub item: u32,
    }

    cart!(Added, Snapshots::every(1), { items: Vec<u32> }, |cart, event| cart.items.push(event.item));

    #[projection(name = "items")]
    fn items(event: &Stored<Added>, trace: &Trace) {
        trace.note(format!("{} at {}", event.item, event.version()));
    }
}

mod upcasters {
    use super::*;

    /// Splits one event, and drops another. What it returns is `basket` in version 2.
    #[upcaster(name = "basket", version = 1)]
    fn split(old: first::Changed) -> Vec<u32> {
        match old {
            first::Changed::Added(item) => vec![item],
            first::Changed::AddedPair(one, other) => vec![one, other],
            first::Changed::Viewed => vec![],
        }
    }

    #[upcaster(name = "basket", version = 2)]
    fn rename(item: u32) -> Result<[third::Added; 1], &'static str> {
        if item == 0 { Err("there is no item 0") } else { Ok([third::Added { item }]) }
    }
}

mod secret {
    use super::*;

    #[as_message(name = "paid", version = 2)]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Paid {
        #[redact]
        pub pin: u32,
    }

    cart!(Paid, Snapshots::every(1), { payments: u32 }, |cart, _event| cart.payments += 1);

    #[upcaster(name = "paid", version = 1)]
    fn paid(pin: u32) -> [Paid; 1] {
        [Paid { pin }]
    }
}

mod wider {
    use super::*;

    cart!(third::Added, Snapshots::every(1), { items: Vec<u32>, #[serde(default, skip_serializing_if = "Option::is_none")] last: Option<u32> }, |cart, event| {
        cart.items.push(event.item);
        cart.last = Some(event.item)
    });
}

mod deeper {
    use super::*;

    #[derive(Debug, Serialize, Deserialize)]
    pub struct Line {
        item: u32,
        #[serde(default)]
        amount: u32,
    }

    cart!(third::Added, Snapshots::every(1), { items: Vec<Line> }, |cart, event| cart.items.push(Line { item: event.item, amount: 1 }));
}

mod shallower {
    use super::*;

    cart!(third::Added, Snapshots::every(1), { items: Vec<serde_json::Value> }, |cart, event| cart.items.push(serde_json::json!({"item": event.item})));
}

mod doubling {
    use super::*;

    cart!(third::Added, Snapshots::every(1).version(2), { items: Vec<u32> }, |cart, event| cart.items.push(2 * event.item));
}

async fn upcasters_split_drop_and_rename_and_the_version_follows_the_stored_count() {
    use first::Changed::{Added, AddedPair, Viewed};
    let db = TestDb::new().await;
    version(&db, &["first"])
        .0
        .command_bus()
        .dispatch(first::Add(vec![Added(1), AddedPair(2, 3), Viewed]))
        .await
        .unwrap();
    let (app, trace) = version(&db, &["third", "upcasters"]);
    let cart =
        app.command_bus().dispatch(third::Add(vec![third::Added { item: 4 }])).await.unwrap();
    assert_eq!(cart, "4 Cart { items: [1, 2, 3, 4] }");
    drain(&app).await;
    assert_eq!(trace.lines(), ["1 at 1", "2 at 2", "3 at 2", "4 at 4"]);
    assert_has(app.registry(), &["basket v1 -> basket v2", "basket v2 -> cart v3"]);
}

async fn an_event_that_nothing_can_decode_is_an_error_that_names_its_place() {
    let db = TestDb::new().await;
    version(&db, &["first"])
        .0
        .command_bus()
        .dispatch(first::Add(vec![first::Changed::Added(0)]))
        .await
        .unwrap();
    let (lacking, with_upcasters) =
        (version(&db, &["third"]).0, version(&db, &["third", "upcasters"]).0);
    lacking.event_store().projections().await.unwrap();
    let place = "event 1 of the stream `cart/1` (position 1)";
    let load = async |app: &App| app.command_bus().dispatch(third::Add(vec![])).await.unwrap_err();
    assert_has(load(&lacking).await, &[place, r#"#[upcaster(name = "basket", version = 1)]"#]);
    assert_has(load(&with_upcasters).await, &[place, "rename` failed: there is no item 0"]);

    for (change, cause) in [
        ("name = 'cart', schema_version = 3, payload = '{}'", "missing field `item`"),
        (&format!("payload = '{}'", "[".repeat(50_000)), "nests more than 128"),
        ("schema_version = 4", "deploy the program that wrote it"),
        ("name = 'unheard_of'", "this program has no such event"),
    ] {
        db.execute(&format!("UPDATE cqrs_events SET {change}")).await;
        assert_has(load(&lacking).await, &[place]);
        assert_has(lacking.worker().until_empty().run().await.unwrap_err(), &[place, cause]);
    }
}

async fn an_upcasters_error_hides_the_values_of_an_event_with_redacted_fields() {
    let db = TestDb::new().await;
    let bus = |module| version(&db, &[module]).0.command_bus();
    bus("first").dispatch(first::Add(vec![first::Changed::Viewed])).await.unwrap();
    db.execute(r#"UPDATE cqrs_events SET name = 'paid', payload = '"hunter2"'"#).await;
    db.execute("DELETE FROM cqrs_snapshots").await;
    let error = bus("secret").dispatch(secret::Add(vec![])).await.unwrap_err();
    assert_has(&error, &["paid` failed", "expected u32"]);
    assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
}

async fn a_snapshot_that_is_outdated_or_corrupt_gives_way_to_a_replay() {
    let db = TestDb::new().await;
    let bus = |module| version(&db, &[module]).0.command_bus();
    let item = |item| vec![third::Added { item }];
    bus("third").dispatch(third::Add(item(1))).await.unwrap();
    assert_eq!(
        bus("wider").dispatch(wider::Add(vec![])).await.unwrap(),
        "1 Cart { items: [1], last: Some(1) }"
    );
    assert_eq!(
        bus("doubling").dispatch(doubling::Add(vec![])).await.unwrap(),
        "1 Cart { items: [2] }"
    );
    for state in [r#"{"items":[7]}"#, "garbage"] {
        db.execute(&format!("UPDATE cqrs_snapshots SET state = '{state}'")).await;
        assert_eq!(
            bus("third").dispatch(third::Add(vec![])).await.unwrap(),
            "1 Cart { items: [1] }"
        );
    }

    bus("shallower").dispatch(shallower::Add(item(2))).await.unwrap();
    assert!(!bus("deeper").dispatch(deeper::Add(vec![])).await.unwrap().contains("amount: 0"));

    // As after a restore from an older backup of the events alone.
    bus("third").dispatch(third::Add(item(3))).await.unwrap();
    db.execute("DELETE FROM cqrs_events WHERE version = 3").await;
    assert_eq!(
        bus("third").dispatch(third::Add(vec![])).await.unwrap(),
        "2 Cart { items: [1, 2] }"
    );
}

async fn events_that_upcasters_split_or_drop_are_rewritten_as_json() {
    use first::Changed::{Added, AddedPair, Viewed};
    let db = TestDb::new().await;
    let old = first::Add(vec![Added(1), AddedPair(2, 3), Viewed]);
    version(&db, &["first"]).0.command_bus().dispatch(old).await.unwrap();
    let app = version(&db, &["third", "upcasters"]).0;
    let store = app.event_store();
    let replace = |item| {
        move |event: Stored<third::Added>| (event.item == item).then_some(third::Added { item: 9 })
    };
    let refused = store.rewrite_stream::<third::Cart>(1, replace(2)).await.unwrap_err();
    assert_has(refused, &["event 2 of", "use `rewrite_stream_json`"]);
    assert_eq!(store.rewrite_stream::<third::Cart>(1, replace(1)).await.unwrap(), 1);

    let mut seen = Vec::new();
    let rewritten = store.rewrite_stream_json::<third::Cart>(1, |event| {
        seen.push(format!("{} {}", event.name(), event.schema_version()));
        (event.version() == 2).then(|| r#"{"AddedPair":[8,3]}"#.to_owned())
    });
    assert_eq!(rewritten.await.unwrap(), 1);
    assert_eq!(seen, ["cart 3", "basket 1", "basket 1"]);
    let cart = app.command_bus().dispatch(third::Add(Vec::new())).await.unwrap();
    assert_eq!(cart, "3 Cart { items: [9, 8, 3] }");
}

cases![
    events_that_upcasters_split_or_drop_are_rewritten_as_json,
    upcasters_split_drop_and_rename_and_the_version_follows_the_stored_count,
    an_event_that_nothing_can_decode_is_an_error_that_names_its_place,
    an_upcasters_error_hides_the_values_of_an_event_with_redacted_fields,
    a_snapshot_that_is_outdated_or_corrupt_gives_way_to_a_replay,
];
