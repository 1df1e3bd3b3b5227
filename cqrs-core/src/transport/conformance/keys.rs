//! Checks on ordering keys. A test message's key is its number divided by 100.

use std::ops::Range;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::Outcome;
use super::probe::{LONG, POLL_INTERVAL, Probe, SHORT, message, numbers, require, sorted};
use crate::codec::header;
use crate::transport::{Claim, Delivery, Position, Shelf, Verdict};

async fn send(probe: &Probe<'_>, numbers: Range<u32>) -> Outcome {
    let keyed = |number: u32| {
        let mut one = message(number, Duration::ZERO);
        one.packet.set_header(header::ORDERING_KEY, format!("key '{}' 😀", number / 100));
        one
    };
    Ok(probe.queue.send(&numbers.map(keyed).collect::<Vec<_>>()).await?)
}

fn retry(held: &Delivery, delay: Duration) -> Verdict {
    Verdict::Retry { headers: held.packet.headers.clone(), delay }
}

pub(super) async fn keys_take_turns(probe: &Probe<'_>) -> Outcome {
    probe.queue.check_ordering()?;
    for numbers in [0..2, 100..102, 2..3] {
        send(probe, numbers).await?;
    }
    for expected in [&[0, 100][..], &[1, 101], &[2]] {
        let held = probe.receive(expected.len(), LONG).await?;
        require!(sorted(numbers(&held)), expected, "the first of each key");
        require!(probe.poll().await?.len(), 0, "deliveries while those are held");
        probe.settle(&held, Verdict::Done).await?;
    }
    require!(probe.queue.is_empty().await?, true, "whether the queue is then empty");
    send(probe, 3..4).await?;
    require!(numbers(&probe.receive(1, LONG).await?), [3], "a key's next, after a pause");
    Ok(())
}

pub(super) async fn keys_keep_their_turn(probe: &Probe<'_>) -> Outcome {
    send(probe, 0..2).await?;
    drop(probe.receive(1, SHORT).await?);
    let held = probe.receive(1, LONG).await?;
    require!(numbers(&held), [0], "what comes after a crash");
    probe.settle(&held, Verdict::Release).await?;
    let held = probe.receive(1, LONG).await?;
    require!(numbers(&held), [0], "what comes after a release");
    probe.settle(&held, retry(&held[0], SHORT)).await?;
    let held = probe.receive(1, LONG).await?;
    require!(numbers(&held), [0], "what comes after a retry");

    probe.settle(&held, retry(&held[0], LONG)).await?;
    send(probe, 100..101).await?;
    let other = probe.receive(1, LONG).await?;
    require!(numbers(&other), [100], "what passes a stuck key");
    require!(probe.poll().await?.len(), 0, "deliveries of the stuck key");
    Ok(())
}

pub(super) async fn keys_go_on_after_a_failure(probe: &Probe<'_>) -> Outcome {
    send(probe, 0..2).await?;
    let first = probe.receive(1, LONG).await?;
    probe.settle(&first, Verdict::Fail { headers: first[0].packet.headers.clone() }).await?;
    let second = probe.receive(1, LONG).await?;
    require!(numbers(&second), [1], "what comes after a failure");

    let listed = probe.queue.browse(Shelf::Failed, None, 1).await?;
    let failed: Vec<Position> = listed.into_iter().map(|(at, _)| at).collect();
    let taken = probe.queue.take(Shelf::Failed, &failed, LONG).await?;
    probe.settle(&taken, retry(&first[0], Duration::ZERO)).await?;
    require!(probe.poll().await?.len(), 0, "deliveries of a replay while its key is held");
    probe.settle(&second, Verdict::Done).await?;
    require!(numbers(&probe.receive(1, LONG).await?), [0], "the replayed message");
    Ok(())
}

/// Each message group runs empty again and again, while its next message is being sent.
pub(super) async fn keys_under_competition(probe: &Probe<'_>) -> Outcome {
    const KEYS: u32 = 4;
    const EACH: u32 = 25;
    let received: Mutex<Vec<u32>> = Mutex::default();
    let sender = async |key: u32| -> Outcome {
        for number in 100 * key..100 * key + EACH {
            send(probe, number..number + 1).await?;
            sleep(POLL_INTERVAL / 4 * key).await;
        }
        Ok(())
    };
    let consumer = async |_: u32| -> Outcome {
        while received.lock().len() < (KEYS * EACH) as usize {
            let held = probe.queue.receive(Claim::new(2, LONG)).await?;
            sleep(Duration::from_millis(fastrand::u64(1..5))).await;
            received.lock().extend(numbers(&held));
            probe.settle(&held, Verdict::Done).await?;
        }
        Ok(())
    };
    tokio::try_join!(try_join_all((0..KEYS).map(&sender)), try_join_all((0..3).map(&consumer)))?;
    let mut received = received.lock().clone();
    received.sort_by_key(|number| number / 100);
    let sent = (0..KEYS).flat_map(|key| 100 * key..100 * key + EACH);
    require!(
        received.into_iter().zip(sent).find(|(got, due)| got != due),
        None,
        "the first message out of its place"
    );
    Ok(())
}

pub(super) async fn no_false_promise_on_keys(probe: &Probe<'_>) -> Outcome {
    let is_declared = probe.suite.abilities.contains(&super::Ability::OrderingKeys);
    require!(
        probe.queue.check_ordering().is_ok(),
        is_declared,
        "whether `check_ordering` agrees, as `OrderingKeys` is declared or not"
    );
    Ok(())
}
