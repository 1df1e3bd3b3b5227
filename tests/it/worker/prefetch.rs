//! How many messages a worker claims at once, when each claim takes long.

use std::time::Duration;

use cqrs_core::transport::{Lease, Verdict};

use crate::support::CallOutcome::{Takes, Works};
use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Work(Duration);

#[command_handler]
async fn work(Work(time): Work) {
    tokio::time::sleep(time).await;
}

const FETCH_TIMES: [Duration; 2] = [Duration::from_millis(150), Duration::from_millis(800)];

/// Drains `count` messages that each take `time`, and returns the numbers of claims and of releases.
async fn drain_over_a_slow_link(fetch: Duration, count: u64, time: Duration) -> (usize, usize) {
    let calls = Trace::default();
    let noted = calls.clone();
    let transport = HookedTransport::new(move |call| match call {
        Call::Receive => {
            noted.note("claim");
            Takes(fetch)
        }
        Call::Settle(batch) => {
            let is_release = |(_, verdict): &&(Lease, Verdict)| matches!(verdict, Verdict::Release);
            batch.iter().filter(is_release).for_each(|_| noted.note("release"));
            Works
        }
        _ => Works,
    });
    let (app, _) = traced(transport.without_io().add_to(builder!(), "async", ""));
    app.command_bus().dispatch_all((0..count).map(|_| Work(time))).await.unwrap();
    let report = app.worker().concurrency(10).limit(count).signals([]).run().await.unwrap();
    assert_eq!(report.handled(), count);
    (calls.count("claim"), calls.count("release"))
}

#[tokio::test(start_paused = true)]
async fn claims_grow_until_fast_handlers_no_longer_wait() {
    for fetch in FETCH_TIMES {
        let (claims, _) = drain_over_a_slow_link(fetch, 5000, Duration::ZERO).await;
        assert!(claims < 30, "{claims} claims of {fetch:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn slower_handlers_get_no_more_than_they_can_start_in_time() {
    for (fetch, millis) in FETCH_TIMES.into_iter().flat_map(|it| [(it, 20), (it, 200), (it, 700)]) {
        let (_, releases) = drain_over_a_slow_link(fetch, 500, Duration::from_millis(millis)).await;
        assert_eq!(releases, 0, "with handlers of {millis} ms, and claims of {fetch:?}");
    }
}
