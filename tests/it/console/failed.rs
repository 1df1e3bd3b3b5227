//! The console commands for the failure store (dead-letter queue): `failed show`, `retry` and `remove`.

use serde_json::json;

use crate::support::*;

/// Three failed `Work`s and one `Job` that is not UTF-8, with their ids in that order.
async fn failed(options: &str) -> (Shop, Vec<String>) {
    let shop =
        Shop::new().with("CQRS_TRANSPORT", &format!("sqlite://cqrs.db?max_retries=0&{options}"));
    shop.queue(
        ["a", "b", "c"]
            .map(|id| format!(r#""id":"{id}","fails":"{id} broke\u001b[2J\u009b\nforged line""#)),
    );
    shop.ok("consume --until-empty --concurrency 1");
    shop.file.insert(r#"{"type":"Job"}"#, b"\xff\x1b").await;
    shop.ok("consume --until-empty");
    let ids = shop.json("failed show --oldest-first")["messages"]
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["id"].as_str().unwrap().to_owned())
        .collect();
    (shop, ids)
}

const STORES: [&str; 2] = ["", "failure_transport=failed"];

#[tokio::test]
async fn show_lists_filters_and_counts() {
    for store in STORES {
        let (shop, ids) = failed(store).await;
        let ended = shop.run("failed show --max 2");
        assert_eq!(ended.out.lines().count(), 3);
        assert_has(
            ended.out + &ended.err,
            &[
                &format!("{}  Work  async      1", ids[2]),
                "c broke",
                r#"{"id":"c""#,
                "Showing 2 of 4 messages",
            ],
        );
        assert_eq!(
            shop.json("messenger:failed:show --stats"),
            json!({"total": 4, "by_name": {"Job": 1, "Work": 3}})
        );
        for (filter, total) in [
            ("--class-filter Labour", 3),
            ("--class-filter shop::jobs::Job", 1),
            ("--class-filter Other", 0),
            ("--transport async", 4),
        ] {
            assert_eq!(shop.json(&format!("failed show {filter}"))["total"], total, "{filter}");
        }
        let stats = shop.json("stats");
        assert_eq!(
            stats["transports"][if store.is_empty() { "async" } else { "failed" }]["failed"],
            4
        );
    }
}

#[tokio::test]
async fn show_tells_all_about_one_and_lets_no_control_character_through() {
    let (shop, ids) = failed("").await;
    let text = shop.ok(&format!("failed show {}", ids[0]));
    let parts = [
        "Transport  async",
        "Attempts   1",
        r#"Payload    {"id":"a""#,
        "in shop::jobs::work",
        r"a broke\u{1b}[2J\u{9b}\nforged line",
        "cause    the root cause",
    ];
    assert_has(&text, &parts);
    assert_has(shop.ok(&format!("failed show {}", ids[3])), &[r"Payload    \xff\u{1b}"]);
    assert_eq!(shop.json(&format!("failed show {}", ids[3]))["messages"][0]["payload_hex"], "ff1b");
    assert_eq!(
        shop.json("failed show")["messages"][3]["errors"][0]["causes"][0],
        "a broke\x1b[2J\u{9b}\nforged line"
    );
    for output in [text, shop.ok("failed show"), shop.ok("failed show --format json")] {
        assert!(!output.contains(|c: char| c.is_control() && c != '\n'));
    }
    assert_eq!(shop.run("failed show 12345").code, Some(1));
}

#[tokio::test]
async fn retry_asks_about_each() {
    for store in STORES {
        let (shop, ids) = failed(store).await;
        let ended = shop.run_with_input("failed retry", "retry\nwhat?\ns\r\nD\n");
        assert_eq!(
            (ended.code, ended.out.as_str()),
            (Some(1), "1 queued again, 1 removed, 2 left.\n")
        );
        assert_has(ended.err, &[&ids[3], "[retry/skip/delete]", "pass `--force`"]);

        shop.touch("fixed");
        shop.ok("consume --until-empty");
        assert_eq!(shop.handled()[3..], ["start a from async attempt 2", "end a"]);
        assert_eq!(shop.json("failed show")["total"], 2);
    }
}

#[tokio::test]
async fn retry_with_force_takes_the_named_or_all_and_a_wrong_id_changes_nothing() {
    for store in STORES {
        let (shop, ids) = failed(store).await;
        assert_eq!(shop.run(&format!("failed retry {} nonsense --force", ids[0])).code, Some(1));
        assert_eq!(
            shop.json(&format!("failed retry {} {} --force", ids[0], ids[2].to_uppercase()))["retried"],
            2
        );
        assert_eq!(
            shop.json("messenger:failed:retry --force"),
            json!({"retried": 2, "removed": 0, "left": 0})
        );
        assert_eq!(shop.counts(), [4, 0, 0, 0]);
    }
}

#[test]
fn retry_ends_even_while_a_worker_fails_the_messages_again() {
    let shop = Shop::new().with(
        "CQRS_TRANSPORT",
        "sqlite://cqrs.db?max_retries=0&failure_transport=failed&poll_interval=1ms",
    );
    shop.queue((0..1200).map(|id| format!(r#""id":"{id}","fails":"no""#)));
    shop.ok("consume --until-empty");
    let _worker = shop.start("consume");
    assert_eq!(shop.json("failed retry --force")["retried"], 1200);
    until(|| shop.count("start") == 2400 && shop.json("failed show --stats")["total"] == 1200);
}

#[tokio::test]
async fn remove_asks_first_unless_forced() {
    for store in STORES {
        let (shop, ids) = failed(store).await;
        assert_eq!(shop.run("failed remove --all").code, Some(1));
        assert_has(shop.run_with_input("failed remove --all", "n\n").out, &["0 removed, 4 left"]);
        assert_has(
            shop.run_with_input(&format!("failed remove {}", ids[0]), "y\n").out,
            &["a broke", "1 removed"],
        );
        assert_has(
            shop.ok("failed remove --class-filter Job --show-messages --force"),
            &[&ids[3], "1 removed"],
        );
        assert_eq!(shop.json("messenger:failed:remove --all --force")["removed"], 2);
        assert_eq!(
            (shop.ok("failed show").as_str(), shop.file.rows().await.len()),
            ("No failed messages.\n", 0)
        );
    }
}

#[tokio::test]
async fn older_than_selects_by_the_last_failure() {
    for store in STORES {
        let (shop, ids) = failed(store).await;
        // Moves one failure to 1970.
        let backdate =
            r#"UPDATE cqrs_messages SET headers = replace(headers, 'at\":1', 'at\":1,\"was\":1')"#;
        shop.file.execute(&format!("{backdate} WHERE headers LIKE '%{}%'", ids[1])).await;
        assert_eq!(shop.json("failed show --older-than 30d")["messages"][0]["id"], ids[1]);
        assert_has(shop.run("failed remove --older-than 30 --force").err, &["needs a unit"]);
        assert_eq!(shop.json("failed remove --older-than 30d --force")["removed"], 1);
        assert_eq!(shop.json("failed show")["total"], 3);
    }
}

#[tokio::test]
async fn search_and_cause_select_for_all_three_commands() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?max_retries=0");
    let work = |id: u32| {
        format!(
            r#""id":"{id}","fails":"{}""#,
            ["declined", "SMTP 451", "SMTP 554"][id as usize % 3]
        )
    };
    shop.queue((1..=300).map(work));
    shop.ok("consume --until-empty");
    let found = shop.ok("failed show --search 137");
    assert_has(&found, &["MATCH", r#"payload: {"id":"137""#]);
    assert_eq!(found.lines().count(), 2);
    assert_eq!(
        shop.json("failed show --search DECLINED")["messages"][0]["matches"][0]["word"],
        "declined"
    );

    let causes = shop.json("failed show --by-cause")["by_cause"].clone();
    assert_eq!(
        [&causes[0]["error"], &causes[0]["count"]],
        [&json!("SMTP …: the root cause"), &json!(200)]
    );
    let key = causes[1]["key"].as_str().unwrap();
    assert_has(shop.ok("failed show --by-cause"), &[&format!("{key}  100")]);

    assert_eq!(shop.json("failed retry --search 137 --force")["retried"], 1);
    assert_has(
        shop.run_with_input("failed remove --search 136", "y\n").out,
        &["SMTP 451", "1 removed"],
    );
    assert_eq!(shop.json(&format!("failed remove --cause {key} --force"))["removed"], 100);
    assert_has(shop.run("failed remove --search= --force").err, &["needs a word"]);
    assert_eq!(shop.counts(), [1, 0, 0, 198]);
}

#[tokio::test]
async fn a_transport_that_is_down_keeps_no_other_failure_from_being_shown_and_retried() {
    let (shop, ids) = failed("").await;
    let shop =
        shop.with("SALES", "1").with("CQRS_TRANSPORT_BILLING", "sqlite://cqrs.db/no/folder.db");
    assert_eq!(shop.json("failed show --transport async")["total"], 4);
    assert_has(shop.ok(&format!("failed show {}", ids[0])), &["a broke"]);
    assert_eq!(shop.json(&format!("failed retry {} --force", ids[0]))["retried"], 1);
    for (command, done) in [("show", "b broke"), ("retry --force", "3 queued again")] {
        let ended = shop.run(&format!("failed {command}"));
        assert_eq!(ended.code, Some(1));
        assert_has(ended.out + &ended.err, &[done, "transport `billing` cannot be read"]);
    }
}
