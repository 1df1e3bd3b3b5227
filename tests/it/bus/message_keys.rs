//! How a field's value becomes a deduplication key or an ordering key.

use std::collections::{HashMap, HashSet};

use cqrs_core::testing::TestApp;

use crate::support::*;

#[as_message(transport = "async", deduplicate = request)]
#[derive(Serialize, Deserialize)]
struct Mail {
    request: Option<u32>,
}

#[as_message(transport = "async", deduplicate = 0, ordering_key = 0)]
#[derive(Serialize, Deserialize)]
struct Export((HashSet<u32>, HashMap<String, f64>));

#[as_message(transport = "async", deduplicate = 0)]
#[derive(Serialize, Deserialize)]
struct Reindex(());

#[command_handler]
fn mail(_: Mail) {}

#[command_handler]
fn export(_: Export) {}

#[command_handler]
fn reindex(_: Reindex) {}

#[tokio::test]
async fn a_missing_value_is_no_key() {
    let app = TestApp::new(builder!()).unwrap();
    for request in [None, None, None, Some(1), Some(1)] {
        app.command_bus().dispatch(Mail { request }).await.unwrap();
        app.command_bus().dispatch(Reindex(())).await.unwrap();
    }
    let sent: Vec<_> = app.sent::<Mail>().iter().map(|mail| mail.request).collect();
    assert_eq!((sent, app.sent::<Reindex>().len()), (vec![None, None, None, Some(1)], 1));
}

#[tokio::test]
async fn equal_values_have_one_key_however_they_are_laid_out() {
    let app = TestApp::new(builder!()).unwrap();
    let export = |size: u32, zero: f64| {
        Export(((0..size).collect(), (0..size).map(|name| (name.to_string(), zero)).collect()))
    };
    for (size, zero) in [(20, 0.0), (20, 0.0), (20, -0.0), (21, 0.0)] {
        app.command_bus().dispatch(export(size, zero)).await.unwrap();
    }
    assert_eq!(app.drain().await, 2);
    app.command_bus().dispatch(export(20, 0.0)).await.unwrap();
    let sent = app.sent::<Export>();
    assert_eq!(sent[0].ordering_key(), sent[2].ordering_key());
    assert_ne!(sent[0].ordering_key(), sent[1].ordering_key());
}
