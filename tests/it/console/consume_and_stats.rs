//! The console commands `consume` and `stats`, and the help and usage errors of all commands.

use serde_json::json;

use crate::support::*;

#[test]
fn wrong_usage_is_named_with_its_nearest_spelling_and_exits_with_2() {
    let shop = Shop::new();
    for (arguments, hint) in [
        ("consum", "consume"),
        ("consume --time-limt 5", "--time-limit"),
        ("consume asnyc", "did you mean `async`?"),
        ("consume --time-limit 5minuts", "did you mean `minutes`?"),
        ("consume --memory-limit lots", "`128M`"),
        ("consume --limit 0", "from 1 to"),
        ("consume --signals TREM", "did you mean `TERM`?"),
        ("consume --queues asyncs", "did you mean `async`?"),
        ("consume --bus comand", "did you mean `command`?"),
        ("consume --exclude async", "no transport, no projection and no schedule"),
        ("stats asnyc", "did you mean `async`?"),
        ("stats --format jsn", "json"),
        ("failed remove", "<ID>"),
        ("dispatch Wrok {}", "did you mean `Work`?"),
        ("stats \x1b[2J", "\\u{1b}[2J"),
        ("stats --format a\u{7}\u{9b}b", "json"),
    ] {
        let ended = shop.run(arguments);
        assert_eq!((ended.code, ended.out.as_str()), (Some(2), ""), "{arguments}");
        assert_has(&ended.err, &[hint]);
        assert!(!ended.err.contains(|c: char| c.is_control() && c != '\n'), "{:?}", ended.err);
    }
    assert!(!shop.has_file("cqrs.db"));
}

#[test]
fn help_has_a_quick_start_exit_codes_and_examples() {
    let shop = Shop::new();
    assert_has(shop.ok("--help"), &["To begin:", "Exit codes", "stop-workers"]);
    assert_has(shop.ok("consume --help"), &["Examples:", "--no-reset", "--keepalive"]);
}

#[tokio::test]
async fn stats_counts_each_state_and_tells_the_age_of_the_oldest() {
    let shop = Shop::new()
        .with("CQRS_TRANSPORT_ASYNC", "sqlite://cqrs.db?max_retries=0")
        .with("CQRS_TRANSPORT_LOW", "sqlite://cqrs.db");
    shop.queue([r#""id":"a","fails":"no""#, r#""id":"b","awaits":"never""#]);
    let _worker = shop.start("consume --limit 2");
    until(|| shop.counts() == [0, 0, 1, 1]);
    shop.ok("send 1 5");
    shop.file.execute("UPDATE cqrs_messages SET due_at = due_at + 3600000 * (CASE id WHEN 3 THEN -1 ELSE 1 END) WHERE id IN (3, 4, 5)").await;

    assert_eq!(shop.counts(), [3, 2, 1, 1]);
    assert!(
        shop.json("messenger:stats async")["transports"]["async"]["oldest_seconds"]
            .as_f64()
            .unwrap()
            >= 3600.0
    );
    assert_has(
        shop.ok("stats"),
        &[
            "TRANSPORT  READY  DELAYED  IN FLIGHT  FAILED  OLDEST\nasync      3      2        1          1       1h",
        ],
    );
    assert_eq!(
        shop.json("stats low"),
        json!({"transports": {"low": {"ready": 0, "delayed": 0, "in_flight": 0, "failed": 0, "oldest_seconds": null}}})
    );
}

#[test]
fn a_transport_that_cannot_be_reached_exits_with_1_and_hides_no_other() {
    let shop = Shop::new()
        .with("CQRS_TRANSPORT_ASYNC", "sqlite://cqrs.db")
        .with("CQRS_TRANSPORT_DOWN", "sqlite://no/folder/q.db");
    let ended = shop.run("stats");
    assert_eq!(ended.code, Some(1));
    assert_has(ended.out + &ended.err, &["async      0", "transport `down` cannot be read"]);
    assert_eq!(shop.run("consume").code, Some(1));
}

#[test]
fn consume_picks_transports_by_name_or_by_queue() {
    let shop = Shop::new()
        .with("CQRS_TRANSPORT_ASYNC", "sqlite://cqrs.db")
        .with("CQRS_TRANSPORT_LOW", "sqlite://cqrs.db?queue_name=bulk");
    for (arguments, handled) in
        [("low", 1), ("--queues bulk", 1), ("--all --exclude-receivers low", 3), ("--all", 3)]
    {
        shop.ok("send 1 1");
        shop.ok("send-via low");
        assert_eq!(
            shop.json(&format!(
                "messenger:consume {arguments} --until-empty --sleep 0.01 --keepalive=1 -n"
            ))["handled"],
            handled,
            "{arguments}"
        );
    }
}

#[test]
fn consume_logs_by_verbosity_and_without_colour_in_a_pipe() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?max_retries=0");
    let narration = |flag: &str| {
        shop.queue([r#""id":"a""#, r#""id":"b","fails":"\u001b[2Jboom""#]);
        let ended = shop.run(&format!("consume --until-empty {flag}"));
        assert!(!ended.err.contains('\x1b'));
        assert_has(&ended.err, &["failed for good", "\\u{1b}[2Jboom"]);
        ["Taking messages from `async`", "handled Work", "failed Work", "received Work"]
            .map(|part| ended.err.matches(part).count())
    };
    assert_eq!(
        [narration("-q"), narration(""), narration("-v"), narration("-vv")],
        [[0; 4], [1, 0, 0, 0], [1, 1, 1, 0], [1, 1, 1, 2]]
    );
}

#[test]
fn services_are_reset_after_each_message_unless_that_is_turned_off() {
    let shop = Shop::new().with("RESET", "1");
    shop.ok("send 1 4");
    shop.ok("consume --concurrency 1 --limit 2");
    shop.ok("consume --concurrency 1 --limit 2 --no-reset");
    assert_eq!(shop.handled(), ["1", "reset", "2", "reset", "3", "4"]);
}

#[tokio::test]
async fn the_commands_fit_into_a_programs_own_command_line() {
    #[derive(clap::Parser)]
    enum Cli {
        Serve,
        #[command(flatten)]
        Bus(cqrs_core::console::Commands),
    }
    let parse = |words: &str| <Cli as clap::Parser>::try_parse_from(words.split(' ')).unwrap();
    assert!(matches!(parse("app serve"), Cli::Serve));

    Logs::capture();
    let app =
        App::builder().only_modules([""; 0]).transport("async", "in-memory://").build().unwrap();
    let Cli::Bus(command) = parse("app consume --until-empty -q") else { panic!() };
    assert_eq!(command.run(&app).await, std::process::ExitCode::SUCCESS);
}
