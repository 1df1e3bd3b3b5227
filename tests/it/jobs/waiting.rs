//! What it costs a server that many callers wait for results.

use std::time::{Duration, Instant};

use crate::support::*;

#[as_message(transport = "async", result)]
#[derive(Serialize, Deserialize)]
struct Double(u32);

#[command_handler]
fn double(Double(n): Double) -> u32 {
    2 * n
}

async fn many_waiters_share_a_few_reads_a_second(kind: &str) {
    let database = Database::new(kind).await;
    let (proxy, dsn) = Proxy::before(&database.dsn(""));
    let bus = builder!().transport("async", dsn).build().unwrap().command_bus();
    let mut jobs = Vec::new();
    for n in 0..100 {
        jobs.push(bus.start(Double(n)).await.unwrap());
    }

    let (before, began) = (proxy.round_trips(), Instant::now());
    let worker = builder!().transport("async", database.dsn("")).build().unwrap();
    let work = async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        // A read takes three round trips. Some are for the waiters' arrival, and for connections.
        let (trips, allowed) =
            (proxy.round_trips() - before, 100 + 15 * began.elapsed().as_secs() as usize);
        assert!(trips < allowed, "{trips} round trips");
        drain(&worker).await
    };
    let (results, _) =
        tokio::join!(futures_util::future::try_join_all(jobs.iter().map(|job| job.result())), work);
    assert!(results.unwrap().into_iter().eq((0..200).step_by(2)));
}

server_tests! {
    #[cfg(feature = "postgres")]
    on_postgres = many_waiters_share_a_few_reads_a_second("postgres"),
    #[cfg(feature = "mysql")]
    on_mysql = many_waiters_share_a_few_reads_a_second("mysql"),
}
