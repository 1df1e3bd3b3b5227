//! The console command `dispatch`, with a message from an argument, a file or standard input.

use crate::support::*;

#[test]
fn one_message_is_queued_or_handled() {
    let shop = Shop::new();
    assert_eq!(shop.ok(r#"dispatch Labour {"id":"a"}"#), "Sent `Work` to `async`.\n");
    assert_eq!(shop.ok("dispatch Sum [2,3]"), "Handled `Sum`: 5\n");
    assert_eq!(shop.json("dispatch Sum [2,3]")["output"], 5);
    ["dispatch Pinged", "dispatch Pinged {}", "dispatch Pinged null"]
        .iter()
        .for_each(|arguments| drop(shop.ok(arguments)));
    assert_eq!((shop.count("pinged"), shop.counts()), (3, [1, 0, 0, 0]));

    for (arguments, code, cause) in [
        ("dispatch Sum [4294967295,1]", 1, "too much"),
        ("dispatch Work", 2, "`Work` has fields"),
        ("dispatch Work {id:1}", 2, "key must be a string"),
        (r#"dispatch Work {"id":""}"#, 2, "id: is empty"),
        ("dispatch Work --file missing.json", 1, "missing.json: No such file"),
    ] {
        let ended = shop.run(arguments);
        assert_eq!(ended.code, Some(code), "{arguments}");
        assert_has(ended.err, &[cause]);
    }
}

#[test]
fn a_file_works_however_it_was_saved() {
    let lines = "{\"id\":\"ž\"}\n{\"id\":\"😀\"}\n";
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{}", lines.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(bytes)
            .collect::<Vec<u8>>()
    };
    let files: [Vec<u8>; 10] = [
        lines.into(),
        format!("\u{feff}{}", lines.replace("\n{", "\n\u{feff}{")).into(),
        format!("\r\n \r\n{}", lines.replace('\n', "\r\n\r\n")).into(),
        lines.replace('\n', "\r").trim_end().into(),
        "[\n  {\n    \"id\": \"ž\"\n  },\n  {\"id\": \"😀\"}\n]".into(),
        "{\n  \"id\": \"ž\"\n}\n{\n  \"id\": \"\\ud83d\\ude00\"\n}".into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
    ];
    let shop = Shop::new();
    for file in &files {
        std::fs::write(shop.file.0.path().join("input"), file).unwrap();
        assert_eq!(
            shop.ok("dispatch Work --file input"),
            "Dispatched 2 messages as `Work`.\n",
            "{file:?}"
        );
    }
    shop.ok("consume --until-empty");
    assert_eq!((shop.count("end ž"), shop.count("end 😀")), (10, 10));
}

#[test]
fn a_bad_line_is_named_and_nothing_is_sent() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?max_message_size=1K");
    let good = "{\"id\":\"a\"}\n\n";
    let cases: [(Vec<u8>, &str); 7] = [
        (format!("{good}{{\"id\":\"b\"\n{good}").into(), "line 3 is not JSON"),
        (
            format!("{good}{good}{{\"name\":1}}").into(),
            "line 5 is not a `Work`: missing field `id`\n",
        ),
        (format!("{good}{{\"id\":\"\"}}").into(), "line 3 is invalid: id: is empty"),
        ("[\n{\"id\":\"a\"},\n{\"id\":7}\n]".into(), "line 3 is not a `Work`"),
        ([good.as_bytes(), b"{\"id\":\"\xe8\"}"].concat(), "line 3 is not UTF-8"),
        (
            format!("{good}{{\"id\":\"{}\"}}", "x".repeat(2000)).into(),
            "line 3: cannot queue `Work`",
        ),
        (format!("{good}{}", "[".repeat(100_000)).into(), "line 3 is not JSON"),
    ];
    for (input, cause) in cases {
        let ended = shop.run_with_input("dispatch Work --file -", input);
        assert_eq!(ended.code, Some(1), "{cause}");
        assert_has(ended.err, &["standard input: ", cause]);
    }
    assert_eq!(shop.counts(), [0; 4]);
}

#[test]
fn an_array_is_one_message_only_if_it_is_no_list_of_them() {
    let shop = Shop::new();
    for (input, count) in [
        ("[1,2]", "1 message "),
        ("[[1,2],[3,4]]", "2 messages"),
        ("[1,2]\n[3,4]\n[5,6]", "3 messages"),
        ("", "0 messages"),
    ] {
        assert_has(shop.run_with_input("dispatch Sum --file -", input).out, &[count]);
    }
}

#[test]
fn an_event_that_only_a_projection_knows_is_said_to_go_unheard() {
    let file = QueueFile::new();
    let ended = Shop::ledger(&file.dsn("")).run("dispatch Deposited 5");
    assert_has(ended.err, &["`Deposited` has no subscriber", "what an aggregate saves"]);
    assert_eq!(Shop::new().run("dispatch Pinged").err, "");
}

#[tokio::test]
async fn stamps_are_given_as_json_or_as_text() {
    let file = QueueFile::new();
    let shop = Shop::ledger(&file.dsn("mode=rwc")).with("MODULE", "tenants");
    for (stamps, seen) in [
        ("--stamp Tenant=acme", r#"Some(Tenant("acme")) None false"#),
        ("--stamp Tenant=007 --stamp FairnessKey=a", r#"Some(Tenant("007")) None true"#),
        (
            r#"--stamp Tenant="a=b" --stamp User={"id":7}"#,
            r#"Some(Tenant("a=b")) Some(User { id: 7 }) false"#,
        ),
    ] {
        assert_eq!(shop.json(&format!("dispatch WhoAmI {stamps}"))["output"], seen);
    }
    for (stamp, cause) in [
        ("Tenant", "write `--stamp NAME=VALUE`"),
        ("Tenant=", "is empty"),
        ("Tenent=acme", "`Tenant`"),
        ("User={}", "is not a `User`: missing field `id`"),
        ("Tenant=\"acme", "is not a `Tenant`"),
    ] {
        let ended = shop.run(&format!("dispatch WhoAmI --stamp {stamp}"));
        assert_eq!(ended.code, Some(2), "{stamp}");
        assert_has(ended.err, &[cause]);
    }

    shop.run_with_input("dispatch Record --file - --stamp Tenant=acme", "1\n2");
    let stamped = "SELECT count(*) FROM cqrs_messages WHERE headers LIKE '%acme%'";
    let stamped: i64 =
        sqlx::query_scalar(stamped).fetch_one(&mut file.connect().await).await.unwrap();
    assert_eq!(stamped, 2);
    assert_has(shop.ok("setup-transports --print"), &["cqrs_event_stamps"]);
    assert!(
        !Shop::ledger(&file.dsn("")).ok("setup-transports --print").contains("cqrs_event_stamps")
    );
}
