//! Wiring faults, and the debug listing.

use cqrs_core::testing::{Stubs, TestApp};

use super::script::*;
use super::versions::VERSIONS;
use crate::support::*;

#[test]
fn two_workflows_with_one_name_are_a_fault() {
    let modules = ["first", "added"].map(|version| format!("{VERSIONS}::{version}"));
    let found = faults(App::builder().only_modules(modules).transport("async", "in-memory://"));
    assert_has(found.join("\n"), &["are both called `order`"]);
}

#[tokio::test]
async fn the_listing_and_its_graph_show_a_workflow() {
    let app = TestApp::new(
        App::builder()
            .only_modules([format!("{VERSIONS}::first")])
            .stub_command(|Write(..)| anyhow::Ok(String::new())),
    )
    .unwrap();
    let listing = app.registry();
    assert_has(
        listing,
        &[
            "workflow `order`  it::workflows::versions::first::order",
            "started by Placed  [key key]\n  waits for Answered  [key key]\n  runs Write",
        ],
    );
    assert_has(
        listing.to_mermaid(),
        &[
            r#"w4[/"workflow order"\]"#,
            r#"m2 -->|"starts"| w4"#,
            r#"m1 -->|"awaited"| w4"#,
            "w4 -.-> m0",
        ],
    );
}
