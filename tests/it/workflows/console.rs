//! The console's `workflows` and `check`.

use crate::db::sqlite::fixture::*;

/// The trips 1 and 2, which wait for their confirmations.
async fn waiting_trips() -> (TestDb, Shop) {
    let db = TestDb::new().await;
    let shop = db.shop("doctrine://default").with("TRIPS", "1");
    for id in [1, 2] {
        shop.ok(&format!(r#"dispatch Trip {{"id":{id},"card":"4242-4242"}}"#));
    }
    shop.ok("consume --until-empty");
    (db, shop)
}

#[track_caller]
fn assert_fails(shop: &Shop, arguments: &str, code: i32, parts: &[&str]) -> String {
    let ended = shop.run(arguments);
    assert_eq!(ended.code, Some(code), "{ended:?}");
    let text = ended.out + &ended.err;
    assert_has(&text, parts);
    text
}

#[tokio::test]
async fn instances_are_listed_shown_cancelled_and_terminated() {
    let (db, shop) = waiting_trips().await;
    let shown = shop.ok("workflows show trip 1");
    assert_has(
        &shown,
        &[
            "state      running",
            "waits for  event Confirmed, until 20",
            r#"step Pay begins  {"card":"[redacted]","number":1}"#,
            "step BookThere has succeeded",
            "compensation Book is noted  -1",
        ],
    );
    let json = shop.json("workflows show trip 1");
    assert!(!shown.contains("4242-") && !json.to_string().contains("4242-"), "{shown}");

    assert_has(
        shop.ok(&format!("workflows cancel {}", json["id"].as_str().unwrap())),
        &["is to be cancelled"],
    );
    assert_has(shop.ok("workflows terminate trip 2 --reason test"), &["is terminated"]);
    shop.ok("consume --until-empty");
    assert_eq!(db.effects().await, [-2, -1, 1, 1, 2, 2, 100, 100]);

    let keys = |filter: &str| {
        let all = shop.json(&format!("workflows list {filter}"));
        Vec::from_iter(
            all.as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap().to_owned()),
        )
        .join(" ")
    };
    let filters = [
        "",
        "--name trip --max 1",
        "--state cancelled,parked",
        "--name excursion",
        "--older-than 1h",
    ];
    assert_eq!(filters.map(keys), ["2 1", "2", "1", "", ""]);
    assert_has(shop.ok("workflows list"), &["WORKFLOW", "terminated", "it was terminated: test"]);

    assert_fails(
        &shop,
        "workflows cancel trip 2",
        1,
        &["cannot be cancelled: its state is `terminated`"],
    );
    assert_fails(&shop, "workflows retry trip 1", 1, &["has nothing to retry"]);
    assert_fails(&shop, "workflows show trip 3", 1, &["there is no such instance"]);
    assert_fails(&shop, "workflows show trip", 2, &["a workflow's name and then the key"]);
    assert_fails(&shop, "workflows list --name trips", 2, &["`trip`"]);
    assert_fails(&shop, "workflows list --state parket", 2, &["`parked`"]);
}

#[tokio::test]
async fn check_lists_what_a_deploy_would_break_and_changes_nothing() {
    let (db, shop) = waiting_trips().await;
    shop.ok("dispatch Deposit [1,5]");
    shop.ok("dispatch Order 1");
    assert_has(shop.ok("check"), &["workflows: 2, messages: 1, stored events: 1."]);

    let rows = db.count("cqrs_workflow_history").await;
    let changed = db.shop("doctrine://default").with("TRIPS", "1").with("CHANGED", "1");
    let parts = [
        "instances of the workflow `trip`: 2",
        r#""number":1}, the code runs `Pay`"#,
        "would break on 2",
    ];
    assert!(!assert_fails(&changed, "check", 1, &parts).contains("4242-"));
    let without = db.shop("doctrine://default");
    assert_fails(&without, "check", 1, &["this program has no such workflow"]);
    without.ok("check --ignore-workflows trip");
    assert_eq!((db.count("cqrs_workflow_history").await, shop.counts()), (rows, [1, 0, 0, 0]));

    db.execute(r#"UPDATE cqrs_messages SET body = CAST('"one"' AS BLOB)"#).await;

    assert_fails(
        &shop,
        "check",
        1,
        &["messages `Record` in transport `async`: 1", "would break on 1"],
    );

    shop.ok("dispatch Confirm 1");
    assert_fails(&changed, "consume --until-empty", 1, &["cannot decode `Record`"]);
    assert_has(shop.ok("workflows list --state parked"), &["parked", "the code does not fit"]);
    assert_has(shop.ok("workflows retry trip 1"), &["is to be tried again"]);
    db.execute(r#"UPDATE cqrs_events SET payload = '"five"'"#).await;
    assert_fails(
        &shop,
        "check",
        1,
        &[
            "messages `Record` in the failure store of `async`: 1",
            "`account/1`",
            "would break on 2",
        ],
    );
}

#[tokio::test]
async fn check_creates_no_table() {
    let db = TestDb::new().await;
    assert_has(
        db.shop("doctrine://default").with("TRIPS", "1").ok("check"),
        &["workflows: 0, messages: 0"],
    );
    assert_eq!(db.count("sqlite_master WHERE name LIKE 'cqrs%'").await, 0);
}
