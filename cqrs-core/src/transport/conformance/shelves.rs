//! Checks on what operators see: the failure store and the counts.

use std::time::Duration;

use super::probe::{LONG, Probe, headers, message, numbers, require};
use super::{Ability, Outcome};
use crate::transport::{Counts, Position, Shelf, Verdict};

pub(super) async fn failure_store(probe: &Probe<'_>) -> Outcome {
    let queue = &probe.queue;
    probe.send(7..8).await?;
    probe
        .settle(&probe.receive(1, LONG).await?, Verdict::Fail { headers: headers("failed") })
        .await?;
    require!(
        (queue.is_empty().await?, probe.poll().await?.len()),
        (true, 0),
        "a queue whose only message has failed"
    );
    let listed = queue.browse(Shelf::Failed, None, 10).await?;
    require!(
        listed.iter().map(|(_, headers)| headers).collect::<Vec<_>>(),
        [&headers("failed")],
        "the failure store"
    );
    let at = &[listed[0].0.clone()];
    require!(
        queue.peek(Shelf::Failed, &at[0]).await?.map(|packet| packet.body),
        Some("7".into()),
        "its body"
    );

    let taken = queue.take(Shelf::Failed, at, LONG).await?;
    require!(
        (taken.len(), queue.take(Shelf::Failed, at, LONG).await?.len()),
        (1, 0),
        "taking it twice"
    );
    probe.settle(&taken, Verdict::Release).await?;
    require!(probe.poll().await?.len(), 0, "deliveries after it was put back");
    probe
        .settle(
            &queue.take(Shelf::Failed, at, LONG).await?,
            Verdict::Retry { headers: headers("replayed"), delay: Duration::ZERO },
        )
        .await?;
    let replayed = probe.receive(1, LONG).await?;
    require!(
        (numbers(&replayed), &replayed[0].packet.headers),
        (vec![7], &headers("replayed")),
        "the replayed message"
    );

    probe.settle(&replayed, Verdict::Fail { headers: headers("failed") }).await?;
    let again: Vec<Position> =
        queue.browse(Shelf::Failed, None, 10).await?.into_iter().map(|(at, _)| at).collect();
    require!(
        probe.settle(&queue.take(Shelf::Failed, &again, LONG).await?, Verdict::Done).await?,
        [true],
        "removing it"
    );
    require!(
        (
            queue.browse(Shelf::Failed, None, 10).await?.len(),
            queue.peek(Shelf::Failed, &again[0]).await?
        ),
        (0, None),
        "the store after that"
    );
    Ok(())
}

pub(super) async fn browsing(probe: &Probe<'_>) -> Outcome {
    probe.send(0..12).await?;
    probe
        .settle(&probe.receive(7, LONG).await?, Verdict::Fail { headers: headers("failed") })
        .await?;
    for (shelf, expected) in [(Shelf::Failed, [3, 3, 1]), (Shelf::Queue, [3, 2, 0])] {
        let mut from = None;
        let mut pages = [0; 3];
        for size in &mut pages {
            let page: Vec<Position> = probe
                .queue
                .browse(shelf, from.as_ref(), 3)
                .await?
                .into_iter()
                .map(|(at, _)| at)
                .collect();
            // Removing a page must not disturb the next.
            probe.settle(&probe.queue.take(shelf, &page, LONG).await?, Verdict::Done).await?;
            *size = page.len();
            from = page.last().cloned();
        }
        require!(pages, expected, "the sizes of the pages");
    }
    require!(probe.queue.is_empty().await?, true, "whether all were removed");
    Ok(())
}

pub(super) async fn counts(probe: &Probe<'_>) -> Outcome {
    let all = |counts: Counts| [counts.ready, counts.delayed, counts.in_flight, counts.failed];
    require!(all(probe.queue.counts().await?), [0; 4], "the counts of a new queue");
    probe.send(0..9).await?;
    let held = probe.receive(5, LONG).await?;
    let [delays, fails] = [Ability::Delay, Ability::FailureStore]
        .map(|ability| probe.suite.abilities.contains(&ability));
    if delays {
        probe.queue.send(&[message(9, LONG)]).await?;
    }
    probe
        .settle(
            &held[..2],
            if fails { Verdict::Fail { headers: headers("failed") } } else { Verdict::Done },
        )
        .await?;
    let expected = [4, u64::from(delays), 3, 2 * u64::from(fails)];
    require!(all(probe.queue.counts().await?), expected, "ready, delayed, in flight and failed");
    Ok(())
}

pub(super) async fn age(probe: &Probe<'_>) -> Outcome {
    require!(probe.queue.counts().await?.oldest, None, "the oldest of a new queue");
    probe.send(0..1).await?;
    let oldest = probe.queue.counts().await?.oldest;
    require!(oldest.map(|age| age < LONG), Some(true), "whether a new message is young");
    Ok(())
}
