//! The dashboard's access control: read-only mode, tokens, allowed hosts and CSRF protection.

use super::*;

const TOKEN: &str = "0123456789abcdef";

/// Serves a dashboard with one failed message. The string is a request body that names that message.
async fn site(set_up: impl FnOnce(Dashboard) -> Dashboard) -> (App, Http, String) {
    let (app, _) = traced(builder("in-memory://"));
    fail(&app, ["a"]).await;
    let rows = Http::serve(Dashboard::new(&app).router()).await.get("/api/failed").await.json();
    let http = Http::serve(set_up(Dashboard::new(&app)).router()).await;
    (app, http, rows["rows"][0]["place"].to_string())
}

#[tokio::test]
async fn it_is_read_only_until_writes_are_allowed() {
    let (_app, http, body) = site(|it| it).await;
    let paths = "failed/remove/one failed/retry/one failed/remove/all failed/retry/all waiting/run \
        waiting/withdraw pause job/cancel workflow/cancel workflow/retry workflow/terminate subscriptions/remove";
    for path in paths.split(' ') {
        let answer = http.send("POST", &format!("/api/{path}"), &AS_THE_PAGE, &body).await;
        assert_eq!(answer.status, 403);
        assert_has(answer.text, &["read-only", "--allow-writes"]);
    }
    assert_eq!(total(&http, "").await, 1);
}

#[tokio::test]
async fn another_site_cannot_forge_a_write() {
    let (_app, http, body) =
        site(|it| it.allow_writes().allow_host("https://Admin.example/bus")).await;
    let (path, [kind, proof]) = ("/api/failed/remove/one", AS_THE_PAGE);
    let forged: [&[(&str, &str)]; 7] = [
        &[kind],
        &[("content-type", "text/plain")],
        &[kind, proof, ("origin", "https://other.example")],
        &[kind, proof, ("origin", "null")],
        &[kind, proof, ("origin", "http://127.0.0.1:1")],
        &[kind, proof, ("origin", "https://admin.example:8443")],
        &[kind, proof, ("sec-fetch-site", "same-site")],
    ];
    for headers in forged {
        assert_eq!(http.send("POST", path, headers, &body).await.status, 403, "{headers:?}");
    }
    let preflight = http.send("OPTIONS", path, &[("origin", "https://other.example")], "").await;
    assert!(
        preflight.status == 403 && !preflight.headers.contains_key("access-control-allow-origin")
    );
    assert_eq!(http.send("GET", path, &AS_THE_PAGE, &body).await.status, 405);
    assert_eq!(total(&http, "").await, 1);

    let through_a_proxy = [kind, proof, ("origin", "https://admin.example")];
    assert_eq!(http.send("POST", path, &through_a_proxy, &body).await.json()["count"], 1);
}

#[tokio::test]
async fn it_answers_only_to_its_own_names_and_its_own_page() {
    let (_app, http, _) = site(|it| it.allow_host("admin.example")).await;
    let own = ["localhost:1", "[::1]:80", "127.0.0.1", "ADMIN.example:8443"];
    let foreign = [
        "other.example",
        "localhost.other.example",
        "127.0.0.1.other.example",
        "x@localhost",
        "a b",
    ];
    for (hosts, status) in [(&own[..], 200), (&foreign, 403)] {
        for (host, path) in
            hosts.iter().flat_map(|host| ["/", "/api/failed"].map(|path| (host, path)))
        {
            assert_eq!(
                http.send("GET", path, &[("host", host)], "").await.status,
                status,
                "{host}"
            );
        }
    }
    let from_elsewhere = [("sec-fetch-site", "cross-site")];
    assert_eq!(http.send("GET", "/api/failed", &from_elsewhere, "").await.status, 403);
    let page = http.send("GET", "/", &from_elsewhere, "").await;
    assert_eq!(page.status, 200);
    assert_has(
        page.headers["content-security-policy"].to_str().unwrap(),
        &["default-src 'none'", "frame-ancestors 'none'"],
    );
}

#[tokio::test]
async fn a_token_guards_every_route() {
    let (app, http, _) = site(|it| it.token(TOKEN).unwrap()).await;
    let wrong = [
        "",
        "Bearer ",
        "Bearer 0123456789abcde",
        "Bearer 0123456789abcdef0",
        "Basic !",
        "Basic YTpi",
    ];
    let right = [&format!("Bearer {TOKEN}"), "basic YWRhOjAxMjM0NTY3ODlhYmNkZWY="];
    for path in
        ["/", "/assets/main.js", "/api/app", "/api/overview", "/api/failed", "/api/profiler"]
    {
        assert_has(http.get(path).await.headers["www-authenticate"].to_str().unwrap(), &["Basic"]);
        for (logins, status) in [(&wrong[..], 401), (&right, 200)] {
            for login in logins {
                assert_eq!(
                    http.send("GET", path, &[("authorization", login)], "").await.status,
                    status,
                    "{login}"
                );
            }
        }
    }
    assert_has(Dashboard::new(&app).token("short").unwrap_err(), &["16 characters"]);
    assert!(!format!("{:?}", Dashboard::new(&app).token(TOKEN)).contains(TOKEN));
}

#[tokio::test]
async fn its_links_hold_under_any_prefix() {
    let (app, ..) = site(|it| it).await;
    let router = || Dashboard::new(&app).router();
    let http = Http::serve(
        axum::Router::new().nest("/{tenant}/bus", router()).nest_service("/admin", router()),
    )
    .await;
    for (path, base) in [("/acme/bus", "./bus"), ("/admin", "./admin"), ("/admin/", ".")] {
        assert_has(http.get(path).await.text, &[&format!(r#"src="{base}/assets/main.js""#)]);
    }
    assert_eq!(http.get("/acme/bus/assets/lib/api.js").await.status, 200);
    assert_eq!(http.get("/admin/assets/..%2Fmod.rs").await.status, 404);
}

#[tokio::test]
async fn the_command_stays_on_loopback_unless_it_has_a_token() {
    let shop = Shop::new();
    for (flags, why) in [("", "needs a token"), ("--token short", "16 characters")] {
        let ended = shop.run(&format!("dashboard --listen 0.0.0.0:0 {flags}"));
        assert_eq!(ended.code, Some(2));
        assert_has(ended.err, &[why]);
    }
    assert_has(shop.ok("dashboard --help"), &["[default: 127.0.0.1:8484]"]);

    let shop = shop.with("CQRS_DASHBOARD_TOKEN", TOKEN);
    let running = shop.start("dashboard --listen 0");
    let http = Http::of(&running);
    assert!(http.base.starts_with("http://127.0.0.1:") && !running.err().contains(TOKEN));
    assert_eq!(http.get("/api/app").await.status, 401);
    let app = http
        .send("GET", "/api/app", &[("authorization", &format!("Bearer {TOKEN}"))], "")
        .await
        .json();
    assert_eq!((&app["program"], &app["writes"]), (&json!("shop"), &json!(false)));
}
