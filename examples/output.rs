//! Each example runs, shows what it is there to show, and leaves no file behind.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use test_timeout::test;

/// A program that runs until this is dropped.
struct Service(std::process::Child);

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[track_caller]
fn assert_prints(program: &str, parts: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(program).current_dir(&folder).env_clear().output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let mut rest = str::from_utf8(&output.stdout).unwrap();
    for part in parts {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("expected {part:?} in:\n{rest}")).1;
    }
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn the_tour_handles_a_queued_message() {
    let parts = [
        "only 3 of tea left",
        "Some(Placed)",
        "(from `async`, attempt 1)",
        "Some(Confirmed)",
        "! no subscriber",
    ];
    assert_prints(env!("CARGO_BIN_EXE_tour"), &parts);
}

#[test]
fn handlers_come_from_several_crates() {
    let parts = [
        "invoice 1",
        "declined",
        "revenue: 1250",
        "billing::Ledger::charge",
        "handled by another program",
    ];
    assert_prints(env!("CARGO_BIN_EXE_several-crates"), &parts);
}

#[test]
fn the_middleware_sees_dispatch_and_delivery() {
    let parts = [
        "sign in first",
        "must be positive",
        "dispatch of Refund by ada: ok",
        "refunded 500",
        "delivery of Refund by ada: ok",
    ];
    assert_prints(env!("CARGO_BIN_EXE_middleware"), &parts);
}

#[test]
fn foreign_json_is_handled_and_the_rest_is_kept() {
    let parts = ["welcome, ada@example.com", "1 handled, 1 in the failure store"];
    assert_prints(env!("CARGO_BIN_EXE_foreign-json"), &parts);
}

#[test]
fn an_order_and_its_invoice_commit_together() {
    let parts =
        ["A-1 is placed", "A-2 is rolled back: only 2 left", "attempt 2", "2 orders, 2 invoices"];
    assert_prints(env!("CARGO_BIN_EXE_orders"), &parts);
}

#[test]
#[ignore = "needs a server; use tests/run"]
fn the_orders_run_on_postgres_by_one_variable() {
    let server = std::env::var("CQRS_TEST_POSTGRES").unwrap();
    let output =
        Command::new(env!("CARGO_BIN_EXE_orders")).env("DATABASE_URL", server).output().unwrap();
    assert!(output.stdout.ends_with(b"2 orders, 2 invoices\n"), "{output:?}");
}

#[test]
fn the_bank_projects_its_events_and_rebuilds() {
    let balances = r#"[("checking", 70), ("savings", 30)]"#;
    let parts = [
        "moved 30",
        "checking has only 70",
        "version 2: Withdrawn(30)",
        balances,
        "rebuilt",
        balances,
    ];
    assert_prints(env!("CARGO_BIN_EXE_bank"), &parts);
}

#[test]
fn the_checkouts_go_on_after_each_kill() {
    let folder = tempfile::tempdir().unwrap();
    let program = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_checkout"));
        command.current_dir(&folder).env_clear().stdout(Stdio::piped());
        command
    };
    for step in ["reserved", "billed", "shipped"] {
        let mut run = program().spawn().unwrap();
        let mut lines = BufReader::new(run.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains(step)));
        run.kill().and_then(|()| run.wait()).unwrap();
    }
    let last = String::from_utf8(program().output().unwrap().stdout).unwrap();
    let expected = "\
order 1: reserved, billed, shipped for P-1, asked for a review
order 2: reserved, billed, released
order 3: reserved, billed, shipped for P-3, asked for a review
";
    assert!(last.ends_with(expected), "{last}");
    let shown = program().args(["workflows", "show", "checkout", "2"]).output().unwrap();
    assert!(String::from_utf8(shown.stdout).unwrap().contains("not paid in time"));
}

/// Runs the store in an empty folder. Shipping starts last, and catches up.
fn the_store_fulfils_its_orders(variables: &[(&str, &str)]) {
    let folder = tempfile::tempdir().unwrap();
    let [shop, billing, shipping] = [
        env!("CARGO_BIN_EXE_store-shop"),
        env!("CARGO_BIN_EXE_store-billing"),
        env!("CARGO_BIN_EXE_store-shipping"),
    ];
    let command = |program: &str, arguments: &str| {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).current_dir(&folder).env_clear();
        command.envs(variables.iter().copied()).stdin(Stdio::null()).stdout(Stdio::piped());
        command
    };
    let start = |program| Service(command(program, "").spawn().unwrap());
    let console = |arguments| {
        let output = command(shop, arguments).output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };

    let (mut orders, _billing) = (start(shop), start(billing));
    let mut lines = BufReader::new(orders.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "waiting for billing and shipping");
    while !console("workflows show fulfil 1").1.contains("step Confirm has succeeded") {}
    let parcels = start(shipping);
    let expected = [
        "order 1: paid, and on its way as T-1",
        "order 2: not paid",
        "order 3: paid, and on its way as T-3",
    ];
    assert_eq!(lines.collect::<Vec<_>>(), expected);
    assert!(orders.0.wait().unwrap().success());
    drop(parcels);

    let (_, table) = console("subscriptions");
    let rows =
        table.lines().map(|row| row.split_whitespace().take(2).collect::<Vec<_>>().join(" "));
    assert!(
        rows.eq(["TOPIC SERVICE", "orders shipping", "parcels shop", "payments shop"]),
        "{table}"
    );
    let says = |arguments, code, part| {
        let (got, text) = console(arguments);
        assert!(got == code && text.contains(part), "{got}: {text}");
    };
    says("subscriptions list --topic parcels --format json", 0, r#""service": "shop""#);
    says("subscriptions --topic parcel", 2, "did you mean `parcels`?");
    says("subscriptions remove orders shiping --force", 1, "did you mean `shipping`?");
    says("subscriptions remove orders shipping", 1, "pass `--force`");
    says("subscriptions remove orders shipping --force", 0, "Removed the subscription");
    says("subscriptions --topic orders", 0, "No service has a subscription.");
}

#[test]
fn the_store_runs_on_one_file() {
    the_store_fulfils_its_orders(&[]);
}

#[test]
#[ignore = "needs a server; use tests/run"]
fn the_store_runs_on_postgres_by_one_variable() {
    let server = std::env::var("CQRS_TEST_POSTGRES").unwrap();
    the_store_fulfils_its_orders(&[("CQRS_TRANSPORT", &server)]);
}

#[test]
fn a_topic_takes_its_own_variable_before_those_of_transports() {
    let folder = tempfile::tempdir().unwrap();
    let variables = [
        ("CQRS_TRANSPORT", "sqlite://all.db"),
        ("CQRS_TRANSPORT_ORDERS", "sqlite://not.db"),
        ("CQRS_TOPIC_ORDERS", "sqlite://orders.db"),
        ("CQRS_TRANSPORT_PARCELS", "sqlite://parcels.db"),
        ("CQRS_TOPIC_OF_ANOTHER_PROGRAM", "sqlite://not.db"),
    ];
    let mut debug = Command::new(env!("CARGO_BIN_EXE_store-shipping"));
    let output =
        debug.arg("debug").current_dir(&folder).env_clear().envs(variables).output().unwrap();
    let listing = String::from_utf8(output.stdout).unwrap();
    for part in [
        "`orders`  sqlite://orders.db",
        "`parcels`  sqlite://parcels.db",
        "`payments`  sqlite://all.db",
    ] {
        assert!(listing.contains(part) && !listing.contains("not.db"), "{listing}");
    }
}

#[test]
fn a_game_resumes_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let play = |input: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tic-tac-toe"));
        let mut game = command
            .current_dir(&folder)
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        game.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        String::from_utf8(game.wait_with_output().unwrap().stdout).unwrap()
    };
    let first = play("1\n1\n0\nfive\n5\n2\nquit\n");
    assert!(
        first.contains("1 is not a free square\n0 is not a free square\ntype a number"),
        "{first}"
    );
    let second = play("9\n3\n4\n");
    assert!(
        second.contains("`quit`.\n\n X | X | 3\n 4 | O | 6\n 7 | 8 | 9\nO to move"),
        "{second}"
    );
    assert!(second.ends_with("X has won\nthe game is over; type `new`\n"), "{second}");
}

#[test]
fn the_web_service_maps_errors_works_its_queue_and_stops_gracefully() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_web"));
    let mut service =
        Service(command.env_clear().env("PORT", "0").stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(service.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address = lines.next().unwrap().split('/').nth(2).unwrap().to_owned();
    let begin = |request: &str, length: usize, more: &str| {
        let mut stream = TcpStream::connect(&address).unwrap();
        write!(stream, "{request} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n{more}")
            .unwrap();
        write!(stream, "Content-Type: application/json\r\nContent-Length: {length}\r\n\r\n")
            .unwrap();
        stream
    };
    let finish = |mut stream: TcpStream, body: &str| {
        stream.write_all(body.as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let order = |sku: &str, quantity: u32| {
        format!(r#"{{"sku": "{sku}", "quantity": {quantity}, "card": "4242"}}"#)
    };
    let expect = |request: &str, body: &str, status: &str, part: &str| {
        let answer = finish(begin(request, body.len(), ""), body);
        assert!(answer[9..].starts_with(status) && answer.contains(part), "{answer}");
    };

    expect("POST /orders", &order("teapot", 1), "201", "location: /orders/1");
    expect("POST /orders", &order("teapot", 1), "409", "we do not have so many");
    expect("POST /orders", &order("tea", 0), "422", "must be 1 or more");
    expect("GET /orders/2", "", "404", "no such order");
    assert_eq!(lines.next().unwrap(), "receipt for order 1");
    expect("GET /orders/1", "", "200", r#""status":"paid""#);
    expect("GET /admin/bus/api/profiler", "", "200", "[redacted]");

    let started = finish(begin("POST /exports", 0, ""), "");
    let export = started.lines().find_map(|line| line.strip_prefix("location: ")).unwrap();
    assert!(started[9..].starts_with("202"), "{started}");
    while finish(begin(&format!("GET {export}"), 0, ""), "")[9..].starts_with("202") {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    expect(&format!("GET {export}"), "", "200", "id,status\n1,paid\n");
    expect(&format!("DELETE {export}"), "", "409", "");
    expect("GET /exports/0190a000-0000-7000-8000-000000000000", "", "404", "there is no job");

    // The server has begun this request when the signal comes, and still answers it.
    let late = order("tea", 1);
    let mut begun = begin("POST /orders", late.len(), "Expect: 100-continue\r\n");
    begun.read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    let process = rustix::process::Pid::from_child(&service.0);
    rustix::process::kill_process(process, rustix::process::Signal::TERM).unwrap();
    while TcpStream::connect(&address).is_ok() {
        std::thread::yield_now();
    }
    assert!(finish(begun, &late).starts_with("HTTP/1.1 201"));
    assert!(lines.last().unwrap().ends_with("0 failed; stopped because its program asked it to"));
    assert!(service.0.wait().unwrap().success());
}
