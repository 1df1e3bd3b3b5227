//! Which ticks a schedule sends after a deploy has changed its rule.

use crate::support::*;

macro_rules! versions {
    ($($module:ident: $($option:ident = $value:literal),*;)*) => {$(
        mod $module {
            use super::*;

            #[derive(Event)]
            struct Rang;

            #[scheduled(name = "report", $($option = $value),*)]
            fn report(tick: Tick, trace: &Trace) -> Rang {
                trace.note(&humantime::format_rfc3339(tick.time()).to_string()[8..16]);
                Rang
            }
        }
    )*};
}

versions! {
    at_four: cron = "0 4 * * *";
    at_six: cron = "0 6 * * *";
    at_six_respelt: cron = "0  6 * * *", timezone = "UTC";
    monthly: cron = "0 0 1 * *", missed = "all";
    hourly: every = "1h", missed = "all";
}

/// The ticks that a worker of this version sends when it starts on this day of January, at this time.
async fn start(file: &QueueFile, module: &str, time: &str) -> Vec<String> {
    let time = humantime::parse_rfc3339_weak(&format!("2027-01-{time}:00")).unwrap();
    let builder = App::builder().only_modules([&*format!("{}::{module}", module_path!())]);
    let (app, trace) = traced(builder.transport("async", file.dsn("")).clock(move || time));
    drain(&app).await;
    trace.lines()
}

#[tokio::test]
async fn a_changed_rule_starts_from_the_change() {
    let file = QueueFile::new();
    start(&file, "at_four", "01 00:00").await;
    assert_eq!(start(&file, "at_four", "01 04:00").await, ["01T04:00"]);
    assert_eq!(start(&file, "at_six", "01 16:00").await, [""; 0]);
    assert_eq!(start(&file, "at_six", "01 17:00").await, [""; 0]);
    assert_eq!(start(&file, "at_six_respelt", "02 09:00").await, ["02T06:00"]);
}

#[tokio::test]
async fn a_finer_rule_makes_up_for_no_tick_from_before_it() {
    let file = QueueFile::new();
    start(&file, "monthly", "01 00:00").await;
    assert_eq!(start(&file, "hourly", "21 00:30").await, [""; 0]);
    assert_eq!(start(&file, "hourly", "21 02:30").await, ["21T01:00", "21T02:00"]);
}

#[tokio::test]
async fn format_1_has_no_rule_and_its_last_tick_shows_a_change() {
    for (module, expected) in [("at_four", vec!["02T04:00"]), ("at_six", vec![])] {
        let file = QueueFile::new();
        start(&file, "at_four", "01 00:00").await;
        start(&file, "at_four", "01 04:00").await;
        file.execute("UPDATE cqrs_shared SET owner = json_remove(owner, '$.rule') WHERE name LIKE 'schedule:%'").await;
        assert_eq!(start(&file, module, "02 05:00").await, expected);
    }
}
