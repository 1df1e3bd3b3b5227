//! An upcaster may return a single value, or a `Result` of one, in place of a list.

use super::*;

#[as_message(transport = "async", version = 3)]
#[derive(Serialize, Deserialize)]
struct Refund {
    cents: u32,
}

#[upcaster(name = "Refund", version = 1)]
fn parse(euros: String) -> Result<u32, std::num::ParseIntError> {
    euros.parse()
}

#[upcaster(name = "Refund", version = 2)]
fn cents(euros: u32) -> Refund {
    Refund { cents: 100 * euros }
}

#[upcaster(name = "PayBack", version = 7)]
fn renamed(cents: u32) -> anyhow::Result<Refund> {
    Ok(Refund { cents })
}

#[command_handler]
fn refund(Refund { cents }: Refund, trace: &Trace) {
    trace.note(cents);
}

#[tokio::test]
async fn a_value_and_a_result_of_one_each_replace_the_message() {
    let (app, trace) = traced(program(module_path!()));
    for (name, version, body) in
        [("Refund", "1", r#""5""#), ("Refund", "1", r#""x""#), ("PayBack", "7", "9")]
    {
        send_raw(&app, &[("type", name), ("X-Cqrs-Version", version)], body).await;
    }
    let report = drain(&app).await;
    assert_eq!(
        (report.failed(), report.skipped(), trace.lines()),
        (1, 0, vec!["500".into(), "9".into()])
    );
    assert_has(
        app.registry(),
        &["Refund v1 -> Refund v2", "Refund v2 -> Refund v3", "PayBack v7 -> Refund v3"],
    );
    assert!(app.registry().warnings().is_empty());
}
