//! Checks on leases and verdicts.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Outcome;
use super::probe::{LONG, POLL_INTERVAL, Probe, SHORT, headers, numbers, require};
use crate::transport::{Lease, Verdict};

pub(super) async fn release(probe: &Probe<'_>) -> Outcome {
    probe.send(0..1).await?;
    require!(
        probe.settle(&probe.receive(1, LONG).await?, Verdict::Release).await?,
        [true],
        "releasing"
    );
    let again = probe.receive(1, LONG).await?;
    require!(
        (&again[0].packet.headers, again[0].crashes),
        (&headers("sent"), 0),
        "a released message's headers and crashes"
    );
    Ok(())
}

pub(super) async fn retry(probe: &Probe<'_>) -> Outcome {
    probe.send(0..2).await?;
    let held = probe.receive(2, LONG).await?;
    let verdicts =
        [Verdict::Retry { headers: headers("again"), delay: Duration::ZERO }, Verdict::Done];
    let mixed: Vec<(Lease, Verdict)> =
        held.iter().map(|delivery| delivery.lease.clone()).zip(verdicts).collect();
    require!(probe.queue.settle(&mixed).await?, [true; 2], "settling with two verdicts");
    let again = probe.receive(1, LONG).await?;
    require!(
        (numbers(&again)[0], &again[0].packet.headers),
        (numbers(&held)[0], &headers("again")),
        "a retried message's body and headers"
    );
    require!(probe.poll().await?.len(), 0, "further messages");
    Ok(())
}

pub(super) async fn redelivery(probe: &Probe<'_>) -> Outcome {
    probe.send(0..1).await?;
    for crashes in 0..2 {
        require!(
            probe.receive(1, SHORT).await?[0].crashes,
            crashes,
            "the crashes of a message whose holders vanish"
        );
    }
    probe.settle(&probe.receive(1, LONG).await?, Verdict::Release).await?;
    let held = probe.receive(1, LONG).await?;
    require!(held[0].crashes, 2, "its crashes after a release");
    probe
        .settle(&held, Verdict::Retry { headers: headers("again"), delay: Duration::ZERO })
        .await?;
    require!(probe.receive(1, LONG).await?[0].crashes, 0, "its crashes after a retry");
    Ok(())
}

pub(super) async fn lease_renewal(probe: &Probe<'_>) -> Outcome {
    probe.send(0..2).await?;
    let held = probe.receive(2, 3 * SHORT).await?;
    let started = Instant::now();
    require!(probe.queue.renew(&[held[0].lease.clone()], LONG).await?, [true], "renewing");
    let expired = probe.receive(1, LONG).await?;
    require!(numbers(&expired)[0], numbers(&held)[1], "the message whose lease ran out");
    while started.elapsed() < 4 * SHORT {
        require!(probe.poll().await?.len(), 0, "deliveries of the renewed message");
        sleep(POLL_INTERVAL).await;
    }
    require!(
        probe.settle(&held[..1], Verdict::Done).await?,
        [true],
        "settling the renewed message"
    );
    Ok(())
}

pub(super) async fn stale_settlement(probe: &Probe<'_>) -> Outcome {
    probe.send(0..1).await?;
    let stale = probe.receive(1, SHORT).await?;
    let current = probe.receive(1, LONG).await?;
    require!(
        probe.queue.renew(&[stale[0].lease.clone(), current[0].lease.clone()], LONG).await?,
        [false, true],
        "renewing a lost and a held lease"
    );
    let retry = Verdict::Retry { headers: headers("stale"), delay: Duration::ZERO };
    for verdict in
        [Verdict::Done, Verdict::Release, retry, Verdict::Fail { headers: headers("stale") }]
    {
        require!(probe.settle(&stale, verdict).await?, [false], "settling with a lost lease");
    }
    require!(
        (probe.poll().await?.len(), probe.queue.is_empty().await?),
        (0, false),
        "the queue after that"
    );
    let both = [&current[0], &stale[0]].map(|one| (one.lease.clone(), Verdict::Done));
    require!(
        probe.queue.settle(&both).await?,
        [true, false],
        "settling by the new holder and the old"
    );
    require!(probe.queue.is_empty().await?, true, "whether the queue is then empty");
    Ok(())
}
