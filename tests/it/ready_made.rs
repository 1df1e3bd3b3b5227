//! The ready-made commands `RunProcess`, `RunCommand`, `CallWebhook` and `Redispatch`, and their allow-lists.

use std::time::Duration;

use cqrs_core::ready_made::*;
use cqrs_core::testing::TestApp;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::support::*;

#[as_message]
#[derive(Serialize, Deserialize)]
struct Wrapped(u32);

#[command_handler]
fn wrapped(Wrapped(number): Wrapped, context: Context, trace: &Trace) {
    trace.note(format!("{number} from {:?}", context.transport()));
}

fn app(allow: impl FnOnce(AppBuilder) -> AppBuilder) -> TestApp {
    TestApp::new(allow(
        builder!()
            .transport("a", "in-memory://")
            .transport("b", "in-memory://")
            .provide(Trace::default()),
    ))
    .unwrap()
}

#[cfg(feature = "webhook")]
#[tokio::test]
async fn a_process_a_command_a_webhook_and_a_redispatch_are_off_until_allowed() {
    let app = app(|builder| builder.route("*", "a"));
    let bus = app.command_bus();
    let kinds = [
        bus.dispatch(RunProcess::new(["true"])).await.unwrap_err().kind(),
        bus.dispatch(RunCommand::new(["stats"])).await.unwrap_err().kind(),
        bus.dispatch(CallWebhook::new("GET", "http://127.0.0.1:1/")).await.unwrap_err().kind(),
        bus.dispatch(Redispatch::new(&Wrapped(1), ["a"]).unwrap()).await.unwrap_err().kind(),
    ];
    assert_eq!(kinds, [Some(ErrorKind::NoHandler); 4]);

    // A worker does not run such a command from its queue either.
    bus.dispatch_with(RunProcess::new(["true"]), Via::new("a")).await.unwrap();
    app.drain().await;
    assert_has(app.failed().await[0].error(), &["knows no message `cqrs.run_process`"]);
}

#[tokio::test]
async fn a_redispatch_sends_its_message_on() {
    let app = app(AppBuilder::allow_redispatch);
    app.command_bus()
        .dispatch_with(Redispatch::new(&Wrapped(1), ["a", "b"]).unwrap(), Via::new("a"))
        .await
        .unwrap();
    app.command_bus().dispatch(Redispatch::new(&Wrapped(2), [""; 0]).unwrap()).await.unwrap();
    app.drain().await;
    assert_eq!(
        app.get::<std::sync::Arc<Trace>>().lines(),
        ["2 from None", r#"1 from Some("a")"#, r#"1 from Some("b")"#]
    );
}

#[tokio::test]
async fn a_process_gets_its_arguments_as_text_and_its_folder() {
    let (bus, folder) = (
        app(|builder| builder.allow_processes(["echo"]).allow_processes(["pwd", "head"]))
            .command_bus(),
        tempfile::tempdir().unwrap(),
    );
    let run = async |process: RunProcess| bus.dispatch(process).await.unwrap().unwrap();
    let output = run(RunProcess::new(["echo", "$(id); *"])).await;
    assert_eq!((output.exit_code(), output.stdout(), output.stderr()), (Some(0), "$(id); *\n", ""));
    assert_eq!(
        run(RunProcess::new(["pwd"]).current_dir(folder.path())).await.stdout().trim(),
        folder.path().canonicalize().unwrap().to_str().unwrap()
    );
    assert_eq!(
        run(RunProcess::new(["head", "-c", "3000000", "/dev/zero"])).await.stdout().len(),
        1 << 20
    );
}

#[tokio::test]
async fn only_listed_programs_run_and_a_shell_only_by_choice() {
    let app = app(|builder| builder.allow_processes(["echo"]).route("cqrs.run_process", "a"));
    for process in [
        RunProcess::new(["/bin/echo"]),
        RunProcess::shell("echo"),
        RunProcess::new([""; 0]),
        RunProcess::new(["echo"]),
    ] {
        assert!(app.command_bus().dispatch(process).await.unwrap().is_none());
    }
    assert_eq!(app.drain().await, 1);
    let failed = app.failed().await;
    assert_eq!(failed.iter().map(|one| one.attempts()).collect::<Vec<_>>(), [1; 3]);
    assert_has(
        format!("{failed:?}"),
        &["`/bin/echo` is not allowed", "`.allow_shell()`", "needs either"],
    );
}

#[tokio::test]
async fn a_process_that_fails_tells_its_code_and_output() {
    let error = app(AppBuilder::allow_shell)
        .command_bus()
        .dispatch(RunProcess::shell("echo out; echo err >&2; exit 3"))
        .await
        .unwrap_err();
    let failed: &ProcessFailed = error.as_handler().unwrap().downcast_ref().unwrap();
    assert_eq!((failed.output().exit_code(), failed.output().stdout()), (Some(3), "out\n"));
    assert_eq!(error.to_string(), "`/bin/sh` exited with 3: err");
}

#[tokio::test]
async fn a_timeout_kills_the_process_and_its_children() {
    let process = RunProcess::shell("sleep 1000 & echo $!; wait").timeout(Duration::from_secs(1));
    let error = app(AppBuilder::allow_shell).command_bus().dispatch(process).await.unwrap_err();
    let failed: &ProcessFailed = error.as_handler().unwrap().downcast_ref().unwrap();
    assert!(failed.timed_out());
    let grandchild: u32 = failed.output().stdout().trim().parse().unwrap();
    until(|| {
        std::fs::read_to_string(format!("/proc/{grandchild}/stat"))
            .map_or(true, |stat| stat.contains(") Z"))
    });
}

#[test]
fn a_console_command_runs_if_it_is_listed() {
    let shop = Shop::new();
    shop.ok("send 1 2");
    let ran = shop.json(r#"dispatch cqrs.run_command {"arguments":["stats","--format","json"]}"#);
    assert_has(ran["output"]["stdout"].as_str().unwrap(), &[r#""ready": 2"#]);
    assert_has(
        shop.run(r#"dispatch cqrs.run_command {"arguments":["consume"]}"#).err,
        &["`consume` command is not allowed"],
    );
}

/// Answers each request with the status that its path names, and notes the requests.
async fn server() -> (String, Trace) {
    let (listener, requests) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Trace::default());
    let (host, noted) = (listener.local_addr().unwrap().to_string(), requests.clone());
    tokio::spawn(async move {
        let mut silent = Vec::new();
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut request = String::new();
            while !request.contains("\r\n\r\n")
                || (request.contains("content-length: 4") && request.ends_with('\n'))
            {
                request.push(stream.read_u8().await.unwrap().into());
            }
            let mut rest = vec![0; if request.ends_with('\n') { 0 } else { 3 }];
            stream.read_exact(&mut rest).await.unwrap();
            noted.note(request.clone() + str::from_utf8(&rest).unwrap());
            match &request.split_once(" /").unwrap().1[..3] {
                "000" => silent.push(stream),
                status => stream
                    .write_all(
                        format!(
                            "HTTP/1.1 {status} X\r\nlocation: /200\r\ncontent-length: 4\r\n\r\npong"
                        )
                        .as_bytes(),
                    )
                    .await
                    .unwrap(),
            }
        }
    });
    (host, requests)
}

#[cfg(feature = "webhook")]
#[tokio::test]
async fn a_webhook_sends_its_method_headers_and_body() {
    let (host, requests) = server().await;
    let call = CallWebhook::new("put", format!("http://{host}/201?a=b"))
        .header("X-Token", "t")
        .body("ping");
    let response = app(|builder| builder.allow_webhooks([&host]))
        .command_bus()
        .dispatch(call)
        .await
        .unwrap()
        .unwrap();
    assert_eq!((response.status(), response.body()), (201, "pong"));
    assert_has(&requests.lines()[0], &["PUT /201?a=b HTTP/1.1", "x-token: t\r\n", "\r\n\r\nping"]);
}

#[cfg(feature = "webhook")]
#[tokio::test]
async fn a_webhook_is_retried_only_where_that_can_help_and_follows_no_redirect() {
    let (host, requests) = server().await;
    let app = app(|builder| builder.allow_webhooks([&host]).route("cqrs.call_webhook", "a"));
    for status in ["503", "429", "404", "302", "000"] {
        let call = CallWebhook::new("GET", format!("http://me:secret@{host}/{status}?key=secret"));
        app.command_bus()
            .dispatch(if status == "000" { call.timeout(Duration::from_millis(50)) } else { call })
            .await
            .unwrap();
    }
    app.drain().await;
    let failed = app.failed().await;
    assert_eq!(failed.iter().map(|one| one.attempts()).collect::<Vec<_>>(), [4, 4, 1, 1, 4]);
    assert_has(failed[4].error(), &["timed out"]);
    assert!(
        failed.iter().all(|one| !one.error().contains("secret"))
            && !requests.lines().concat().contains("GET /200")
    );
}

#[cfg(feature = "webhook")]
#[tokio::test]
async fn a_webhook_reaches_only_an_allowed_host() {
    let ((allowed, requests), (other, strays)) = (server().await, server().await);
    let bus = app(|builder| builder.allow_webhooks([&allowed, "127.0.0.1"])).command_bus();
    let get = |url: String| CallWebhook::new("GET", url);
    for (call, cause) in [
        (get(format!("http://{other}/200")), "is not allowed"),
        (get(format!("http://{allowed}@{other}/200")), "is not allowed"),
        (get(format!("ftp://{allowed}/200")), "must begin with"),
        (get("nonsense".into()), "cannot be read"),
        (get(format!("http://{allowed}/200")).header("Host", &other), "`host` is set from the URL"),
        (get(format!("http://{allowed}/200")).header("A", "b\r\nC: d"), "does not allow"),
    ] {
        assert_has(bus.dispatch(call).await.unwrap_err(), &[cause]);
    }
    assert_eq!((requests.lines().len(), strays.lines().len()), (0, 0));
}
