//! Checks on what comes out of a queue, and when.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use super::probe::{
    LONG, POLL_INTERVAL, Probe, SHORT, WAIT_TIMEOUT, headers, message, numbers, require, sorted,
};
use super::{Ability, Outcome, errors};
use crate::message::BoxError;
use crate::transport::{Claim, Outgoing, Packet, TransportErrorKind, Verdict};

pub(super) async fn delivery(probe: &Probe<'_>) -> Outcome {
    require!((probe.queue.is_empty().await?, probe.poll().await?.len()), (true, 0), "a new queue");
    probe.send(0..3).await?;
    let held = probe.receive(3, LONG).await?;
    require!(sorted(numbers(&held)), [0, 1, 2], "the bodies");
    require!(
        (&held[0].packet.headers, held[0].crashes),
        (&headers("sent"), 0),
        "the headers and crashes"
    );
    require!(
        (probe.queue.is_empty().await?, probe.poll().await?.len()),
        (false, 0),
        "a queue whose messages are all leased"
    );
    require!(probe.settle(&held, Verdict::Done).await?, [true; 3], "settling");
    require!(
        (probe.queue.is_empty().await?, probe.poll().await?.len()),
        (true, 0),
        "a queue whose messages are done"
    );
    Ok(())
}

pub(super) async fn queues_keep_apart(probe: &Probe<'_>) -> Outcome {
    let other = Probe::new(probe.suite)?;
    other.send(0..1).await?;
    probe.send(1..2).await?;
    require!(numbers(&probe.receive(1, LONG).await?), [1], "one queue's message");
    require!(numbers(&other.receive(1, LONG).await?), [0], "the other's");
    Ok(())
}

pub(super) async fn close(probe: &Probe<'_>) -> Outcome {
    probe.send(0..1).await?;
    probe.queue.close().await;
    probe.send(1..2).await?;
    require!(sorted(numbers(&probe.receive(2, LONG).await?)), [0, 1], "what came after a close");
    Ok(())
}

pub(super) async fn claim_limits(probe: &Probe<'_>) -> Outcome {
    probe.send(10..20).await?;
    let first = probe.receive(4, LONG).await?;
    let second = probe.queue.receive(Claim { bytes: 3, ..Claim::new(6, LONG) }).await?;
    require!((first.len(), second.len() <= 2), (4, true), "a claim of 4, and then one of 3 bytes");
    let third = probe.queue.receive(Claim { bytes: 1, ..Claim::new(6, LONG) }).await?;
    require!(third.len(), 1, "a claim of fewer bytes than any message has");
    Ok(())
}

pub(super) async fn large_and_binary_payloads(probe: &Probe<'_>) -> Outcome {
    let large: Vec<u8> = (0..=u8::MAX).cycle().take(probe.suite.largest).collect();
    let bodies = [large, Vec::new(), b"\xff\0\xfe'; --".into(), "😀".into()];
    let packets = bodies.map(|body| Packet::new(headers("\"'\\ \0\r\n😀 ?$1@now"), body));
    probe.queue.send(&packets.clone().map(|packet| Outgoing::new(packet, Duration::ZERO))).await?;
    let held = probe.receive(4, LONG).await?;
    require!(
        packets.map(|packet| held.iter().any(|delivery| delivery.packet == packet)),
        [true; 4],
        "which came back unchanged"
    );
    Ok(())
}

pub(super) async fn competing_consumers(probe: &Probe<'_>) -> Outcome {
    const COUNT: u32 = 400;
    let done = AtomicUsize::new(0);
    let consumers =
        try_join_all((1..=4).map(|size| consume(probe, 7 * size, &done, COUNT as usize)));
    let senders = try_join_all((0..COUNT).step_by(50).map(|first| probe.send(first..first + 50)));
    let (got, _) = tokio::try_join!(consumers, senders)?;
    let got = sorted(got.concat());
    let repeats = got.chunk_by(u32::eq).filter(|same| same.len() > 1).count();
    require!(repeats, 0, "the number of messages that came more than once");
    require!(got.len(), COUNT as usize, "the number of messages that came");
    require!(got.last(), Some(&(COUNT - 1)), "the highest number that came");
    Ok(())
}

async fn consume(
    probe: &Probe<'_>,
    size: usize,
    done: &AtomicUsize,
    total: usize,
) -> Result<Vec<u32>, BoxError> {
    let mut got = Vec::new();
    let mut seen = 0;
    let mut seen_at = Instant::now();
    // A slow back end may take long for all the messages, as long as they keep coming.
    while seen < total && seen_at.elapsed() < WAIT_TIMEOUT {
        let held = probe.queue.receive(Claim::new(size, LONG)).await?;
        sleep(Duration::from_millis(1)).await;
        probe.settle(&held, Verdict::Done).await?;
        let count = done.fetch_add(held.len(), Ordering::Relaxed) + held.len();
        if count > seen {
            seen = count;
            seen_at = Instant::now();
        }
        got.extend(numbers(&held));
    }
    Ok(got)
}

pub(super) async fn order(probe: &Probe<'_>) -> Outcome {
    probe.send(0..300).await?;
    probe.send(300..303).await?;
    probe.settle(&probe.receive(5, LONG).await?, Verdict::Release).await?;
    let mut held = probe.receive(100, LONG).await?;
    held.extend(probe.receive(203, LONG).await?);
    require!(
        numbers(&held).into_iter().zip(0..).find(|(got, place)| got != place),
        None,
        "the first message out of its place"
    );
    Ok(())
}

pub(super) async fn delay(probe: &Probe<'_>) -> Outcome {
    let started = Instant::now();
    probe.queue.send(&[message(0, LONG), message(1, SHORT), message(2, Duration::ZERO)]).await?;
    let mut held = probe.receive(2, LONG).await?;
    require!(
        (sorted(numbers(&held)), started.elapsed() >= SHORT),
        (vec![1, 2], true),
        "what came, and whether late enough"
    );

    let retried = Instant::now();
    probe
        .settle(&held.split_off(1), Verdict::Retry { headers: headers("again"), delay: SHORT })
        .await?;
    held.extend(probe.receive(1, LONG).await?);
    require!(retried.elapsed() >= SHORT, true, "whether a retry came late enough");
    probe.settle(&held, Verdict::Done).await?;
    require!(
        probe.queue.is_empty().await?,
        false,
        "whether a queue with a delayed message is empty"
    );
    Ok(())
}

pub(super) async fn durability(probe: &Probe<'_>) -> Outcome {
    probe.reopen()?.send(0..3).await?;
    require!(
        sorted(numbers(&probe.reopen()?.receive(3, LONG).await?)),
        [0, 1, 2],
        "what another connection got"
    );
    Ok(())
}

pub(super) async fn server_restart(probe: &Probe<'_>) -> Outcome {
    probe.send(0..4).await?;
    let held = probe.receive(2, SHORT).await?;
    probe.settle(&held[..1], Verdict::Done).await?;
    let settled = numbers(&held)[0];
    drop(held);
    let restart = probe.suite.restart.as_ref().ok_or("there is no way to restart")?;
    if probe.suite.abilities.contains(&Ability::ErrorKinds) {
        let other = Probe::new(probe.suite)?;
        other.queue.set_up().await?;
        let sent = errors::send_during(&other, restart()).await?;
        errors::check_arrivals(&other, &sent).await?;
        other.queue.close().await;
    } else {
        restart().await;
    }

    // A call may fail once the server is back, but the transport has to recover by itself.
    while let Err(error) = probe.queue.is_empty().await {
        require!(
            error.kind() == TransportErrorKind::Permanent,
            false,
            "whether an outage was called permanent"
        );
        sleep(POLL_INTERVAL).await;
    }
    probe.send(4..5).await?;
    let mut missing: Vec<u32> = (0..5).filter(|number| *number != settled).collect();
    // The settled message may come again: a server need not make an acknowledgement durable.
    let mut held = Vec::new();
    while !missing.is_empty() {
        held.extend(probe.receive(1, LONG).await?);
        let received = numbers(&held)[held.len() - 1];
        require!(
            received == settled || missing.contains(&received),
            true,
            "whether each came once"
        );
        missing.retain(|number| *number != received);
    }
    Ok(())
}
