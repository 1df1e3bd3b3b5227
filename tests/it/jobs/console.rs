//! The console's `jobs`, `pause` and `resume`.

use clap::Parser;
use cqrs_core::console::Commands;

use crate::db::sqlite::fixture::*;

fn id_in(output: &str) -> &str {
    output.split('"').nth(1).unwrap_or_else(|| panic!("no id in {output}"))
}

#[tokio::test]
async fn jobs_and_groups_are_shown_and_cancelled() {
    let db = TestDb::new().await;
    let shop = db.shop("doctrine://default");
    let outputs = ["StartRecord 1", "StartRecord 2", "RecordAll [[3,4],100]"]
        .map(|it| shop.ok(&format!("dispatch {it}")));
    let [first, second, group] = outputs.each_ref().map(|output| id_in(output));
    assert_has(
        shop.ok(&format!("jobs show {first}")),
        &["command    Record", "state      waiting"],
    );
    assert_has(shop.ok(&format!("jobs show {group}")), &["state      open", "pending    2"]);
    assert_has(shop.ok(&format!("jobs cancel {first}")), &["Cancelled job"]);
    assert_has(shop.ok(&format!("jobs cancel {group}")), &["Cancelled group"]);

    shop.ok("consume --until-empty");
    assert_eq!(db.effects().await, [2, 100]);
    assert_eq!(shop.json(&format!("jobs show {first}"))["state"], "cancelled");
    assert_eq!(shop.json(&format!("jobs show {group}"))["cancelled"], 2);
    for (arguments, code, text) in [
        (format!("jobs cancel {second}"), 1, "has ended already"),
        ("jobs show 0190a000-0000-7000-8000-000000000000".into(), 1, "there is no job or group"),
        ("jobs show 17".into(), 2, "17"),
    ] {
        let ended = shop.run(&arguments);
        assert!(ended.code == Some(code) && ended.err.contains(text), "{ended:?}");
    }
}

#[test]
fn a_pause_shows_in_stats_and_reaches_a_running_worker() {
    let shop = Shop::new();
    assert_has(shop.ok("pause async"), &["Paused `async`"]);
    shop.ok("send 1 3");
    assert_has(shop.ok("stats"), &["PAUSED", "yes"]);
    assert_eq!(shop.json("stats")["transports"]["async"]["paused"], true);
    shop.ok("consume --until-empty");
    assert_eq!(shop.counts(), [3, 0, 0, 0]);

    let worker = shop.start("consume --limit 3");
    assert_has(shop.ok("resume async"), &["Resumed `async`"]);
    assert_eq!((worker.wait().code, shop.counts()), (Some(0), [0; 4]));
    assert!(!shop.ok("stats").contains("PAUSED"));
    assert_has(shop.run("pause asynk").err, &["`async`"]);
}

#[test]
fn a_program_keeps_its_own_commands_of_these_names() {
    #[derive(Debug, Parser)]
    enum Cli {
        Jobs,
        #[command(flatten)]
        Bus(#[allow(dead_code)] Commands),
        Pause {
            seconds: u32,
        },
    }
    let parse = |line: &str| Cli::try_parse_from(line.split(' ')).unwrap();
    assert!(matches!(parse("shop jobs"), Cli::Jobs));
    assert!(matches!(parse("shop pause 3"), Cli::Pause { seconds: 3 }));
    assert!(matches!(
        (parse("shop resume async"), parse("shop stats")),
        (Cli::Bus(_), Cli::Bus(_))
    ));
}
