//! Installing the process's app, configuring it by environment variables, and the `debug` command.
//! Each test runs the `shop` program, since these are global to a process.

use crate::support::*;

#[test]
fn a_program_without_set_up_queues_in_one_process_and_handles_in_another() {
    let shop = Shop::new();
    assert_eq!(shop.ok("without-set-up"), "42\n");
    assert!(shop.has_file("cqrs.db") && shop.handled().is_empty());
    assert_eq!(shop.ok("work"), "1\n");
    assert_eq!(shop.handled(), ["7"]);
}

#[test]
fn a_bus_that_was_made_early_finds_the_installed_app() {
    assert_eq!(Shop::new().ok("handle-before-install"), "1\n");
}

#[test]
fn a_process_installs_one_app() {
    assert_has(
        Shop::new().run("install-twice").err,
        &["an app was installed already, at tests/shop/main.rs:"],
    );
}

#[test]
fn the_environment_gives_dsns_by_name_or_for_all() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://all.db");
    shop.ok("send 1 1");
    assert!(shop.has_file("all.db"));

    let shop = shop
        .with("CQRS_TRANSPORT_ASYNC", "sqlite://own.db")
        .with("CQRS_TRANSPORT_HIGH", "sqlite://high.db");
    shop.ok("send 1 1");
    shop.ok("send-via high");
    assert!(shop.has_file("own.db") && shop.has_file("high.db") && !shop.has_file("cqrs.db"));
    assert_eq!(shop.ok("work"), "2\n");
}

#[test]
fn a_misspelt_variable_is_a_fault_and_not_a_silent_local_file() {
    let shop = Shop::new().with("CQRS_TRANSPORT_ASNYC", "sqlite://own.db");
    assert_has(shop.run("send 1 1").err, &["`async` has no DSN", "CQRS_TRANSPORT_ASYNC"]);
    assert_has(shop.run("without-set-up").err, &["the default one cannot be built"]);
    assert!(!shop.has_file("cqrs.db"));
}

#[test]
fn many_processes_share_one_file_from_its_creation_on() {
    let shop = Shop::new();
    std::thread::scope(|scope| {
        for first in (0..4000).step_by(500) {
            let shop = &shop;
            scope.spawn(move || {
                (shop.ok(&format!("send {first} {}", first + 499)), shop.ok("work"))
            });
        }
    });
    let mut handled: Vec<u32> = shop.handled().iter().map(|line| line.parse().unwrap()).collect();
    handled.sort_unstable();
    assert_eq!(handled, (0..4000).collect::<Vec<_>>());
}

#[test]
fn debug_prints_the_listing_in_each_format() {
    let shop = Shop::new();
    assert_has(shop.ok("debug"), &["Job -> async", "Notes the job's number.", "query bus"]);
    assert!(!shop.ok("debug:messenger query").contains("Job"));
    let json: serde_json::Value =
        serde_json::from_str(&shop.ok("debug query --format json")).unwrap();
    assert_eq!(json["buses"][0]["messages"][0]["name"], "Double");
    assert!(shop.ok("debug --format mermaid").starts_with("flowchart LR"));
    assert!(!shop.has_file("cqrs.db"));

    let wrong = shop.run("debug comand");
    assert_eq!(
        (wrong.code, wrong.err.as_str()),
        (Some(2), "error: the app has no bus `comand`; did you mean `command`?\n")
    );
}
